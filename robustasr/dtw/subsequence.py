"""Finding a short sequence inside a long one."""

import math
from typing import NamedTuple

import torch
from torch import Tensor, nn

from robustasr._tensor import length_mask, take_frames
from robustasr.dtw.alignment import checked_pair, dtw
from robustasr.dtw.recursion import warp_
from robustasr.errors import InputError
from robustasr.vq.distances import distances


class Match(NamedTuple):
    """The result of `subsequence_dtw`."""

    distance: Tensor
    """`(B,)`: the DTW distance of each match; infinite if the query or the series is empty."""
    start: Tensor
    """`(B,)`: the first frame of each match, which is `series[start:end]`."""
    end: Tensor
    """`(B,)`: the frame after each match's last."""


def subsequence_dtw(
    query: Tensor,
    series: Tensor,
    query_lengths: Tensor | None = None,
    series_lengths: Tensor | None = None,
    *,
    metric: str = "euclidean",
) -> Match:
    """Find the stretch of each series that is nearest to its query under `dtw`.

    Args:
        query: `(B, N, D)`, or `(1, N, D)` to seek one query in every series.
        series: `(B, M, D)`, or `(1, M, D)` to seek every query in one series.
        query_lengths: The number of frames in each query, if the queries are padded.
        series_lengths: The number of frames in each series, if the series are padded.
        metric: The cost of a pair of frames, "euclidean" or "projection", as in `distances`.

    Returns:
        The `distance`, which is differentiable, and the `start` and `end` of the stretch in frames.
            Each is `(B,)`.

    Raises:
        InputError: If the shapes or the lengths do not fit each other, or the metric is unknown.

    Examples:
        >>> series = torch.tensor([5.0, 5, 1, 2, 2, 3, 5]).view(1, -1, 1)
        >>> subsequence_dtw(torch.tensor([1.0, 2, 3]).view(1, -1, 1), series)
        Match(distance=tensor([0.]), start=tensor([2]), end=tensor([6]))
    """
    x, y, n, m = checked_pair(query, series, query_lengths, series_lengths, paired=False)
    if len(x) != len(y) and 1 not in (len(x), len(y)):
        raise InputError(f"there are {len(x)} queries for {len(y)} series; give as many, or one")
    n, m = torch.broadcast_tensors(n, m)
    x, y = (each.expand(len(n), -1, -1) for each in (x, y))
    with torch.no_grad():
        end = _best_end(x, y, n, m, metric, anywhere=True)
        # Run backwards from that end, the same search finds the start.
        size = _best_end(_backwards(x, n), _backwards(y, end), n, end, metric, anywhere=False)
    size = size * ((n > 0) & (m > 0))
    time = torch.arange(max(int(size.max()), 1) if len(n) else 1, device=x.device)
    stretch = take_frames(y, ((end - size)[:, None] + time).clamp_max(y.shape[1] - 1))
    distance = dtw(x, stretch, n, size, metric=metric).distance
    spoiled = x.detach().sum((1, 2)).isnan() | y.detach().sum((1, 2)).isnan()
    return Match(
        distance.masked_fill(spoiled, math.nan), (end - size) * (size > 0), end * (size > 0)
    )


def _backwards(frames: Tensor, lengths: Tensor) -> Tensor:
    time = torch.arange(frames.shape[1], device=frames.device)
    return take_frames(frames, (lengths[:, None] - 1 - time).clamp_min(0))


def _best_end(x: Tensor, y: Tensor, n: Tensor, m: Tensor, metric: str, anywhere: bool) -> Tensor:
    """Find the frame of y after the end of the best path through all of x.

    With `anywhere`, the path may start at any frame of y, and otherwise only at the first.
    """
    # A first row without costs makes every start free.
    costs = nn.functional.pad(distances(x, y, metric), (0, 0, int(anywhere), 0))
    warp_(table := costs.permute(1, 2, 0).contiguous())
    last = table[(n - 1).clamp_min(0) + anywhere, :, torch.arange(len(n), device=n.device)]
    return last.masked_fill(~length_mask(m, y.shape[1]), math.inf).argmin(1) + 1
