"""Adapting a recogniser to one speaker by MLLR, on synthetic speech."""

from pathlib import Path

import pytest
import soundfile
import torch
from torch.testing import assert_close

import robustasr
from robustasr import InputError, Recognizer
from robustasr.data.resampling import resample


@pytest.mark.parametrize("name", ["robust", "mfcc"])
def test_mllr_fits_a_changed_voice_and_texts_help(name, trained, small, cli):
    model, items = trained(name), small.test
    voice = [resample(item.read(8000), 125, 100) for item in items]
    texts, labels = (
        [u.text for u in items],
        torch.tensor([model.words.index(u.text) for u in items]),
    )

    def likelihood(recognizer):
        return recognizer(voice[1::2]).gather(1, labels[1::2, None]).mean().item()

    blind, told = (
        robustasr.adapt(model, voice[::2], mllr=True),
        robustasr.adapt(model, voice[::2], texts=texts[::2]),
    )
    without = robustasr.adapt(model, voice[::2], mllr=False) if name == "robust" else model
    assert likelihood(without) + 3 < likelihood(blind) < likelihood(told) - 1
    if name == "robust":
        assert_close(told.model.means[..., 12], without.model.means[..., 12])
    for number in range(0, len(items), 2):
        Path("me", texts[number]).mkdir(parents=True, exist_ok=True)
        soundfile.write(f"me/{texts[number]}/{number}.wav", voice[number], 8000, "FLOAT")
    model.save("model")
    assert cli("adapt", "model", "--transcribed", "me", "--out", "mine").status == 0
    assert likelihood(Recognizer.load("mine")) == pytest.approx(likelihood(told), abs=0.1)


def test_mllr_refuses_what_it_cannot_use(trained, speech):
    with pytest.raises(InputError, match="a semicontinuous model has none"):
        robustasr.adapt(trained("schmm"), [speech], texts=["seven"])
    with pytest.raises(InputError, match="one for each recording"):
        robustasr.adapt(trained("robust"), [speech], texts=["seven", "one"])
    with pytest.raises(InputError, match="recording 1: its text is too long"):
        robustasr.adapt(trained("robust"), [speech], texts=["seven " * 30])
