"""Distances between every vector of one set and every vector of another."""

import torch
from torch import Tensor

from robustasr._tensor import exact_matmul
from robustasr.errors import check_choice

METRICS = ("euclidean", "projection")
PRODUCT = "product"
"""The name to give as the metric if the vectors are `distance_factors` already."""


def distance_factors(x: Tensor, y: Tensor, metric: str = "euclidean") -> tuple[Tensor, Tensor]:
    """Two matrices whose rows' dot products are the `distances` between the rows of x and y."""
    if metric == PRODUCT:
        return x, y
    check_choice("metric", metric, METRICS)
    if metric == "projection":
        direction = torch.nn.functional.normalize(y, dim=-1, eps=1e-12)
        left = [x, torch.linalg.vector_norm(x, dim=-1, keepdim=True)]
        right = [-direction, torch.ones_like(y[..., :1])]
    else:
        left = [x, x.square().sum(-1, keepdim=True), torch.ones_like(x[..., :1])]
        right = [-2 * y, torch.ones_like(y[..., :1]), y.square().sum(-1, keepdim=True)]
    return torch.cat(left, -1), torch.cat(right, -1)


def distances(x: Tensor, y: Tensor, metric: str = "euclidean") -> Tensor:
    """Compute the distance from each vector of one set to each vector of another.

    Args:
        x: `(..., N, D)` test vectors.
        y: `(..., M, D)` reference vectors.
        metric: "euclidean" is the squared distance. "projection" is |x| - x.y / |y|, eq. (13) of
            Hernando, Nadeu and Mariño (1997), which forgives the shrinking that noise causes.

    Returns:
        `(..., N, M)`.

    Raises:
        InputError: If the metric is unknown.
    """
    if metric == "euclidean" and y.shape[-2]:
        # Moving the origin to the data keeps the expanded square from cancelling.
        origin = y.detach()[..., :1, :].nan_to_num(0.0, 0.0, 0.0)
        x, y = x - origin, y - origin
    left, right = distance_factors(x, y, metric)
    return exact_matmul(left, right.mT).clamp_min(0)
