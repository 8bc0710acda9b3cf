"""The passes over a sparse graph."""

from typing import Any

import torch
from torch import Tensor

from robustasr._kernels.cpu.calling import are_float32, call, integers

_NAMES = "scores", "weights", "initial", "final", "columns", "sources", "targets", "lengths"
_RESULTS = "occupancy", "uses", "path", "taken"


def _run(inputs: tuple[Tensor, ...], **results: Tensor | None) -> Tensor:
    (batch, frames, width), totals = inputs[0].shape, inputs[0].new_empty(len(inputs[0]))
    out_of_memory = call(
        "graph_pass",
        **{name: part.contiguous() for name, part in zip(_NAMES, inputs, strict=True)},
        **{name: results.get(name) for name in _RESULTS},
        strides=integers([part.shape[1] if len(part) > 1 else 0 for part in inputs[1:7]]),
        batch=batch, frames=frames, width=width, states=inputs[2].shape[1], arcs=inputs[1].shape[1],
        totals=totals,
    )  # fmt: skip
    if out_of_memory:
        raise MemoryError("no memory for the trellis of an utterance")
    return totals


def graph_pass(*arguments: Any) -> Any:
    inputs, (smooth, count) = arguments[:8], arguments[8:]
    if not are_float32(inputs[0]):
        return NotImplemented
    scores, size = inputs[0], inputs[1].shape[1] + 2 * inputs[2].shape[1]
    occupancy = scores.new_zeros(scores.shape if smooth else 0)
    uses = scores.new_zeros((len(scores), size) if smooth and count else 0)
    wanted = {"occupancy": occupancy, "uses": uses}
    return _run(inputs, **{k: x for k, x in wanted.items() if x.numel()}), occupancy, uses


def graph_viterbi(*inputs: Tensor) -> Any:
    if not are_float32(inputs[0]):
        return NotImplemented
    path, taken = (torch.full(inputs[0].shape[:2], -1, device="cpu") for _ in range(2))
    return _run(inputs, path=path, taken=taken), path, taken
