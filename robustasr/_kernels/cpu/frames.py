"""The kernels of the front-ends."""

from functools import cache
from typing import Any

import torch
from torch import Tensor

from robustasr._kernels.cpu.calling import are_float32, call, integers, is_outrun


def normalize_level(frames: Tensor) -> Any:
    if frames.ndim != 3 or frames.stride(2) != 1 or not are_float32(frames):
        return NotImplemented
    rows, count, size = frames.shape
    scaled, levels = frames.new_empty(frames.shape), frames.new_empty(rows, count, 1)
    call(
        "normalize_level",
        frames=frames.data_ptr(),  # A view of overlapping frames, which the strides describe.
        rows=rows, count=count, size=size, row_stride=frames.stride(0), hop=frames.stride(1),
        scaled=scaled, levels=levels,
    )  # fmt: skip
    return scaled, levels


def lagged_products(frames: Tensor, max_lag: int) -> Any:
    if not are_float32(frames) or is_outrun():
        return NotImplemented
    size, lags = frames.shape[-1], max_lag + 1
    sums = frames.new_empty(*frames.shape[:-1], lags, dtype=torch.float64)
    call(
        "lagged_products",
        frames=frames.contiguous(), count=frames.numel() // size, size=size, lags=lags,
        scratch=sums.new_zeros(torch.get_num_threads(), size + lags + 32), sums=sums,
    )  # fmt: skip
    return sums


def levinson_durbin(r: Tensor) -> Any:
    if r.dtype != torch.float64:
        return NotImplemented
    shape, lags = r.shape[:-1], r.shape[-1]
    coefficients, reflections = (r.new_empty(*shape, lags - 1) for _ in range(2))
    errors, scratch = r.new_empty(shape), r.new_empty(torch.get_num_threads(), 3 * lags, 8)
    call(
        "levinson",
        r=r.contiguous(), count=shape.numel(), lags=lags, scratch=scratch,
        coefficients=coefficients, reflections=reflections, errors=errors,
    )  # fmt: skip
    return coefficients, reflections, errors


def cepstrum(a: Tensor, n: int) -> Any:
    if a.dtype != torch.float64:
        return NotImplemented
    cepstra = a.new_empty(*a.shape[:-1], n)
    call(
        "cepstrum",
        coefficients=a.contiguous(), count=a.shape[:-1].numel(), order=a.shape[-1], size=n,
        scratch=a.new_zeros(torch.get_num_threads(), 2 * n, 8), cepstra=cepstra,
    )  # fmt: skip
    return cepstra


@cache
def _fft_tables(points: int) -> tuple[Tensor, Tensor]:
    """The bit-reversed order of a power of two of points, and exp(-i pi k / points)."""
    order = [int(f"{index:0{points.bit_length() - 1}b}"[::-1], 2) for index in range(points)]
    angles = torch.linspace(0, -torch.pi, points + 1, dtype=torch.float64, device="cpu")
    return integers(order), torch.stack([angles.cos(), angles.sin()], 1).float()


def band_energies(frames: Tensor, window: Tensor, filters: Tensor) -> Any:
    (bins, bands), size = filters.shape, frames.shape[-1]
    fits = (bins - 1).bit_count() == 1 and len(window) == size <= 2 * (bins - 1)
    if not (fits and are_float32(frames, window, filters)) or is_outrun():
        return NotImplemented
    inside, (place, turn) = (filters != 0).byte(), _fft_tables(bins - 1)
    spans = torch.stack([inside.argmax(0), bins - inside.flip(0).argmax(0)], 1)
    energies = frames.new_empty(*frames.shape[:-1], bands)
    call(
        "band_energies",
        frames=frames.contiguous(), count=frames.numel() // size, size=size,
        window=window.contiguous(), n=bins - 1, place=place, turn=turn,
        filters=filters.contiguous(), spans=spans, bands=bands,
        scratch=frames.new_empty(torch.get_num_threads(), 3 * bins, 16), energies=energies,
    )  # fmt: skip
    return energies
