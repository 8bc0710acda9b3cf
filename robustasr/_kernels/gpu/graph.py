"""The passes over a sparse graph. A program takes one item, a block of its states at a time.

The scores of earlier frames lie in memory and not in registers, so a graph may have any size.
"""

from typing import Any

import torch
import triton.language as tl
from torch import Tensor

from robustasr._kernels.gpu.launching import kernel, launch
from robustasr._kernels.gpu.scores import INFINITY, add, combine
from robustasr._tensor import NEG_INF, length_mask

_BLOCK = 256
"""How many states a program works on at a time. More take more registers."""


@kernel
def _sweep(
    emissions: tl.tensor, start: tl.tensor, first: tl.tensor, others: tl.tensor,
    weights: tl.tensor, lengths: tl.tensor, bases: tl.tensor, rests: tl.tensor, chosen: tl.tensor,
    frames: tl.tensor, states: tl.tensor, arcs: tl.tensor,
    BEST: tl.constexpr, BACKWARD: tl.constexpr, BLOCK: tl.constexpr, LANES: tl.constexpr,
) -> None:  # fmt: skip
    """Compute each state's score on arrival, before its own emission is added.

    The arcs are sorted by state, and `first` has the index of each state's first arc.
    """
    item = tl.program_id(0).to(tl.int64)
    length = tl.load(lengths + item)
    for done in range(length):
        time = length - 1 - done if BACKWARD else done
        row = (item * frames + time) * states
        earlier = row + states if BACKWARD else row - states
        for low in range(0, states, BLOCK):
            state = low + tl.arange(0, BLOCK)
            inside, own = state < states, item * (states + 1) + state
            begin = tl.load(first + own, inside & (done > 0), 0)
            count = tl.load(first + own + 1, inside & (done > 0), 0) - begin
            base, best = tl.zeros([BLOCK], tl.float32), tl.zeros([BLOCK], tl.int32)
            rest = tl.load(start + item * states + state, inside & (done == 0), -INFINITY)
            for k in range(tl.max(count, 0)):
                has, arc = k < count, item * arcs + begin + k
                other = earlier + tl.load(others + arc, has, 0)
                new_base, new_rest = add(
                    tl.load(bases + other, has, 0.0),
                    tl.load(rests + other, has, 0.0) + tl.load(weights + arc, has, -INFINITY),
                    tl.load(emissions + other, has, 0.0),
                )
                base, rest, best = combine(base, rest, best, new_base, new_rest, begin + k, BEST)
            base, rest = add(base, 0.0, rest)
            tl.store(bases + row + state, base, inside)
            tl.store(rests + row + state, rest, inside)
            if BEST:
                tl.store(chosen + row + state, best, inside)
        tl.debug_barrier()  # The next frame reads what other threads have written.


@kernel
def _trace(
    chosen: tl.tensor, others: tl.tensor, last: tl.tensor, lengths: tl.tensor, path: tl.tensor,
    taken: tl.tensor, batch: tl.tensor, frames: tl.tensor, states: tl.tensor, arcs: tl.tensor,
    LANES: tl.constexpr,
) -> None:  # fmt: skip
    item = (tl.program_id(0) * LANES + tl.arange(0, LANES)).to(tl.int64)
    state, length = tl.load(last + item, item < batch, 0), tl.load(lengths + item, item < batch, 0)
    for back in range(frames):
        time = frames - 1 - back
        place, moves = item * frames + time, (time < length) & (time > 0)
        tl.store(path + place, state, time < length)
        arc = tl.load(chosen + place * states + state, moves, 0)
        tl.store(taken + place, arc, moves)
        state = tl.where(moves, tl.load(others + item * arcs + arc, moves, 0), state)


@kernel
def _count(
    bases: tl.tensor, rests: tl.tensor, later_bases: tl.tensor, later_rests: tl.tensor,
    sources: tl.tensor, targets: tl.tensor, weights: tl.tensor, lengths: tl.tensor,
    uses: tl.tensor, total: tl.tensor, frames: tl.tensor, states: tl.tensor, arcs: tl.tensor,
    LANES: tl.constexpr,
) -> None:  # fmt: skip
    """Sum the expected uses of each arc of each item, from the forward and the backward scores."""
    arc = tl.program_id(0).to(tl.int64) * LANES + tl.arange(0, LANES)
    inside, item = arc < total, arc // arcs
    length, weight = tl.load(lengths + item, inside, 0), tl.load(weights + arc, inside, 0.0)
    source, target = tl.load(sources + arc, inside, 0), tl.load(targets + arc, inside, 0)
    used = tl.zeros([LANES], tl.float32)
    for time in range(1, frames):
        has, row = time < length, (item * frames + time) * states
        base = tl.load(bases + row - states + source, has, 0.0)
        rest = tl.load(rests + row - states + source, has, -INFINITY) + weight
        base += tl.load(later_bases + row + target, has, 0.0)
        used += tl.exp(base + (rest + tl.load(later_rests + row + target, has, 0.0)))
    tl.store(uses + arc, used, inside)


class _Sweeps:
    """A graph's arguments, expanded to a row for each item, with arcs out of range disabled."""

    def __init__(self, scores: Tensor, *others: Tensor) -> None:
        (batch, frames, width), self.lengths = scores.shape, others[-1].clamp(0, scores.shape[1])
        weights, self.initial, self.final, columns, sources, targets = (
            part.expand(batch, -1).contiguous() for part in others[:-1]
        )
        states = columns.shape[1]
        self.sizes = {"frames": frames, "states": states, "arcs": weights.shape[1]}
        self.live = (sources.minimum(targets) >= 0) & (sources.maximum(targets) < states)
        self.live &= weights > NEG_INF
        self.weights = weights.where(self.live, NEG_INF)
        self.sources, self.targets = (part.where(self.live, 0) for part in (sources, targets))
        self.places = columns.clamp(0, width - 1)[:, None].expand(-1, frames, -1)
        usable = (self.places == columns[:, None]) & length_mask(self.lengths, frames)[..., None]
        self.emissions = scores.gather(2, self.places).where(usable, NEG_INF).contiguous()

    def run(self, best: bool = False, backward: bool = False) -> tuple[Tensor, Tensor]:
        """Sweep over the frames, and return the bases and the rests of the scores.

        With `best`, the chosen arcs are kept for Viterbi's traceback.
        """
        starts, ends = (self.targets, self.sources) if backward else (self.sources, self.targets)
        batch, _, states = self.emissions.shape
        ends, self.order = ends.where(self.live, states).sort(dim=1, stable=True)
        bounds = torch.arange(states + 1, device=ends.device).repeat(batch, 1)
        bases, rests = torch.zeros_like(self.emissions), torch.full_like(self.emissions, NEG_INF)
        self.others = starts.gather(1, self.order)
        self.chosen = bases.new_zeros(bases.shape if best else 1, dtype=torch.int32)
        launch(
            _sweep, batch, _BLOCK, emissions=self.emissions,
            start=self.final if backward else self.initial,
            first=torch.searchsorted(ends, bounds, out_int32=True), others=self.others,
            weights=self.weights.gather(1, self.order), lengths=self.lengths, bases=bases,
            rests=rests, chosen=self.chosen, **self.sizes,
            BEST=best, BACKWARD=backward, BLOCK=_BLOCK, LANES=1,
        )  # fmt: skip
        return bases, rests

    def emitted(self, bases: Tensor, rests: Tensor) -> tuple[Tensor, Tensor]:
        whole = self.emissions.floor().nan_to_num(0.0, 0.0, 0.0)
        return bases + whole, rests + (self.emissions - whole)

    def endings(self, bases: Tensor, rests: Tensor) -> tuple[Tensor, Tensor]:
        """Give a whole-numbered `(batch, 1)` level, and each state's final score minus it."""
        items = torch.arange(len(bases), device=bases.device)
        base, rest = (part[items, (self.lengths - 1).clamp_min(0)] for part in (bases, rests))
        level = (base + rest + self.final).amax(1, True).floor().nan_to_num(0.0, 0.0, 0.0)
        return level, (base - level) + (rest + self.final)


def graph_pass(*arguments: Any) -> Any:
    if arguments[0].dtype != torch.float32:
        return NotImplemented
    scores, sweeps, (smooth, count) = arguments[0], _Sweeps(*arguments[:8]), arguments[8:]
    bases, rests = sweeps.emitted(*sweeps.run())
    level, endings = sweeps.endings(bases, rests)
    total = endings.logsumexp(1, True)
    score, uses = (level + total)[:, 0], scores.new_empty(0)
    if not smooth:
        return score, scores.new_empty(0), uses
    total = total.nan_to_num(neginf=0.0)
    later_bases, later_rests = sweeps.run(backward=True)
    later_bases, later_rests = later_bases - level[..., None], later_rests - total[..., None]
    shares = ((bases + later_bases) + (rests + later_rests)).exp()
    if count:
        uses, later = torch.empty_like(sweeps.weights), sweeps.emitted(later_bases, later_rests)
        launch(
            _count, uses.numel(), _BLOCK, bases=bases, rests=rests, later_bases=later[0],
            later_rests=later[1], sources=sweeps.sources, targets=sweeps.targets,
            weights=sweeps.weights, lengths=sweeps.lengths, uses=uses, total=uses.numel(),
            **sweeps.sizes, LANES=_BLOCK,
        )  # fmt: skip
        uses = torch.cat([uses, shares[:, 0], (endings - total).exp()], 1)
    return score, scores.new_zeros(scores.shape).scatter_add_(2, sweeps.places, shares), uses


def graph_viterbi(*inputs: Tensor) -> Any:
    if inputs[0].dtype != torch.float32:
        return NotImplemented
    sweeps = _Sweeps(*inputs)
    level, endings = sweeps.endings(*sweeps.emitted(*sweeps.run(best=True)))
    top, last = endings.max(1)
    path, taken = (last.new_full(inputs[0].shape[:2], -1) for _ in range(2))
    launch(
        _trace, len(last), 32, chosen=sweeps.chosen, others=sweeps.others, last=last,
        lengths=sweeps.lengths * (top > NEG_INF), path=path, taken=taken, batch=len(last),
        **sweeps.sizes, LANES=32,
    )  # fmt: skip
    return level[:, 0] + top, path, sweeps.order.gather(1, taken.clamp_min(0)).where(taken >= 0, -1)
