"""The recursion over time that the forward, backward and Viterbi passes share.

Emissions are `(frames, states, batch)`. A long sequence in a small batch is cut into blocks that
run side by side, which takes some hundreds of steps in place of one per frame. The blocks lie along
the batch axis, with the sequences varying fastest:

    [ block 0 of sequences 0 .. B - 1 | block 1 of sequences 0 .. B - 1 | ... ]

A block needs the scores with which it is entered, before the previous block has run. These entry
scores come from `_entries_by_forgetting` or `_entries_by_transfer`. If neither applies, the frames
run one after another.
"""

import math
from collections.abc import Sequence

import torch
from torch import Tensor

from robustasr._kernels.dispatch import operation
from robustasr._tensor import has_data, safe_log
from robustasr.hmm.conversions import from_parts
from robustasr.hmm.transitions import Transitions, peak

_RESCALE_EVERY = 4
"""The number of frames between subtractions of the best state's score from all the scores.

Raising it saves work, but lets the scores drift further from zero, which costs precision.
"""
_WARM_UP = 48
"""The number of frames after which the scores are expected not to depend on how they started.

Guesses at the boundaries of blocks come from this many frames, and a block has at least twice as
many. Raising it makes the guesses right more often, and takes more steps.
"""


@operation("c")
def scan(
    emissions: Tensor, weights: Tensor, start: Tensor, form: str, offsets: Sequence[int], best: bool
) -> tuple[Tensor, Tensor]:
    """Compute the log score of reaching each state at each frame, before that frame's emission.

    Args:
        emissions: `(frames, states, batch)` log scores.
        weights: The weights of a `Transitions`.
        start: `(states, batch or 1)` log scores of the states at the first frame.
        form: The form of that `Transitions`.
        offsets: The offsets of its bands.
        best: Whether to take the best path into each state (Viterbi) rather than sum the paths.

    Returns:
        The `(frames, states, batch)` scores, which are shifted to stay near zero, where floating
        point is finest; and the `(frames, batch)` shifts. The true scores of frame t are its
        shifted scores plus the sum of the shifts up to and including frame t.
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
            # The exits of block n line up with the entries of block n + 1, whose maximum is zero.
            # So the maximum of the exits is the shift at that boundary. Guessed entries are
            # accepted only if they agree with the exits.
            exits = exits[:, :-batch]
            shifts[0, :, batch:] = peak(exits)
            if find_entries is _entries_by_transfer or torch.allclose(
                exits - peak(exits), entries[:, batch:], rtol=1e-6, atol=_tolerance(exits)
            ):
                return _from_blocks(scores, batch)[:frames], _from_blocks(shifts, batch)[:frames, 0]
    scores, shifts, _ = _sweep(emissions, transitions, start, best)
    return scores, shifts[:, 0]


def _tolerance(scores: Tensor) -> float:
    """The absolute error in log score that a guessed entry to a block may have."""
    return 1000 * torch.finfo(scores.dtype).eps


def _block_size(emissions: Tensor) -> int:
    """The number of frames in a block, or zero if cutting into blocks would not save time."""
    frames, states, batch = emissions.shape
    return (
        max(2 * _WARM_UP, math.isqrt(frames // 2))
        if frames >= 1000 and states * batch <= 256
        else 0
    )


def _to_blocks(sequence: Tensor, size: int) -> Tensor:
    """Cut `(frames, states, batch)` into `(size, states, blocks x batch)`, padded with zeros."""
    padded = torch.nn.functional.pad(sequence, (0, 0, 0, 0, 0, -len(sequence) % size))
    return padded.unflatten(0, (-1, size)).permute(1, 2, 0, 3).contiguous().flatten(2)


def _from_blocks(blocks: Tensor, batch: int) -> Tensor:
    """Undo `_to_blocks`. The frames that padded the last block are still there."""
    return blocks.unflatten(2, (-1, batch)).permute(2, 0, 1, 3).flatten(0, 1)


def _sweep(
    emissions: Tensor, transitions: Transitions, scores: Tensor, best: bool
) -> tuple[Tensor, Tensor, Tensor]:
    """Run the recursion frame by frame, from the `(states, batch)` `scores` of the first frame.

    Returns:
        The scores of every frame, the `(frames, 1, batch)` shifts, and the exit scores, which
        belong to the frame after the last.
    """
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
    """Guess each block's entry scores from the last `_WARM_UP` frames of the block before.

    A mixing model soon forgets where it started, so those frames are run from equal scores. The
    result is `(states, blocks x batch)`. It is None for other transitions, and if the values cannot
    be read to check the guess.
    """
    if not transitions.mixing or not has_data(blocks):
        return None
    exits = _sweep(blocks[-_WARM_UP:], transitions, torch.zeros_like(blocks[0]), best)[2]
    return torch.cat([start, (exits - peak(exits))[:, : -start.shape[1]]], 1)


def _entries_by_transfer(
    blocks: Tensor, transitions: Transitions, start: Tensor, best: bool
) -> Tensor | None:
    """Compute each block's exact entry scores, `(states, blocks x batch)`.

    Each block is run from every state at once, which gives a matrix of scores from its entry to its
    exit. The matrices are then applied in turn. None if there are too many states.
    """
    states, batch = start.shape
    # Running from every state multiplies the work by the number of states.
    if states > 32:
        return None
    # `transfer` is `(present state, entry state x blocks x batch)`, and starts as the identity.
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
    """Follow the best path backwards through Viterbi scores, giving `(frames, batch)` states.

    Args:
        scores: `(frames, states, batch)`, with the final scores added at each sequence's last
            frame.
        weights: The weights of a `Transitions`.
        last: `(frames, batch)`, true from each sequence's last frame on, where no later state
            constrains the choice.
        form: The form of that `Transitions`.
        offsets: The offsets of its bands.
    """
    frames, _, batch = scores.shape
    transitions = from_parts(weights, form, offsets)
    size = _block_size(scores) if has_data(scores) else 0
    if not size:
        return _trace(scores, transitions, last, torch.zeros_like(last[0], dtype=torch.long))
    # All the blocks are traced at once, each from a guess at the first state of the next block,
    # until the guesses agree with the paths. Paths merge when followed backwards, so a wrong guess
    # is soon corrected. Each round settles at least one more block, and two rounds are usual.
    blocks, last = _to_blocks(scores, size), _to_blocks(last[:, None], size)[:, 0]
    transitions = transitions.tile(blocks.shape[-1] // batch)
    path = _trace(blocks[:_WARM_UP], transitions, last[:_WARM_UP], blocks[_WARM_UP].argmax(0))
    while True:
        following = path[0].roll(-batch)
        path = _trace(blocks, transitions, last, following)
        if torch.equal(path[0, batch:], following[:-batch]):
            return _from_blocks(path[:, None], batch)[:frames, 0]


def _trace(scores: Tensor, transitions: Transitions, last: Tensor, state: Tensor) -> Tensor:
    """Trace back frame by frame from the `(batch,)` `state` that follows the last frame."""
    path = []
    for frame, free in zip(scores.unbind()[::-1], last.unbind()[::-1], strict=True):
        state = (frame + transitions.into(state).masked_fill(free, 0.0)).max(0).indices
        path.append(state)
    return torch.stack(path[::-1])
