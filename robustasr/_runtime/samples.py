"""Converting samples from any source to mono floats, and checking their rate and clipping."""

import warnings
from typing import Any

import numpy as np

from .errors import InputError

MIN_RATE, MAX_RATE = 1000, 768_000
"""The lowest and the highest sample rate that are accepted, in Hz."""
MOST_CHANNELS = 8
"""The most channels that an array of samples may have. Raising this accepts more channels, and
takes more short rows of shape `(1, samples)` for a single sample of many channels."""
_INVERTED_CORRELATION = -0.7
"""A channel counts as inverted if its correlation with the loudest channel is below this. Raising
it towards zero inverts more channels."""
_UNCLIPPED_PEAKS = 8
"""Up to this many samples may lie at the extremes of a recording that counts as not clipped at all.
Raising it overlooks more brief clipping."""
HEAVY_CLIPPING = 0.1
"""Above this `clipped_share`, clipping loses words and the user is warned. Raising it warns less
often. For comparison, an unclipped pure tone has a share of 0.06."""


class ClippingWarning(UserWarning):
    """Warns of heavy clipping in samples that were passed directly, and not read from a file."""


class Downmix:
    """Averages the channels of consecutive blocks, after flipping the sign of any inverted one.

    A miswired cable or a balanced microphone gives opposite channels, whose mean is silence.
    """

    def __init__(self) -> None:
        self._sums = np.zeros((0, 0))
        """`(channels + 1, channels + 1)`: for each pair of channels, the sum of the products of
        their samples so far. The extra channel is all ones."""

    def __call__(self, block: np.ndarray) -> np.ndarray:
        """Mix the next block, `(samples, channels)`, down to `(samples,)`."""
        if block.shape[1] == 1 or not len(block):
            return block[:, 0]
        wide = np.pad(block.astype(np.float64), ((0, 0), (0, 1)), constant_values=1.0)
        sums = wide.T @ wide
        self._sums = sums = sums + (self._sums if self._sums.shape == sums.shape else 0)
        # Because of the channel of ones, the last row holds each channel's sum and then the count:
        #     sums[:-1, :-1]  sum of x_i * x_j     sums[-1, :-1]  sum of x_i     sums[-1, -1]  count
        # `scatter` is the covariance matrix of the channels, times that count.
        scatter = sums[:-1, :-1] - np.outer(sums[-1, :-1], sums[-1, :-1]) / sums[-1, -1]
        powers = scatter.diagonal().clip(0)
        inverted = scatter[powers.argmax()] < _INVERTED_CORRELATION * np.sqrt(powers * powers.max())
        # The first channel keeps its sign, so the result does not flip when the loudest changes.
        signs = np.where(inverted == inverted[0], 1, -1).astype(block.dtype)
        return block @ signs / len(signs)


def check_rate(name: object, rate: int) -> None:
    """Raise `InputError`, naming the source `name`, for a rate outside `MIN_RATE` to `MAX_RATE`."""
    if not MIN_RATE <= rate <= MAX_RATE:
        raise InputError(f"{name}: a rate of {rate} Hz is outside {MIN_RATE} to {MAX_RATE} Hz")


def as_floats(samples: Any) -> np.ndarray:
    """Copy an array into floating point, scaling integers so that their full range is -1 to 1.

    Floats keep their precision, and integers become float32. Anything but a NumPy array of real
    numbers raises `InputError`.
    """
    if not isinstance(samples, np.ndarray) or samples.dtype.kind not in "fiu":
        kind = getattr(samples, "dtype", type(samples).__name__)
        raise InputError(f"samples must be a tensor or an array of real numbers; got {kind}")
    if samples.dtype.kind == "f":
        return samples.astype(samples.dtype.newbyteorder("="))
    # NumPy stores Python's integers in 64 bits. No recording has that range, so they are scaled as
    # 16-bit samples. Unsigned samples have their zero at half the range, hence the subtraction.
    half = 2 ** (15 if samples.itemsize == 8 else 8 * samples.itemsize - 1)
    return np.asarray(samples.astype(np.float32) / np.float32(half) - (samples.dtype.kind == "u"))


def has_channels(shape: tuple[int, ...]) -> bool:
    """Whether the shape of one recording means `(samples, channels)`.

    The answer is no for `(samples,)`, and for a batch of one, `(1, samples)`, that has more than
    `MOST_CHANNELS` samples. A shape that cannot be one recording raises `InputError`.
    """
    if len(shape) < 2 or (len(shape) == 2 and shape[0] == 1 and shape[1] > MOST_CHANNELS):
        return False
    if len(shape) > 2 or not 1 <= shape[1] <= MOST_CHANNELS:
        raise InputError(
            f"one recording must have the shape (samples,) or (samples, channels), not {shape}"
        )
    return True


def mono(samples: Any, downmix: Downmix) -> np.ndarray:
    """Convert the next piece of a recording to `(samples,)` floats, using its `downmix`."""
    floats = as_floats(samples)
    if has_channels(floats.shape):
        return downmix(finite(floats).astype(np.float32))
    return floats.reshape(-1)


def finite(samples: np.ndarray) -> np.ndarray:
    """Return the samples unchanged, or raise `InputError` if any is NaN or infinite."""
    if not np.isfinite(samples).all():
        raise InputError("the samples hold NaN or infinity")
    return samples


def clipped_share(samples: np.ndarray) -> float:
    """The fraction of the loud samples that lie flat at the recording's maximum or minimum.

    The extremes may be at any level, so clipping is found even if the gain was lowered afterwards.
    A sample is loud if it lies at least 5% of the peak-to-peak span from the mean, and flat if it
    lies within 0.2% of that span from an extreme. A lossy codec ripples the flat tops, so anything
    beyond 0.95 of full scale counts as flat too.
    """
    top, bottom = (float(samples.max()), float(samples.min())) if samples.size else (0.0, 0.0)
    if not 0.02 < (span := top - bottom) < np.inf:
        return 0.0
    # With a peak of 2 or more, full scale is taken to be unknown.
    limit = 0.95 if max(top, -bottom) < 2 else np.inf
    ceiling, floor = min(top - 0.002 * span, limit), max(bottom + 0.002 * span, -limit)
    is_flat = (samples >= ceiling) | (samples <= floor)
    if np.count_nonzero(is_flat) <= _UNCLIPPED_PEAKS:
        return 0.0
    is_flat = is_flat[np.abs(samples - samples.mean()) >= 0.05 * span]
    return float(is_flat.mean()) if is_flat.sum() > _UNCLIPPED_PEAKS else 0.0


def clipping_advice(name: object) -> str:
    """The warning for the source `name`, whose `clipped_share` is above `HEAVY_CLIPPING`."""
    return f"{name}: is heavily clipped, which loses words; lower the microphone's gain"


def warn_of_clipping(samples: np.ndarray, name: str = "the audio") -> bool:
    """Issue a `ClippingWarning` and return True if the `(samples,)` are heavily clipped."""
    clipped = clipped_share(samples) > HEAVY_CLIPPING
    if clipped:
        warnings.warn(clipping_advice(name), ClippingWarning, stacklevel=4)
    return clipped
