"""The passes as plain tensor code, which autograd and `torch.func` can transform in any way.

These functions are slower than the operations in `hmm.passes`. They serve where the operations
cannot: for second derivatives, posteriors with a gradient, `vmap`, and transitions that change with
time. Scores are `(frames, states, batch)`, and `steps[t]` holds the transitions from frame t to
frame t + 1. The finite `NEVER` stands in for -inf, which would make gradients NaN.
"""

from collections.abc import Sequence

import torch
from torch import Tensor

from robustasr._tensor import NEG_INF, NEVER
from robustasr.hmm.transitions import Transitions


def _finite(steps: Sequence[Transitions], backward: bool = False) -> list[Transitions]:
    """The steps with `NEVER` in place of -inf, and with their arcs reversed if `backward`.

    An object that appears at many steps is converted only once.
    """
    distinct = {id(step): step for step in steps}
    made = {
        key: (step.reversed() if backward else step).map(lambda w: w.clamp_min(NEVER))
        for key, step in distinct.items()
    }
    return [made[id(step)] for step in steps]


def _rescaled(scores: Tensor) -> tuple[Tensor, Tensor]:
    """Subtract the maximum from `(states, batch)` scores; returns the result and the maximum."""
    top = scores.detach().amax(0)
    return (scores - top).clamp_min(NEVER), top


def _forward(
    emissions: Tensor, steps: Sequence[Transitions], initial: Tensor, best: bool
) -> tuple[Tensor, Tensor]:
    """Run the forward recursion, or with `best` Viterbi's.

    Returns:
        The forward scores, rescaled so that each frame's maximum is zero, and the `(frames, batch)`
        shifts that were subtracted at each frame.
    """
    first, *later = emissions.clamp_min(NEVER).unbind()
    rows = [_rescaled(first + initial.clamp_min(NEVER))]
    for emission, step in zip(later, _finite(steps), strict=True):
        rows.append(_rescaled(step.autograd_step(rows[-1][0], best) + emission))
    forward, shifts = map(torch.stack, zip(*rows, strict=True))
    return forward, shifts


def _ending(
    forward: Tensor, shifts: Tensor, final: Tensor, lengths: Tensor
) -> tuple[Tensor, Tensor]:
    """The rescaled `(states, batch)` scores of ending in each state, and the summed shifts."""
    time = torch.arange(len(forward), device=forward.device)[:, None]
    last = forward.where((time == lengths - 1)[:, None], 0).sum(0)
    return last + final.clamp_min(NEVER), shifts.where(time < lengths, 0).sum(0)


def _total(ending: Tensor, taken: Tensor, lengths: Tensor) -> Tensor:
    """Add the total shift back to the `(batch,)` ending scores; -inf where there is no path."""
    total = ending + taken
    return total.masked_fill((total < NEVER / 2) | (lengths == 0), NEG_INF)


def smooth(
    emissions: Tensor,
    steps: Sequence[Transitions],
    initial: Tensor,
    final: Tensor,
    lengths: Tensor,
    with_posteriors: bool = True,
) -> tuple[Tensor, Tensor, Tensor]:
    """Compute the log-likelihoods, forward scores and posteriors, as `passes.forward_pass` does."""
    forward, shifts = _forward(emissions, steps, initial, best=False)
    ending, taken = _ending(forward, shifts, final, lengths)
    score = _total(ending.logsumexp(0), taken, lengths)
    if not with_posteriors:
        return score, forward, forward[:0]
    # The backward scores, from the last frame to the first. From a sequence's own last frame
    # onwards they are the final scores.
    rows = [final := final.clamp_min(NEVER).expand_as(ending)]
    later = zip(emissions.clamp_min(NEVER)[1:], _finite(steps, backward=True), strict=True)
    for time, (emission, step) in reversed(list(enumerate(later))):
        before = step.autograd_step(_rescaled(rows[-1] + emission)[0], False)
        rows.append(before.where(time < lengths - 1, final))
    times = torch.arange(len(forward), device=forward.device)[:, None]
    absent = (times >= lengths) | (score == NEG_INF)
    posteriors = (forward + torch.stack(rows[::-1])).softmax(1)
    return score, forward, posteriors.masked_fill(absent[:, None], 0.0)


def best_path(
    emissions: Tensor, steps: Sequence[Transitions], initial: Tensor, final: Tensor, lengths: Tensor
) -> tuple[Tensor, Tensor]:
    """Find the best path's score and `(frames, batch)` states, as `passes.viterbi_pass` does."""
    forward, shifts = _forward(emissions, steps, initial, best=True)
    ending, taken = _ending(forward, shifts, final, lengths)
    top, last = ending.max(0)
    path, score = [last], _total(top, taken, lengths)
    for time in reversed(range(len(steps))):
        source = (forward[time] + steps[time].into(path[-1])).argmax(0)
        path.append(source.where(time < lengths - 1, last))
    times = torch.arange(len(forward), device=forward.device)[:, None]
    return score, torch.stack(path[::-1]).masked_fill((times >= lengths) | (score == NEG_INF), -1)
