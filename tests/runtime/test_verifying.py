"""Whisper's second opinion on wake words, in PyTorch and in the runtime."""

import gzip
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest
import torch

import robustasr
from robustasr import InputError, Recognizer
from robustasr._runtime.exported import Exported, Spotter
from robustasr._runtime.files import ExportedFile
from robustasr._runtime.sentences import ExportedSentences
from robustasr.data.resampling import resample
from robustasr.recognizer import load_system
from robustasr.recognizer.decoders import Task
from robustasr.systems.commands import export
from robustasr.systems.commands.verification import verifier_options, with_verifier

pytest.importorskip("transformers")
TINY = "openai/whisper-tiny"


@pytest.fixture(scope="module")
def verified(trained):
    return with_verifier(trained("commands"), verifier_options(TINY, "en-GB"))


@pytest.fixture(scope="module")
def audio(say):
    return resample(say("one , , zero , ,"), 16_000, 8000)


@pytest.fixture(scope="module")
def file(verified, exported, tmp_path_factory):
    with pytest.MonkeyPatch.context() as patch:  # The spotter's graph takes long to make again.
        patch.setattr(export, "_as_onnx", lambda *_: ExportedFile.read(exported).graph)
        verified.export(path := tmp_path_factory.mktemp("verified") / "wake.onnx")
    return path


def heard(stream, audio, size):
    pieces = np.split(audio.numpy(), range(size, len(audio), size))
    return [word for piece in pieces for word in stream.push(piece)] + stream.flush()


def test_whisper_confirms_a_word_and_doubts_another_spelling(verified, audio):
    config = verified.config
    mislabelled = verified.rebuilt(config.changed(words=["kitchen light", *config.words[1:]]))
    right, wrong = (model.spot(audio, threshold=0) for model in (verified, mislabelled))
    assert [word.text for word in right if word.confidence > 0.8] == ["one", "zero"]
    assert max(word.confidence for word in wrong if word.text == "kitchen light") < 0.5


def test_steady_noise_is_not_given_to_whisper(verified):
    verifier = verified.decoder(Task.SPOT).verifier()
    assert verifier.measures("one", 1e-3 * torch.randn(20_000).numpy()) is None


def test_the_runtime_gives_the_same_whatever_the_pieces(verified, file, say):
    audio = resample(say("one , , , one , ,"), 16_000, 8000)
    expected = verified.spot(audio)
    assert len(expected) == 2
    for size in (137, 10**6):
        found = heard(Spotter(file), audio, size)
        assert [(w.text, w.start, w.end) for w in found] == [
            (w.text, w.start, w.end) for w in expected
        ]
        assert [w.confidence for w in found] == pytest.approx(
            [w.confidence for w in expected], abs=0.01
        )


def test_files_with_one_checkpoint_share_its_network(file, trained, tmp_path):
    trained("whisper").export(tmp_path / "sentences.onnx")
    sentences = ExportedSentences.read(tmp_path / "sentences.onnx")
    assert Exported.read(file).verifier.network is sentences.transcriber.network


def test_training_takes_the_option_and_names_a_word_that_whisper_lacks(small, cli):
    texts = {"one": "one", "zero": "refrigerator door"}
    few = [replace(u, text=texts[u.text]) for u in small.train if u.text in texts][::4]
    system = load_system("commands", {"embedding.examples": 8, "model.iterations": 1})
    with pytest.warns(UserWarning, match="Whisper does not confirm refrigerator door;"):
        robustasr.train(replace(small, train=few), system, verify=TINY).save("model")
    assert Recognizer.load("model").config.verifier.checkpoint == TINY
    with pytest.raises(InputError, match="lacks the language 'xx'"):
        robustasr.train(replace(small, train=few), system, verify=TINY, language="xx")
    result = cli("train", "synthetic", "--verify", TINY, "--out", "other")
    assert (result.status, "use the system commands" in result.err) == (1, True)


def test_a_stored_export_still_verifies(say, tmp_path):
    """Its spotter has zeros for the embedding's weights, and its Whisper is a toy."""
    content = gzip.decompress(Path(__file__).with_name("verified1.onnx.gz").read_bytes())
    opened = Exported(ExportedFile(content, "stored"))
    assert heard(Spotter(opened), torch.zeros(8000), 800) == []
    word = robustasr.recognizer.Word("five", 0, 1, 0.1)
    assert opened.verifier.confidence(word, say("five").numpy()) == pytest.approx(0.94, abs=0.02)


def test_a_stored_model_still_verifies(say, tmp_path):
    content = gzip.decompress(Path(__file__).with_name("verified1.safetensors.gz").read_bytes())
    (tmp_path / "stored").write_bytes(content)
    verifier = Recognizer.load(tmp_path / "stored").decoder(Task.SPOT).verifier()
    word = robustasr.recognizer.Word("five", 0, 1, 0.1)
    assert verifier.confidence(word, say("five").numpy()) == pytest.approx(0.42, abs=0.02)
