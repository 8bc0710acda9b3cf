"""Declaring and launching kernels."""

import inspect
from collections.abc import Callable
from contextlib import nullcontext
from typing import Any

import numpy as np
import torch
import triton
import triton.language as tl
from torch import Tensor
from triton.runtime.jit import mangle_type

from robustasr._kernels.trials import admit

MOST_ROWS = 4096
"""The most states or rows that a kernel takes. A program holds a whole frame or diagonal in its
registers, which more would overflow."""


def kernel(function: Callable[..., None]) -> Any:
    """Like `triton.jit`, but compile once for all sizes, without variants for special values."""
    parameters = inspect.signature(function).parameters.values()
    varying = [each.name for each in parameters if each.annotation is not tl.constexpr]
    return triton.jit(function, do_not_specialize=varying)


def tile(rows: int) -> tuple[int, int]:
    """Round `rows` up to a power of two, and also give how many items then share a program."""
    padded = max(triton.next_power_of_2(rows), 16)
    return padded, max(128 // padded, 1)


def warps_for(cells: int) -> int:
    """Choose so few warps that no two threads hold the same cell, which a kernel may overwrite."""
    return min(max(cells // 128, 1), 8)


def signature(arguments: dict[str, Any]) -> dict[str, Any]:
    """What a binary is compiled for: the values of the constants, and the types of the rest."""
    return {name: x if name.isupper() else mangle_type(x) for name, x in arguments.items()}


def options(warps: int, amd: bool) -> dict[str, int]:
    """The compiler's options. NVIDIA's is allowed all the registers, or it spills to save a few."""
    return {"num_warps": warps} | ({} if amd else {"maxnreg": 255})


def launch(function: Any, items: int, cells: int, /, **arguments: Any) -> None:
    """Run a kernel over `items`, `LANES` in each program, which works on `cells` at a time."""
    device = next(x for x in arguments.values() if isinstance(x, Tensor)).device
    grid, warps = (triton.cdiv(items, arguments["LANES"]),), warps_for(cells)
    admit((device, function, warps, frozenset(signature(arguments).items())))
    # The interpreter computes in NumPy, which would warn of every infinity.
    with (
        torch.cuda.device(device) if device.type == "cuda" else nullcontext(),
        np.errstate(all="ignore"),
    ):
        function[grid](**arguments, **options(warps, torch.version.hip is not None))
