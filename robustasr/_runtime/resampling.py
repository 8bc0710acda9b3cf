"""Changing the sample rate of a recording as it arrives."""

import math
from fractions import Fraction
from functools import lru_cache

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

_ZEROS = 32
"""The zero crossings on each side of the sinc filter's centre. More give a sharper cut-off, and
take more work. `Resampler.context` must cover the filter's reach."""
_ROLLOFF = 0.99
"""The filter's cut-off, as a fraction of the Nyquist frequency of the lower of the two rates.
Raising it keeps more of the highest frequencies, and lets more aliasing through."""
_BLOCK = 32
"""The fewest output samples in one block, which is one row of a matrix product. Raising it gives
fewer rows and a larger filter matrix, of which more is zeros."""
PART_VALUES = 2**18
"""About how many input values are copied out of the overlapping blocks at a time. Raising it takes
more memory and fewer calls."""
_SMALL_PRODUCT = 2**17
"""The most multiplications in one matrix product, unless a single block needs more. NumPy shares a
larger product among threads, whose waiting costs more than all the rest of the listening."""


def ratio_of(source: float, target: float) -> Fraction:
    """The output samples per input sample, when the rate changes from `source` to `target` Hz."""
    # The filter matrix grows with numerator times denominator, so unusual ratios are approximated.
    ratio = (Fraction(min(source, target)) / Fraction(max(source, target))).limit_denominator(1000)
    return ratio if target < source else 1 / ratio


@lru_cache(maxsize=32)
def filters(ratio: Fraction) -> tuple[np.ndarray, int, int]:
    """Make the matrix that resamples one block by `ratio`, the output samples per input sample.

    Each column is a sinc under a Hann window, centred on its output's place among the inputs.

    Returns:
        The `(reach + hop + reach, outputs)` matrix; `hop`, the input samples from one block to the
        next; and `reach`, the input samples that a block also needs on each side.
    """
    # In one period, `denominator` inputs give `numerator` outputs. A block has whole periods.
    periods = -(-_BLOCK // ratio.numerator)
    hop, cutoff = periods * ratio.denominator, _ROLLOFF * min(float(ratio), 1.0)
    reach = math.ceil(_ZEROS / cutoff)
    places = np.arange(periods * ratio.numerator) / float(ratio)
    time = ((np.arange(-reach, hop + reach)[:, None] - places) * cutoff).clip(-_ZEROS, _ZEROS)
    taps = cutoff * np.sinc(time) * np.cos(time * np.pi / (2 * _ZEROS)) ** 2
    return np.where(abs(time) < _ZEROS, taps, 0).astype(np.float32), hop, reach


class Resampler:
    """Resamples consecutive pieces from `source` to `target` Hz, as if they were one recording."""

    def __init__(self, source: int, target: int) -> None:
        self.source, self.target, self.ratio = source, target, ratio_of(source, target)
        period = self.ratio.denominator
        self.context = period * (int(40 * max(1.0, source / target)) // period + 1)
        """The input samples that the filter needs on each side, rounded up to whole periods. A
        period is the number of inputs after which the outputs fall at the same places again."""
        self.pending = np.zeros(0, np.float32)
        """The input samples that are still needed."""
        self.done = 0
        """How many samples at the start of `pending` have had their output returned, and are kept
        only as context."""

    def push(self, samples: np.ndarray) -> np.ndarray:
        """Take the next `(samples,)`, and return the output that later input cannot change."""
        if self.source == self.target:
            return samples
        self.pending = np.concatenate([self.pending, samples], dtype=np.float32)
        period = self.ratio.denominator
        # pending:  | context, returned before | to return now | context for the next call |
        #           0                         done           ready
        ready = (len(self.pending) - self.context) // period * period
        if ready <= self.done:
            return self.pending[:0]
        output = self._output()[: int((ready - self.done) * self.ratio)]
        dropped = max(ready - self.context, 0)
        self.pending, self.done = self.pending[dropped:], ready - dropped
        return output

    def finish(self, samples: np.ndarray) -> np.ndarray:
        """Take the last `(samples,)` of the recording, and return all the remaining output."""
        if self.source == self.target:
            return samples
        self.pending = np.concatenate([self.pending, samples], dtype=np.float32)
        return self._output()

    def _output(self) -> np.ndarray:
        """Resample `pending` as if zeros followed, without the output of its `done` samples."""
        (taps, hop, reach), size = filters(self.ratio), len(self.pending)
        group = max(_SMALL_PRODUCT // taps.size, 1)
        count = (size // hop // group + 1) * group
        padded = np.zeros(count * hop + 2 * reach, np.float32)
        padded[reach : reach + size] = self.pending
        # Block n is padded[n * hop :][: len(taps)]. `rows` is (count / group, group, len(taps)), so
        # that NumPy multiplies each group of blocks by the filter in a small product of its own.
        rows = sliding_window_view(padded, len(taps))[::hop].reshape(-1, group, len(taps))
        most = PART_VALUES // rows[0].size + 1
        blocks = [rows[first : first + most].copy() @ taps for first in range(0, len(rows), most)]
        output = np.concatenate(blocks).ravel()
        return output[int(self.done * self.ratio) : math.ceil(size * self.ratio)]
