"""What the examples of all the kernels are made of."""

from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import torch
from torch import Tensor

Arguments = tuple[Any, ...]


class Size(NamedTuple):
    """Which examples are wanted."""

    device: torch.device
    large: bool = False
    """Whether the examples are to be large enough to be timed."""
    rows: int = 0
    """If given, the number of states, coefficients or rows of a table."""


Examples = dict[str, Callable[[Size], Iterator[Arguments]]]
"""From an operation's name to a function that yields its arguments."""


def seeded(device: torch.device, *shape: int, scale: float = 1.0) -> Tensor:
    """Normal values that depend only on their shape."""
    # The meta device holds no values, and drawing them for a large example would be slow.
    if device.type == "meta":
        return torch.empty(shape, dtype=torch.float32, device=device)
    generator = torch.Generator().manual_seed(sum(shape) + len(shape))
    values = torch.randn(shape, generator=generator, dtype=torch.float32, device="cpu")
    return (scale * values).to(device)


def some_lengths(device: torch.device, count: int, most: int) -> Tensor:
    """`count` different lengths from 0 to `most`, of which the first is `most`."""
    return (most - 3 * torch.arange(count, device=device)) % (most + 1)
