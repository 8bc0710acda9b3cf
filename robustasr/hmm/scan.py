"""The recursion over time that the forward, backward and Viterbi passes share.

Emissions are `(frames, states, batch)`. A long sequence in a small batch is cut into blocks
that run side by side, which takes some hundreds of steps in place of one per frame.
"""

import math
from collections.abc import Sequence

import torch
from torch import Tensor

from robustasr._kernels.dispatch import operation
from robustasr._tensor import has_data, safe_log
from robustasr.hmm.transitions import Transitions, from_parts, peak

_RESCALE_EVERY = 4
_WARM_UP = 48
"""Frames after which a mixing model is expected to have forgotten where it started."""


@operation("c")
def scan(
    emissions: Tensor, weights: Tensor, start: Tensor, form: str, offsets: Sequence[int], best: bool
) -> tuple[Tensor, Tensor]:
    """The score of being in each state at each frame, before that frame's emission.

    Scores are kept near zero, where floating point is finest. The second result,
    `(frames, batch)`, is what has been taken off them since the frame before.
    """
    frames, states, batch = emissions.shape
    start, transitions = start.expand(states, batch), from_parts(weights, form, offsets)
    if size := _block_size(emissions):
        blocks = _to_blocks(emissions, size)
        tiled = transitions.tile(blocks.shape[-1] // batch)
        for find_entries in (_entries_by_forgetting, _entries_by_transfer):
            entries = find_entries(blocks, tiled, start, best)
            if entries is None:
                continue
            scores, shifts, exits = _sweep(blocks, tiled, entries, best)
            exits = exits[:, :-batch]
            shifts[0, :, batch:] = peak(exits)
            if find_entries is _entries_by_transfer or torch.allclose(
                exits - peak(exits), entries[:, batch:], rtol=1e-6, atol=_tolerance(exits)
            ):
                return _from_blocks(scores, batch)[:frames], _from_blocks(shifts, batch)[:frames, 0]
    scores, shifts, _ = _sweep(emissions, transitions, start, best)
    return scores, shifts[:, 0]


def _tolerance(scores: Tensor) -> float:
    return 1000 * torch.finfo(scores.dtype).eps


def _block_size(emissions: Tensor) -> int:
    """Zero where blocks would not pay."""
    frames, states, batch = emissions.shape
    return (
        max(2 * _WARM_UP, math.isqrt(frames // 2))
        if frames >= 1000 and states * batch <= 256
        else 0
    )


def _to_blocks(sequence: Tensor, size: int) -> Tensor:
    """`(frames, states, batch)` to `(size, states, blocks x batch)`."""
    padded = torch.nn.functional.pad(sequence, (0, 0, 0, 0, 0, -len(sequence) % size))
    return padded.unflatten(0, (-1, size)).permute(1, 2, 0, 3).contiguous().flatten(2)


def _from_blocks(blocks: Tensor, batch: int) -> Tensor:
    return blocks.unflatten(2, (-1, batch)).permute(2, 0, 1, 3).flatten(0, 1)


def _sweep(
    emissions: Tensor, transitions: Transitions, scores: Tensor, best: bool
) -> tuple[Tensor, Tensor, Tensor]:
    """The scores and shifts of each frame, and the scores of the frame after the last."""
    history, tops = emissions.new_empty(emissions.shape), []
    for time, (emission, row) in enumerate(zip(emissions, history, strict=True), 1):
        row.copy_(scores)
        scores = scores + emission
        if time % _RESCALE_EVERY == 0 and time < len(emissions):
            tops.append(peak(scores))
            scores -= tops[-1]
        scores = transitions.step(scores, best)
    shifts = emissions.new_zeros(len(emissions), 1, emissions.shape[-1])
    if tops:
        shifts[_RESCALE_EVERY::_RESCALE_EVERY] = torch.stack(tops)
    return history, shifts, scores


def _entries_by_forgetting(
    blocks: Tensor, transitions: Transitions, start: Tensor, best: bool
) -> Tensor | None:
    """Guess the scores at each block's start from the frames just before it."""
    if not transitions.mixing or not has_data(blocks):
        return None
    exits = _sweep(blocks[-_WARM_UP:], transitions, torch.zeros_like(blocks[0]), best)[2]
    return torch.cat([start, (exits - peak(exits))[:, : -start.shape[1]]], 1)


def _entries_by_transfer(
    blocks: Tensor, transitions: Transitions, start: Tensor, best: bool
) -> Tensor | None:
    """Run each block from every state at once, then chain the resulting matrices."""
    states, batch = start.shape
    if states > 32:  # The work grows by this factor.
        return None
    identity = safe_log(torch.eye(states, dtype=start.dtype, device=start.device))
    transfer = identity.repeat_interleave(blocks.shape[-1], 1)
    repeated = transitions.tile(states)
    for emission in blocks:
        transfer = repeated.step(transfer + emission.repeat(1, states), best)
        by_origin = transfer.view(states * states, -1)
        by_origin -= peak(by_origin)
    entries = [start]
    for matrix in transfer.view(states, states, -1, batch).unbind(2)[:-1]:
        arcs = matrix + entries[-1]
        reached = arcs.amax(1) if best else arcs.logsumexp(1)
        entries.append(reached - peak(reached))
    return torch.cat(entries, 1)


def trace_back(
    scores: Tensor, weights: Tensor, last: Tensor, form: str, offsets: Sequence[int]
) -> Tensor:
    """The `(frames, batch)` best path through Viterbi scores that include the final ones.

    `last` is true from each item's last frame on, where no later state constrains the choice.
    """
    frames, _, batch = scores.shape
    transitions = from_parts(weights, form, offsets)
    size = _block_size(scores) if has_data(scores) else 0
    if not size:
        return _trace(scores, transitions, last, torch.zeros_like(last[0], dtype=torch.long))
    # Paths merge when followed backwards, so a guess at the state after each block is soon
    # corrected. Each round settles at least one more block, and two are usual.
    blocks, last = _to_blocks(scores, size), _to_blocks(last[:, None], size)[:, 0]
    transitions = transitions.tile(blocks.shape[-1] // batch)
    path = _trace(blocks[:_WARM_UP], transitions, last[:_WARM_UP], blocks[_WARM_UP].argmax(0))
    while True:
        following = path[0].roll(-batch)
        path = _trace(blocks, transitions, last, following)
        if torch.equal(path[0, batch:], following[:-batch]):
            return _from_blocks(path[:, None], batch)[:frames, 0]


def _trace(scores: Tensor, transitions: Transitions, last: Tensor, state: Tensor) -> Tensor:
    path = []
    for frame, free in zip(scores.unbind()[::-1], last.unbind()[::-1], strict=True):
        state = (frame + transitions.into(state).masked_fill(free, 0.0)).max(0).indices
        path.append(state)
    return torch.stack(path[::-1])
