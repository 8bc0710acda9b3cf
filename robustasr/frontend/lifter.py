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
        name: The weight of coefficient n is 1 + L/2 sin(pi n / L) for "bandpass", n for "slope",
            and one for "none". For "isd" (inverse standard deviation) it is one too, until
            `Lifter.fit` has estimated the weights from data.
        size: The number of coefficients.
        length: The L of the band-pass lifter, by default `size`.

    Raises:
        InputError: If the name is unknown.
    """
    check_choice("lifter", name, LIFTERS)
    index = torch.arange(1, size + 1, dtype=torch.float64)
    if name == "bandpass":
        length = length or size
        return 1 + length / 2 * (math.pi * index / length).sin()
    return index if name == "slope" else torch.ones_like(index)


class Lifter(nn.Module):
    """Multiplies the cepstral coefficients on the last axis by `lifter_weights`.

    The weights are saved with the module.

    Args:
        name: "none", "bandpass", "slope" or "isd", as in `lifter_weights`.
        size: The number of coefficients.
        length: The L of the band-pass lifter, by default `size`.
        learnable: Whether the weights are trainable parameters.

    Raises:
        InputError: If the name is unknown.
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
        """Set each weight to the inverse standard deviation of its coefficient.

        Args:
            coefficients: `(frames, size)` cepstra that have not been liftered.

        Raises:
            InputError: If the coefficients hold NaN or infinity.
        """
        deviation = check_finite(coefficients).std(0, correction=0)
        self.weights.copy_(torch.where(deviation > 1e-6, deviation.reciprocal(), 1))

    def forward(self, coefficients: Tensor) -> Tensor:
        return coefficients * self.weights
