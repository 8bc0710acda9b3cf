"""Multi-condition training: each recording is mixed with one of several noises, or left clean."""

import random
from collections.abc import Sequence
from itertools import cycle
from pathlib import Path

import torch
from torch import Tensor

from robustasr.data.clips import Clips
from robustasr.data.noise import Noise, mix
from robustasr.data.resampling import resample
from robustasr.errors import InputError
from robustasr.recognizer import System, load_system
from robustasr.recognizer.sections import MultiCondition

DEFAULT_SNRS = (None, 20.0, 15.0, 10.0, 5.0)
"""The SNRs to train at, in decibels, as in Hirsch and Pearce's Aurora-2. None is clean speech."""
_MARGIN_SECONDS = 0.25
"""The seconds of noise alone before and after each recording. Raising it gives the silence model
more frames to learn from."""


def with_noises(
    system: System, noises: Sequence[str | Path], snrs: Sequence[float | None] | None = None
) -> System:
    """The system with `noises` and `snrs` in its section `multi_condition`.

    Empty `noises`, or `snrs` of None, leave the system's own value of that key unchanged.
    """
    changes: dict[str, object] = {}
    if noises:
        named = [noises] if isinstance(noises, str | Path) else noises
        changes["noises"] = [str(noise) for noise in named]
    if snrs is not None:
        if not noises and system.multi_condition is None:
            raise InputError("SNRs to train at need noises to train in, such as white")
        changes["snrs"] = list(snrs)
    return load_system(system, {"multi_condition": changes}) if changes else system


class NoisyClips(Clips):
    """Clips mixed with noise as in a test, and shared equally among the noises and SNRs.

    Args:
        clips: The clean speech.
        options: The noises, the SNRs, and the measure of speech level that the SNRs refer to.
        seed: Decides each clip's noise and SNR, and which stretch of the noise it gets.
        margins: Whether noise is also put before and after each clip.
        band_rate: The sample rate, in hertz, at which the noise is added. If the speech was
            recorded at a lower rate than the clips have, noise above its band would not mask it.
    """

    def __init__(
        self, clips: Clips, options: MultiCondition, seed: int, margins: bool, band_rate: int
    ) -> None:
        self.source, self.seed, self.band_rate = clips, seed, band_rate
        self.sample_rate, self.utterances = clips.sample_rate, clips.utterances
        self.worth, self.speech_level = clips.worth, options.speech_level or "mean"
        self.pad = _MARGIN_SECONDS if margins else 0.0
        self.lengths = [n + 2 * round(self.pad * self.sample_rate) for n in clips.lengths]
        noises = [Noise(source, band_rate) for source in options.noises]
        conditions = [(noise, snr) for noise in noises for snr in options.snrs or DEFAULT_SNRS]
        # The clips are shuffled and then grouped by text, and the conditions are dealt out in turn.
        # Each word's recordings are thus spread evenly over the conditions.
        order = random.Random(seed).sample(range(len(clips)), len(clips))
        order.sort(key=lambda index: self.utterances[index].text)
        self.conditions = dict(zip(order, cycle(conditions)))

    def __getitem__(self, index: int) -> Tensor:
        noise, snr = self.conditions[index]
        # A test seeds its noise by (seed, index). The extra 1 gives training other stretches.
        generator = torch.Generator().manual_seed(hash((self.seed, index, 1)) % 2**63)
        speech = resample(self.source[index], self.sample_rate, self.band_rate)
        noisy = mix(speech, self.band_rate, generator, noise, snr, self.pad, self.speech_level)
        return resample(noisy, self.band_rate, self.sample_rate)
