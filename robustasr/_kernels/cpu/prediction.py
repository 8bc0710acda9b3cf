"""The kernels of linear prediction, and the gradients of its recursions."""

from collections.abc import Sequence
from functools import lru_cache
from typing import Any

import torch
from torch import Tensor

from robustasr._kernels.cpu.calling import are_float32, call

_MOST_LAGS = 513
"""The most lags for Levinson's kernels. The gradient keeps the predictor of every order, so its
memory grows with the square of this number."""
_MOST_DIRECT = 40
"""Above this order, an FFT finds a predictor's spectrum faster than sums of sinusoids do."""
_BLOCK = 16
"""How many bins `inverse_power` computes side by side. It must agree with the C code."""


def _levinson(name: str, r: Tensor, rows: int, parts: Sequence[Tensor], **more: Tensor) -> None:
    named = zip(("coefficients", "reflections", "errors"), parts, strict=True)
    call(
        name,
        r=r.contiguous(), count=r.shape[:-1].numel(), lags=r.shape[-1],
        scratch=r.new_empty(torch.get_num_threads(), rows, r.shape[-1], 8),
        **{key: part.contiguous() for key, part in named}, **more,
    )  # fmt: skip


def levinson_durbin(r: Tensor) -> Any:
    if r.dtype != torch.float64:
        return NotImplemented
    *shape, lags = r.shape
    results = r.new_empty(*shape, lags - 1), r.new_empty(*shape, lags - 1), r.new_empty(shape)
    _levinson("levinson", r, 5, results)
    return results


def levinson_durbin_gradient(args: Sequence[Any], *given: Tensor) -> Any:
    (r,) = args
    if r.dtype != torch.float64 or r.shape[-1] > _MOST_LAGS:
        return NotImplemented
    gradient = r.new_empty(r.shape)
    _levinson("levinson_gradient", r, 8 + r.shape[-1], given, gradient=gradient)
    return gradient


def _cepstrum(a: Tensor, cepstra: Tensor, gradient: Tensor | None) -> Tensor:
    size = cepstra.shape[-1]
    call(
        "cepstrum",
        coefficients=a.contiguous(), count=a.shape[:-1].numel(), order=a.shape[-1], size=size,
        scratch=a.new_zeros(torch.get_num_threads(), 4 * size, 8), cepstra=cepstra,
        gradient=gradient,
    )  # fmt: skip
    return cepstra if gradient is None else gradient


def cepstrum(a: Tensor, n: int) -> Any:
    if a.dtype != torch.float64:
        return NotImplemented
    return _cepstrum(a, a.new_empty(*a.shape[:-1], n), None)


def cepstrum_gradient(args: Sequence[Any], given: Tensor) -> Any:
    if (a := args[0]).dtype != torch.float64:
        return NotImplemented
    return _cepstrum(a, given.contiguous(), a.new_zeros(a.shape))


def least_squares_predictor(sequences: Tensor, order: int) -> Any:
    if sequences.dtype != torch.float64:
        return NotImplemented
    *shape, lags = sequences.shape
    coefficients, errors = sequences.new_empty(*shape, order), sequences.new_empty(shape)
    rows = lags + (order + 1) * (order + 2)
    call(
        "least_squares_predictor",
        sequences=sequences.contiguous(), count=errors.numel(), lags=lags, order=order,
        scratch=sequences.new_empty(torch.get_num_threads(), rows, 8), coefficients=coefficients,
        errors=errors,
    )  # fmt: skip
    return coefficients, errors


@lru_cache(maxsize=16)
def _sinusoids(order: int, fft_size: int, dtype: torch.dtype) -> Tensor:
    """Make the table of cosines and sines that `inverse_power` in c/prediction.c reads."""
    blocks = fft_size // 2 // _BLOCK + 1
    bins = torch.arange(blocks * _BLOCK, dtype=torch.float64, device="cpu").view(blocks, 1, _BLOCK)
    angles = bins * torch.arange(1, order + 1, device="cpu")[:, None] * (2 * torch.pi / fft_size)
    return torch.stack([angles.cos(), angles.sin()], 2).to(dtype)


def inverse_power(coefficients: Tensor, fft_size: int) -> Any:
    *shape, order = coefficients.shape
    name = {torch.float32: "float", torch.float64: "double"}.get(coefficients.dtype)
    if name is None or order > _MOST_DIRECT:
        return NotImplemented
    spectra = coefficients.new_empty(*shape, fft_size // 2 + 1)
    call(
        f"inverse_power_{name}",
        coefficients=coefficients.contiguous(), count=spectra.shape[:-1].numel(), order=order,
        sinusoids=_sinusoids(order, fft_size, coefficients.dtype), bins=spectra.shape[-1],
        spectra=spectra,
    )  # fmt: skip
    return spectra


def fit_noise(power: Tensor, speech: Tensor, least: Tensor) -> Any:
    # The kernel's maxima would drop a NaN, which must reach the result.
    if not (are_float32(power) and (power.sum() + speech.sum() + least.sum()).isfinite()):
        return NotImplemented
    count, bins = power.shape
    weights = power.new_full([bins], 1 / (bins - 1))
    weights[:: bins - 1] /= 2
    noises, distortions, filtered = (
        power.new_empty(shape) for shape in (count, count, power.shape)
    )
    call(
        "fit_noise",
        power=power.contiguous(), speech=speech.contiguous(), least=least.contiguous(),
        weights=weights, count=count, bins=bins, noises=noises, distortions=distortions,
        filtered=filtered,
    )  # fmt: skip
    return noises, distortions, filtered
