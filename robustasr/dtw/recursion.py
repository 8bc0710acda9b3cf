"""The dynamic programme of time warping, on cost tables `(N, M, ...)` with the batch last."""

import math
from collections.abc import Iterator

import torch
from torch import Tensor

from robustasr._kernels.dispatch import operation

STEPS = ("symmetric", "itakura")


def diagonals(table: Tensor, border: int = 1) -> Iterator[tuple[Tensor, Tensor, Tensor, Tensor]]:
    """Views of each anti-diagonal of a table, and of the cells above, left and above-left of it.

    The cells of one anti-diagonal do not depend on each other. The first `border` rows and
    columns are skipped.
    """
    rows, columns = table.shape[:2]
    down, across = table.stride()[:2]
    strides = (down - across, *table.stride()[2:])
    for total in range(2 * border, rows + columns - 1):
        first, last = max(border, total - columns + 1), min(rows - 1, total - border)
        shape = (last - first + 1, *table.shape[2:])
        start = int(table.storage_offset()) + first * down + (total - first) * across
        yield (
            table.as_strided(shape, strides, start),
            table.as_strided(shape, strides, start - down),
            table.as_strided(shape, strides, start - across),
            table.as_strided(shape, strides, start - down - across),
        )


@operation("c", "triton", fake=lambda table: None)
def warp_(table: Tensor) -> None:
    """Turn costs into the least cost of reaching each cell by steps (1,0), (0,1) and (1,1)."""
    accumulate_(table, 0.0)


def accumulate_(table: Tensor, gamma: float) -> Tensor:
    """Do the work of `warp_`.

    A nonzero `gamma` softens the minimum to -gamma log sum exp(-c / gamma).
    """
    table[0].cumsum_(0)
    table[:, 0].cumsum_(0)
    if min(table.shape[:2]) == 1:
        return table
    if gamma:
        table.mul_(-1 / gamma)
    choose = torch.logaddexp if gamma else torch.minimum
    for cells, above, left, corner in diagonals(table):
        best = choose(above, left)
        cells.add_(choose(best, corner, out=best))
    return table.mul_(-gamma) if gamma else table


def accumulate_itakura(costs: Tensor) -> Tensor:
    """Find the least costs if each row advances 0, 1 or 2 columns, but never 0 twice running.

    The result is `(2, N, M, ...)`. Layer 0 has the cost of reaching a cell by advancing, and layer
    1 the cost of reaching it by staying in its column.
    """
    table = costs.new_full((2, *costs.shape), math.inf)
    table[0, 0, 0] = costs[0, 0]
    for row in range(1, len(costs)):
        moved, before = table[0, row], table[:, row - 1].amin(0)
        moved[1:] = before[:-1]
        torch.minimum(moved[2:], before[:-2], out=moved[2:])
        moved += costs[row]
        torch.add(table[0, row - 1], costs[row], out=table[1, row])
    return table


def _empty_cells(table: Tensor, row: Tensor, column: Tensor) -> Tensor:
    return row.new_empty(table.shape[2], table.shape[0] + table.shape[1] - 1, 2)


@operation("triton", fake=_empty_cells)
def trace_symmetric(table: Tensor, row: Tensor, column: Tensor) -> Tensor:
    """Trace each best path back from its end, giving `(batch, N + M - 1, 2)` padded with -1."""
    item = torch.arange(table.shape[2], device=table.device)
    cells = []
    for _ in range(table.shape[0] + table.shape[1] - 1):
        cells.append(torch.stack([row, column], -1))
        rows, columns = (
            torch.stack([row - 1, row - 1, row]),
            torch.stack([column - 1, column, column - 1]),
        )
        costs = table[rows.clamp_min(0), columns.clamp_min(0), item]
        choice = costs.masked_fill((rows < 0) | (columns < 0), math.inf).argmin(0)
        row, column = rows[choice, item].clamp_min(-1), columns[choice, item].clamp_min(-1)
    return torch.stack(cells, 1)


def trace_itakura(table: Tensor, row: Tensor, column: Tensor) -> Tensor:
    """Trace each best path back through a table of `accumulate_itakura`, giving `(batch, N, 2)`."""
    item = torch.arange(table.shape[3], device=table.device)
    best = table.amin(0)
    stayed = torch.zeros_like(item, dtype=torch.bool)
    cells = []
    for _ in range(table.shape[1]):
        cells.append(torch.stack([row, column], -1).masked_fill(row[:, None] < 0, -1))
        here, above = table[:, row.clamp_min(0), column, item], (row - 1).clamp_min(0)
        stayed = ~stayed & (here[1] < here[0])
        one, two = (best[above, (column - k).clamp_min(0), item] for k in (1, 2))
        step = (1 + ((two < one) & (column > 1))) * ~stayed
        row, column = row - 1, (column - step).clamp_min(0)
    return torch.stack(cells, 1)
