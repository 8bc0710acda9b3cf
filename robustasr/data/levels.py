"""The level of a recording, against which a signal-to-noise ratio is set."""

import math

import numpy as np
import torch
from torch import Tensor

from robustasr._tensor import precise

SPEECH_LEVELS = ("mean", "active")
"""The ways to measure the speech's power: over the whole recording, or only while someone
speaks."""

# The constants of ITU-T Recommendation P.56, "Objective measurement of active speech level".
_SMOOTHING_SECONDS = 0.03
"""The time constant of each of the two filters that make the envelope."""
_HANGOVER_SECONDS = 0.2
"""Speech stays active for this many seconds after its envelope has fallen below the threshold."""
_MARGIN_DB = 15.9
"""The threshold of activity lies this many decibels below the active level."""
_THRESHOLDS = 16
"""How many thresholds are tried. Each is half the one above it."""


def mean_level(waveform: Tensor) -> Tensor:
    """The root of the mean power of `(samples,)`."""
    return precise(waveform).square().mean().sqrt().to(waveform.dtype)


def active_level(waveform: Tensor, sample_rate: int) -> Tensor:
    """Measure the RMS level of `(samples,)` while speech is active, by method B of ITU-T P.56.

    The level depends on a threshold, which must itself lie a fixed margin below the level. So the
    level is measured at several thresholds, and interpolated where it has that margin. The
    thresholds are fractions of the envelope's peak, which makes the result follow any gain exactly.
    """
    envelope = _envelope(waveform.detach().cpu().double(), sample_rate)
    if envelope.max() <= 0:
        return mean_level(waveform)
    thresholds = envelope.max() * 0.5 ** np.arange(_THRESHOLDS)
    hangover = math.ceil(_HANGOVER_SECONDS * sample_rate)
    active = np.array([_count_active(envelope >= each, hangover) for each in thresholds])
    # For each threshold, the decibels by which the active level exceeds the mean level.
    gains_db = 10 * np.log10(len(waveform) / active)
    margins_db = 20 * np.log10(float(mean_level(waveform.detach().cpu().double())) / thresholds)
    # A lower threshold leaves a wider margin, except in odd signals. The interpolation needs rising
    # margins, so they are forced to rise.
    rising = np.minimum.accumulate((margins_db + gains_db)[::-1])[::-1]
    return mean_level(waveform) * 10 ** (float(np.interp(_MARGIN_DB, rising, gains_db)) / 20)


def _envelope(waveform: Tensor, sample_rate: int) -> np.ndarray:
    """The magnitude after two equal one-pole filters, whose joint response is (n + 1) pole^n."""
    pole = math.exp(-1 / (_SMOOTHING_SECONDS * sample_rate))
    time = torch.arange(round(20 * _SMOOTHING_SECONDS * sample_rate), dtype=torch.float64)
    response = (1 - pole) ** 2 * (time + 1) * pole**time
    points = 1 << (len(waveform) + len(response)).bit_length()
    product = torch.fft.rfft(waveform.abs(), points) * torch.fft.rfft(response, points)
    return torch.fft.irfft(product, points)[: len(waveform)].numpy()


def _count_active(is_loud: np.ndarray, hangover: int) -> int:
    """The number of samples that are loud, or come at most `hangover` samples after a loud one."""
    gaps = np.diff(np.flatnonzero(is_loud), append=len(is_loud))
    return int(np.minimum(gaps, hangover + 1).sum())
