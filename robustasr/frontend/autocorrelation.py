"""Autocorrelation estimates and the one-sided autocorrelation (OSA) sequence."""

import torch
from torch import Tensor, nn

from robustasr._kernels.dispatch import operation
from robustasr._tensor import at_least_float32, has_float64
from robustasr.errors import check_choice, check_range
from robustasr.frontend.prediction import AllPole
from robustasr.frontend.single_precision import lattice
from robustasr.frontend.spectrum import fft_size_for, power_spectrum, spectrum_to_autocorrelation

ESTIMATORS = ("biased", "coherence")


def autocorrelation(frames: Tensor, max_lag: int, estimator: str = "biased") -> Tensor:
    """Compute the autocorrelation R(m) of each frame: the mean of x(n) x(n + m).

    Args:
        frames: `(..., N)` samples.
        max_lag: The last lag m, in samples.
        estimator: "biased" sums over the whole frame and divides by N. "coherence" sums over
            n < N/2 and divides by N/2, so every lag up to N/2 rests on equally many products
            (Hernando, Nadeu and Mariño 1997, section 2).

    Returns:
        `(..., max_lag + 1)`, from R(0) on.

    Raises:
        InputError: If the estimator is unknown, or `max_lag` is negative or too large. The largest
            lag is N - 1 for "biased", and N/2 rounded up for "coherence".

    Examples:
        >>> autocorrelation(torch.tensor([1.0, 2.0, 3.0, 4.0]), 1)
        tensor([7.5000, 5.0000])
    """
    check_choice("autocorrelation estimator", estimator, ESTIMATORS)
    frames = at_least_float32(frames)
    size = frames.shape[-1]
    terms = size if estimator == "biased" else size // 2
    check_range("max_lag", max_lag, 0, size - 1 if estimator == "biased" else size - terms)
    if frames.numel() == 0:
        return frames[..., : max_lag + 1]
    fft_size = fft_size_for(max(size, terms + max_lag, 2))
    if estimator == "biased":
        product = power_spectrum(frames, fft_size)
    else:
        head = torch.fft.rfft(frames[..., :terms], fft_size)
        product = head.conj() * torch.fft.rfft(frames, fft_size)
    return torch.fft.irfft(product, fft_size)[..., : max_lag + 1] / terms


@operation(differentiable=True)
def lagged_products(frames: Tensor, max_lag: int) -> Tensor:
    """Sum x(n) x(n + lag) for each lag: N times the biased `autocorrelation`.

    The result is in float64, which linear prediction needs.
    """
    power = power_spectrum(frames, fft_size_for(frames.shape[-1] + max_lag))
    return spectrum_to_autocorrelation(power, max_lag)


def one_sided_autocorrelation(
    frames: Tensor, estimator: str = "coherence", lag_zero_weight: float = 0.5
) -> Tensor:
    """Compute the half of the autocorrelation that OSALPC models in place of the signal.

    This sequence has the signal's resonances, and less of any broadband noise.

    Args:
        frames: `(..., N)` samples.
        estimator: "biased" or "coherence", as in `autocorrelation`.
        lag_zero_weight: Multiplies R(0). Hernando, Nadeu and Mariño (1997) halve it in eq. (1)
            and drop it in eq. (5).

    Returns:
        `(..., N // 2 + 1)`, for lags 0 to N/2.

    Raises:
        InputError: If the estimator is unknown.
    """
    lags = autocorrelation(frames, frames.shape[-1] // 2, estimator)
    return torch.cat([lags[..., :1] * lag_zero_weight, lags[..., 1:]], -1)


class Autocorrelation(nn.Module):
    """Turns `(..., N)` frames into lags 0 to `max_lag` of their `autocorrelation`."""

    def __init__(self, max_lag: int, estimator: str = "biased") -> None:
        super().__init__()
        self.max_lag, self.estimator = max_lag, estimator

    def forward(self, frames: Tensor) -> Tensor:
        """Turn `(..., N)` frames into `(..., max_lag + 1)` lags.

        Raises:
            InputError: If the estimator is unknown, or the frames are too short for `max_lag`.
        """
        return autocorrelation(frames, self.max_lag, self.estimator)


class LaggedProducts(nn.Module):
    """Turns frames into their `lagged_products`.

    On a device without float64, it gives the `AllPole` model that those products would lead to.
    """

    def __init__(self, max_lag: int) -> None:
        super().__init__()
        self.max_lag = max_lag

    def forward(self, frames: Tensor) -> Tensor | AllPole:
        if not has_float64(frames):
            return AllPole(*lattice(frames, self.max_lag))
        return lagged_products(frames, self.max_lag)


class OneSidedAutocorrelation(nn.Module):
    """Turns `(..., N)` frames into their `one_sided_autocorrelation`, `(..., N // 2 + 1)`."""

    def __init__(self, estimator: str = "coherence", lag_zero_weight: float = 0.5) -> None:
        super().__init__()
        self.estimator, self.lag_zero_weight = estimator, lag_zero_weight

    def forward(self, frames: Tensor) -> Tensor:
        """Turn `(..., N)` frames into `(..., N // 2 + 1)` lags.

        Raises:
            InputError: If the estimator is unknown.
        """
        return one_sided_autocorrelation(frames, self.estimator, self.lag_zero_weight)
