"""The beam search."""

import math
from typing import Any

import torch
from torch import Tensor

from robustasr._kernels.cpu.calling import are_float32, call


def beam_search(
    scores: Tensor,
    states: Tensor,
    first: Tensor,
    targets: Tensor,
    weights: Tensor,
    start: Tensor,
    nulls: int,
    beam: float,
    most: int,
) -> Any:
    if not are_float32(scores, weights, start):
        return NotImplemented
    (frames, width), most = scores.shape, min(most, len(states))
    capacity = min((frames + 1) * (most + nulls), 2**22 + most + nulls)
    alive, forward = first.new_empty(capacity, dtype=torch.int32), scores.new_empty(capacity)
    ends, row = first.new_zeros(frames + 2), 0
    while True:
        row = call(
            "beam_search",
            scores=scores.contiguous(), states=states.contiguous(), first=first.contiguous(),
            targets=targets.contiguous(), weights=weights.contiguous(), start=start.contiguous(),
            beam=scores.new_tensor([beam]), frames=frames, width=width, size=len(states),
            nulls=nulls, most=most, row=row, capacity=len(alive), alive=alive, forward=forward,
            ends=ends,
        )  # fmt: skip
        if row == -1:
            raise MemoryError("no memory for the search")
        if row == -2:
            # The tensor code then runs, and raises an error that names the fault.
            return NotImplemented
        if row > frames:
            return alive[: ends[-1]], forward[: ends[-1]], ends
        alive, forward = (part.resize_(2 * len(part)) for part in (alive, forward))


def best_nodes(
    scores: Tensor, weights: Tensor, endings: Tensor, lengths: Tensor, *others: Any
) -> Any:
    if not are_float32(scores):
        return NotImplemented
    *arrays, start, nulls, beam, most = others
    names = "states", "first", "targets", "first_arriving", "arriving", "sources"
    graph = {name: array.contiguous() for name, array in zip(names, arrays, strict=True)}
    (batch, frames, width), initial = scores.shape, endings.new_full(endings.shape, -math.inf)
    initial[start] = 0
    totals, nodes = scores.new_zeros(batch), lengths.new_zeros(batch, frames)
    entered, returns = (lengths.new_zeros(batch, frames + n, dtype=torch.bool) for n in (0, 1))
    failure = call(
        "best_nodes",
        scores=scores.contiguous(), lengths=lengths.contiguous(), **graph,
        weights=weights.contiguous(), initial=initial, endings=endings.contiguous(),
        beam=scores.new_tensor([beam]), batch=batch, frames=frames, width=width, size=len(endings),
        nulls=nulls, most=min(most, len(endings)), start=start, totals=totals, nodes=nodes,
        entered=entered, returns=returns,
    )  # fmt: skip
    if failure == -1:
        raise MemoryError("no memory for the search")
    return NotImplemented if failure else (totals, nodes, entered, returns)
