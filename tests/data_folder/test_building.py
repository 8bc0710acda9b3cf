"""`python -m corpora`, against a local server of small stand-ins in the sources' layouts."""

import hashlib
import http.server
import io
import shutil
import subprocess
import threading
from dataclasses import replace
from pathlib import Path
from types import SimpleNamespace

import numpy as np
import pytest
import soundfile
from stand_ins import AN4, ARABIC, EXPECTED, SERVED, files_in, flac, opus, sound, zipped

from corpora import building, encodings, fingerprints, layouts, sources
from corpora.__main__ import main
from corpora.parts import PARTS
from robustasr.data import load_corpus


def stand_in_for_opusenc(command, input, **_):
    content = io.BytesIO()
    soundfile.write(content, *soundfile.read(io.BytesIO(input)), "OPUS", format="OGG")
    return SimpleNamespace(stdout=content.getvalue())


@pytest.fixture(scope="module")
def published(tmp_path_factory):
    folder = tmp_path_factory.mktemp("published")
    for name, content in EXPECTED.items():
        (folder / name).parent.mkdir(parents=True, exist_ok=True)
        (folder / name).write_bytes(content.encode() if isinstance(content, str) else content)
    return folder


@pytest.fixture
def world(published, tmp_path, monkeypatch, capsys):
    """Points every source at a local server, and records `published` as what they must give."""
    served, requests, cut = dict(SERVED), [], set()

    class Handler(http.server.BaseHTTPRequestHandler):
        timeout = 5

        def do_GET(self):
            requests.append(name := self.path[1:])
            content = served.get(name, b"")
            self.send_response(200 if name in served else 404)
            self.send_header("Content-Length", str(len(content)))
            self.end_headers()
            self.wfile.write(content[:-10] if name in cut else content)

        def log_message(self, *_):
            pass

    def run(*arguments):
        status = main([str(tmp_path / "data"), *arguments])
        return SimpleNamespace(status=status, **capsys.readouterr()._asdict())

    monkeypatch.setenv("no_proxy", "127.0.0.1")
    monkeypatch.setattr(fingerprints, "RECORD", tmp_path / "record.json")
    splits = {"train": range(1), "val": range(1, 2), "test": range(2, 3)}
    monkeypatch.setattr(layouts, "WAKE_SPLITS", splits)
    if not shutil.which("opusenc"):
        monkeypatch.setattr(subprocess, "run", stand_in_for_opusenc)
    fingerprints.record(published)
    with http.server.HTTPServer(("127.0.0.1", 0), Handler) as server:
        for name, part in PARTS.items():
            own = part.source
            url = f"http://127.0.0.1:{server.server_port}/{own.name}"
            urls = tuple(url + "?" * n for n in range(len(own.urls)))
            checksum = own.sha256 and hashlib.sha256(SERVED[own.name]).hexdigest()
            local = replace(own, urls=urls, sha256=checksum)
            monkeypatch.setitem(PARTS, name, replace(part, source=local))
        threading.Thread(target=server.serve_forever, args=(0.01,), daemon=True).start()
        yield SimpleNamespace(
            run=run, data=tmp_path / "data", served=served, requests=requests, cut=cut
        )
        server.shutdown()


def test_one_command_builds_every_part_and_says_what_to_get_by_hand(world):
    first, by_hand = world.run(), world.data / "downloads/car-engine.wav"
    assert first.status == 1 and "19 of 20 parts are ready" in first.out, first.err
    assert "Get https://freesound.org/s/275402 by hand" in first.err and str(by_hand) in first.err
    by_hand.write_bytes(sound(4410, rate=44100))
    assert world.run().status == world.run("--check").status == 0
    assert sorted(world.requests) == sorted(SERVED)
    assert {name for name in files_in(world.data) if "downloads/" not in name} == set(EXPECTED)
    assert [item.text for item in load_corpus(world.data / "an4").train] == ["YES", "GO"]
    assert abs(soundfile.read(world.data / "rooms/basement.wav")[0]).max() == pytest.approx(0.9)


def test_parts_are_chosen_by_name_or_folder_and_bring_what_they_point_into(world, capsys):
    assert world.run("rooms/", "cafe", "coffee-slots").status == 0
    assert files_in(world.data / "noise") == {"cafe.ogg"}
    assert len(files_in(world.data / "rooms")) == 3 and (world.data / "coffee-orders").is_dir()
    with pytest.raises(SystemExit):
        world.run("an5")
    assert "no part 'an5'; there are fsdd" in capsys.readouterr().err


@pytest.mark.parametrize(
    ("name", "content", "cause"),
    [
        ("an4", None, "404"),
        ("an4", b"<html>Sign in</html>", "not a whole ZIP archive"),
        ("an4", zipped({"README.md": ""}), "an4.zip lacks 'etc/an4.dic'"),
        ("an4", zipped(AN4 | {"wav/an4_clstk/fash/an253-fash-b.wav": "?"}), "b.wav is damaged"),
        ("an4", zipped(AN4).replace(b"G OW", b"G AA"), "Bad CRC"),
        ("sounds", zipped({"README.md": ""}), "holds none of the recordings"),
        ("noise/cafe.ogg", b"another sound", "the SHA-256 of coffee-shop.ogg is"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_a_failed_source_is_explained_and_stops_no_other(world, name, content, cause):
    source = PARTS[name].source
    del world.served[source.name]
    world.served.update({source.name: content} if content else {})
    result, by_hand = world.run(name, "fsdd"), world.data / "downloads" / source.name
    assert result.status == 1
    assert all(text in result.err for text in (cause, source.urls[0], str(by_hand))), result.err
    assert {path.name for path in world.data.iterdir()} == {"downloads", "fsdd"}
    by_hand.write_bytes(SERVED[source.name])
    assert world.run(name).status == 0


def test_a_file_got_by_hand_is_checked_too(world):
    (world.data / "downloads").mkdir(parents=True)
    (world.data / "downloads/city.ogg").write_bytes(SERVED["train.ogg"])
    assert "the SHA-256 of city.ogg is" in world.run("street").err


def test_the_next_address_is_tried_if_the_first_has_another_file(world):
    name = "electric_car_0.mp3"
    world.served.update({name: b"the other car", name + "?": SERVED[name]})
    assert "identical" in world.run("car-driving").out


def test_a_download_that_breaks_off_is_not_kept(world):
    world.cut.add("Basement.wav")
    assert "closed 10 bytes early" in world.run("basement").err
    assert files_in(world.data) == set()


def test_an_interrupted_run_keeps_its_parts_and_downloads(world, monkeypatch):
    def interrupt(*_):
        raise KeyboardInterrupt

    with monkeypatch.context() as patch, pytest.raises(KeyboardInterrupt):
        patch.setattr(building, "_encoded", interrupt)
        world.run("fsdd", "an4")
    assert {path.name for path in world.data.iterdir()} == {"downloads", "fsdd"}
    assert world.run("fsdd", "an4").status == 0 and len(world.requests) == 2


def test_a_part_unlike_the_published_one_is_set_aside(world):
    world.served["an4.zip"] = zipped(AN4 | {"etc/an4.dic": "GO  G UW\n"})
    result = world.run("an4")
    assert result.status == 1 and "differs from the published part in: an4.dic\n" in result.err
    (staged,) = world.data.glob("unfinished-*/an4")
    assert f"move {staged} to" in result.err and not (world.data / "an4").exists()


def test_no_name_in_a_source_leads_out_of_the_part(world, tmp_path):
    outside = {"val.csv": "file,class\n../../../out.wav,one\n", "../../../out.wav": sound(801)}
    world.served["arabic-speech-commands-dataset.zip"] = zipped(ARABIC | outside)
    assert "outside the part" in world.run("arabic-digits").err
    assert not list(tmp_path.rglob("out.*"))


@pytest.mark.parametrize("limit", ["MAX_DOWNLOAD", "MAX_READ"])
@pytest.mark.parametrize("name", ["an4", "speech-commands"])
def test_sizes_are_bounded(world, monkeypatch, limit, name):
    monkeypatch.setattr(sources, limit, 1000)
    assert "than it should" in world.run(name).err


def test_a_missing_encoder_is_named(world, monkeypatch):
    def missing(*_, **__):
        raise FileNotFoundError

    monkeypatch.setattr(subprocess, "run", missing)
    error = world.run("music").err
    assert "install opus-tools" in error and "by hand" not in error


@pytest.mark.parametrize("check", [["--check"], []])
@pytest.mark.parametrize(
    ("name", "content", "complaint"),
    [
        ("an4/test.csv", b"file,text,speaker\n", "in: test.csv\n"),
        ("an4/audio/more.flac", flac(801), "lengths of recordings (4 files, not 3)"),
        ("an4/audio/an4_clstk/fash/an251-fash-b.flac", b"?", "cannot be read"),
        ("fsdd/recordings/0_al_5.wav", sound(801, rate=8000)[:-2] + b"\1\1", "in: samples\n"),
        ("speechocean/test/031.opus", opus(804), "lengths of recordings"),
        ("timit-sample/dr1-fvmh0-sa1.wrd", b"0 8 she\n8 20 had\n", "word times"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_a_changed_part_is_reported_and_left_alone(
    world, published, check, name, content, complaint
):
    shutil.copytree(published, world.data)
    (world.data / name).write_bytes(content)
    result = world.run(*check)
    assert result.status == 1 and complaint in result.err and "19 of 20" in result.out
    assert (world.data / name).read_bytes() == content and not world.requests


@pytest.mark.parametrize(("length", "status"), [(799, 0), (801, 0), (802, 1)])
def test_a_resampled_part_may_be_off_by_one_sample_and_no_more(length, status, world, published):
    shutil.copytree(published, world.data)
    (world.data / "rooms/living-room.wav").write_bytes(sound(length, subtype="PCM_24"))
    (world.data / "an4/Thumbs.db").write_bytes(b"?")
    (world.data / "sounds/desktop.ini").write_bytes(b"?")
    assert world.run("--check").status == status


def test_checking_fetches_and_writes_nothing(world):
    assert "an4: is missing" in world.run("--check", "an4").err
    assert not world.data.exists() and not world.requests


def test_the_manual_names_every_part():
    page = (Path(__file__).parents[2] / "docs/data.md").read_text(encoding="utf-8")
    assert [name for name in PARTS if f"`{name}`" not in page] == []


def test_sixteen_bit_samples_come_through_unchanged():
    extremes, wav = np.array([-32768, -1, 0, 1, 32767], np.int16), io.BytesIO()
    soundfile.write(wav, extremes, 16000, format="WAV")
    encoded = io.BytesIO(encodings.flac(wav.getvalue()))
    assert soundfile.read(encoded, dtype="int16")[0].tolist() == extremes.tolist()
