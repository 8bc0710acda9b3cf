"""Arguments for the kernels of dynamic time warping."""

import math
from collections.abc import Iterator

from robustasr._kernels.examples.common import Arguments, Examples, Size, seeded, some_lengths


def _costs(size: Size) -> Iterator[Arguments]:
    shapes = [(size.rows, 3, 2)] if size.rows else [(7, 9, 11), (130, 3, 2)]
    for rows, columns, batch in [(60, 50, 512)] if size.large else shapes:
        costs = seeded(size.device, rows, columns, batch).abs()
        costs[rows // 2, 1] = math.inf
        yield costs, *(some_lengths(size.device, batch, most - 1) + 1 for most in (rows, columns))


def _warp(size: Size) -> Iterator[Arguments]:
    return ((costs,) for costs, _, _ in _costs(size))


def _warp_pairs(size: Size) -> Iterator[Arguments]:
    shapes = [(60, 50, 14), (64, 40, 14)] if size.large else [(5, 14, 3), (19, 9, 3)]
    sets = [seeded(size.device, *shape).abs() for shape in shapes]
    lengths = (some_lengths(size.device, count, frames - 1) + 1 for count, frames, _ in shapes)
    yield *sets, *lengths, "symmetric", None, False


def _trace_symmetric(size: Size) -> Iterator[Arguments]:
    return ((costs, n - 1, m - 1) for costs, n, m in _costs(size))


def _soft_warp(size: Size) -> Iterator[Arguments]:
    return ((*each, 0.7) for each in _costs(size))


def _soft_alignment(size: Size) -> Iterator[Arguments]:
    return ((costs, costs[0, 0], n, m, 0.7) for costs, n, m in _costs(size))


EXAMPLES: Examples = {
    "warp_": _warp,
    "warp_pairs": _warp_pairs,
    "trace_symmetric": _trace_symmetric,
    "soft_warp": _soft_warp,
    "soft_alignment": _soft_alignment,
}
