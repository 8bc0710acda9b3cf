"""The conditions that a recogniser is tested in."""

import copy
import math
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path

import torch
from torch import Tensor

from robustasr.data import Noise, convolve, impulse_response, mix
from robustasr.data.channels import CABINS
from robustasr.errors import InputError, check_range

_TAIL_SECONDS = 0.25
"""How much of a room's reverberation is kept after the recording's end."""


@dataclass(frozen=True)
class Condition:
    """A channel, then margins of `pad` seconds, then noise at `snr` dB; None leaves a step out."""

    noise: str | None = None
    snr: float | None = None
    pad: float = 0.25
    channel: str | None = None

    def __post_init__(self) -> None:
        check_range("pad", self.pad, 0, 60)
        check_range("the SNR", self.snr or 0, -100, 200)
        if (self.noise is None) != (self.snr is None):
            raise InputError("a noise and an SNR must be given together")

    @property
    def noise_name(self) -> str:
        return "none" if self.noise is None else Path(self.noise).stem

    @property
    def snr_name(self) -> str:
        return "clean" if self.snr is None else f"{self.snr:g} dB"

    @property
    def name(self) -> str:
        """The noise and the SNR, or "clean"."""
        return f"{self.noise_name}, " * bool(self.noise) + self.snr_name


def grid(
    noises: Sequence[str | Path],
    snrs: Sequence[float | None],
    pad: float = 0.25,
    channel: str | None = None,
) -> list[Condition]:
    """List the conditions of every noise at every SNR. None is clean speech, which comes once.

    Examples:
        >>> [(each.noise, each.snr) for each in grid(["white", "pink"], [None, 10])]
        [(None, None), ('white', 10), ('pink', 10)]
    """
    conditions = [Condition(None, None, pad, channel)] * (None in snrs) + [
        Condition(str(noise), snr, pad, channel)
        for noise in noises
        for snr in snrs
        if snr is not None
    ]
    stems = [Path(noise).stem for noise in dict.fromkeys(map(str, noises))]
    if twice := [stem for stem in stems if stems.count(stem) > 1]:
        raise InputError(f"two noises are both called {twice[0]}; rename one")
    return list(dict.fromkeys(conditions))


class Degradation:
    """Applies a condition. The samples depend only on the seed and the recording's number."""

    loudest = False

    def __init__(self, condition: Condition, sample_rate: int, seed: int = 0) -> None:
        self.condition, self.sample_rate, self.seed = condition, sample_rate, seed
        self.noise = Noise(condition.noise, sample_rate) if condition.noise else None
        self.response = (
            impulse_response(condition.channel, sample_rate) if condition.channel else None
        )

    def against_loudest(self) -> "Degradation":
        """The same with the SNR of the loudest half second, for clips that are mostly silence."""
        other = copy.copy(self)
        other.loudest = True
        return other

    def __call__(self, waveform: Tensor, number: int) -> Tensor:
        if self.response is not None:
            in_room = self.condition.channel not in CABINS
            tail = round(_TAIL_SECONDS * self.sample_rate) * in_room
            # A DC offset would rise and decay like a sound.
            waveform = convolve(waveform - waveform.mean(), self.response, tail)
        generator = torch.Generator().manual_seed(hash((self.seed, number)) % 2**63)
        snr, pad = self.condition.snr, self.condition.pad
        if self.loudest and snr is not None and waveform.any():
            power, size = waveform.double().square(), min(self.sample_rate // 2, len(waveform))
            sums = torch.nn.functional.pad(power.cumsum(0), (1, 0))
            snr -= 10 * math.log10((sums[size:] - sums[:-size]).max() / size / power.mean())
        return mix(waveform, self.sample_rate, generator, self.noise, snr, pad)
