import csv
import hashlib
import http.server
import io
import threading
import zipfile
from pathlib import Path

import pytest
import soundfile
from hypothesis import given
from hypothesis import strategies as st

from robustasr import InputError, data
from robustasr._runtime.language.spelling import clean_text
from robustasr.data import download
from robustasr.data.utterance import are_word_strings

ROWS = "file,text,speaker\na/1.wav,007,x\na/2.wav,NA,x\nb 3.wav,zoom in,y\nc.wav,سبعة,y\n"


def listing(utterances, root):
    return [(u.path.relative_to(root).as_posix(), u.text, u.speaker) for u in utterances]


def touch(root, *names):
    for name in names:
        (root / name).parent.mkdir(parents=True, exist_ok=True)
        (root / name).touch()


@pytest.mark.parametrize(
    "content",
    [
        ROWS.encode("utf-8-sig"),
        ROWS.replace(",", "\t").replace("\n", "\r\n").encode("utf-16"),
        ROWS.encode("utf-16-be"),
        ("sep=;\nMy recordings;;\n;;\n" + ROWS.replace(",", ";") + ";;\n\n").encode(),
        ROWS.replace("/", "\\").replace("file,text", "File Name, LABEL ").encode(),
        "\n".join(",".join(row.split(",")[::-1]) for row in ROWS.splitlines()).encode(),
    ],
)
def test_manifests_as_people_save_them(content, tmp_path):
    (tmp_path / "list.csv").write_bytes(content)
    expected = [tuple(row.split(",")) for row in ROWS.splitlines()[1:]]
    assert listing(data.load_corpus(tmp_path / "list.csv").train, tmp_path) == expected


def test_code_pages_are_never_guessed_in_silence(tmp_path):
    path = tmp_path / "list.csv"
    path.write_bytes("file;word\n1.wav;zéro\n".encode("cp1252"))
    with pytest.warns(UserWarning, match="line 2.*Windows-1252"):
        assert data.load_corpus(path).train[0].text == "zéro"
    path.write_bytes(ROWS.encode() + b"d.wav,a\xa0b,y\n")
    with pytest.raises(InputError, match="line 6: a stray byte"):
        data.load_corpus(path)
    path.write_bytes(ROWS.encode("cp1256"))
    with pytest.raises(InputError, match="line 5.*--encoding"):
        data.load_corpus(path)
    assert data.load_corpus(path, encoding="cp1256").train[-1].text == "سبعة"


@given(
    texts=st.lists(
        st.text(st.characters(categories=["L", "N", "P", "S"]) | st.just(" ")).filter(clean_text),
        min_size=1,
    ),
    delimiter=st.sampled_from(",;\t"),
    encoding=st.sampled_from(["utf-8", "utf-8-sig", "utf-16"]),
)
def test_any_label_survives_a_manifest(tmp_path_factory, texts, delimiter, encoding):
    path = tmp_path_factory.mktemp("manifest") / "list.csv"
    with open(path, "w", encoding=encoding, newline="") as file:
        csv.writer(file, delimiter=delimiter).writerows(
            [("file", "text"), *(("a.wav", t) for t in texts)]
        )
    assert [u.text for u in data.load_corpus(path).train] == [clean_text(text) for text in texts]


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("a.wav,one\n", "no header row"),
        ("file,text\n", "the corpus is empty"),
        ("file,text\na.wav,\n", "line 2: the text is missing"),
        ("file,text\na.wav,yes, please\n", "line 2: more cells"),
        ('file,text\na.wav,"one\nb.wav,two\n', "quote left open"),
        ("file,label,class\na.wav,one,1\n", "label and class could each be"),
    ],
)
def test_an_ambiguous_manifest_is_refused_with_the_cause(content, message, tmp_path):
    (tmp_path / "list.csv").write_text(content)
    with pytest.raises(InputError, match=f"list.csv.*{message}"):
        data.load_corpus(tmp_path / "list.csv")


def test_word_folders_among_clutter_and_speech_commands(tmp_path):
    touch(tmp_path, ".DS_Store", "README.md", "go/._a.wav", "go/notes.txt", "__MACOSX/go/a.wav")
    touch(
        tmp_path, "go/al_nohash_0.wav", "go/bo_nohash_0.wav", "train/cy_nohash_1.WAV", "test/1.flac"
    )
    touch(tmp_path, "_background_noise_/fan.wav")
    (tmp_path / "testing_list.txt").write_text("go/bo_nohash_0.wav\r\n")
    (tmp_path / "validation_list.txt").write_text("test/1.flac\n")
    corpus = data.load_corpus(tmp_path)
    assert [(u.text, u.speaker) for u in corpus.train] == [("go", "al"), ("train", "cy")]
    assert [[u.text for u in part] for part in (corpus.test, corpus.val)] == [["go"], ["test"]]
    assert [path.name for path in corpus.noises] == ["fan.wav"]


@pytest.mark.parametrize(
    "names",
    [("recordings/7_al_5.wav", "recordings/3_al_4.wav"), ("train/7/a.wav", "test/3/a.wav")],
)
def test_layouts_with_a_split_of_their_own(names, tmp_path):
    touch(tmp_path, *names)
    corpus = data.load_corpus(tmp_path)
    assert [u.text for u in corpus.train + corpus.test] == ["7", "3"]
    assert len(corpus.train) == 1


def test_a_seeded_split_keeps_every_word_on_both_sides(small):
    split = small.split(seed=1)
    assert split == small.split(seed=1) != small.split(seed=2)
    assert sorted(split.train + split.test, key=str) == sorted(small.train, key=str)
    assert {u.text for u in split.test} == {u.text for u in split.train}


def test_kaldi_folders_are_read_and_their_commands_never_run(tmp_path):
    files = {
        "wav.scp": "r my audio.wav",
        "text": "u go on",
        "utt2spk": "u al",
        "segments": "u r 1 2.5",
    }
    for name, line in files.items():
        (tmp_path / name).write_text(line + "\n")
    assert data.load_corpus(tmp_path).train == [
        data.Utterance(tmp_path / "my audio.wav", "go on", "al", 1, 2.5)
    ]
    (tmp_path / "wav.scp").write_text(f"r touch {tmp_path}/ran |\n")
    with pytest.raises(InputError, match="wav.scp: the entry of r is a command"):
        data.load_corpus(tmp_path)
    assert not (tmp_path / "ran").exists()


@pytest.mark.parametrize(
    ("texts", "strings"),
    [
        (["zoom in", "zoom out", "stop"] * 3, False),
        (["a b", "b c a", "c"], True),
        (["a b", "b a", "a a"] * 9, True),
    ],
)
def test_transcripts_are_told_from_labels(texts, strings):
    assert are_word_strings([data.Utterance(Path(), text) for text in texts]) == strings


@pytest.fixture
def mirror(tmp_path, monkeypatch):
    """A local server of an archive of the recordings that a test puts in it."""
    recordings, requests = {}, []

    class Handler(http.server.BaseHTTPRequestHandler):
        def do_GET(self):
            requests.append(self.path)
            buffer = io.BytesIO()
            with zipfile.ZipFile(buffer, "w") as archive:
                for name, content in recordings.items():
                    archive.writestr(f"dataset-commit/recordings/{name}", content)
            self.send_response(200 if recordings else 404)
            self.end_headers()
            self.wfile.write(buffer.getvalue())

    with http.server.HTTPServer(("127.0.0.1", 0), Handler) as server:
        threading.Thread(target=server.serve_forever, daemon=True).start()
        monkeypatch.chdir(tmp_path)
        monkeypatch.setenv("no_proxy", "127.0.0.1")
        monkeypatch.setenv("ROBUSTASR_CACHE", str(tmp_path / "cache"))
        monkeypatch.setenv("ROBUSTASR_FSDD_URL", f"http://127.0.0.1:{server.server_port}/fsdd.zip")
        yield recordings, requests
        server.shutdown()


def test_a_download_is_checked_and_cached(mirror, monkeypatch, tmp_path):
    recordings, requests = mirror
    with pytest.raises(InputError, match="the download failed.*404"):
        data.load_corpus("fsdd")
    recordings["0_al_5.wav"] = b"sound"
    with pytest.raises(InputError, match="do not match the recorded digest"):
        data.load_corpus("fsdd")
    assert not (tmp_path / "cache").exists()
    digest = hashlib.sha256(b"0_al_5.wav" + hashlib.sha256(b"sound").digest()).hexdigest()
    monkeypatch.setattr(download, "FSDD_DIGEST", digest)
    assert data.load_corpus("fsdd") == data.load_corpus("fsdd")
    assert len(requests) == 3


def test_the_recorded_digest_is_that_of_the_real_corpus(mirror, real):
    mirror[0].update(
        {path.name: path.read_bytes() for path in (real / "fsdd/recordings").iterdir()}
    )
    corpus = data.load_corpus("fsdd")
    assert (len(corpus.train), len(corpus.test)) == (2700, 300)


def test_kaldi_channels_are_read_and_an_empty_transcript_costs_only_itself(tmp_path):
    soundfile.write(tmp_path / "call.wav", [[0.25, 0.5]] * 8000, 8000)
    (tmp_path / "wav.scp").write_text("r call.wav\n")
    (tmp_path / "text").write_text("a yes\nb\nc no\nd no\n")
    (tmp_path / "segments").write_text("a r 0 1 0\nb r 0 1\nc r 0 1 B\nd r 0 1\n")
    with pytest.warns(UserWarning, match="text, b: the text is missing"):
        corpus = data.load_corpus(tmp_path)
    assert [float(item.read(8000).mean()) for item in corpus.train] == [0.25, 0.5, 0.375]


@pytest.mark.parametrize(("name", "part"), [("test", "test"), ("Testing", "test"), ("dev", "val")])
def test_a_folder_that_holds_the_words_again_is_a_part(name, part, tmp_path):
    words = ["not-wake-word", "wake-word"]
    touch(tmp_path, *(f"{above}{word}/a.wav" for word in words for above in ("", f"{name}/")))
    corpus = data.load_corpus(tmp_path)
    assert [[u.text for u in each] for each in (corpus.train, getattr(corpus, part))] == [words] * 2
    touch(tmp_path, "old/wake-word/a.wav")
    with pytest.raises(InputError, match="old: holds folders of the other words"):
        data.load_corpus(tmp_path)


def test_a_word_called_test_stays_one_and_loose_files_are_named(tmp_path):
    touch(tmp_path, "go/al/1.wav", "test/al/1.wav", "lost.wav")
    with pytest.warns(UserWarning, match="no word's folder: lost.wav"):
        assert [item.text for item in data.load_corpus(tmp_path).train] == ["go", "test"]
