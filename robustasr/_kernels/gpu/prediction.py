"""The recursions over the order of a predictor. Tiles are `(ROWS, LANES)`, a frame in each lane."""

from typing import Any

import torch
import triton.language as tl
from torch import Tensor

from robustasr._kernels.gpu.launching import MOST_ROWS, kernel, launch, tile
from robustasr._kernels.gpu.scores import take


@kernel
def _levinson(
    r: tl.tensor, coefficients: tl.tensor, reflections: tl.tensor, errors: tl.tensor,
    count: tl.tensor, order: tl.tensor, least: tl.tensor, ROWS: tl.constexpr, LANES: tl.constexpr,
) -> None:  # fmt: skip
    """Run Levinson's recursion in float64, as its definition does; it has only a dozen steps."""
    frame = (tl.program_id(0) * LANES + tl.arange(0, LANES)).to(tl.int64)
    row = tl.arange(0, ROWS)[:, None] + tl.zeros([1, LANES], tl.int32)
    real, r = frame < count, r + frame * (order + 1)
    power = tl.load(r, real, 0.0).to(tl.float64)
    alive = power > 0
    scale, error = 1 / tl.where(alive, power, 1.0), tl.full([LANES], 1.0, tl.float64)
    a, k = (row == 0).to(tl.float64), tl.zeros([ROWS, LANES], tl.float64)
    for m in range(1, order + 1):
        lags = tl.load(r[None, :] + (m - row), real[None, :] & (row < m), 0.0).to(tl.float64)
        residual = tl.sum(a * lags, 0) * scale
        reflection = -residual / error
        remaining = error + residual * reflection
        alive = alive & (remaining > least)
        reflection, error = tl.where(alive, reflection, 0.0), tl.where(alive, remaining, error)
        mirrored = tl.where(row <= m, take(a, tl.maximum(m - row, 0)), 0.0)
        a, k = a + reflection[None, :] * mirrored, tl.where(row == m, reflection[None, :], k)
    place, kept = frame[None, :] * order + row - 1, real[None, :] & (row >= 1) & (row <= order)
    tl.store(coefficients + place, a, kept)
    tl.store(reflections + place, k, kept)
    tl.store(errors + frame, error * power, real)


@kernel
def _cepstrum(
    a: tl.tensor, cepstra: tl.tensor, count: tl.tensor, order: tl.tensor, size: tl.tensor,
    ROWS: tl.constexpr, LANES: tl.constexpr,
) -> None:  # fmt: skip
    """Run the recursion of the cepstrum.

    Row m of `scaled` holds m c(m). In step m, row zero stands for m, which adds the term m a(m).
    """
    frame = (tl.program_id(0) * LANES + tl.arange(0, LANES)[None, :]).to(tl.int64)
    row, scaled = tl.arange(0, ROWS)[:, None], tl.zeros([ROWS, LANES], a.dtype.element_ty)
    for m in range(1, size + 1):
        used = (frame < count) & (row < m) & (m - row <= order)
        terms = tl.load(a + frame * order + (m - row - 1), used, 0.0)
        total = tl.sum(terms * (scaled + tl.where(row == 0, m, 0)), 0)
        scaled = tl.where(row == m, -total[None, :], scaled)
    kept = (frame < count) & (row >= 1) & (row <= size)
    tl.store(cepstra + frame * size + row - 1, scaled / tl.maximum(row, 1), kept)


def _suits(values: Tensor, size: int) -> bool:
    return 0 < size < MOST_ROWS and values.dtype in (torch.float32, torch.float64)


def levinson_durbin(r: Tensor) -> Any:
    shape, order = r.shape[:-1], r.shape[-1] - 1
    if not _suits(r, order):
        return NotImplemented
    coefficients, reflections = (r.new_empty(*shape, order) for _ in range(2))
    errors, (rows, lanes) = r.new_empty(shape), tile(order + 1)
    launch(
        _levinson, shape.numel(), rows * lanes, r=r.contiguous(), coefficients=coefficients,
        reflections=reflections, errors=errors, count=shape.numel(), order=order,
        least=max(torch.finfo(r.dtype).eps / 4, 1e-13), ROWS=rows, LANES=lanes,
    )  # fmt: skip
    return coefficients, reflections, errors


def cepstrum(a: Tensor, n: int) -> Any:
    if not _suits(a, n):
        return NotImplemented
    cepstra, count, (rows, lanes) = a.new_empty(*a.shape[:-1], n), a.shape[:-1].numel(), tile(n + 1)
    launch(
        _cepstrum, count, rows * lanes, a=a.contiguous(), cepstra=cepstra,
        count=count, order=a.shape[-1], size=n, ROWS=rows, LANES=lanes,
    )  # fmt: skip
    return cepstra
