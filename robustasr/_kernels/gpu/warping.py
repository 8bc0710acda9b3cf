"""The wavefronts of time warping, on `(rows, columns, ...)` tables.

A tile is one anti-diagonal, `(ROWS, LANES)`: a cell of each row, and a pair in each lane.
"""

from typing import Any

import torch
import triton
import triton.language as tl
from torch import Tensor

from robustasr._kernels.gpu.launching import MOST_ROWS, kernel, launch, tile
from robustasr._kernels.gpu.scores import INFINITY, take


@triton.jit
def _least(a: tl.tensor, b: tl.tensor, c: tl.tensor) -> tl.tensor:
    ab = tl.minimum(a, b, propagate_nan=tl.PropagateNan.ALL)
    return tl.minimum(ab, c, propagate_nan=tl.PropagateNan.ALL)


@triton.jit
def _weight(cost: tl.tensor, least: tl.tensor, gamma: tl.tensor) -> tl.tensor:
    """The weight of a path into a cell in the soft minimum, relative to the cheapest path."""
    return tl.where(cost == INFINITY, 0.0, tl.exp((least - cost) / gamma))


@kernel
def _accumulate(
    table: tl.tensor, gamma: tl.tensor, rows: tl.tensor, columns: tl.tensor, pairs: tl.tensor,
    inner: tl.tensor, down: tl.tensor, across: tl.tensor, outer_stride: tl.tensor,
    inner_stride: tl.tensor, SOFT: tl.constexpr, ROWS: tl.constexpr, LANES: tl.constexpr,
) -> None:  # fmt: skip
    pair = (tl.program_id(0) * LANES + tl.arange(0, LANES)[None, :]).to(tl.int64)
    row = tl.arange(0, ROWS)[:, None] + tl.zeros([1, LANES], tl.int32)
    table += pair // inner * outer_stride + pair % inner * inner_stride + row.to(tl.int64) * down
    left, corner = tl.full([ROWS, LANES], INFINITY, tl.float32), tl.where(row == 0, 0.0, INFINITY)
    for diagonal in range(rows + columns - 1):
        column = diagonal - row
        inside = (pair < pairs) & (row < rows) & (column >= 0) & (column < columns)
        above = tl.where(row > 0, take(left, tl.maximum(row - 1, 0)), INFINITY)
        least = _least(above, left, corner)
        if SOFT:
            ways = _weight(above, least, gamma) + _weight(left, least, gamma)
            least -= gamma * tl.log(ways + _weight(corner, least, gamma))
        cells = table + column.to(tl.int64) * across
        left, corner = tl.where(inside, tl.load(cells, inside, 0.0) + least, INFINITY), above
        tl.store(cells, left, inside)


@kernel
def _expect(
    table: tl.tensor, gradient: tl.tensor, n: tl.tensor, m: tl.tensor, expected: tl.tensor,
    gamma: tl.tensor, rows: tl.tensor, columns: tl.tensor, pairs: tl.tensor,
    ROWS: tl.constexpr, LANES: tl.constexpr,
) -> None:  # fmt: skip
    """Compute the expected alignment: each cell passes its share back to the three before it."""
    pair = (tl.program_id(0) * LANES + tl.arange(0, LANES)[None, :]).to(tl.int64)
    row, real = tl.arange(0, ROWS)[:, None] + tl.zeros([1, LANES], tl.int32), pair < pairs
    last_row, last_column = tl.load(n + pair, real, 0) - 1, tl.load(m + pair, real, 0) - 1
    seed, down = tl.load(gradient + pair, real, 0.0), columns.to(tl.int64) * pairs
    share, to_corner = tl.zeros([ROWS, LANES], tl.float32), tl.zeros([ROWS, LANES], tl.float32)
    for back in range(rows + columns - 1):
        column = rows + columns - 2 - back - row
        inside = real & (row < rows) & (column >= 0) & (column < columns)
        place = row * down + column.to(tl.int64) * pairs + pair
        is_end = inside & (row == last_row) & (column == last_column)
        share += tl.where(tl.abs(tl.load(table + place, is_end, INFINITY)) < INFINITY, seed, 0.0)
        tl.store(expected + place, share, inside)
        above = tl.load(table + place - down, inside & (row > 0), INFINITY)
        left = tl.load(table + place - pairs, inside & (column > 0), INFINITY)
        corner = tl.load(table + place - down - pairs, inside & (row > 0) & (column > 0), INFINITY)
        least = _least(above, left, corner)
        above, left = _weight(above, least, gamma), _weight(left, least, gamma)
        corner = _weight(corner, least, gamma)
        total = above + left + corner
        upward = to_corner + tl.where(total > 0, share * above / total, 0.0)
        to_corner = tl.where(total > 0, share * corner / total, 0.0)
        share = tl.where(total > 0, share * left / total, 0.0)
        share += tl.where(row < ROWS - 1, take(upward, tl.minimum(row + 1, ROWS - 1)), 0.0)


@kernel
def _trace(
    table: tl.tensor, last_row: tl.tensor, last_column: tl.tensor, cells: tl.tensor,
    rows: tl.tensor, columns: tl.tensor, pairs: tl.tensor, LANES: tl.constexpr,
) -> None:  # fmt: skip
    pair = (tl.program_id(0) * LANES + tl.arange(0, LANES)).to(tl.int64)
    real, down, steps = pair < pairs, columns.to(tl.int64) * pairs, rows + columns - 1
    row, column = tl.load(last_row + pair, real, -1), tl.load(last_column + pair, real, -1)
    row, column = tl.minimum(row, rows - 1), tl.minimum(column, columns - 1)
    for index in range(steps):
        tl.store(cells + 2 * (pair * steps + index), row, real)
        tl.store(cells + 2 * (pair * steps + index) + 1, column, real)
        cell = table + row * down + column * pairs + pair
        corner = tl.load(cell - down - pairs, (row > 0) & (column > 0), INFINITY)
        above = tl.load(cell - down, (row > 0) & (column >= 0), INFINITY)
        left = tl.load(cell - pairs, (row >= 0) & (column > 0), INFINITY)
        to_left = (left < corner) & (left < above)
        to_above = (above < corner) & ~to_left
        row = tl.maximum(tl.where(to_left, row, row - 1), -1)
        column = tl.maximum(tl.where(to_above, column, column - 1), -1)


def _suits(table: Tensor) -> bool:
    return table.dtype == torch.float32 and len(table) <= MOST_ROWS


def _sweep(table: Tensor, gamma: float) -> None:
    grouped = table if table.ndim == 4 else table[:, :, None]
    (rows, columns, groups, inner), (tall, lanes) = grouped.shape, tile(len(table))
    down, across, outer_stride, inner_stride = grouped.stride()
    launch(
        _accumulate, groups * inner, tall * lanes, table=grouped, gamma=float(gamma), rows=rows,
        columns=columns, pairs=groups * inner, inner=inner, down=down, across=across,
        outer_stride=outer_stride, inner_stride=inner_stride,
        SOFT=gamma > 0, ROWS=tall, LANES=lanes,
    )  # fmt: skip


def warp_(table: Tensor) -> Any:
    return _sweep(table, 0.0) if _suits(table) else NotImplemented


def soft_warp(costs: Tensor, n: Tensor, m: Tensor, gamma: float) -> Any:
    if not _suits(costs):
        return NotImplemented
    _sweep(table := costs.clone(memory_format=torch.contiguous_format), gamma)
    ends = n.clamp(1, table.shape[0]) - 1, m.clamp(1, table.shape[1]) - 1
    return table[*ends, torch.arange(len(n), device=n.device)], table


def soft_alignment(table: Tensor, gradient: Tensor, n: Tensor, m: Tensor, gamma: float) -> Any:
    if not _suits(table):
        return NotImplemented
    (rows, columns, pairs), (tall, lanes) = table.shape, tile(len(table))
    expected = table.new_empty(table.shape)
    launch(
        _expect, pairs, tall * lanes, table=table.contiguous(), gradient=gradient.contiguous(),
        n=n.contiguous(), m=m.contiguous(), expected=expected, gamma=float(gamma),
        rows=rows, columns=columns, pairs=pairs, ROWS=tall, LANES=lanes,
    )  # fmt: skip
    return expected


def trace_symmetric(table: Tensor, row: Tensor, column: Tensor) -> Any:
    if table.dtype != torch.float32:
        return NotImplemented
    rows, columns, pairs = table.shape
    cells = row.new_empty(pairs, rows + columns - 1, 2)
    launch(
        _trace, pairs, 64, table=table.contiguous(), last_row=row.contiguous(),
        last_column=column.contiguous(), cells=cells,
        rows=rows, columns=columns, pairs=pairs, LANES=64,
    )  # fmt: skip
    return cells
