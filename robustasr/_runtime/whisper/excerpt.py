"""The part of a recording that holds sound, which is all that the network is given."""

from typing import NamedTuple

import numpy as np

from ..bands import DECIBELS, log_bands
from ..calibrator import audibility
from .network import HOP, RATE

_MARGIN_FRAMES = 40
"""The frames of 10 ms that are kept before and after the sound. Raising it protects faint word
edges, and gives the encoder more work."""
_NOISE_SHARE = 0.15
"""The fraction of the frames, the quietest ones, whose mean spectrum is taken for the noise.
Raising it raises the estimate of the noise, and so lowers the SNRs."""
_RANGE_DB = 45.0
"""A frame more than this many decibels below the loudest one is not speech, however clean the
recording. Raising it keeps fainter sounds at the ends."""


class Excerpt(NamedTuple):
    """The part of a recording that is decoded."""

    samples: np.ndarray
    """`(samples,)` at `RATE`."""
    snr: np.ndarray
    """`(frames,)` decibels above the noise, for each of the encoder's frames of 20 ms."""
    start: float
    """The time of the first sample, in seconds."""

    @property
    def is_only_noise(self) -> bool:
        """Whether so little rises above the noise that the network need not be run."""
        return audibility(float(self.snr.max())) < 0.1


def excerpt_of(samples: np.ndarray, offset: float = 0.0) -> Excerpt:
    """Centre a recording, scale it to a peak of 0.5, and cut off its silent ends.

    `samples` is `(samples,)` at `RATE`, and begins at `offset` seconds. If no speech is detected,
    nothing is cut off.
    """
    centred = samples.astype(float) - (samples.mean(dtype=float) if len(samples) else 0)
    centred = np.pad(centred, (0, max(RATE // 10 - len(samples), 0)))
    scaled = (0.5 * centred / max(abs(centred).max(), 1e-20)).astype(np.float32)
    is_speech, snr = _detect(log_bands(scaled, RATE, frame_ms=30, hop_ms=10, high_hz=4000))
    speech = np.flatnonzero(is_speech).tolist() or [0, len(snr)]
    # These frames last three hops of 10 ms. The encoder has a frame for every second one, so
    # `first` is made even and every second SNR is kept.
    first, last = max(speech[0] - _MARGIN_FRAMES, 0) // 2 * 2, speech[-1] + _MARGIN_FRAMES
    kept = scaled[first * HOP : (last + 3) * HOP]
    return Excerpt(kept, snr[first : last + 1 : 2], offset + first * HOP / RATE)


def _detect(energies: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Whether each frame is speech, and its SNR in decibels, from `(frames, bands)` log energies.

    The rule is the same as in `robustasr.frontend.detection`.
    """
    order = _smoothed(energies.mean(1), 3).argsort(kind="stable")
    noise = energies[order[: int(np.ceil(_NOISE_SHARE * len(order) - 1e-9))]].mean(0)
    snr = DECIBELS * _smoothed(np.log(np.exp(energies - noise).mean(1)), 2)
    loudness = DECIBELS * _smoothed(np.log(np.exp(energies).sum(1)), 2)
    above_noise = (1 + np.tanh(snr - 3)) / 2
    within_range = (1 + np.tanh((loudness - loudness.max() + _RANGE_DB) / 2)) / 2
    return above_noise * within_range > 0.5, _smoothed(snr, 3)


def _smoothed(values: np.ndarray, width: int) -> np.ndarray:
    """The moving average over `width` frames on each side, or fewer at the ends."""
    window = np.ones(2 * width + 1)
    sums, counts = (np.convolve(x, window)[width:-width] for x in (values, np.ones(len(values))))
    return sums / counts
