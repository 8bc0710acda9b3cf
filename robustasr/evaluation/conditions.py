"""The conditions that a recogniser is tested in."""

from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path

import torch
from torch import Tensor

from robustasr.data import Noise, convolve, impulse_response, mix
from robustasr.errors import InputError, check_range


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


def grid(
    noises: Sequence[str | Path],
    snrs: Sequence[float | None],
    pad: float = 0.25,
    channel: str | None = None,
) -> list[Condition]:
    """Every noise at every SNR. None stands for clean speech, which comes once."""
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

    def __init__(self, condition: Condition, sample_rate: int, seed: int = 0) -> None:
        self.condition, self.sample_rate, self.seed = condition, sample_rate, seed
        self.noise = Noise(condition.noise, sample_rate) if condition.noise else None
        self.response = (
            impulse_response(condition.channel, sample_rate) if condition.channel else None
        )

    def __call__(self, waveform: Tensor, number: int) -> Tensor:
        if self.response is not None:
            waveform = convolve(waveform, self.response)
        generator = torch.Generator().manual_seed(hash((self.seed, number)) % 2**63)
        snr, pad = self.condition.snr, self.condition.pad
        return mix(waveform, self.sample_rate, generator, self.noise, snr, pad)
