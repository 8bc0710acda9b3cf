"""The fixed-point estimator of Ephraim, Wilpon and Rabiner: an AR spectrum in white noise."""

from typing import NamedTuple

import torch
from torch import Tensor, nn

from robustasr._kernels.dispatch import operation
from robustasr._tensor import on_host
from robustasr.frontend.prediction import AllPole, all_pole_spectrum, levinson
from robustasr.frontend.spectrum import floored, spectrum_to_autocorrelation

_LEAST_NOISE = 1e-6
"""The lowest noise level that is tried, relative to the prediction error. It stands for no noise,
which a search on a log scale cannot reach."""


class FixedPointEstimate(NamedTuple):
    """The composite model gain / |A|^2 + noise."""

    coefficients: Tensor
    """The `(..., order)` coefficients of A, without its leading one."""
    gain: Tensor
    noise: Tensor
    """The level of the white noise, in the units of the power spectrum."""
    distortion: Tensor
    """The Itakura-Saito distortion between the spectrum and the composite model, eq. (1)."""


def fixed_point(
    power: Tensor, order: int, threshold: float = 0.01, max_iterations: int = 10
) -> FixedPointEstimate:
    """Split a noisy spectrum into an all-pole model of the speech and a level of white noise.

    It alternates between the best noise level for the model, eq. (5) of Ephraim, Wilpon and
    Rabiner, and linear prediction of the spectrum filtered by their eq. (2). A step that would
    raise the distortion is never taken, and the gradient reaches through every step that is.

    Args:
        power: `(..., fft_size // 2 + 1)` power spectra.
        order: The number of coefficients of the all-pole model.
        threshold: A frame stops once its distortion falls by this much or less.
        max_iterations: The most steps for any frame.

    Returns:
        The model's `coefficients` `(..., order)`, and its `gain`, the `noise` level and the
            Itakura-Saito `distortion`, each `(...)`.
    """
    shape = power.shape[:-1]
    power = power.reshape(-1, power.shape[-1])
    scale = power.detach().mean(-1, keepdim=True)
    power = floored(power / torch.where(scale > 0, scale, 1)) + 1e-12

    best, filtered = _step(power, power, order, first=True)
    rows = torch.arange(power.shape[0], device=power.device)
    running = torch.ones_like(rows, dtype=torch.bool)
    for _ in range(max_iterations):
        candidate, filtered = _step(power[rows], filtered, order, first=False)
        fall = best.distortion[rows] - candidate.distortion
        taken = running & (fall > 0)
        best = FixedPointEstimate(
            *(_replace(old, new, rows, taken) for old, new in zip(best, candidate, strict=True))
        )
        running = running & (fall > threshold)
        # On a CPU the finished rows are dropped. On a GPU that would mean waiting for the device,
        # so there they are only masked.
        if on_host(power):
            rows, filtered, running = rows[running], filtered[running], running[running]
            if not len(rows):
                break
    return FixedPointEstimate(
        best.coefficients.reshape(*shape, order),
        (best.gain * scale[:, 0]).reshape(shape),
        (best.noise * scale[:, 0]).reshape(shape),
        best.distortion.reshape(shape),
    )


def _replace(old: Tensor, new: Tensor, rows: Tensor, taken: Tensor) -> Tensor:
    chosen = torch.where(taken if new.ndim == 1 else taken[:, None], new, old[rows])
    return old.index_copy(0, rows, chosen)


def _step(
    power: Tensor, filtered: Tensor, order: int, first: bool
) -> tuple[FixedPointEstimate, Tensor]:
    """Model the filtered spectrum, find the noise, and filter the original spectrum anew."""
    prediction = levinson(spectrum_to_autocorrelation(filtered, order))
    coefficients, gain = prediction.coefficients.to(power.dtype), prediction.error.to(power.dtype)
    speech = all_pole_spectrum(coefficients, gain, 2 * (power.shape[-1] - 1))
    least = gain * (_first_noise_ratio(speech.detach()) if first else _LEAST_NOISE)
    noise, distortion, filtered = fit_noise(power, speech, least)
    return FixedPointEstimate(coefficients, gain, noise, distortion), filtered


@operation("c")
def fit_noise(power: Tensor, speech: Tensor, least: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """Fit a noise level to each frame's speech model.

    The results are that level, the remaining distortion, and the Wiener-filtered spectrum.
    """
    noise = _search_noise(power, speech, least)
    ratio = power / (speech + noise[:, None])
    return noise, _integral(ratio - ratio.log() - 1), ratio * speech


def _integral(values: Tensor) -> Tensor:
    """Average over the whole unit circle, given the values at the bins from 0 to pi."""
    return (values.sum(-1) - (values[:, 0] + values[:, -1]) / 2) / (values.shape[-1] - 1)


def _first_noise_ratio(speech: Tensor) -> Tensor:
    """Eq. (7): the flatter the first model, the more noise its filter must assume."""
    bands = nn.functional.adaptive_avg_pool1d(speech[:, None, :-1], 32)[:, 0].sort(-1).values
    dynamic_range = bands[:, -8:].sum(-1) / bands[:, :8].sum(-1)
    ratio = torch.full_like(dynamic_range, 0.1)
    return ratio.masked_fill(dynamic_range < 60, 1.0).masked_fill(dynamic_range < 10, 2.0)


def _search_noise(power: Tensor, speech: Tensor, least: Tensor) -> Tensor:
    """Find for all frames at once the noise level, not below `least`, with the lowest distortion.

    Bisection on the slope brackets the level, and Newton's method refines it. Autograd records only
    the last Newton step: at a minimum, that step has the same derivative as the position of the
    minimum.
    """
    with torch.no_grad():
        low, high = least, torch.maximum(2 * power.mean(-1), least)
        for _ in range(8):
            middle = low.sqrt() * high.sqrt()
            inverse = (speech + middle[:, None]).reciprocal_()
            rising = _integral(torch.addcmul(inverse, power * inverse, inverse, value=-1)) > 0
            low, high = torch.where(rising, low, middle), torch.where(rising, middle, high)
        noise = (low + high) / 2
        for _ in range(3 if power.dtype == torch.float64 else 1):
            noise = _newton_step(power, speech, noise).clamp(low, high)
    return torch.maximum(_newton_step(power, speech, noise).clamp(low / 2, high), least)


def _newton_step(power: Tensor, speech: Tensor, noise: Tensor) -> Tensor:
    inverse = (speech + noise[:, None]).reciprocal()
    ratio, share = power * inverse, noise[:, None] * inverse
    slope = _integral(share * (1 - ratio))
    curvature = _integral(share.square() * (2 * ratio - 1))
    return noise * (1 - slope / curvature.clamp_min(1e-12))


class FixedPoint(nn.Module):
    """Turns noisy power spectra into all-pole models of the speech in them, by `fixed_point`.

    Call it on `(..., fft_size // 2 + 1)` spectra. It returns the models' `coefficients`,
    `(..., order)`, and their `gain`, `(...)`.

    Args:
        order: The number of coefficients of the all-pole model.
        threshold: A frame stops once a step lowers its distortion by this much or less.
        max_iterations: The most steps for any frame.
    """

    def __init__(self, order: int, threshold: float = 0.01, max_iterations: int = 10) -> None:
        super().__init__()
        self.order, self.threshold, self.max_iterations = order, threshold, max_iterations

    def forward(self, power: Tensor) -> AllPole:
        estimate = fixed_point(power, self.order, self.threshold, self.max_iterations)
        return AllPole(estimate.coefficients, estimate.gain)
