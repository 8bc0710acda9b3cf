"""Noises, and mixing them with speech."""

from collections.abc import Callable
from functools import cached_property
from pathlib import Path
from typing import NamedTuple

import torch
from torch import Generator, Tensor

from robustasr._waveforms import Audio, recording
from robustasr.data.audio import read_audio
from robustasr.data.levels import SPEECH_LEVELS, active_level, mean_level
from robustasr.errors import InputError, check_choice, check_range

FLOOR_DB = 50.0
"""How many decibels below the speech the white floor of a padded recording lies. Raising it makes
the margins quieter."""

_SHAPES: dict[str, Callable[[Tensor], Tensor]] = {
    "pink": lambda hertz: 1 / hertz.clamp_min(20),
    # Road and engine rumble falling by 12 dB an octave, over a little wind noise.
    "car": lambda hertz: 1 / (1 + (hertz / 120) ** 4) + 2e-3 / (1 + (hertz / 1000) ** 2),
}
GENERATED = ("white", *_SHAPES)


def shaped_noise(white: Tensor, power: Tensor) -> Tensor:
    """Filter `(..., samples)` white noise to the power spectrum `(..., samples // 2 + 1)`."""
    return torch.fft.irfft(torch.fft.rfft(white) * power.sqrt(), white.shape[-1])


class Noise:
    """A source of noise, from which `draw` takes random stretches.

    Args:
        source: "white", "pink", "car" (a simulated cabin) or an audio file.
        sample_rate: The sample rate of the noise, in hertz. A file is converted to it.

    Raises:
        InputError: If the source is neither one of those names nor an audio file that can be read,
            or the file is digital silence.
    """

    def __init__(self, source: str | Path, sample_rate: int = 8000) -> None:
        self.source, self.sample_rate = str(source), sample_rate
        self.name = self.source if self.source in GENERATED else Path(source).stem
        self.recording, self._at_other_rates = None, dict[int, Noise]()
        if self.source not in GENERATED:
            if not Path(source).exists():
                raise InputError(f"{source}: no such file, nor one of {', '.join(GENERATED)}")
            self.recording = read_audio(source, sample_rate)
            if not self.recording.any():
                raise InputError(f"{source}: digital silence cannot be scaled to an SNR")

    def _at_rate(self, sample_rate: int) -> "Noise":
        """Give this noise at another sample rate. Each rate's copy is made once and kept."""
        if sample_rate == self.sample_rate:
            return self
        if sample_rate not in self._at_other_rates:
            self._at_other_rates[sample_rate] = Noise(self.source, sample_rate)
        return self._at_other_rates[sample_rate]

    @cached_property
    def _loop(self) -> Tensor:
        if self.recording is not None:
            return self.recording
        white = torch.randn(2**19, generator=Generator().manual_seed(0))
        hertz = torch.fft.rfftfreq(len(white), 1 / self.sample_rate)
        return shaped_noise(white, _SHAPES[self.source](hertz))

    def draw(self, samples: int, generator: Generator) -> Tensor:
        """Take a random stretch of the noise. A recording that is too short is repeated.

        Args:
            samples: The length of the stretch.
            generator: The source of the random choice.

        Returns:
            `(samples,)`, with a mean power of one.
        """
        if self.source == "white":
            stretch = torch.randn(samples, generator=generator)
        else:
            room = len(self._loop) - samples + 1
            starts = room if room > 0 else len(self._loop)
            start = int(torch.randint(starts, (), generator=generator))
            if room > 0:
                stretch = self._loop[start : start + samples]
            else:
                stretch = self._loop[(start + torch.arange(samples)) % len(self._loop)]
        return stretch / mean_level(stretch).clamp_min(1e-30)


def mix(
    speech: Audio,
    sample_rate: int,
    generator: Generator,
    noise: Noise | None = None,
    snr: float | None = None,
    pad: float = 0.0,
    speech_level: str = "mean",
) -> Tensor:
    """Add margins and noise to a recording, as the published tests do.

    Args:
        speech: `(samples,)` or a file. Call its power P.
        sample_rate: The sample rate of the speech and of the result, in hertz.
        generator: The source of randomness for the stretch of noise and for the white floor.
        noise: The noise to add over the whole length, margins included. None is added unless both
            `noise` and `snr` are given. A noise of another sample rate is made again at this one.
        snr: The signal-to-noise ratio in decibels: the noise gets the power P / 10^(snr / 10).
        pad: Seconds to add at each end. With them comes a white floor 50 dB below P, and any DC
            offset is removed first, or it would become a step.
        speech_level: With "mean", P is the mean power of the recording, so silence in it makes
            the noise weaker. With "active", P is the power while someone speaks (ITU-T P.56),
            measured with the margins.

    Returns:
        `(samples,)`.

    Raises:
        InputError: If `pad` is outside 0 to 60, `snr` is outside -100 to 200, `speech_level` is
            unknown, or the speech is not one recording that can be read.

    Examples:
        >>> mix(torch.randn(8000), 8000, torch.Generator(), Noise("pink"), snr=10, pad=0.25).shape
        torch.Size([12000])
    """
    check_range("pad", pad, 0, 60)
    check_choice("speech level", speech_level, SPEECH_LEVELS)
    noise = None if snr is None or noise is None else noise._at_rate(sample_rate)
    parts = ingredients(
        recording(speech, sample_rate), sample_rate, generator, noise, pad, speech_level
    )
    return parts.mixed(snr)


class Ingredients(NamedTuple):
    """The two signals that `mix` adds. They are the same at every SNR."""

    speech: Tensor
    """The speech, with its margins and their floor."""
    noise: Tensor | None
    """The noise, as long and as loud as the speech."""

    def mixed(self, snr: float | None) -> Tensor:
        if self.noise is None or snr is None:
            return self.speech
        check_range("the SNR", snr, -100, 200)
        return self.speech + self.noise * 10 ** (-snr / 20)


def ingredients(
    speech: Tensor,
    sample_rate: int,
    generator: Generator,
    noise: Noise | None,
    pad: float,
    speech_level: str,
) -> Ingredients:
    """Do all the work of `mix` that does not depend on the SNR."""
    level, margin = mean_level(speech), round(pad * sample_rate)
    if margin:
        speech = torch.nn.functional.pad(speech - speech.mean(), (margin, margin))
    if speech_level == "active":
        level = active_level(speech - speech.mean(), sample_rate)
    if margin:
        floor = torch.randn(len(speech), generator=generator).to(speech.device)
        speech = speech + floor * level * 10 ** (-FLOOR_DB / 20)
    if noise is None:
        return Ingredients(speech, None)
    return Ingredients(speech, noise.draw(len(speech), generator).to(speech.device) * level)
