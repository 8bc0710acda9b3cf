"""Changing the sample rate of a recording, whole or as it arrives."""

from fractions import Fraction
from functools import lru_cache

import torch
from torch import Tensor


def _ratio(source: float, target: float) -> Fraction:
    # The filter grows with the product of the two terms, so odd rates are approximated.
    ratio = (Fraction(min(source, target)) / Fraction(max(source, target))).limit_denominator(1000)
    return ratio if target < source else 1 / ratio


@lru_cache(maxsize=32)
def _resampler(ratio: Fraction) -> torch.nn.Module:
    from torchaudio.transforms import Resample

    return Resample(ratio.denominator, ratio.numerator, lowpass_filter_width=32)


def resample(waveforms: Tensor, source: float, target: float) -> Tensor:
    """Change the rate of float32 `(..., samples)` on the CPU."""
    return waveforms if source == target else _resampler(_ratio(source, target))(waveforms)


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
        self.pending, period = (
            torch.cat([self.pending, samples.cpu().float()]),
            self.ratio.denominator,
        )
        ready = (len(self.pending) - self.context) // period * period
        if ready <= self.done:
            return self.pending[:0]
        output = self._output()[: int((ready - self.done) * self.ratio)]
        dropped = max(ready - self.context, 0)
        self.pending, self.done = self.pending[dropped:], ready - dropped
        return output

    def finish(self) -> Tensor:
        """The rest, once the recording has ended."""
        return self._output() if len(self.pending) else self.pending

    def _output(self) -> Tensor:
        return resample(self.pending, self.source, self.target)[int(self.done * self.ratio) :]
