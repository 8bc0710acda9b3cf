"""Diagonal Gaussians, whose scores and statistics are one product with [x, x^2, 1]."""

import math

import torch
from torch import Tensor, nn

START_SPREAD = 2.0
"""The standard deviation of the random values that an untrained model's parameters start from."""


def expand(centred: Tensor) -> Tensor:
    """Expand `(..., dim)` values x to `(..., 2 dim + 1)`: x, x^2 and a one."""
    return torch.cat([centred, centred.square(), torch.ones_like(centred[..., :1])], -1)


def score_coefficients(
    means: Tensor, variances: Tensor, log_weights: Tensor | None = None
) -> Tensor:
    """Rows whose dot product with `expand(x)` is the log of weight times density at x."""
    precision = variances.reciprocal()
    linear = means * precision
    cost = torch.addcmul((2 * math.pi * variances).log(), linear, means).sum(-1)
    if log_weights is None:
        constant = -0.5 * cost
    else:  # The log weight is kept finite, because a matrix product may multiply it by zero.
        least = max(-1e20, torch.finfo(log_weights.dtype).min / 2)
        constant = torch.add(log_weights.clamp_min(least), cost, alpha=-0.5)
    return torch.cat([linear, -0.5 * precision, constant[..., None]], -1)


def _spread_out(shape: tuple[int, ...], dim: int) -> Tensor:
    """Draw random means to start from. Equal means would get the same gradient, and never separate.

    Gaussians that compete, such as those of one mixture, are placed around zero on all sides. If
    they all lay on one side of the data, the nearest would take every frame.
    """
    rivals = [axis for axis, size in enumerate(shape) if size > 1]
    if not rivals:
        return torch.zeros(*shape, dim)
    drawn = torch.randn(*shape, dim)
    deviation, mean = torch.std_mean(drawn, rivals[-1], correction=0, keepdim=True)
    return START_SPREAD * (drawn - mean) / deviation.clamp_min(1e-6)


class Gaussians(nn.Module):
    """An array of diagonal Gaussians of the given shape, and their re-estimation.

    No variance falls below `variance_floor` times that of the training data. `variance_prior`
    is a number of imagined frames with the average variance of all the Gaussians, which steadies
    those with little data.
    """

    centre: Tensor
    floor: Tensor

    def __init__(
        self, shape: tuple[int, ...], dim: int, variance_floor: float, variance_prior: float = 0.0
    ) -> None:
        super().__init__()
        self.variance_floor, self.variance_prior = variance_floor, variance_prior
        self.means = nn.Parameter(_spread_out(shape, dim))
        self.log_variances = nn.Parameter(torch.zeros(*shape, dim))
        # Features are centred before they are squared, or float32 would lose their variance.
        self.register_buffer("centre", torch.zeros(dim))
        self.register_buffer("floor", torch.full((dim,), 1e-6))

    @property
    def variances(self) -> Tensor:
        return self.log_variances.exp()

    @torch.no_grad()
    def initialize(self, frames: Tensor) -> None:
        """Give every Gaussian the mean and the variance of the `(frames, dim)` frames."""
        self.centre.copy_(frames.mean(0))
        variance = (frames - self.centre).square().mean(0)
        # A dimension that never varies gets a unit scale, since it has none of its own.
        variance = torch.where(variance > 1e-12 * self.centre.square() + 1e-30, variance, 1)
        self.floor.copy_(max(self.variance_floor, 1e-6) * variance)
        self.means.copy_(self.centre)
        self.log_variances.copy_(torch.maximum(variance, self.floor).log())

    def expand(self, features: Tensor) -> Tensor:
        return expand(features - self.centre)

    def coefficients(self, log_weights: Tensor | None = None) -> Tensor:
        return score_coefficients(self.means - self.centre, self.variances, log_weights)

    @torch.no_grad()
    def update(self, sums: Tensor, keep_means: bool = False) -> None:
        """Re-estimate from weighted sums of `expand`; a Gaussian without data stays as it is."""
        dim = self.means.shape[-1]
        first, second, count = sums.split([dim, dim, 1], -1)
        seen = count > 1e-3
        mean = first / count.clamp_min(1e-3)
        scatter = (second - first * mean).clamp_min(0)
        if keep_means:
            kept = self.means - self.centre
            scatter, mean = scatter + count * (mean - kept).square(), kept
        pooled = scatter.reshape(-1, dim).sum(0) / count.sum().clamp_min(1e-3)
        prior = self.variance_prior
        variance = (scatter + prior * pooled) / (count + prior).clamp_min(1e-3)
        variance = torch.maximum(torch.where(seen, variance, self.variances), self.floor)
        self.means.copy_(torch.where(seen, mean + self.centre, self.means))
        self.log_variances.copy_(variance.log())
