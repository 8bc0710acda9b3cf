"""Filter banks on the mel, Bark and ERB scales, and PLP's loudness weighting."""

import math

import torch
from torch import Tensor, nn

from robustasr._constants import WithConstants, with_values
from robustasr._kernels.dispatch import operation
from robustasr._tensor import exact_matmul
from robustasr.frontend.framing import Window
from robustasr.frontend.spectrum import PowerSpectrum, floored, power_spectrum


def _mel_edges(num_bands: int, low_hz: float, high_hz: float) -> Tensor:
    low, high = math.log1p(low_hz / 700), math.log1p(high_hz / 700)
    return torch.linspace(low, high, num_bands + 2, dtype=torch.float64)


@with_values()
def mel_centres(num_bands: int, low_hz: float, high_hz: float) -> Tensor:
    """The centre of each mel band in hertz."""
    return 700 * _mel_edges(num_bands, low_hz, high_hz)[1:-1].expm1()


@with_values()
def mel_filters(
    num_bands: int, fft_size: int, sample_rate: int, low_hz: float, high_hz: float
) -> Tensor:
    """Make triangular filters of height one, evenly spaced on the mel scale, as HTK does.

    Args:
        num_bands: The number of filters.
        fft_size: The number of points of the FFT whose bins the filters weigh.
        sample_rate: The sample rate of the audio, in hertz.
        low_hz: Where the first filter starts to rise, in hertz.
        high_hz: Where the last filter has fallen to zero, in hertz.

    Returns:
        `(fft_size // 2 + 1, num_bands)` weights, in float64. A power spectrum times this matrix
            gives its band energies.
    """
    hertz = torch.linspace(0, sample_rate / 2, fft_size // 2 + 1, dtype=torch.float64)
    edges = _mel_edges(num_bands, low_hz, high_hz)
    distance = ((hertz / 700).log1p()[:, None] - edges[1:-1]).abs() / (edges[1] - edges[0])
    return (1 - distance).clamp_min(0)


@with_values()
def bark_centres(num_bands: int, low_hz: float, high_hz: float) -> Tensor:
    """The centres in hertz of bands that are equally wide on the Bark scale of PLP."""
    low, high = math.asinh(low_hz / 600), math.asinh(high_hz / 600)
    return 600 * torch.linspace(low, high, 2 * num_bands + 1, dtype=torch.float64)[1::2].sinh()


@with_values()
def bark_filters(
    num_bands: int, fft_size: int, sample_rate: int, low_hz: float, high_hz: float
) -> Tensor:
    """Make filters like `mel_filters`, but with the critical bands of PLP.

    The bands are from Hermansky's "Perceptual linear predictive analysis". Each is flat over one
    Bark. It falls by 10 dB a Bark below that and by 25 dB a Bark above, down to -20 dB.
    """
    hertz = torch.linspace(0, sample_rate / 2, fft_size // 2 + 1, dtype=torch.float64)
    centres = bark_centres(num_bands, low_hz, high_hz)
    barks_above = 6 * ((hertz[:, None] / 600).asinh() - (centres / 600).asinh())
    bels = torch.minimum(barks_above + 0.5, 2.5 * (0.5 - barks_above)).clamp_max(0)
    return 10**bels * (bels >= -2)


@with_values()
def gammatone_filters(
    num_bands: int, fft_size: int, sample_rate: int, low_hz: float, high_hz: float
) -> Tensor:
    """Make filters like `mel_filters`, but from fourth-order gammatone responses of area one.

    The centres are evenly spaced on Glasberg and Moore's ERB scale, the first at `low_hz` and the
    last one step below `high_hz`. As in PNCC, a response ends at 0.5 % of its peak amplitude.
    """
    hertz = torch.linspace(0, sample_rate / 2, fft_size // 2 + 1, dtype=torch.float64)
    corner = 1000 / 4.37  # In hertz. An ERB is 24.7 (1 + f / corner) wide.
    low, high = math.log1p(low_hz / corner), math.log1p(high_hz / corner)
    centres = corner * torch.linspace(low, high, num_bands + 1, dtype=torch.float64)[:-1].expm1()
    bandwidths = 1.019 * 24.7 * (1 + centres / corner)
    power = (1 + ((hertz[:, None] - centres) / bandwidths).square()) ** -4
    power = power * (power >= 0.005**2)
    return power / power.sum(0).clamp_min(1e-30)


def equal_loudness(hertz: Tensor) -> Tensor:
    """The ear's relative sensitivity in power, in the approximation that PLP uses."""
    square = hertz.square()
    return (square / (square + 1.6e5)).square() * (square + 1.44e6) / (square + 9.61e6)


class FilterBank(WithConstants):
    """Turns `(..., bins)` power spectra into `(..., bands)` energies.

    Args:
        filters: `(bins, bands)`, such as `mel_filters` makes.
        learnable: Whether each weight gets a trainable log gain. A filter can then change its
            shape, but stays positive and within its band.
    """

    filters: Tensor

    def __init__(self, filters: Tensor, learnable: bool = False) -> None:
        super().__init__()
        self.register_constant("filters", lambda: filters)
        self.log_gains = nn.Parameter(torch.zeros_like(self.filters)) if learnable else None

    @property
    def weights(self) -> Tensor:
        return self.filters if self.log_gains is None else self.filters * self.log_gains.exp()

    def forward(self, power: Tensor) -> Tensor:
        return floored(exact_matmul(power, self.weights))


@operation(differentiable=True)
def band_energies(frames: Tensor, window: Tensor, filters: Tensor) -> Tensor:
    """The power spectrum of windowed frames, summed under the `(bins, bands)` filters."""
    return exact_matmul(power_spectrum(frames * window, 2 * (len(filters) - 1)), filters)


class BandEnergies(nn.Module):
    """Turns frames into band energies: a window, then the power spectrum, then a filter bank."""

    def __init__(self, window: Window, spectrum: PowerSpectrum, bank: FilterBank) -> None:
        super().__init__()
        self.window, self.spectrum, self.bank = window, spectrum, bank

    def forward(self, frames: Tensor) -> Tensor:
        # `band_energies` infers the FFT size from the number of bins, and assumes that it is even.
        if self.spectrum.fft_size % 2:
            return self.bank(self.spectrum(self.window(frames)))
        return floored(band_energies(frames, self.window.weights, self.bank.weights))


class Loudness(WithConstants):
    """PLP's equal-loudness weighting and cube root, on energies of bands centred at `hertz`."""

    weights: Tensor

    def __init__(self, hertz: Tensor) -> None:
        super().__init__()
        self.register_constant("weights", lambda: equal_loudness(hertz))

    def forward(self, energies: Tensor) -> Tensor:
        return (energies * self.weights).pow(1 / 3)
