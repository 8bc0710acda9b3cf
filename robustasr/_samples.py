"""What can be wrong with samples from any source: cancelling channels, and clipping."""

import numpy as np

_OPPOSED = -0.7
"""The correlation with the loudest channel below which another counts as inverted."""
HEAVY_CLIPPING = 0.1
"""The `clipped_share` from which words are lost. That of a pure tone is 0.06."""


class ClippingWarning(UserWarning):
    """Samples that came from no file are heavily clipped."""


class Downmix:
    """Averages the channels of consecutive blocks, after turning over any that is inverted.

    A miswired cable or a balanced microphone gives opposite channels, whose mean is silence.
    """

    def __init__(self) -> None:
        self._sums = np.zeros((0, 0))
        """Of the products of all the channels so far, with a last channel of ones."""

    def __call__(self, block: np.ndarray) -> np.ndarray:
        """`(samples, channels)` to `(samples,)`."""
        if block.shape[1] == 1 or not len(block):
            return block[:, 0]
        wide = np.pad(block.astype(np.float64), ((0, 0), (0, 1)), constant_values=1.0)
        sums = wide.T @ wide
        self._sums = sums = sums + (self._sums if self._sums.shape == sums.shape else 0)
        scatter = sums[:-1, :-1] - np.outer(sums[-1, :-1], sums[-1, :-1]) / sums[-1, -1]
        powers = scatter.diagonal().clip(0)
        inverted = scatter[powers.argmax()] < _OPPOSED * np.sqrt(powers * powers.max())
        # The first channel keeps its sign, so the result does not flip when the loudest changes.
        signs = np.where(inverted == inverted[0], 1, -1).astype(block.dtype)
        return block @ signs / len(signs)


def clipped_share(samples: np.ndarray) -> float:
    """The share of the loud samples that lie flat at an extreme, at whatever level that is.

    A lossy codec ripples the flat tops, so anything from full scale up counts as flat too.
    """
    top, bottom = (float(samples.max()), float(samples.min())) if samples.size else (0.0, 0.0)
    if not 0.02 < (span := top - bottom) < np.inf:
        return 0.0
    loud = samples[np.abs(samples - samples.mean()) >= 0.05 * span]
    limit = 0.95 if max(top, -bottom) < 2 else np.inf
    flat = (loud >= min(top - 0.002 * span, limit)) | (loud <= max(bottom + 0.002 * span, -limit))
    return float(flat.mean()) if flat.sum() > 8 else 0.0


def clipping_advice(name: object) -> str:
    """What to tell of a source whose `clipped_share` is heavy."""
    return f"{name}: is heavily clipped, which loses words; lower the microphone's gain"
