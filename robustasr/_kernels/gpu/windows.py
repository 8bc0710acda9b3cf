"""Sums over a few frames each side, within each item's length. Each lane makes one result."""

from typing import Any

import torch
import triton.language as tl
from torch import Tensor

from robustasr._kernels.gpu.launching import kernel, launch

_LANES = 512
"""How many results one program makes."""


@kernel
def _average(
    values: tl.tensor, lengths: tl.tensor, results: tl.tensor, count: tl.tensor,
    frames: tl.tensor, width: tl.tensor, LANES: tl.constexpr,
) -> None:  # fmt: skip
    place = tl.program_id(0).to(tl.int64) * LANES + tl.arange(0, LANES)
    time, length = place % frames, tl.load(lengths + place // frames, place < count, 0)
    total, terms = tl.zeros([LANES], tl.float32), tl.zeros([LANES], tl.float32)
    for shift in range(-width, width + 1):
        inside = (time + shift >= 0) & (time + shift < tl.minimum(length, frames))
        total += tl.load(values + place + shift, inside, 0.0)
        terms += inside.to(tl.float32)
    tl.store(results + place, total / tl.maximum(terms, 1.0), place < count)


@kernel
def _slopes(
    values: tl.tensor, lengths: tl.tensor, results: tl.tensor, count: tl.tensor,
    frames: tl.tensor, dim: tl.tensor, width: tl.tensor, LANES: tl.constexpr,
) -> None:  # fmt: skip
    place = tl.program_id(0).to(tl.int64) * LANES + tl.arange(0, LANES)
    time, length = (
        place // dim % frames,
        tl.load(lengths + place // dim // frames, place < count, 0),
    )
    present, last = time < length, tl.minimum(length, frames) - 1
    total = tl.zeros([LANES], tl.float32)
    for n in range(1, width + 1):
        later = tl.load(values + place + tl.minimum(n, last - time) * dim, present, 0.0)
        total += n * (later - tl.load(values + place - tl.minimum(n, time) * dim, present, 0.0))
    tl.store(results + place, 3 * total / (width * (width + 1) * (2 * width + 1)), place < count)


def _run(function: Any, values: Tensor, lengths: Tensor, **sizes: int) -> Any:
    if values.dtype != torch.float32:
        return NotImplemented
    results, count = values.new_empty(values.shape), values.numel()
    launch(
        function, count, _LANES, values=values.contiguous(), lengths=lengths.contiguous(),
        results=results, count=count, frames=values.shape[1], **sizes, LANES=_LANES,
    )  # fmt: skip
    return results


def moving_average(values: Tensor, lengths: Tensor, width: int) -> Any:
    return _run(_average, values, lengths, width=width)


def slopes(features: Tensor, lengths: Tensor, width: int) -> Any:
    return _run(_slopes, features, lengths, dim=features.shape[2], width=width)
