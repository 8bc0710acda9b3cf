"""Soft-DTW, in which a soft minimum makes the distance smooth in both sequences."""

import math
from typing import Any

import torch
from torch import Tensor, nn
from torch.autograd.function import once_differentiable

from robustasr.dtw.alignment import checked_pair
from robustasr.dtw.band import outside_band, warn_of_no_path
from robustasr.dtw.recursion import accumulate_, diagonals
from robustasr.errors import check_range
from robustasr.vq.distances import distances


class _SoftAlignment(torch.autograd.Function):
    """Costs `(N, M, B)` to soft distances; the gradient is the expected alignment."""

    @staticmethod
    def forward(ctx: Any, costs: Tensor, n: Tensor, m: Tensor, gamma: float) -> Tensor:
        table = accumulate_(costs.clone(memory_format=torch.contiguous_format), gamma)
        ctx.save_for_backward(table, n, m)
        ctx.gamma = gamma
        return table[n - 1, m - 1, torch.arange(len(n), device=n.device)]

    @staticmethod
    @once_differentiable
    def backward(ctx: Any, gradient: Tensor) -> tuple[Tensor, None, None, None]:
        table, n, m = ctx.saved_tensors
        item = torch.arange(len(n), device=n.device)
        scores = nn.functional.pad(table / -ctx.gamma, (0, 0, 1, 0, 1, 0), value=-math.inf)
        expected = torch.zeros_like(scores)
        expected[n, m, item] = gradient.where(scores[n, m, item].isfinite(), 0)
        steps = list(zip(diagonals(scores), diagonals(expected), strict=True))
        for (_, *before), (cells, *earlier) in reversed(steps):
            shares = torch.stack(before).softmax(0).nan_to_num_(0.0) * cells
            for target, share in zip(earlier, shares, strict=True):
                target += share
        return expected[1:, 1:], None, None, None


def soft_dtw(
    x: Tensor,
    y: Tensor,
    x_lengths: Tensor | None = None,
    y_lengths: Tensor | None = None,
    *,
    gamma: float = 1.0,
    metric: str = "euclidean",
    band: int | None = None,
    divergence: bool = False,
    slanted: bool = False,
) -> Tensor:
    """-gamma log of the sum over all alignments of exp(-cost / gamma), `(B,)`.

    The arguments are those of `dtw`, to which it tends as `gamma` falls. It can be negative;
    the `divergence` d(x, y) - (d(x, x) + d(y, y)) / 2 is zero between equal sequences.
    """
    check_range("gamma", gamma, 1e-12, 1e12)
    x, y, x_lengths, y_lengths = checked_pair(x, y, x_lengths, y_lengths)
    warn_of_no_path(x_lengths, y_lengths, band, slanted, "symmetric")

    def distance(a: Tensor, b: Tensor, n: Tensor, m: Tensor) -> Tensor:
        costs = distances(a, b, metric).permute(1, 2, 0)
        if band is not None:
            costs = costs.masked_fill(outside_band(costs, n, m, band, slanted), math.inf)
        return _SoftAlignment.apply(costs, n.clamp_min(1), m.clamp_min(1), gamma)

    total = distance(x, y, x_lengths, y_lengths)
    if divergence:
        own = distance(x, x, x_lengths, x_lengths) + distance(y, y, y_lengths, y_lengths)
        total = total - own / 2
    return total.masked_fill((x_lengths == 0) | (y_lengths == 0), math.inf)


class SoftDTW(nn.Module):
    """`soft_dtw` with fixed options."""

    def __init__(
        self,
        gamma: float = 1.0,
        metric: str = "euclidean",
        band: int | None = None,
        divergence: bool = False,
        slanted: bool = False,
    ) -> None:
        super().__init__()
        self.gamma, self.metric, self.band, self.divergence = gamma, metric, band, divergence
        self.slanted = slanted

    def forward(
        self, x: Tensor, y: Tensor, x_lengths: Tensor | None = None, y_lengths: Tensor | None = None
    ) -> Tensor:
        names = "gamma", "metric", "band", "divergence", "slanted"
        return soft_dtw(x, y, x_lengths, y_lengths, **{name: getattr(self, name) for name in names})
