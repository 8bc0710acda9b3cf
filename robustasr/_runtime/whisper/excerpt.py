"""The part of a recording that holds sound, which is all that the network is given."""

from typing import NamedTuple

import numpy as np

from ..bands import DECIBELS, log_bands
from ..calibrator import audibility
from .network import HOP, RATE

_MARGIN_FRAMES = 40
"""Frames of 10 ms that are kept before and after the sound."""
_NOISE_SHARE = 0.15
"""This share of the frames, the quietest, is taken for the noise."""
_RANGE_DB = 45.0
"""A frame that lies further below the loudest one is no speech, however clean the recording."""


class Excerpt(NamedTuple):
    """Samples at `RATE`, and where they lie in their recording."""

    samples: np.ndarray
    snr: np.ndarray
    """Decibels above the noise, for each frame of the encoder."""
    start: float
    """In seconds."""

    @property
    def is_only_noise(self) -> bool:
        """Whether so little rises above the noise that the network need not hear it."""
        return audibility(float(self.snr.max())) < 0.1


def excerpt_of(samples: np.ndarray, offset: float = 0.0) -> Excerpt:
    """`(samples,)` that begin at `offset` seconds, at one level and without their silent ends."""
    centred = samples.astype(float) - (samples.mean(dtype=float) if len(samples) else 0)
    centred = np.pad(centred, (0, max(RATE // 10 - len(samples), 0)))
    scaled = (0.5 * centred / max(abs(centred).max(), 1e-20)).astype(np.float32)
    is_speech, snr = _detect(log_bands(scaled, RATE, frame_ms=30, hop_ms=10, high_hz=4000))
    speech = np.flatnonzero(is_speech).tolist() or [0, len(snr)]
    first, last = max(speech[0] - _MARGIN_FRAMES, 0) // 2 * 2, speech[-1] + _MARGIN_FRAMES
    kept = scaled[first * HOP : (last + 3) * HOP]
    return Excerpt(kept, snr[first : last + 1 : 2], offset + first * HOP / RATE)


def _detect(energies: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Whether each frame is speech, and its SNR, by the rule of `robustasr.frontend.detection`."""
    order = _smoothed(energies.mean(1), 3).argsort(kind="stable")
    noise = energies[order[: int(np.ceil(_NOISE_SHARE * len(order) - 1e-9))]].mean(0)
    snr = DECIBELS * _smoothed(np.log(np.exp(energies - noise).mean(1)), 2)
    loudness = DECIBELS * _smoothed(np.log(np.exp(energies).sum(1)), 2)
    above_noise = (1 + np.tanh(snr - 3)) / 2
    within_range = (1 + np.tanh((loudness - loudness.max() + _RANGE_DB) / 2)) / 2
    return above_noise * within_range > 0.5, _smoothed(snr, 3)


def _smoothed(values: np.ndarray, width: int) -> np.ndarray:
    """The mean over `width` frames on each side, as far as there are frames."""
    window = np.ones(2 * width + 1)
    sums, counts = (np.convolve(x, window)[width:-width] for x in (values, np.ones(len(values))))
    return sums / counts
