"""Every public module and every command on the device "sim".

`test_second_device.py` runs these in a process of their own, with SIM set to "cuda" or "mps".
"""

import io
import os
import sys

import pytest
import soundfile
import torch
from torch.testing import assert_close

from robustasr import Recognizer, data, decoding, dtw, hmm
from robustasr.cli import _COMMANDS
from tests.public_modules import CASES, call, varied
from tests.second_device import simulated

try:
    simulated.install(as_mps=os.environ["SIM"] == "mps")
    assert torch.ones(2, device="sim").sum().item() == 2
except (AttributeError, ImportError, NotImplementedError, RuntimeError, TypeError) as error:
    pytest.skip(f"PyTorch {torch.__version__} cannot simulate it: {error}", allow_module_level=True)


def test_the_device_refuses_what_a_gpu_would():
    ones = torch.ones(2, device="sim")
    with pytest.raises(RuntimeError, match="found one on the CPU"):
        ones + torch.ones(2)
    with pytest.raises(TypeError):
        ones.numpy()
    if os.environ["SIM"] == "mps":
        with pytest.raises(TypeError, match="float64"):
            ones.double()


@pytest.mark.parametrize("name", CASES)
def test_a_module_gives_what_it_gives_on_the_cpu(name):
    make, shapes, with_lengths = CASES[name]
    module, inputs = varied(make()).eval(), [torch.randn(shape) for shape in shapes]
    expected = call(module, inputs, with_lengths)
    moved = [x.to("sim").requires_grad_() for x in inputs]
    found = call(module.to("sim"), moved, with_lengths)
    assert_close([x.cpu() for x in found], expected, atol=2e-2, rtol=1e-2)
    if found[0].requires_grad:
        found[0].sum().backward()


def test_functions_take_their_other_arguments_from_the_host():
    speech, noise = torch.randn(4000), data.Noise("white", 8000)
    for level in "mean", "active":
        mixed = (
            data.mix(x, 8000, torch.Generator().manual_seed(0), noise, 5, 0.1, speech_level=level)
            for x in (speech.to("sim"), speech)
        )
        assert_close(next(mixed).cpu(), next(mixed))
    features, labels = torch.randn(4, 9, 4).to("sim"), torch.arange(4) % 2
    timed = hmm.GaussianHMM(2, 4, num_models=2, max_duration=6)
    for model in dtw.Templates(4, 2), hmm.GaussianHMM(2, 4, num_models=2), timed:
        model.to("sim").fit(features, None, labels)
        assert model(features).device.type == "sim"
    assert timed.sample_paths(features, None, labels).shape == (1, 4, 9)
    assert timed.transition_counts(features, None, labels).isfinite().all()
    assert timed.filter(features[:, 0], labels=labels).log_likelihood.isfinite().all()
    scores = torch.eye(3)[None, [1, 0, 2]].mul(5).to("sim").log_softmax(2)
    assert decoding.CTCDecoder("-no", phrases=["no", "on"])(scores)[0].text == "no"


def test_every_command(cli, small, trained, speech, tmp_path, monkeypatch):
    for number, item in enumerate(small.train[::4]):
        (tmp_path / "words" / item.text).mkdir(parents=True, exist_ok=True)
        soundfile.write(f"words/{item.text}/{number}.wav", item.read(8000), 8000)
    soundfile.write("seven.wav", speech, 8000)
    soundfile.write("noise.wav", 0.01 * torch.randn(16000), 8000)
    trained("commands").save("wake")
    trained("whisper").save("sentences")
    monkeypatch.setattr("robustasr._runtime.running.serve", lambda *_, **__: None)
    lines = [
        "train words --system robust --out model",
        "adapt model --speech words --noise noise.wav --out adapted",
        "evaluate adapted words --part all --noise white --snr 10",
        "compare words --systems osalpc dtw --snr 10",
        "align model seven.wav --text seven --out aligned",
        "features seven.wav --frontend osalpc --out features",
        "plot seven.wav --out plot.png",
        "export wake --out wake.onnx",
        "serve wake sentences",
        "doctor",
    ]
    for model in "model", "wake", "sentences":
        lines += [f"{name} {model} seven.wav" for name in ("recognize", "spot")]
        lines.append(f"listen {model} --input -")
    commands = {module.__name__.rpartition(".")[2] for module in _COMMANDS}
    assert {line.split()[0] for line in lines} == commands - {"record"}  # It has no tensors.
    for line in lines:
        piped = io.TextIOWrapper(io.BytesIO((tmp_path / "seven.wav").read_bytes()))
        monkeypatch.setattr(sys, "stdin", piped)
        result = cli(*line.split(), "--device", "sim")
        assert result.status == 0, (line, result.err)
        if line.startswith(("recognize", "spot", "listen")) and "sentences" not in line:
            assert "seven" in result.out.replace("seven.wav", ""), line
    assert Recognizer.load("adapted").recognize(speech)[0].text == "seven"
