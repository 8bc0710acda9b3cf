"""How much like a voice each frame sounds: knocks and most noises have no harmonics."""

import math

import torch
from torch import Tensor
from torch.nn.functional import pad

from robustasr._tensor import exact_matmul, padding_mask, zero_padding
from robustasr.frontend.loudness import moving_average

_WINDOW_SECONDS, _TRANSFORM_SECONDS = 0.05, 0.064
"""The length of a frame and of its FFT, in seconds. A frame holds three periods of the lowest
pitch."""
_BINS = range(4, 70)
"""The bins from 60 to 1,100 Hz, where the harmonics are strongest."""
_ENVELOPE_BINS = 10
"""The spectrum's envelope is its mean over this many bins on each side. Raising it gives a smoother
envelope."""
_PERIODS = range(20, 115)
"""In units of 1/8000 s, the periods of the pitches from 400 down to 70 Hz."""
_SMOOTHING_FRAMES = 2
"""Both measures are averaged over this many frames on each side. Raising it steadies them, and
blurs short sounds."""


def voicing(waveforms: Tensor, frames: Tensor, size: int, rate: int, hop: int) -> Tensor:
    """Measure how clearly each frame has the evenly spaced harmonics of a voice.

    The spectrum is divided by its envelope, and compared with a comb for each pitch.

    Args:
        waveforms: `(batch, samples)`, padded with zeros. The first frame is centred on the first
            sample.
        frames: `(batch,)`, how many frames each item has.
        size: How many frames the result has.
        rate: The sample rate in hertz.
        hop: The samples from one frame to the next.

    Returns:
        `(batch, size, 2)`. The first column is about 0.15 for noise and 0.5 for a clean vowel. The
        second has the decibels by which the band rises above the noise; where the band hardly
        rises, the noise hides any voice.
    """
    points, width = round(_TRANSFORM_SECONDS * rate), round(_WINDOW_SECONDS * rate)
    peaks = waveforms.abs().amax(1, keepdim=True).clamp_min(1e-30)
    before = points // 2 - (points - width) // 2
    after = (size - 1) * hop + width - before - waveforms.shape[1]
    padded = pad((waveforms / peaks).float(), (before, after))
    windowed = padded.unfold(1, width, hop) * torch.hann_window(width, device=padded.device)
    spectra = torch.view_as_real(torch.fft.rfft(windowed, points))[:, :, _BINS.start : _BINS.stop]
    magnitudes = (spectra[..., 0].square() + spectra[..., 1].square()).sqrt() + 1e-6
    voiced = _best_comb(magnitudes, frames, rate / points)
    return torch.stack([voiced, _rise(magnitudes, frames)], 2)


def _best_comb(magnitudes: Tensor, frames: Tensor, bin_hz: float) -> Tensor:
    """Score how well the best pitch's harmonics fit each of `(batch, frames, bins)` spectra."""
    bins, periods = (
        torch.arange(each.start, each.stop).to(magnitudes) for each in (_BINS, _PERIODS)
    )
    is_near = (bins[:, None] - bins).abs() <= _ENVELOPE_BINS
    ripple = magnitudes / exact_matmul(magnitudes, is_near / is_near.sum(0)) - 1
    combs = (2 * math.pi * bin_hz / 8000 * bins[:, None] * periods).cos() / len(bins)
    by_pitch = zero_padding(exact_matmul(ripple, combs), frames)
    # The pitch may glide during the frames that are averaged, so each pitch takes the best score
    # among its neighbours.
    by_pitch = torch.max_pool1d(by_pitch, 3, 1, 1)
    size, window = by_pitch.shape[1], 2 * _SMOOTHING_FRAMES + 1
    padded = pad(by_pitch, (0, 0, _SMOOTHING_FRAMES, _SMOOTHING_FRAMES))
    shifted = (padded[:, shift : shift + size] for shift in range(1, window))
    return sum(shifted, padded[:, :size]).amax(2) / window


def _rise(magnitudes: Tensor, frames: Tensor) -> Tensor:
    """The decibels by which each frame lies above the level of the item's quietest sixth."""
    power = moving_average(magnitudes.square().sum(2), frames, _SMOOTHING_FRAMES)
    levels = 10 * power.clamp_min(1e-30).log10()
    ranked = levels.masked_fill(padding_mask(frames, levels.shape[1]), math.inf).sort(1).values
    return levels - ranked.gather(1, frames[:, None] // 6)
