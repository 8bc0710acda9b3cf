"""Power spectra, and the way from a spectrum back to an autocorrelation."""

import math

import torch
from torch import Tensor, nn

from robustasr._tensor import exact_matmul, plus_tiny, precise


def fft_size_for(samples: int) -> int:
    """The smallest power of two that holds `samples`."""
    return 1 << (int(samples) - 1).bit_length()


def power_spectrum(frames: Tensor, fft_size: int) -> Tensor:
    """Compute |FFT|^2 of `(..., size)` frames, padded with zeros to `fft_size`.

    Returns:
        `(..., fft_size // 2 + 1)`.
    """
    squares = torch.view_as_real(torch.fft.rfft(frames, fft_size)).square()
    return squares[..., 0] + squares[..., 1]


def spectrum_to_autocorrelation(power: Tensor, max_lag: int, centred: bool = False) -> Tensor:
    """Lags 0 to `max_lag` of the inverse cosine transform of a power spectrum, in float64.

    The points of `power` run from 0 to pi inclusive, as an FFT's bins do, or lie at the centres
    of equal bands if `centred`. Each bin is accurate in float32, but their sum is not accurate
    enough for the Levinson recursion to find the spectrum's valleys again.
    """
    power = precise(power)
    points = power.shape[-1]
    index = torch.arange(points, dtype=power.dtype, device=power.device)
    lags = torch.arange(max_lag + 1, dtype=power.dtype, device=power.device)
    if centred:
        basis = torch.outer((index + 0.5) * math.pi / points, lags).cos() / points
    else:
        weights = (1 - 0.5 * (index % (points - 1) == 0).to(index)) / (points - 1)
        basis = torch.outer(index * math.pi / (points - 1), lags).cos() * weights[:, None]
    return exact_matmul(power, basis)


def floored(energies: Tensor) -> Tensor:
    """Add a floor 120 dB below their sum to the band energies of a level-normalised frame."""
    return energies.add(plus_tiny(energies.sum(-1, keepdim=True), 1e-8), alpha=1e-12)


class PowerSpectrum(nn.Module):
    """Turns frames into their `power_spectrum`, or into its square root if `magnitude`."""

    def __init__(self, fft_size: int, magnitude: bool = False) -> None:
        super().__init__()
        self.fft_size, self.magnitude = fft_size, magnitude

    def forward(self, frames: Tensor) -> Tensor:
        power = power_spectrum(frames, self.fft_size)
        return plus_tiny(power, 1e-30).sqrt() if self.magnitude else power


class SpectrumAutocorrelation(nn.Module):
    """Turns power spectra into autocorrelations, by `spectrum_to_autocorrelation`."""

    def __init__(self, max_lag: int, centred: bool = False) -> None:
        super().__init__()
        self.max_lag, self.centred = max_lag, centred

    def forward(self, power: Tensor) -> Tensor:
        return spectrum_to_autocorrelation(power, self.max_lag, self.centred)
