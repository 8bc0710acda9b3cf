"""The exported spotter, and the runtime that needs no PyTorch."""

import gzip
import io
import json
import sys
from pathlib import Path

import numpy as np
import pytest
import soundfile
import torch
from hypothesis import example, given, settings
from hypothesis import strategies as st

from robustasr import InputError
from robustasr._runtime import Spotter
from robustasr._runtime.__main__ import main
from robustasr._runtime.exported import Exported
from robustasr.data import read_audio
from robustasr.data.resampling import resample
from robustasr.frontend.encoder import Encoder
from robustasr.recognizer.decoders import Task
from robustasr.systems.commands import export


@pytest.fixture(scope="module")
def opened(exported):
    return Exported.read(exported)


def heard(stream, pieces):
    return [word for piece in pieces for word in stream.push(piece)] + stream.flush()


@settings(max_examples=12)
@example(sizes=[3], rate=8000, length=9000)
@example(sizes=[10**6], rate=16000, length=10**6)
@given(
    sizes=st.lists(st.integers(1, 9) | st.integers(300, 30_000), min_size=2, max_size=5),
    rate=st.sampled_from([8000, 16000, 44100]),
    length=st.integers(0, 200_000),
)
def test_it_gives_the_words_of_the_model_whatever_the_pieces(
    sizes, rate, length, trained, opened, talk
):
    audio = resample(torch.cat([talk[0], torch.zeros(20_000), talk[0]]), 8000, rate)[:length]
    cuts = np.cumsum(sizes * (len(audio) // sum(sizes)), dtype=int)
    expected = heard(trained("commands").stream(rate, threshold=0.001), [audio])
    found = heard(Spotter(opened, rate, threshold=0.001), np.split(audio.numpy(), cuts))
    assert [(w.text, w.start, w.end) for w in found] == [(w.text, w.start, w.end) for w in expected]
    assert [w.confidence for w in found] == pytest.approx(
        [w.confidence for w in expected], abs=1e-3
    )
    assert len(found) >= 10 or length < 10**6


def test_the_graph_can_be_driven_as_the_manual_says(exported, talk):
    import onnxruntime

    session, (audio, texts, ends) = onnxruntime.InferenceSession(exported), talk
    about = session.get_modelmeta().custom_metadata_map
    words, size, delay = (json.loads(about[k]) for k in ("words", "frame_samples", "delay_frames"))
    state, odds = np.zeros(session.get_inputs()[2].shape, np.float32), []
    for piece in audio.unfold(0, size, size).numpy():
        given = {"samples": piece[None], "heard": np.array([size]), "state": state}
        log_odds, _, state = session.run(None, given)
        odds.append(log_odds[0])
    lead = json.loads(about["lead_samples"]) / size  # Left out here, so that all comes sooner.
    for text, end in zip(texts, ends, strict=True):
        near = np.array(odds)[round(end / 0.04 + delay - lead) - 6 :][:12].max(0)
        assert [word for word, each in zip(words, near, strict=True) if each > 0] == [text]


def test_a_file_that_differs_from_its_model_is_refused(trained, opened):
    model = trained("commands").rebuilt(trained("commands").config)
    graph, layout = model.decoder(Task.SPOT).spotter()
    export.check(opened.steps(), graph.steps(), layout, "wake.onnx")
    model.embedded.spotting[0] += 0.1
    with pytest.raises(InputError, match="wake.onnx: was not written"):
        export.check(opened.steps(), graph.steps(), layout, "wake.onnx")


@pytest.mark.long
def test_the_command_keeps_the_phrases_and_the_threshold(trained, talk, cli):
    pytest.importorskip("onnxscript")
    trained("commands").with_language(phrases=["seven"]).save("model")
    result = cli("export", "model", "--out", "wake.onnx", "--threshold", 0.25)
    assert (result.status, result.err) == (0, "")
    assert {word.text for word in heard(Spotter("wake.onnx"), [talk[0].numpy()])} == {"seven"}
    assert Exported.read("wake.onnx").layout.threshold == 0.25
    assert bytes(Path(export.__file__).parent) not in Path("wake.onnx").read_bytes()


def test_what_cannot_be_exported_gets_one_line(trained, model_file, cli, monkeypatch):
    trained("commands").save("words")
    trained("commands").with_language(phrases=["one seven"]).save("sentences")
    monkeypatch.setattr("robustasr._onnx_files.find_spec", lambda _: None)
    causes = {model_file: "not robust", "sentences": "with a grammar", "words": "[export]"}
    for model, cause in causes.items():
        result = cli("export", model, "--out", "wake.onnx")
        assert (result.status, result.err.count("\n"), cause in result.err) == (1, 1, True)
    assert not Path("wake.onnx").exists()


@pytest.mark.parametrize(
    ("damage", "message"),
    [
        (lambda b: b[: len(b) // 2], "damaged"),
        (lambda b: b"", "damaged"),
        (lambda b: b.replace(b"robustasr-spotter", b"someone-elses-net"), "not one that"),
        (lambda b: b.replace(b"format_version\x12\x011", b"format_version\x12\x012"), "upgrade"),
        (lambda b: b.replace(b"idle_frames", b"idle_framez"), "metadata are damaged"),
        (lambda b: b[:2_000_000] + bytes(4) + b[2_000_004:], "checksum"),
    ],
)
def test_a_damaged_or_newer_file_is_named(damage, message, exported, tmp_path):
    (tmp_path / "bad").write_bytes(damage(exported.read_bytes()))
    with pytest.raises(InputError, match=f"bad: .*{message}"):
        Spotter(tmp_path / "bad")


def test_a_file_of_format_version_1_still_gives_its_word(tmp_path):
    """The encoder's weights are not ours to keep here, so the file has zeros in their place."""
    onnx, here = pytest.importorskip("onnx"), Path(__file__).parent
    (tmp_path / "old").write_bytes(gzip.decompress((here / "version1.onnx.gz").read_bytes()))
    assert Spotter(tmp_path / "old").words == ["lights on", "seven"]
    model, encoder = onnx.load(tmp_path / "old"), Encoder()
    encoder.load_pretrained()
    for each in model.graph.initializer:
        if (weight := encoder.state_dict().get(each.name.partition("encoder.")[2])) is not None:
            each.raw_data = weight.contiguous().numpy().tobytes()
    del model.metadata_props[-1]  # The checksum.
    onnx.save(model, tmp_path / "whole.onnx")
    audio = read_audio(here.parent / "recognizer/version1/seven.flac", 8000).numpy()
    (word,) = heard(Spotter(tmp_path / "whole.onnx", threshold=1e-4), [audio])
    assert (word.text, word.start, word.end) == ("seven", 0.12, 0.64)
    assert word.confidence == pytest.approx(6.29e-4, rel=0.02)


def test_the_runtime_listens_to_a_pipe(exported, talk, monkeypatch, capsys):
    soundfile.write(wav := io.BytesIO(), resample(talk[0], 8000, 22050), 22050, format="WAV")
    monkeypatch.setattr(sys, "stdin", io.TextIOWrapper(io.BytesIO(wav.getvalue())))
    assert main(["listen", str(exported), "--input", "-", "--json"]) == 0
    assert [json.loads(line)["text"] for line in capsys.readouterr().out.splitlines()] == talk[1]
    assert main(["listen", "absent.onnx"]) == 1
    assert capsys.readouterr().err == "error: absent.onnx: No such file or directory\n"
