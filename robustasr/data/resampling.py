"""Changing the sample rate of a recording, whole or as it arrives."""

import math
from fractions import Fraction
from functools import lru_cache

import numpy as np
import torch
from torch import Tensor

from robustasr._tensor import exact_matmul

_ZEROS, _ROLLOFF = 32, 0.99
"""The filter's zero crossings on each side, and its edge as a share of the lower rate's band."""
_BLOCK, _PART_VALUES = 32, 2**18
"""At least this many outputs share one row of a matrix product, of at most that many inputs."""


def _ratio(source: float, target: float) -> Fraction:
    # The filter grows with the product of the two terms, so odd rates are approximated.
    ratio = (Fraction(min(source, target)) / Fraction(max(source, target))).limit_denominator(1000)
    return ratio if target < source else 1 / ratio


@lru_cache(maxsize=32)
def _filters(ratio: Fraction) -> tuple[np.ndarray, int, int]:
    """A `(inputs, outputs)` matrix for one block, its hop in inputs, and its reach on each side.

    Each column is a sinc under a Hann window, centred on its output's place among the inputs.
    """
    periods = -(-_BLOCK // ratio.numerator)
    hop, cutoff = periods * ratio.denominator, _ROLLOFF * min(float(ratio), 1.0)
    reach = math.ceil(_ZEROS / cutoff)
    places = np.arange(periods * ratio.numerator) / float(ratio)
    time = ((np.arange(-reach, hop + reach)[:, None] - places) * cutoff).clip(-_ZEROS, _ZEROS)
    taps = cutoff * np.sinc(time) * np.cos(time * np.pi / (2 * _ZEROS)) ** 2
    return np.where(abs(time) < _ZEROS, taps, 0).astype(np.float32), hop, reach


def resample(waveforms: Tensor, source: float, target: float) -> Tensor:
    """Change the rate of `(..., samples)`."""
    if source == target:
        return waveforms
    ratio = _ratio(source, target)
    (taps, hop, reach), size = _filters(ratio), waveforms.shape[-1]
    padded = torch.nn.functional.pad(waveforms, (reach, reach + hop))
    filters = torch.from_numpy(taps).to(waveforms)
    parts = padded.unfold(-1, len(taps), hop).split(max(_PART_VALUES // len(taps), 1), -2)
    blocks = torch.cat([exact_matmul(part.contiguous(), filters) for part in parts], -2)
    return blocks.flatten(-2)[..., : math.ceil(size * ratio)]


class Resampler:
    """Gives what `resample` gives for a whole recording, from its consecutive pieces."""

    def __init__(self, source: int, target: int) -> None:
        self.source, self.target, self.ratio = source, target, _ratio(source, target)
        period = self.ratio.denominator
        self.context = period * (int(40 * max(1.0, source / target)) // period + 1)
        """The samples that the filter needs on each side, in whole periods of its phases."""
        self.pending, self.done = torch.zeros(0), 0

    def push(self, samples: Tensor) -> Tensor:
        """The output that these `(samples,)` complete."""
        if self.source == self.target:
            return samples
        self.pending = torch.cat([self.pending, samples.cpu().float()])
        period = self.ratio.denominator
        ready = (len(self.pending) - self.context) // period * period
        if ready <= self.done:
            return self.pending[:0]
        output = self._output()[: int((ready - self.done) * self.ratio)]
        dropped = max(ready - self.context, 0)
        self.pending, self.done = self.pending[dropped:], ready - dropped
        return output

    def finish(self, samples: Tensor) -> Tensor:
        """All the remaining output, if the recording ends with these `(samples,)`."""
        if self.source == self.target:
            return samples
        self.pending = torch.cat([self.pending, samples.cpu().float()])
        return self._output()

    def _output(self) -> Tensor:
        return resample(self.pending, self.source, self.target)[int(self.done * self.ratio) :]
