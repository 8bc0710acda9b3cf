"""Cepstral lifters: eq. (6) of Hernando, Nadeu and Mariño (1997)."""

import math

import torch
from torch import Tensor, nn

from robustasr._tensor import check_finite
from robustasr.errors import check_choice

LIFTERS = ("none", "bandpass", "slope", "isd")


def lifter_weights(name: str, size: int, length: int | None = None) -> Tensor:
    """Make the `(size,)` weights by which a lifter multiplies c1 to cn of a cepstrum.

    Args:
        name: "bandpass" is 1 + L/2 sin(pi n / L), "slope" is n, and "none" is ones. So is "isd",
            until `Lifter.fit` has found its weights in data.
        size: The number of coefficients.
        length: L, by default `size`.
    """
    check_choice("lifter", name, LIFTERS)
    index = torch.arange(1, size + 1, dtype=torch.float64)
    if name == "bandpass":
        length = length or size
        return 1 + length / 2 * (math.pi * index / length).sin()
    return index if name == "slope" else torch.ones_like(index)


class Lifter(nn.Module):
    """Multiplies the cepstral coefficients on the last axis by `lifter_weights`.

    The weights are saved with the module, and trained with it if they are `learnable`.
    """

    weights: Tensor

    def __init__(
        self, name: str, size: int, length: int | None = None, learnable: bool = False
    ) -> None:
        super().__init__()
        weights = lifter_weights(name, size, length).to(torch.get_default_dtype())
        if learnable:
            self.weights = nn.Parameter(weights)
        else:
            self.register_buffer("weights", weights)

    @torch.no_grad()
    def fit(self, coefficients: Tensor) -> None:
        """Use the inverse standard deviations of unliftered `(frames, size)` coefficients."""
        deviation = check_finite(coefficients).std(0, correction=0)
        self.weights.copy_(torch.where(deviation > 1e-6, deviation.reciprocal(), 1))

    def forward(self, coefficients: Tensor) -> Tensor:
        return coefficients * self.weights
