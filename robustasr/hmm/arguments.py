"""Reading the arguments that the constructors of all the families of HMM share."""

from collections.abc import Iterable, Sequence
from typing import Any

import torch
from torch import Tensor

from robustasr.errors import InputError

Sizes = int | Sequence[int]
"""One size for all the models or streams, or a list with a size for each."""


def one_each(name: str, sizes: Sizes, count: int) -> list[int]:
    """Make a list of `count` sizes from one number or a list. Errors call the argument `name`."""
    if not isinstance(sizes, Iterable):
        return [int(sizes)] * count
    if len(sizes) != count:
        raise InputError(f"{name} must be one number or {count} of them, not {len(sizes)}")
    return list(sizes)


def precision_of(values: Any) -> tuple[torch.device, torch.dtype]:
    """Choose the device and dtype of a model that is built from the array `values`.

    A tensor gives its own device, and a float64 array gives float64. Otherwise PyTorch's defaults
    apply.
    """
    is_double = str(getattr(values, "dtype", "")).endswith("float64")
    device = values.device if isinstance(values, Tensor) else torch.get_default_device()
    return device, torch.float64 if is_double else torch.get_default_dtype()
