"""Log scores that stay exact in float32, however far apart they drift, and one step over arcs.

A score is a whole number, its `base`, plus a small `rest`, which is -inf for an impossible state.
That rescales each state on its own. Tiles are `(STATES, LANES)`, with an item in each lane.
The functions that choose among scores return a base, a rest and the state that it came from.
"""

import triton
import triton.language as tl

INFINITY = tl.constexpr(float("inf"))


@triton.jit
def add(base: tl.tensor, rest: tl.tensor, term: tl.tensor) -> tuple:
    whole = tl.where(tl.abs(term) < INFINITY, tl.floor(term), 0.0)
    return base + whole, rest + (term - whole)


@triton.jit
def take(values: tl.tensor, rows: tl.tensor) -> tl.tensor:
    """In each lane, the values of the given rows.

    Triton keeps the axis of a gather in two dimensions within one warp, so that its code grows
    with the square of the rows. A tall tile has one lane, and can be gathered in one dimension.
    """
    if values.shape[1] == 1:
        flat = tl.gather(values.reshape(values.shape[0]), rows.reshape(rows.shape[0]), 0)
        taken = flat.reshape(rows.shape)
    else:
        taken = tl.gather(values, rows, 0)
    return taken


@triton.jit
def peak(values: tl.tensor) -> tl.tensor:
    """The greatest along the first axis, or zero if it is not finite."""
    top = tl.max(tl.where(values == values, values, -INFINITY), 0)
    return tl.where(tl.abs(top) < INFINITY, top, 0.0)


@triton.jit
def reduce(base: tl.tensor, rest: tl.tensor, source: tl.tensor, BEST: tl.constexpr) -> tuple:
    """Reduce scores along the first axis: by log-sum, or with `BEST` to the first best one."""
    level = tl.floor(peak(base + rest))
    values = (base - tl.expand_dims(level, 0)) + rest
    top = peak(values)
    values -= tl.expand_dims(top, 0)
    total = tl.sum(tl.exp(values), 0)  # A NaN survives a sum, but not a maximum.
    if BEST:
        total = tl.where(total > 0, 1.0, total)
    return level, top + tl.log(total), tl.min(tl.where(values < 0, 2**30, source), 0)


@triton.jit
def combine(
    base: tl.tensor,
    rest: tl.tensor,
    source: tl.tensor,
    new_base: tl.tensor,
    new_rest: tl.tensor,
    new_source: tl.tensor,
    BEST: tl.constexpr,
) -> tuple:
    """Like `reduce`, for just two scores."""
    lead = (new_base - base) + (new_rest - rest)
    taken = (lead > 0) | (new_rest != new_rest) | ((lead == 0) & (new_source < source))
    rest = tl.where(taken, new_rest, rest)
    if not BEST:
        rest += tl.where(lead == lead, tl.log(1 + tl.exp(-tl.abs(lead))), 0.0)
    return tl.where(taken, new_base, base), rest, tl.where(taken, new_source, source)


@triton.jit
def step(
    base: tl.tensor,
    rest: tl.tensor,
    weights: tl.tensor,
    stride: tl.tensor,
    offsets: tl.tensor,
    bands: tl.tensor,
    states: tl.tensor,
    FORM: tl.constexpr,
    BEST: tl.constexpr,
    BACKWARD: tl.constexpr,
    CHUNK: tl.constexpr,
) -> tuple:
    """Do `Transitions.step`. `weights` are `(1, LANES)` pointers, with `stride` between states."""
    source = tl.zeros(base.shape, tl.int32)
    state = tl.arange(0, base.shape[0])[:, None] + source
    inside = state < states
    level, total = tl.zeros(base.shape, tl.float32), tl.full(base.shape, -INFINITY, tl.float32)
    if FORM == "dense":
        for first in range(0, states, CHUNK):
            others = first + tl.arange(0, CHUNK)[:, None] + tl.zeros([1, base.shape[1]], tl.int32)
            other, own = others[:, None, :], state[None, :, :]
            place = own * states + other if BACKWARD else other * states + own
            allowed = (other < states) & (own < states)
            arcs = tl.load(weights[None, :, :] + place * stride, allowed, -INFINITY)
            bases, rests = take(base, others), take(rest, others)
            new = reduce(bases[:, None, :], rests[:, None, :] + arcs, other, BEST)
            level, total, source = combine(level, total, source, new[0], new[1], new[2], BEST)
    else:
        for band in range(bands):
            offset = tl.load(offsets + band)
            other = state + offset if BACKWARD else state - offset
            allowed = inside & (other >= 0) & (other < states)
            other = tl.where(allowed, other, 0)
            place = band * states + (state if BACKWARD else other)
            arcs = tl.load(weights + place * stride, allowed, -INFINITY)
            bases, rests = take(base, other), take(rest, other)
            level, total, source = combine(level, total, source, bases, rests + arcs, other, BEST)
    if FORM == "looped":
        out_of = tl.load(weights + (bands * states + state) * stride, inside, -INFINITY)
        into = tl.load(weights + ((bands + 1) * states + state) * stride, inside, -INFINITY)
        hub, arriving, origin = reduce(base, rest + (into if BACKWARD else out_of), state, BEST)
        arriving = arriving[None, :] + (out_of if BACKWARD else into)
        hub, origin = hub[None, :], origin[None, :]
        level, total, source = combine(level, total, source, hub, arriving, origin, BEST)
    level, total = add(level, 0.0, total)
    return level, total, source
