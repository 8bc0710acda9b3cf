import errno
import gzip
import json
import os
import signal
import subprocess
import sys
from pathlib import Path

import pytest
import safetensors
import safetensors.torch
import torch
from hypothesis import given
from hypothesis import strategies as st
from torch.testing import assert_close

from robustasr import InputError, Recognizer, data
from robustasr.frontend.encoder import Encoder
from robustasr.recognizer import load_system
from robustasr.recognizer.storage import ModelConfig, write_model

VERSION_1 = Path(__file__).parent / "version1"
EXPECTED = json.loads((VERSION_1 / "expected.json").read_text())
CONFIDENCES = {
    "version1/robust": [0.9732, 0.8499],
    "version1/robust-adapted": [0.9691, 0.8394],
    "version1/neural": [0.7783, 0.7783],
    "version1/dhmm": [0.7197, 0.7197],
    "version1-phones/phones": [0.9754, 0.9754],
    "version1-phones/grammar": [0.661, 0.661],
}


@pytest.mark.parametrize("name", EXPECTED)
def test_models_of_format_version_1_still_give_their_output(name):
    model = Recognizer.load(VERSION_1 / f"{name}.safetensors")
    audio = data.read_audio(VERSION_1 / "seven.flac", model.sample_rate)
    assert model.recognize(audio)[0].text == EXPECTED[name]["text"]
    assert_close(
        model(audio[None])[0], torch.tensor(EXPECTED[name]["scores"]), rtol=2e-3, atol=0.02
    )


@pytest.mark.parametrize("name", CONFIDENCES)
def test_a_stored_model_keeps_its_confidences_whatever_the_package_has(name, tmp_path, monkeypatch):
    """The figures are those that the release which stored the model gave."""
    path, audio = VERSION_1.parent / f"{name}.safetensors", VERSION_1 / "seven.flac"
    Recognizer.load(path).save(tmp_path / "again")
    models = [Recognizer.load(path)]
    monkeypatch.setattr("robustasr.recognizer.calibration.weights_in", None)
    for model in [*models, Recognizer.load(tmp_path / "again")]:
        word, string = model.recognize(audio)[0], model.transcribe(audio, threshold=0)
        assert [word.confidence, string.confidence] == pytest.approx(CONFIDENCES[name], rel=0.01)


@pytest.mark.parametrize(
    "stored", ["version1-commands/commands", "version1-commands/embedding", "calibrated/typed"]
)
def test_models_on_the_embedding_still_give_their_output(stored, tmp_path):
    """The encoder's weights are not ours to keep here, so these files have zeros in their place."""
    folder, name = (VERSION_1.parent / stored).parent, Path(stored).name
    (tmp_path / name).write_bytes(gzip.decompress((folder / f"{name}.safetensors.gz").read_bytes()))
    model, expected = (
        Recognizer.load(tmp_path / name),
        json.loads((folder / "expected.json").read_text()),
    )
    next(part for part in model.modules() if isinstance(part, Encoder)).load_pretrained()
    audio = data.read_audio(VERSION_1 / "seven.flac", model.sample_rate)
    assert_close(
        model(audio[None])[0], torch.tensor(expected[name]["scores"]), rtol=2e-3, atol=0.02
    )
    (result,), spotted = model.recognize(audio, threshold=0), model.spot(audio, threshold=0)
    confidences = [result.confidence, max(word.confidence for word in spotted)]
    assert confidences == pytest.approx(expected[name]["confidences"], rel=0.02)


def test_the_rival_of_a_stored_phrase_still_takes_its_second_word(tmp_path, monkeypatch):
    """The phrase is "oh seven". As above, the file has zeros for the encoder's weights."""
    stored = VERSION_1.parent / "calibrated/rivals.safetensors.gz"
    (tmp_path / "model").write_bytes(gzip.decompress(stored.read_bytes()))

    def spotted():
        model = Recognizer.load(tmp_path / "model")
        next(part for part in model.modules() if isinstance(part, Encoder)).load_pretrained()
        return [word.text for word in model.spot(VERSION_1 / "seven.flac", threshold=0.01)]

    assert spotted() == []
    monkeypatch.setattr("robustasr.systems.commands.spotter._RIVAL_HANDICAP", 100.0)
    assert spotted() == ["oh seven"]


@given(
    words=st.lists(st.text(min_size=1), min_size=1, max_size=4, unique=True),
    name=st.sampled_from(["robust", "osalpc", "dhmm", "schmm", "neural", "dtw"]),
    dtype=st.sampled_from([torch.float32, torch.float64]),
)
def test_saving_and_loading_keeps_everything(tmp_path_factory, words, name, dtype):
    description = ModelConfig(system=load_system(name), words=words, num_states=[3] * len(words))
    model, path = Recognizer(description).to(dtype), tmp_path_factory.mktemp("model") / "m"
    for parameter in model.parameters():
        parameter.data += torch.randn_like(parameter)
    model.save(path)
    loaded = Recognizer.load(path)
    assert loaded.description == description
    assert_close(loaded.state_dict(), model.state_dict(), rtol=0, atol=0)


def test_a_full_disk_leaves_the_previous_model_and_nothing_else(trained, tmp_path, monkeypatch):
    def full(_):
        raise OSError(errno.ENOSPC, os.strerror(errno.ENOSPC))

    trained("mfcc").save(tmp_path / "model")
    monkeypatch.setattr(os, "fsync", full)
    with pytest.raises(InputError, match="model: No space left"):
        trained("robust").save(tmp_path / "model")
    assert [path.name for path in tmp_path.iterdir()] == ["model"]
    assert Recognizer.load(tmp_path / "model").system.name == "mfcc"


def test_a_kill_during_a_save_leaves_the_previous_model(trained, model_file, tmp_path):
    trained("mfcc").save(tmp_path / "model")
    script = (
        "import os, sys, robustasr; os.fsync = lambda _: os.kill(os.getpid(), 9); "
        "robustasr.Recognizer.load(sys.argv[1]).save(sys.argv[2])"
    )
    status = subprocess.run(
        [sys.executable, "-c", script, model_file, tmp_path / "model"]
    ).returncode
    assert status == -signal.SIGKILL
    assert Recognizer.load(tmp_path / "model").system.name == "mfcc"


@pytest.mark.parametrize(
    ("damage", "message"),
    [
        (lambda b: b[: len(b) // 2], "damaged"),
        (lambda b: b[:-9] + bytes([b[-9] ^ 1]) + b[-8:], "checksum"),
        (
            lambda b: b.replace(b'"format_version":"1"', b'"format_version":"2"'),
            "version 2.*upgrade",
        ),
        (lambda b: b"\xff" * 8 + b[8:], "damaged"),
        (lambda b: b"", "damaged"),
        (lambda b: safetensors.torch.save({"x": torch.ones(1)}), "not a robustasr model"),
    ],
)
def test_a_damaged_or_newer_model_is_named(damage, message, model_file, tmp_path):
    (tmp_path / "bad").write_bytes(damage(model_file.read_bytes()))
    with pytest.raises(InputError, match=f"bad: .*{message}"):
        Recognizer.load(tmp_path / "bad")


def test_a_header_that_claims_more_than_the_file_holds_is_refused(trained, tmp_path):
    system = load_system("robust", {"model.num_mixtures": 256})
    huge = ModelConfig(
        system=system, words=[str(n) for n in range(50_000)], num_states=[200] * 50_000
    )
    write_model(tmp_path / "huge", huge, trained("robust").state_dict())
    with pytest.raises(InputError, match="huge: .*the number of states"):
        Recognizer.load(tmp_path / "huge")
