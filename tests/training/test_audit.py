import shutil
from pathlib import Path

import pytest
import soundfile
import torch

from robustasr.data import load_corpus
from robustasr.training.audit import audit


@pytest.fixture
def folder(small, cli):
    for item in small.train[:36]:
        Path("words", item.text).mkdir(parents=True, exist_ok=True)
        shutil.copy(item.path, Path("words", item.text))
    return Path("words")


def test_train_names_each_kind_of_bad_recording_and_no_good_one(folder, speech, cli):
    middle = int(speech.abs().argmax())
    bad = {
        "seven/hiss.wav": (1e-3 * torch.randn(6000), "is silent, or holds only noise"),
        "seven/half.wav": (speech[: middle + 100], "is cut off"),
        "seven/loud.wav": (0.5 * (20 * speech).clamp(-1, 1), "is clipped"),
        "one/stray.wav": (speech, 'is more like "seven" than "one"'),
    }
    assert "warning" not in cli("train", folder, "--system", "mfcc", "--out", "model").err
    for name, (samples, _) in bad.items():
        soundfile.write(folder / name, samples, 8000)
    result = cli("train", folder, "--system", "mfcc", "--out", "model", "--json")
    expected = {str(folder / name): reason for name, (_, reason) in bad.items()}
    assert {row["file"]: row["reason"] for row in result.rows[0]["doubtful"]} == expected
    assert sorted(result.err.splitlines()) == sorted(
        f"warning: {k}: {v}" for k, v in expected.items()
    )
    assert result.status == 0


@pytest.mark.parametrize("name", ["robust", "commands"])
def test_two_labels_for_one_word_are_easily_confused(name, folder, trained):
    (folder / "sept").mkdir()
    for path in sorted((folder / "seven").iterdir())[::2]:
        path.rename(folder / "sept" / path.name)
    assert audit(trained(name), load_corpus(folder).train).confusable == [("sept", "seven")]
