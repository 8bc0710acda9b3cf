"""Mel band energies computed in NumPy, for finding pauses and the ends of speech."""

from functools import lru_cache

import numpy as np

DECIBELS = 10 / np.log(10)
"""Multiplying the natural logarithm of a power by this factor gives decibels."""
_BANDS = 20
"""The number of mel bands. More bands resolve the spectrum more finely, each from fewer FFT
bins."""
_SILENT_PEAK = 1e-28
"""A frame whose largest absolute sample is below this is digital silence. Such a frame gets a fixed
floor under its energies, where other frames get a floor that scales with their peak."""


def log_bands(
    samples: np.ndarray, rate: int, frame_ms: float, hop_ms: float, high_hz: float
) -> np.ndarray:
    """Compute log mel band energies, as the front-end `fbank` does.

    Args:
        samples: `(..., samples)` waveforms.
        rate: The sample rate, in Hz.
        frame_ms: The length of a frame, in milliseconds.
        hop_ms: The time from one frame to the next, in milliseconds.
        high_hz: The upper edge of the highest band, in Hz. The lowest band begins at 0 Hz.

    Returns:
        `(..., frames, bands)` natural logarithms of energy, for whole frames only.
    """
    size, hop = round(frame_ms * rate / 1000), round(hop_ms * rate / 1000)
    if samples.shape[-1] < size:
        return np.zeros((*samples.shape[:-1], 0, _BANDS))
    frames = np.lib.stride_tricks.sliding_window_view(samples, size, -1)[..., ::hop, :]
    peak = abs(frames).max(-1, keepdims=True).astype(float)
    scale = np.where(peak < _SILENT_PEAK, 1.0, peak)
    fft_size = 1 << (size - 1).bit_length()
    spectra = np.fft.rfft(frames * np.hamming(size), fft_size)
    energies = (spectra.real**2 + spectra.imag**2) @ _filters(fft_size, rate, high_hz)
    floor = 1e-12 * (energies.sum(-1, keepdims=True) + 1e-8 * scale**2)
    return np.log(energies + floor)


@lru_cache(8)
def _filters(fft_size: int, rate: int, high_hz: float) -> np.ndarray:
    """The `(bins, bands)` weights of triangular filters, evenly spaced on the mel scale."""
    mels = np.log1p(np.linspace(0, rate / 2, fft_size // 2 + 1) / 700)
    edges = np.linspace(0, np.log1p(high_hz / 700), _BANDS + 2)
    return (1 - abs(mels[:, None] - edges[1:-1]) / edges[1]).clip(0)
