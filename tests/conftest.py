"""Fixtures: devices, speech, small trained models, and the command line."""

import copy
import json
import os
from dataclasses import replace
from functools import cache
from pathlib import Path
from types import SimpleNamespace

import hypothesis
import pytest
import torch

import robustasr
from robustasr import _registry, data
from robustasr.cli import main
from robustasr.recognizer import load_system

hypothesis.settings.register_profile(
    "seeded", derandomize=True, max_examples=30, deadline=None, database=None
)
hypothesis.settings.load_profile("seeded")
NO_REAL_SPEECH = "no real speech; set ROBUSTASR_DATA"


def pytest_terminal_summary(terminalreporter):
    skipped = terminalreporter.stats.get("skipped", [])
    count = sum(NO_REAL_SPEECH in str(report.longrepr) for report in skipped)
    terminalreporter.write_line(
        f"Skipped {len(skipped)} tests, {count} of them because ROBUSTASR_DATA is not set."
    )


@pytest.fixture(autouse=True)
def seeded():
    torch.manual_seed(0)


@pytest.fixture(params=["cpu", *["cuda"] * torch.cuda.is_available()])
def device(request):
    return torch.device(request.param)


@pytest.fixture(params=["kernels", "tensors"])
def backend(request, monkeypatch):
    """Runs a test with the C kernels, if they are built, and without them."""
    monkeypatch.setenv("ROBUSTASR_KERNELS", str(int(request.param == "kernels")))


@pytest.fixture
def own_registry(monkeypatch):
    """Whatever the test registers is forgotten after it."""
    for group in _registry.GROUPS:
        _registry.names(group)  # The package's own parts must outlast the test.
    monkeypatch.setattr(_registry, "_parts", copy.deepcopy(_registry._parts))


@pytest.fixture(scope="session")
def real():
    """The folder of real recordings that CONTRIBUTING.md describes, if there is one."""
    if not (folder := os.environ.get("ROBUSTASR_DATA")):
        pytest.skip(NO_REAL_SPEECH)
    assert Path(folder, "fsdd").is_dir(), f"ROBUSTASR_DATA is {folder}, which has no fsdd"
    return Path(folder).resolve()


@pytest.fixture(scope="session")
def synthetic():
    return data.load_corpus("synthetic")


@pytest.fixture(scope="session")
def small(synthetic):
    """Three synthetic words."""
    words = ("one", "seven", "zero")
    train, test = (
        [u for u in part if u.text in words] for part in (synthetic.train, synthetic.test)
    )
    return replace(synthetic, train=train, test=test)


@pytest.fixture(scope="session")
def speech(synthetic):
    """A synthetic "seven" over a faint floor, so that no frame is digital silence."""
    word = next(u for u in synthetic.test if u.text == "seven").read(8000)
    return word + 1e-3 * torch.randn(len(word), generator=torch.Generator().manual_seed(0))


@pytest.fixture(scope="session")
def trained(small):
    """A function from a system's name to its recogniser, trained once on `small`."""

    @cache
    def model(name):
        if name in ("whisper", "ctc"):
            pytest.importorskip("transformers")
        if name == "whisper":
            return robustasr.train(small, name, checkpoint="openai/whisper-tiny")
        changes = {"model.steps": 150, "model.channels": 32} if name == "neural" else {}
        return robustasr.train(small, load_system(name, changes))

    return model


@pytest.fixture(scope="session")
def model_file(trained, tmp_path_factory):
    path = tmp_path_factory.mktemp("models") / "robust.safetensors"
    trained("robust").save(path)
    return path


@pytest.fixture(scope="session")
def exported(trained, tmp_path_factory):
    """The ONNX file of `trained("commands")`."""
    pytest.importorskip("onnxscript")
    trained("commands").export(path := tmp_path_factory.mktemp("exported") / "wake.onnx")
    return path


@pytest.fixture(scope="session")
def talk(small):
    """Five words with long and short pauses, in 16-bit steps; their texts; and their ends."""
    parts, ends = [torch.zeros(6000)], []
    for item, gap in zip(small.test, (12000, 3000, 12000, 5000, 12000), strict=False):
        parts += [item.read(8000), torch.zeros(gap)]
        ends.append((sum(map(len, parts)) - gap) / 8000)
    audio = torch.cat(parts)
    audio += 1e-3 * torch.randn(len(audio), generator=torch.Generator().manual_seed(0))
    return (audio * 16384).round() / 32768, [item.text for item in small.test[:5]], ends


@pytest.fixture(scope="session")
def say(synthetic):
    """From a text to its samples at 16 kHz. A comma is a pause of 0.6 s.

    Whisper understands few of these synthetic words, so the tests keep to those that it does.
    """
    words = {u.text: u.read(16_000) for u in synthetic.train if u.speaker == "f4"}

    def say(text):
        parts = [words.get(word, torch.zeros(9600)) for word in text.split()]
        audio = torch.nn.functional.pad(torch.cat(parts), (8000, 8000))
        return audio + 3e-4 * torch.randn(len(audio), generator=torch.Generator().manual_seed(0))

    return say


@pytest.fixture
def cli(capsys, tmp_path, monkeypatch):
    """Runs a command in an empty folder."""
    monkeypatch.chdir(tmp_path)

    def run(*arguments):
        capsys.readouterr()
        status = main([str(argument) for argument in arguments])
        out, err = capsys.readouterr()
        rows = [json.loads(line) for line in out.splitlines()] if "--json" in arguments else None
        return SimpleNamespace(status=status, out=out, err=err, rows=rows)

    return run
