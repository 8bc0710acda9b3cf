"""The forward, backward and Viterbi passes over `(frames, states, batch)`."""

from collections.abc import Sequence
from itertools import groupby
from typing import Any

import torch
import triton.language as tl
from torch import Tensor

from robustasr._kernels.gpu.launching import MOST_ROWS, kernel, launch, tile
from robustasr._kernels.gpu.scores import INFINITY, add, peak, reduce, step
from robustasr._tensor import needs_float64


@kernel
def _forward(
    emissions: tl.tensor, weights: tl.tensor, offsets: tl.tensor, initial: tl.tensor,
    final: tl.tensor, lengths: tl.tensor, scores: tl.tensor, history: tl.tensor, extra: tl.tensor,
    frames: tl.tensor, states: tl.tensor, batch: tl.tensor, bands: tl.tensor,
    weight_batch: tl.tensor, initial_batch: tl.tensor, final_batch: tl.tensor,
    FORM: tl.constexpr, BEST: tl.constexpr, EXTRA: tl.constexpr,
    STATES: tl.constexpr, LANES: tl.constexpr, CHUNK: tl.constexpr,
) -> None:  # fmt: skip
    """Run the forward pass, or with `BEST` the Viterbi pass.

    In the forward pass, `history` gets the forward scores. With `EXTRA`, `extra` gets what their
    rounding lost.

    In the Viterbi pass with `EXTRA`, `history` gets each state's best predecessor, and `extra` gets
    the path.
    """
    lane, state = tl.program_id(0) * LANES + tl.arange(0, LANES), tl.arange(0, STATES)[:, None]
    item = lane[None, :]
    length, inside = tl.load(lengths + lane, lane < batch, 0), (state < states) & (item < batch)
    weights += item % weight_batch
    frame, cell = states.to(tl.int64) * batch, state * batch + item
    start = tl.load(initial + state * initial_batch + item % initial_batch, inside, -INFINITY)
    zeros, source = tl.zeros([STATES, LANES], tl.float32), tl.zeros([STATES, LANES], tl.int32)
    base, rest = add(zeros, zeros, start)
    taken, lost = tl.zeros([LANES], tl.float32), tl.zeros([LANES], tl.float32)
    for time in range(frames):
        row, present = time * frame, time < length
        base, rest = add(
            base, rest, tl.load(emissions + row + cell, inside & present[None, :], 0.0)
        )
        # A maximum would drop a NaN, so it is made an infinite shift, which spoils the total.
        top = tl.max(tl.where(rest == rest, base + rest, INFINITY), 0)
        shift = tl.where(present & (top > -INFINITY), tl.floor(top), 0.0)
        base = tl.where(rest > -INFINITY, base - shift[None, :], 0.0)
        # Kahan's summation keeps the total of the shifts as exact as float32 allows.
        term = shift - lost
        lost, taken = (taken + term - taken) - term, taken + term
        if not BEST:
            tl.store(history + row + cell, base + rest, inside)
            if EXTRA:
                rounding = tl.where(rest > -INFINITY, (base - (base + rest)) + rest, 0.0)
                tl.store(extra + row + cell, rounding, inside)
        elif EXTRA:
            tl.store(history + row + cell, source, inside)
        new_base, new_rest, source = step(
            base, rest, weights, weight_batch, offsets, bands, states, FORM, BEST, False, CHUNK
        )
        going = (time + 1 < length)[None, :]  # An item keeps the scores of its last frame.
        base, rest = tl.where(going, new_base, base), tl.where(going, new_rest, rest)
    ending = tl.load(final + state * final_batch + item % final_batch, inside, -INFINITY)
    level, total, chosen = reduce(base, rest + ending, state, BEST)
    score = tl.where(length > 0, taken + (level + (total - lost)), -INFINITY)
    tl.store(scores + lane, score, lane < batch)
    if BEST and EXTRA:
        tl.debug_barrier()  # Other threads have written the predecessors.
        for back in range(frames):
            time = frames - 1 - back
            on_path = (time < length) & (score != -INFINITY)
            chosen = tl.minimum(chosen, states - 1)
            place = time * frame + chosen * batch + lane
            tl.store(
                extra + time * batch.to(tl.int64) + lane,
                tl.where(on_path, chosen, -1),
                lane < batch,
            )
            chosen = tl.where(on_path, tl.load(history + place, on_path, 0), chosen)


@kernel
def _backward(
    emissions: tl.tensor, weights: tl.tensor, offsets: tl.tensor, final: tl.tensor,
    lengths: tl.tensor, scores: tl.tensor, history: tl.tensor, extra: tl.tensor,
    posteriors: tl.tensor, frames: tl.tensor, states: tl.tensor, batch: tl.tensor,
    bands: tl.tensor, weight_batch: tl.tensor, final_batch: tl.tensor,
    FORM: tl.constexpr, EXTRA: tl.constexpr,
    STATES: tl.constexpr, LANES: tl.constexpr, CHUNK: tl.constexpr,
) -> None:  # fmt: skip
    lane, state = tl.program_id(0) * LANES + tl.arange(0, LANES), tl.arange(0, STATES)[:, None]
    item = lane[None, :]
    length, inside = tl.load(lengths + item, item < batch, 0), (state < states) & (item < batch)
    length = tl.where(tl.load(scores + item, item < batch, 0.0) == -INFINITY, 0, length)
    weights += item % weight_batch
    frame, cell = states.to(tl.int64) * batch, state * batch + item
    ending = tl.load(final + state * final_batch + item % final_batch, inside, -INFINITY)
    base, rest = tl.zeros([STATES, LANES], tl.float32), tl.zeros([STATES, LANES], tl.float32)
    for back in range(frames):
        time = frames - 1 - back
        row, present = time * frame, inside & (time < length)
        base, rest = (
            tl.where(time < length - 1, base, 0.0),
            tl.where(time < length - 1, rest, ending),
        )
        both, values = add(base, rest, tl.load(history + row + cell, present, -INFINITY))
        if EXTRA:
            values += tl.load(extra + row + cell, present, 0.0)
        level, total, _source = reduce(both, values, state, False)
        shares = tl.exp((both - level[None, :]) + values - total[None, :])
        tl.store(posteriors + row + cell, tl.where(present, shares, 0.0), inside)
        base, rest = add(base, rest, tl.load(emissions + row + cell, present, 0.0))
        base = tl.where(rest > -INFINITY, base - tl.floor(peak(base + rest))[None, :], 0.0)
        base, rest, _sources = step(
            base, rest, weights, weight_batch, offsets, bands, states, FORM, False, True, CHUNK
        )


def _on_device(offsets: Sequence[int], device: torch.device) -> Tensor:
    """Build the offsets on the device from ranges, since a CUDA graph cannot copy from the host.

    The tensor is not cached, because one that is made while a graph is captured cannot be kept.
    """
    runs = ([*run] for _, run in groupby(enumerate(offsets or [0]), lambda x: x[1] - x[0]))
    parts = [torch.arange(x[0][1], x[-1][1] + 1, dtype=torch.int32, device=device) for x in runs]
    return parts[0] if len(parts) == 1 else torch.cat(parts)


def _run(
    function: Any, emissions: Tensor, form: str, offsets: Sequence[int], **arguments: Any
) -> None:
    frames, states, batch = emissions.shape
    (rows, lanes), dense = tile(states), form in ("dense", "mixing")
    chunk = min(max(4096 // (rows * lanes), 1), rows) if dense else 1
    for name, scores in (("weight", "weights"), ("initial", "initial"), ("final", "final")):
        if scores in arguments:  # Their last axis has the size of the batch, or size one.
            arguments[f"{name}_batch"] = arguments[scores].shape[-1]
    launch(
        function, batch, rows * lanes * chunk,
        **{k: x.contiguous() if isinstance(x, Tensor) else x for k, x in arguments.items()},
        emissions=emissions.contiguous(), offsets=_on_device(offsets, emissions.device),
        frames=frames, states=states, batch=batch, bands=len(offsets),
        FORM="dense" if dense else form, STATES=rows, LANES=lanes, CHUNK=chunk,
    )  # fmt: skip


def _suits(emissions: Tensor, weights: Tensor, form: str) -> bool:
    """Whether the kernels can take these sizes.

    A word loop needs more registers for each state, so it may have half as many states. Indices
    must fit 32 bits, which saves registers.
    """
    (_, states, batch), most = emissions.shape, MOST_ROWS // 2 if form == "looped" else MOST_ROWS
    fits = states <= most and max(states * batch, weights.numel()) < 2**31
    return fits and emissions.dtype == torch.float32


def forward_pass(
    emissions: Tensor,
    weights: Tensor,
    initial: Tensor,
    final: Tensor,
    lengths: Tensor,
    form: str,
    offsets: Sequence[int],
    smooth: bool,
) -> Any:
    if not _suits(emissions, weights, form):
        return NotImplemented
    emissions, wide = emissions.contiguous(), needs_float64(len(emissions), form)
    score, forward = emissions.new_empty(len(lengths)), torch.empty_like(emissions)
    rounding = torch.empty_like(emissions) if wide else forward
    shared = {"weights": weights, "final": final, "lengths": lengths, "scores": score}
    shared |= {"history": forward, "extra": rounding}
    _run(_forward, emissions, form, offsets, **shared, initial=initial, BEST=False, EXTRA=wide)
    posteriors = emissions.new_empty(emissions.shape if smooth else 0)
    if smooth:
        _run(_backward, emissions, form, offsets, **shared, posteriors=posteriors, EXTRA=wide)
    return score, forward.double() + rounding if wide else forward, posteriors


def backward_pass(
    emissions: Tensor,
    weights: Tensor,
    final: Tensor,
    forward: Tensor,
    score: Tensor,
    lengths: Tensor,
    form: str,
    offsets: Sequence[int],
) -> Any:
    if not _suits(emissions, weights, form):
        return NotImplemented
    history, wide = forward.float(), forward.dtype == torch.float64
    rounding = (forward - history).nan_to_num(0.0).float() if wide else history
    posteriors = emissions.new_empty(emissions.shape)
    _run(
        _backward, emissions, form, offsets, weights=weights, final=final, lengths=lengths,
        scores=score, history=history, extra=rounding, posteriors=posteriors, EXTRA=wide,
    )  # fmt: skip
    return posteriors


def viterbi_pass(
    emissions: Tensor,
    weights: Tensor,
    initial: Tensor,
    final: Tensor,
    lengths: Tensor,
    form: str,
    offsets: Sequence[int],
    trace: bool,
) -> Any:
    if not _suits(emissions, weights, form):
        return NotImplemented
    frames, states, batch = emissions.shape
    score, path = emissions.new_empty(batch), lengths.new_empty(frames * trace, batch)
    sources = lengths.new_empty(frames * trace, states, batch, dtype=torch.int32)
    _run(
        _forward, emissions, form, offsets, weights=weights, initial=initial, final=final,
        lengths=lengths, scores=score, history=sources if trace else score,
        extra=path if trace else score, BEST=True, EXTRA=trace,
    )  # fmt: skip
    return score, path
