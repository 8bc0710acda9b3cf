"""Soft-DTW, in which a soft minimum makes the distance smooth in both sequences."""

import math
from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor, nn

from robustasr._kernels.dispatch import operation, set_gradient
from robustasr._tensor import NEVER, is_transformed
from robustasr.dtw.alignment import checked_pair
from robustasr.dtw.band import outside_band, warn_of_no_path
from robustasr.dtw.recursion import accumulate_, diagonals
from robustasr.errors import check_range
from robustasr.vq.distances import distances


@operation(
    "triton", fake=lambda costs, n, *_: (costs.new_empty(n.shape), costs.new_empty(costs.shape))
)
def soft_warp(costs: Tensor, n: Tensor, m: Tensor, gamma: float) -> tuple[Tensor, Tensor]:
    """Turn `(N, M, B)` costs into the soft distances of pairs with the lengths `n` and `m`.

    The second result is the table of accumulated costs, which the gradient needs.
    """
    table = accumulate_(costs.clone(memory_format=torch.contiguous_format), gamma)
    return table[n - 1, m - 1, torch.arange(len(n), device=n.device)], table


@operation("triton", fake=lambda table, *_: table.new_empty(table.shape))
def soft_alignment(table: Tensor, gradient: Tensor, n: Tensor, m: Tensor, gamma: float) -> Tensor:
    """Compute the gradient of the costs, which is the expected alignment times each `gradient`."""
    item = torch.arange(len(n), device=n.device)
    scores = nn.functional.pad(table / -gamma, (0, 0, 1, 0, 1, 0), value=-math.inf)
    expected = torch.zeros_like(scores)
    expected[n, m, item] = gradient.where(scores[n, m, item].isfinite(), 0)
    steps = list(zip(diagonals(scores), diagonals(expected), strict=True))
    for (_, *before), (cells, *earlier) in reversed(steps):
        shares = torch.stack(before).softmax(0).nan_to_num_(0.0) * cells
        for target, share in zip(earlier, shares, strict=True):
            target += share
    return expected[1:, 1:].clone(memory_format=torch.contiguous_format)


def _by_autograd(costs: Tensor, n: Tensor, m: Tensor, gamma: float) -> Tensor:
    """`soft_warp` in plain tensor code, for `torch.func` and second derivatives."""
    rows, columns, _ = costs.shape
    row = torch.arange(rows, device=costs.device)
    column = torch.arange(rows + columns - 1, device=costs.device)[:, None] - row
    outside = ((column < 0) | (column >= columns))[..., None]
    scores = (costs[row, column.clamp(0, columns - 1)] / -gamma).clamp_min(NEVER)
    first, *later = scores.masked_fill(outside, NEVER).unbind()
    reached, corner = [first], torch.full_like(first, NEVER)
    for diagonal in later:
        above = nn.functional.pad(reached[-1], (0, 0, 1, -1), value=NEVER)
        ways = torch.stack([reached[-1], above, corner]).logsumexp(0)
        reached.append((diagonal + ways).clamp_min(NEVER))
        corner = above
    total = torch.stack(reached)[n + m - 2, n - 1, torch.arange(len(n), device=n.device)]
    return (-gamma * total).masked_fill(total < NEVER / 2, math.inf)


def _keep(ctx: Any, inputs: Sequence[Any], output: Sequence[Tensor]) -> None:
    ctx.save_for_backward(*inputs[:3], output[1])
    ctx.gamma = inputs[3]
    ctx.mark_non_differentiable(output[1])
    ctx.set_materialize_grads(False)


def _gradient(ctx: Any, gradient: Tensor | None, _: Tensor | None) -> tuple[Tensor | None, ...]:
    (costs, n, m, table), expected = ctx.saved_tensors, None
    if gradient is not None and torch.is_grad_enabled():  # A second derivative may follow.
        (expected,) = torch.func.vjp(lambda x: _by_autograd(x, n, m, ctx.gamma), costs)[1](gradient)
    elif gradient is not None:
        expected = soft_alignment(table, gradient, n, m, ctx.gamma)
    return expected, None, None, None


set_gradient(soft_warp, _keep, _gradient)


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
    """Compute a smooth form of the `dtw` distance, which suits a training loss.

    The distance d is -gamma log of the sum over all alignments of exp(-cost / gamma). It can be
    negative.

    Args:
        x: `(B, N, D)`, a batch of sequences of N frames.
        y: `(B, M, D)`. Each item is compared with the item of `x` at the same index.
        x_lengths: `(B,)` numbers of frames, if `x` is padded.
        y_lengths: `(B,)` numbers of frames, if `y` is padded.
        gamma: The smoothness, in the units of the cost. As it falls, d tends to the `dtw` distance.
        metric: The cost of a pair of frames, "euclidean" or "projection", as in `distances`.
        band: If given, frame i of `x` can be aligned with frame j of `y` only if |i - j| <= band.
        divergence: Whether to return d(x, y) - (d(x, x) + d(y, y)) / 2, which is zero between equal
            sequences.
        slanted: Whether the band follows the straight line from the first pair of frames to the
            last, so that sequences of any lengths have an alignment.

    Returns:
        `(B,)`, differentiable with respect to both sequences.

    Raises:
        InputError: If `gamma` is outside 1e-12 to 1e12, the shapes or the lengths do not fit each
            other, or the metric is unknown.

    Examples:
        >>> x = torch.randn(2, 30, 4, requires_grad=True)
        >>> soft_dtw(x, torch.randn(2, 40, 4), gamma=0.1).sum().backward()
        >>> x.grad.shape
        torch.Size([2, 30, 4])
    """
    check_range("gamma", gamma, 1e-12, 1e12)
    x, y, x_lengths, y_lengths = checked_pair(x, y, x_lengths, y_lengths)
    warn_of_no_path(x_lengths, y_lengths, band, slanted, "symmetric")

    def distance(a: Tensor, b: Tensor, n: Tensor, m: Tensor) -> Tensor:
        costs = distances(a, b, metric).permute(1, 2, 0)
        if band is not None:
            costs = costs.masked_fill(outside_band(costs, n, m, band, slanted), math.inf)
        arguments = costs, n.clamp_min(1), m.clamp_min(1), gamma
        return _by_autograd(*arguments) if is_transformed() else soft_warp(*arguments)[0]

    total = distance(x, y, x_lengths, y_lengths)
    if divergence:
        own = distance(x, x, x_lengths, x_lengths) + distance(y, y, y_lengths, y_lengths)
        total = total - own / 2
    return total.masked_fill((x_lengths == 0) | (y_lengths == 0), math.inf)


class SoftDTW(nn.Module):
    """A module for `soft_dtw` that holds its options. Call it on two batches and their lengths.

    Args:
        gamma: The smoothness, in the units of the cost. As it falls, the distance d tends to the
            `dtw` distance.
        metric: The cost of a pair of frames, "euclidean" or "projection", as in `distances`.
        band: If given, frame i of `x` can be aligned with frame j of `y` only if |i - j| <= band.
        divergence: Whether to return d(x, y) - (d(x, x) + d(y, y)) / 2, which is zero between equal
            sequences.
        slanted: Whether the band follows the straight line from the first pair of frames to the
            last, so that sequences of any lengths have an alignment.
    """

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
        """Compute the `soft_dtw` distance between each item of `x` and the same item of `y`.

        Args:
            x: `(B, N, D)`, a batch of sequences of N frames.
            y: `(B, M, D)`. Each item is compared with the item of `x` at the same index.
            x_lengths: `(B,)` numbers of frames, if `x` is padded.
            y_lengths: `(B,)` numbers of frames, if `y` is padded.

        Returns:
            `(B,)`, differentiable with respect to both sequences.

        Raises:
            InputError: If the shapes or the lengths do not fit each other, or the module's `gamma`
                or metric cannot be used.
        """
        names = "gamma", "metric", "band", "divergence", "slanted"
        return soft_dtw(x, y, x_lengths, y_lengths, **{name: getattr(self, name) for name in names})
