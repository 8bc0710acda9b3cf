"""Samples from any source as mono floats, and what can be wrong with them."""

import warnings
from typing import Any

import numpy as np

from .errors import InputError

MIN_RATE, MAX_RATE = 1000, 768_000
MOST_CHANNELS = 8
_OPPOSED = -0.7
"""The correlation with the loudest channel below which another counts as inverted."""
_FEW_PEAKS = 8
"""This many samples may lie at the extremes of a recording that is not clipped at all."""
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


def check_rate(name: object, rate: int) -> None:
    """Refuse a sample rate that no recording has."""
    if not MIN_RATE <= rate <= MAX_RATE:
        raise InputError(f"{name}: a rate of {rate} Hz is outside {MIN_RATE} to {MAX_RATE} Hz")


def as_floats(samples: Any) -> np.ndarray:
    """A copy of an array, in floating point. Integers are scaled to one."""
    if not isinstance(samples, np.ndarray) or samples.dtype.kind not in "fiu":
        kind = getattr(samples, "dtype", type(samples).__name__)
        raise InputError(f"samples must be a tensor or an array of real numbers; got {kind}")
    if samples.dtype.kind == "f":
        return samples.astype(samples.dtype.newbyteorder("="))
    # Python's integers become 64-bit ones, but no recording has that range.
    half = 2 ** (15 if samples.itemsize == 8 else 8 * samples.itemsize - 1)
    return np.asarray(samples.astype(np.float32) / np.float32(half) - (samples.dtype.kind == "u"))


def has_channels(shape: tuple[int, ...]) -> bool:
    """Whether one recording is `(samples, channels)`, and not a row or a batch of one."""
    if len(shape) < 2 or (len(shape) == 2 and shape[0] == 1 and shape[1] > MOST_CHANNELS):
        return False
    if len(shape) > 2 or not 1 <= shape[1] <= MOST_CHANNELS:
        raise InputError(
            f"one recording must have the shape (samples,) or (samples, channels), not {shape}"
        )
    return True


def mono(samples: Any, downmix: Downmix) -> np.ndarray:
    """The `(samples,)` of the next piece of a recording."""
    floats = as_floats(samples)
    if has_channels(floats.shape):
        return downmix(finite(floats).astype(np.float32))
    return floats.reshape(-1)


def finite(samples: np.ndarray) -> np.ndarray:
    """The samples, provided that they are all numbers."""
    if not np.isfinite(samples).all():
        raise InputError("the samples hold NaN or infinity")
    return samples


def clipped_share(samples: np.ndarray) -> float:
    """The share of the loud samples that lie flat at an extreme, at whatever level that is.

    A lossy codec ripples the flat tops, so anything from full scale up counts as flat too.
    """
    top, bottom = (float(samples.max()), float(samples.min())) if samples.size else (0.0, 0.0)
    if not 0.02 < (span := top - bottom) < np.inf:
        return 0.0
    limit = 0.95 if max(top, -bottom) < 2 else np.inf
    ceiling, floor = min(top - 0.002 * span, limit), max(bottom + 0.002 * span, -limit)
    is_flat = (samples >= ceiling) | (samples <= floor)
    if np.count_nonzero(is_flat) <= _FEW_PEAKS:
        return 0.0
    is_flat = is_flat[np.abs(samples - samples.mean()) >= 0.05 * span]
    return float(is_flat.mean()) if is_flat.sum() > _FEW_PEAKS else 0.0


def clipping_advice(name: object) -> str:
    """What to tell of a source whose `clipped_share` is heavy."""
    return f"{name}: is heavily clipped, which loses words; lower the microphone's gain"


def warn_of_clipping(samples: np.ndarray, name: str = "the audio") -> bool:
    """Whether `(samples,)` are heavily clipped, of which a warning then tells."""
    clipped = clipped_share(samples) > HEAVY_CLIPPING
    if clipped:
        warnings.warn(clipping_advice(name), ClippingWarning, stacklevel=4)
    return clipped
