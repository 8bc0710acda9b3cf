"""Putting recordings into a test condition: a channel, margins and noise."""

import copy
import math
from collections.abc import Callable, Hashable

import torch
from torch import Tensor

from robustasr.data import Noise, convolve, impulse_response
from robustasr.data.channels import CABINS
from robustasr.data.clips import Clips
from robustasr.data.noise import Ingredients, ingredients
from robustasr.evaluation.conditions import Condition

_TAIL_SECONDS = 0.25
"""The seconds of a room's reverberation that are kept after the recording's end. Raising it makes
the test recordings longer."""


class KeptAudio:
    """The `Ingredients` of noisy clips, kept for other SNRs and for the next system to be tested.

    Args:
        room: How many bytes may be kept. Whatever does not fit is made again when it is needed.
    """

    def __init__(self, room: int) -> None:
        self._room = room
        self._speech: dict[Hashable, Tensor] = {}
        self._noises: dict[tuple[Hashable, str | None], Tensor | None] = {}

    def get(
        self, clip: Hashable, noise: str | None, make: Callable[[], Ingredients]
    ) -> Ingredients:
        """Get the ingredients of a clip in a noise, calling `make` unless they were kept.

        `clip` is a key for the recording and for all that is done to it apart from the noise. All
        the noises share one copy of the clip's speech.
        """
        if (clip, noise) in self._noises:
            return Ingredients(self._speech[clip], self._noises[clip, noise])
        made = make()
        size = 0 if made.noise is None else made.noise.nbytes
        size += 0 if clip in self._speech else made.speech.nbytes
        if size <= self._room:
            self._room -= size
            self._speech.setdefault(clip, made.speech)
            self._noises[clip, noise] = made.noise
        return made


class Degradation:
    """Applies a condition. The samples depend only on the seed and the recording's number.

    Degradations that are given the same `kept` share the work of `of_clip`.
    """

    loudest = False
    """Whether the SNR is set against the loudest half second of each recording."""

    def __init__(
        self, condition: Condition, sample_rate: int, seed: int = 0, kept: KeptAudio | None = None
    ) -> None:
        self.condition, self.sample_rate, self.seed = condition, sample_rate, seed
        self._kept, self._all_but_noise = kept, (condition.setting, sample_rate, seed)
        self.noise = Noise(condition.noise, sample_rate) if condition.noise else None
        self.response = (
            impulse_response(condition.channel, sample_rate) if condition.channel else None
        )

    def against_loudest(self) -> "Degradation":
        """A copy whose SNR is set against the loudest half second, for clips of mostly silence."""
        other = copy.copy(self)
        other.loudest, other._kept = True, None
        return other

    def of_clip(self, clips: Clips, index: int) -> Tensor:
        """One of the clips in this condition."""
        if self._kept is None:
            return self(clips[index], index)
        parts = self._kept.get(
            (clips, index, self._all_but_noise),
            self.condition.noise,
            lambda: self._ingredients(self._through_channel(clips[index]), index),
        )
        # A user's own front-end may change the samples in place, so it never gets the kept ones.
        return parts.speech.clone() if parts.noise is None else parts.mixed(self.condition.snr)

    def __call__(self, waveform: Tensor, number: int) -> Tensor:
        """Put `(samples,)` into the condition. The recording's `number` chooses the noise."""
        waveform, snr = self._through_channel(waveform), self.condition.snr
        if self.loudest and snr is not None and waveform.any():
            power, size = waveform.double().square(), min(self.sample_rate // 2, len(waveform))
            sums = torch.nn.functional.pad(power.cumsum(0), (1, 0))
            snr -= 10 * math.log10((sums[size:] - sums[:-size]).max() / size / power.mean())
        return self._ingredients(waveform, number).mixed(snr)

    def _through_channel(self, waveform: Tensor) -> Tensor:
        if self.response is None:
            return waveform
        tail = 0 if self.condition.channel in CABINS else round(_TAIL_SECONDS * self.sample_rate)
        # A DC offset would rise and decay like a sound.
        return convolve(waveform - waveform.mean(), self.response, tail)

    def _ingredients(self, waveform: Tensor, number: int) -> Ingredients:
        generator = torch.Generator().manual_seed(hash((self.seed, number)) % 2**63)
        level = "mean" if self.loudest else self.condition.speech_level
        return ingredients(
            waveform, self.sample_rate, generator, self.noise, self.condition.pad, level
        )
