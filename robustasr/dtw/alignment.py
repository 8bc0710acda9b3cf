"""Dynamic time warping of pairs of sequences, and of all pairs of two sets."""

import math
from collections.abc import Iterator
from typing import Any, NamedTuple

import torch
from torch import Tensor, nn

from robustasr._batching import length_buckets
from robustasr._kernels.dispatch import operation
from robustasr._tensor import (
    at_least_float32,
    exact_matmul,
    has_data,
    refuse_tracing,
    resolve_lengths,
    take_frames,
    zero_padding,
)
from robustasr.dtw import recursion
from robustasr.dtw.band import outside_band, warn_of_no_path
from robustasr.errors import InputError, check_choice
from robustasr.vq.distances import distance_factors, distances

_CHUNK_CELLS = {"cpu": 2**22}
"""How many cells of cost tables are held at once, by type of device; other devices hold 2**26.
Raising it takes fewer steps, but the tables no longer fit a CPU's cache."""


class Warping(NamedTuple):
    """The result of `dtw`."""

    distance: Tensor
    """`(B,)`: the cost of each best path; infinite if no path is allowed or a sequence is empty."""
    path: Tensor | None
    """With `return_path`, `(B, steps, 2)`: the frames of x and y along each path, padded with
    -1."""


def checked_pair(
    x: Tensor, y: Tensor, x_lengths: Tensor | None, y_lengths: Tensor | None, paired: bool = True
) -> tuple[Tensor, Tensor, Tensor, Tensor]:
    """Check two batches, clear their padding and give each at least one frame.

    Add their lengths.
    """
    if x.ndim != 3 or y.ndim != 3 or x.shape[2] != y.shape[2] or (paired and len(x) != len(y)):
        shared = "batch and dim" if paired else "dim"
        raise InputError(
            f"x and y must be (batch, frames, dim) of one {shared}; "
            f"got {tuple(x.shape)} and {tuple(y.shape)}"
        )
    x_lengths, y_lengths = resolve_lengths(x, x_lengths), resolve_lengths(y, y_lengths)
    x, y = (
        nn.functional.pad(zero_padding(at_least_float32(z), n), (0, 0, 0, int(z.shape[1] == 0)))
        for z, n in ((x, x_lengths), (y, y_lengths))
    )
    return x, y, x_lengths, y_lengths


def _accumulate(
    costs: Tensor, n: Tensor, m: Tensor, steps: str, band: int | None, slanted: bool
) -> Tensor:
    """Turn `(N, M, ...)` costs into the `(layers, N, M, ...)` least cost of reaching each cell.

    Itakura's steps need two layers, and the symmetric steps one. `costs` is overwritten.
    """
    check_choice("step pattern", steps, recursion.STEPS)
    if band is not None:
        costs.masked_fill_(outside_band(costs, n, m, band, slanted), math.inf)
    if steps == "itakura":
        return recursion.accumulate_itakura(costs)
    recursion.warp_(costs)
    return costs[None]


def _finish(total: Tensor, n: Tensor, m: Tensor, steps: str, normalize: bool) -> Tensor:
    if normalize:
        total = total / (n if steps == "itakura" else n + m).clamp_min(1)
    return total.masked_fill((n == 0) | (m == 0), math.inf)


def dtw(
    x: Tensor,
    y: Tensor,
    x_lengths: Tensor | None = None,
    y_lengths: Tensor | None = None,
    *,
    metric: str = "euclidean",
    steps: str = "symmetric",
    band: int | None = None,
    normalize: bool = False,
    return_path: bool = False,
    slanted: bool = False,
) -> Warping:
    """Measure how alike two sequences are when either may be stretched in time.

    Dynamic time warping finds the alignment of their frames with the least summed cost. A pair
    that has no allowed alignment is infinitely far, with a warning.

    Args:
        x: `(B, N, D)`, a batch of sequences of N frames.
        y: `(B, M, D)`. Each item is compared with the item of `x` at the same index.
        x_lengths: `(B,)` numbers of frames, if `x` is padded.
        y_lengths: `(B,)` numbers of frames, if `y` is padded.
        metric: The cost of a pair of frames, "euclidean" or "projection", as in `distances`.
        steps: "symmetric" steps are (1,0), (0,1) and (1,1), each of weight one. "itakura" steps
            use each frame of `x` once and keep the slope between 1/2 and 2.
        band: If given, frame i of `x` can be aligned with frame j of `y` only if |i - j| <= band.
        normalize: Whether to divide a distance by the sum of the two lengths, or for Itakura's
            steps by the length of the sequence of `x`.
        return_path: Whether to give the alignment too.
        slanted: Whether the band follows the straight line from the first pair of frames to the
            last, so that sequences of any lengths have an alignment.

    Returns:
        The `distance` `(B,)`, which is differentiable along the best alignment, and on request
            its `path` `(B, steps, 2)` of frames of `x` and `y`, followed by -1.

    Raises:
        InputError: If the shapes or the lengths do not fit each other, the metric or the step
            pattern is unknown, or `torch.jit.trace` is tracing the call.

    Examples:
        >>> x, y = torch.tensor([[[0.0], [1.0], [3.0]]]), torch.tensor([[[0.0], [3.0]]])
        >>> result = dtw(x, y, return_path=True)
        >>> result.distance, result.path[0, :3].tolist()
        (tensor([1.]), [[0, 0], [1, 0], [2, 1]])
    """
    refuse_tracing("DTW")
    x, y, n, m = checked_pair(x, y, x_lengths, y_lengths)
    warn_of_no_path(n, m, band, slanted, steps)
    wants_gradient = torch.is_grad_enabled() and (x.requires_grad or y.requires_grad)
    costs = distances(x.detach(), y.detach(), metric).permute(1, 2, 0).contiguous()
    table = _accumulate(costs, n, m, steps, band, slanted)
    end = (n - 1).clamp_min(0), (m - 1).clamp_min(0)
    total = table[:, end[0], end[1], torch.arange(len(x), device=x.device)].amin(0)
    path = None
    if return_path or wants_gradient:
        if steps == "itakura":
            cells = recursion.trace_itakura(table, *end)
        else:
            cells = recursion.trace_symmetric(table[0], *end)
        count = (cells[..., 0] >= 0).sum(1) * (total.isfinite() & (n > 0) & (m > 0))
        backwards = count[:, None] - 1 - torch.arange(cells.shape[1], device=x.device)
        path = take_frames(cells, backwards.clamp_min(0)).masked_fill(backwards[..., None] < 0, -1)
        if wants_gradient:
            left, right = (take_frames(z, path[..., k].clamp_min(0)) for k, z in enumerate((x, y)))
            along = distances(left[:, :, None], right[:, :, None], metric)[..., 0, 0]
            along = zero_padding(along, count).sum(1)
            total = total + (along - along.detach())
    return Warping(_finish(total, n, m, steps, normalize), path if return_path else None)


def dtw_pairwise(
    x: Tensor,
    y: Tensor,
    x_lengths: Tensor | None = None,
    y_lengths: Tensor | None = None,
    *,
    metric: str = "euclidean",
    steps: str = "symmetric",
    band: int | None = None,
    normalize: bool = False,
    slanted: bool = False,
) -> Tensor:
    """Compute the `dtw` distance from every sequence of one set to every sequence of another.

    Sequences of similar length are taken in chunks, so the memory is bounded. Inputs that require a
    gradient take a slower route, which keeps each pair's path.

    Args:
        x: `(A, N, D)`, a set of A sequences of N frames.
        y: `(B, M, D)`, a set of B sequences of M frames.
        x_lengths: `(A,)` numbers of frames, if `x` is padded.
        y_lengths: `(B,)` numbers of frames, if `y` is padded.
        metric: The cost of a pair of frames, "euclidean" or "projection", as in `distances`.
        steps: The step pattern, "symmetric" or "itakura", as in `dtw`.
        band: If given, frame i of `x` can be aligned with frame j of `y` only if |i - j| <= band.
        normalize: Whether to divide a distance by the sum of the two lengths, or for Itakura's
            steps by the length of the sequence of `x`.
        slanted: Whether the band follows the straight line from the first pair of frames to the
            last, so that sequences of any lengths have an alignment.

    Returns:
        `(A, B)` distances. A pair that has no allowed alignment is infinitely far.

    Raises:
        InputError: If the shapes or the lengths do not fit each other, the metric or the step
            pattern is unknown, or `torch.jit.trace` is tracing the call.

    Examples:
        >>> dtw_pairwise(torch.randn(3, 40, 12), torch.randn(5, 55, 12)).shape
        torch.Size([3, 5])
    """
    refuse_tracing("DTW")
    x, y, n, m = checked_pair(x, y, x_lengths, y_lengths, paired=False)
    warn_of_no_path(n[:, None], m, band, slanted, steps)
    if metric == "euclidean" and len(y):
        # As in `distances`, moving the origin to the data keeps the expanded squares from
        # cancelling. A median is used so that one wild sequence cannot move it.
        firsts = torch.cat([x[:, 0], y[:, 0]]).detach().nan_to_num(0.0, 0.0, 0.0)
        origin = firsts.sort(0).values[len(firsts) // 2]
        x, y = x - origin, y - origin
    if torch.is_grad_enabled() and (x.requires_grad or y.requires_grad):
        result = x.new_empty(len(x), len(y))
        for rows, height, columns, width in _chunks(x, y, n, m):
            a, b = (index.flatten() for index in torch.meshgrid(rows, columns, indexing="ij"))
            pairs = x[a, :height], y[b, :width], n[a], m[b]
            total = dtw(*pairs, metric=metric, steps=steps, band=band, slanted=slanted).distance
            result[a, b] = total
    else:
        factors = distance_factors(x.detach(), y.detach(), metric)
        result = warp_pairs(*factors, n, m, steps, band, slanted).to(x.dtype)
    return _finish(result.clamp_min(0), n[:, None], m, steps, normalize)


@operation("c")
def warp_pairs(
    left: Tensor, right: Tensor, n: Tensor, m: Tensor, steps: str, band: int | None, slanted: bool
) -> Tensor:
    """Compute the DTW cost of every pair, where the cost of two frames is their dot product.

    The result for an empty sequence is undefined.
    """
    result = left.new_empty(len(left), len(right))
    for rows, height, columns, width in _chunks(left, right, n, m):
        tests = left[rows, :height].transpose(0, 1).flatten(0, 1)
        references = right[columns, :width].transpose(0, 1).flatten(0, 1)
        costs = exact_matmul(tests, references.T).view(height, len(rows), width, -1)
        sizes = n[rows, None], m[columns]
        table = _accumulate(costs.transpose(1, 2), *sizes, steps, band, slanted)
        a, b = (torch.arange(len(z), device=left.device) for z in (rows, columns))
        total = table[:, sizes[0] - 1, sizes[1] - 1, a[:, None], b].amin(0)
        result[rows[:, None], columns] = total.to(result.dtype)
    return result


def _chunks(
    x: Tensor, y: Tensor, n: Tensor, m: Tensor
) -> Iterator[tuple[Tensor, int, Tensor, int]]:
    """Divide all pairs into chunks: indices of x and their longest length, then the same for y."""
    budget = _CHUNK_CELLS.get(x.device.type, 2**26)
    for columns, width in _groups(m, y.shape[1], 6, math.isqrt(budget)):
        for rows, height in _groups(n, x.shape[1], 8, budget // (len(columns) * width)):
            yield rows, height, columns, width


def _groups(lengths: Tensor, padded: int, overhead: int, frames: int) -> list[tuple[Tensor, int]]:
    """Group sequences of similar length into about `frames` padded frames at most.

    Each group is its indices and its longest length.
    """
    sizes = lengths.tolist() if has_data(lengths) else [padded] * len(lengths)
    return [
        (torch.tensor(bucket, device=lengths.device), max(sizes[bucket[0]], 1))
        for bucket in length_buckets(sizes, overhead, frames)
    ]


class DTW(nn.Module):
    """A module for `dtw` that holds its options. Call it on two batches and their lengths.

    Args:
        metric: The cost of a pair of frames, "euclidean" or "projection", as in `distances`.
        steps: The step pattern, "symmetric" or "itakura", as in `dtw`.
        band: If given, frame i of `x` can be aligned with frame j of `y` only if |i - j| <= band.
        normalize: Whether to divide a distance by the sum of the two lengths, or for Itakura's
            steps by the length of the sequence of `x`.
        slanted: Whether the band follows the straight line from the first pair of frames to the
            last, so that sequences of any lengths have an alignment.
    """

    def __init__(
        self,
        metric: str = "euclidean",
        steps: str = "symmetric",
        band: int | None = None,
        normalize: bool = False,
        slanted: bool = False,
    ) -> None:
        super().__init__()
        self.metric, self.steps, self.band, self.normalize = metric, steps, band, normalize
        self.slanted = slanted

    def forward(
        self,
        x: Tensor,
        y: Tensor,
        x_lengths: Tensor | None = None,
        y_lengths: Tensor | None = None,
        return_path: bool = False,
    ) -> Warping:
        """Align each item of `x` with the same item of `y`, as `dtw` does.

        Args:
            x: `(B, N, D)`, a batch of sequences of N frames.
            y: `(B, M, D)`. Each item is compared with the item of `x` at the same index.
            x_lengths: `(B,)` numbers of frames, if `x` is padded.
            y_lengths: `(B,)` numbers of frames, if `y` is padded.
            return_path: Whether to give the alignment too.

        Returns:
            The `distance` `(B,)`, and on request the `path` `(B, steps, 2)` of frames of `x` and
                `y`, followed by -1.

        Raises:
            InputError: If the shapes or the lengths do not fit each other, the module's metric or
                step pattern is unknown, or `torch.jit.trace` is tracing the call.
        """
        return dtw(x, y, x_lengths, y_lengths, return_path=return_path, **self.options())

    def pairwise(
        self, x: Tensor, y: Tensor, x_lengths: Tensor | None = None, y_lengths: Tensor | None = None
    ) -> Tensor:
        """Compare every sequence of `x` with every one of `y`, as `dtw_pairwise` does.

        Args:
            x: `(A, N, D)`, a set of A sequences of N frames.
            y: `(B, M, D)`, a set of B sequences of M frames.
            x_lengths: `(A,)` numbers of frames, if `x` is padded.
            y_lengths: `(B,)` numbers of frames, if `y` is padded.

        Returns:
            `(A, B)` distances.

        Raises:
            InputError: If the shapes or the lengths do not fit each other, the module's metric or
                step pattern is unknown, or `torch.jit.trace` is tracing the call.
        """
        return dtw_pairwise(x, y, x_lengths, y_lengths, **self.options())

    def options(self) -> dict[str, Any]:
        """The module's settings, as keyword arguments of `dtw`."""
        names = "metric", "steps", "band", "normalize", "slanted"
        return {name: getattr(self, name) for name in names}
