"""Exported sentences, against the model in PyTorch, on synthetic speech."""

import gzip
import io
import json
import subprocess
import sys
import threading
from dataclasses import asdict
from pathlib import Path

import numpy as np
import pytest
import torch

import robustasr
from robustasr import InputError, Recognizer, train
from robustasr._runtime import Listener, Spotter, running
from robustasr._runtime.__main__ import main
from robustasr._runtime.language import writing
from robustasr._runtime.listening import background
from robustasr._runtime.sentences import ExportedSentences
from robustasr._runtime.whisper.onnx_network import OnnxWhisper
from robustasr.data.resampling import resample
from robustasr.language import Grammar

pytest.importorskip("onnxruntime")
RATE = 16_000
RULES = "public <code> = <d> {first} <d> {second}; <d> = zero | one | three | five | nine;"


@pytest.fixture(scope="module")
def model():
    pytest.importorskip("transformers")
    pytest.importorskip("onnxscript")
    return train(system="whisper", grammar=Grammar(RULES), checkpoint="openai/whisper-tiny")


@pytest.fixture(scope="module")
def file(model, tmp_path_factory):
    model.export(path := tmp_path_factory.mktemp("sentences") / "codes.onnx")
    return path


@pytest.fixture(scope="module")
def opened(file):
    return ExportedSentences.read(file)


@pytest.fixture
def stored(tmp_path):
    """Format version 1. Its network is a toy that was trained on "five", "one" and "nine"."""
    content = gzip.decompress(Path(__file__).with_name("listener1.onnx.gz").read_bytes())
    (path := tmp_path / "stored.onnx").write_bytes(content)
    return path


def heard(stream, audio, size=1600):
    pieces = np.split(audio.numpy(), range(size, len(audio), size))
    return [found for piece in pieces for found in stream.push(piece)] + stream.flush()


def assert_alike(found, expected):
    """Rounding the weights moves the confidences and the times a little, and nothing else."""
    assert len(found) == len(expected) > 0
    for ours, theirs in zip(map(asdict, found), map(asdict, expected), strict=True):
        for name in ("start", "end", "confidence"):
            assert ours.pop(name) == pytest.approx(theirs.pop(name), abs=0.15)
        for own in (ours, theirs):
            own["candidates"] = len(own.get("candidates", ())) > 0
        assert ours == theirs


def test_the_network_scores_as_the_models_does(model, opened, say):
    sound, texts = [say("five one").numpy()], [(3407, 472), (3407, 11, 472), (1025, 11, 502)]
    ours, theirs = (
        network.scorer(sound, model.checkpoint.prompt())
        for network in (opened.transcriber.network, model.checkpoint.whisper)
    )
    for own, expected in zip(ours.score(texts), theirs.score(texts), strict=True):
        assert own == pytest.approx(expected, abs=0.5)
    gaps = ours.attention(0, texts[0], 80) - theirs.attention(0, texts[0], 80)
    assert abs(gaps).sum(2).mean() < 0.15


def test_a_recording_gives_its_intent_and_values_or_a_reason(opened, say):
    listener = Listener(opened, 8000, free_text=True)
    said, refused = (
        listener.recognize(resample(say(text), RATE, 8000).numpy())
        for text in ("five one", "five one nine three")
    )
    assert (said.text, said.intent, said.values) == ("five one", "code", {"first": 5, "second": 1})
    assert (refused.text, bool(refused.reason), bool(refused.free_text)) == ("", True, True)
    with pytest.raises(InputError, match="at most 30 s"):
        listener.recognize(np.zeros(31 * 8000))


def test_a_stream_gives_the_events_of_the_model(model, trained, opened, exported, say):
    audio = say("nine three , , , seven three nine , , , , seven , , , , , , , , , , , ,")
    found = heard(Listener(opened, after=exported, events=True), audio)
    assert_alike(found, heard(model.stream(after=trained("commands"), events=True), audio))
    assert [each.event for each in found[-4:]] == ["woke", "accepted", "woke", "timed_out"]


def test_a_list_is_replaced_in_one_listener_alone(opened, say):
    listener, other, audio = Listener(opened), Listener(opened), say("five one , ,")
    listener.replace_list("d", {"Jo / 5": ["five"], "Ann": ["one"]})
    with pytest.raises(InputError, match="cannot be said"):
        listener.replace_list("d", ["?"])
    assert [x.values for x in heard(listener, audio)] == [{"first": "Jo / 5", "second": "Ann"}]
    assert [x.values for x in heard(other, audio)] == [{"first": 5, "second": 1}]


def test_a_live_source_is_not_held_up_and_loses_nothing(opened, say, monkeypatch):
    """The decoder stands still until all the audio is in, from a buffer that is used again."""
    audio, go_on, encode = (
        say("five one , , , nine three , ,"),
        threading.Event(),
        OnnxWhisper.encode,
    )
    monkeypatch.setattr(OnnxWhisper, "encode", lambda *x: go_on.wait(60) and encode(*x))
    clock = iter(np.arange(0, 100, 0.02))
    monkeypatch.setattr(background, "time", type("Clock", (), {"monotonic": lambda: next(clock)}))
    listener, buffer, early = Listener(opened), np.zeros(320, np.float32), []
    for piece in audio.unfold(0, 320, 320):
        buffer[:] = piece.numpy()
        early += listener.push(buffer)
    go_on.set()
    assert (early, [each.text for each in listener.flush()]) == ([], ["five one", "nine three"])
    with pytest.raises(InputError, match="flushed"):
        listener.push(buffer)


def test_a_file_gets_its_sentence_from_the_push_that_settles_it(opened, say):
    listener = Listener(opened)
    with pytest.raises(InputError, match="NaN"):
        listener.push(np.full(10, np.nan))
    audio = torch.cat([say("five one , ,"), torch.zeros(100 * RATE)])
    assert [each.text for each in listener.push(audio.numpy())] == ["five one"]


def test_it_needs_neither_pytorch_nor_num2words(file, say, tmp_path):
    (tmp_path / "robustasr_runtime").symlink_to(Path(robustasr.__file__).with_name("_runtime"))
    program = (
        "import sys; sys.modules.update(torch=None, robustasr=None, num2words=None, onnx=None);"
        "from robustasr_runtime.__main__ import main; sys.exit(main())"
    )
    options = "listen", file, "--input", "-", "--raw-rate", str(RATE), "--json"
    pcm = (say("five one , ,") * 20_000).short().numpy().tobytes()
    out = subprocess.check_output(
        [sys.executable, "-c", program, *options], input=pcm, cwd=tmp_path
    )
    assert json.loads(out)["values"] == {"first": 5, "second": 1}


@pytest.mark.parametrize("language", ["en", "de"])
def test_the_table_of_number_words_stands_in_for_num2words(language, monkeypatch):
    words = ["2345", "-7", "3.25", "1,5", "121st", "50%", "007"]
    expected = [writing.spellings(word, language) for word in words], writing.numerals(language)
    monkeypatch.setitem(writing._remembered, language, writing.number_words(words, language))
    monkeypatch.setitem(sys.modules, "num2words", None)
    spelled = [writing.spellings(word, language) for word in words]
    assert (spelled, writing.numerals.__wrapped__(language)) == expected


def test_the_command_line_listens_after_a_wake_word(file, exported, say, monkeypatch, capsys):
    pcm = (say("nine three , , , seven three nine , ,") * 20_000).short().numpy().tobytes()
    monkeypatch.setattr(sys, "stdin", io.TextIOWrapper(io.BufferedReader(io.BytesIO(pcm))))
    options = "--input", "-", "--raw-rate", str(RATE), "--events"
    assert main(["listen", str(file), "--after", str(exported), *options]) == 0
    woke, accepted = (line.split("\t") for line in capsys.readouterr().out.splitlines()[-2:])
    assert (woke[4:], accepted[0], accepted[4]) == (["woke", "seven"], "three nine", "accepted")
    assert main(["listen", str(exported), *options]) == 1
    assert "need a file of sentences" in capsys.readouterr().err


def test_a_served_file_gives_transcripts(file, say):
    name, language, rate, transcribe = running.exported_offer(file, None, False)
    assert (name, language, rate) == ("codes", "en", RATE)
    assert [transcribe(say(text).numpy()) for text in ("five one", ",")] == ["five one", ""]


def test_a_network_that_rounding_has_spoilt_is_not_written(model, tmp_path, monkeypatch):
    from robustasr.pretrained import onnx_writer

    rounded = onnx_writer.Writer.rounded
    monkeypatch.setattr(
        onnx_writer.Writer, "rounded", lambda self, x: rounded(self, np.sign(x) / 20)
    )
    with pytest.raises(InputError, match="bad.onnx: was not written"):
        model.export(tmp_path / "bad.onnx")
    assert not (tmp_path / "bad.onnx").exists()


def test_a_file_of_format_version_1_still_gives_its_sentences(stored, say):
    results = [Listener(stored, threshold=0).recognize(say(x).numpy()) for x in ("five", "nine")]
    assert [(each.text, each.values) for each in results] == [
        ("five", {"digit": 5}),
        ("nine", {"digit": 9}),
    ]
    assert results[0].confidence == pytest.approx(0.98, abs=0.02)


@pytest.mark.parametrize(
    ("damage", "message"),
    [
        (lambda b: b[: len(b) // 2], "damaged"),
        (lambda b: b[:-3], "damaged"),
        (lambda b: b[:90_000] + b"flip" + b[90_004:], "checksum"),
        (lambda b: b.replace(b"format_version\x12\x011", b"format_version\x12\x012"), "upgrade"),
        (lambda b: b.replace(b"robustasr-listener", b"robustasr-talkback"), "upgrade"),
        (lambda b: b.replace(b'"rows"', b'"oars"').replace(b"crc32", b"other"), "metadata are"),
    ],
)
def test_a_damaged_or_newer_file_gets_one_line(damage, message, stored, capsys):
    stored.write_bytes(damage(stored.read_bytes()))
    assert main(["listen", str(stored), "--input", "-"]) == 1
    (line,) = capsys.readouterr().err.splitlines()
    assert line.startswith(f"error: {stored}: ") and message in line


def test_a_file_of_another_kind_is_named(stored, exported):
    for reader, path, cause in (
        (Spotter, stored, "holds sentences"),
        (Listener, exported, "holds wake words"),
        (Recognizer.load, stored, "is an export"),
    ):
        with pytest.raises(InputError, match=cause):
            reader(path)
