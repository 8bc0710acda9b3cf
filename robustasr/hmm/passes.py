"""The forward, backward and Viterbi passes, and the gradient of the log-likelihood.

Each pass is an `operation`: tensor code that a C or Triton kernel may replace. The passes share
these arguments:

- `emissions`: `(frames, states, batch)` log scores, which may be any finite numbers on padding.
- `weights`, `form` and `offsets`: the parts of a `Transitions`.
- `initial` and `final`: `(states, batch or 1)` log scores of starting and ending in each state.
- `lengths`: `(batch,)` numbers of frames.
"""

from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor

from robustasr._kernels.dispatch import backend_for, operation, set_gradient
from robustasr._kernels.memory import on_huge_pages
from robustasr._tensor import NEG_INF, empty_by_item, needs_float64, on_host, precise
from robustasr.hmm.autograd import smooth as autograd_smooth
from robustasr.hmm.conversions import from_parts
from robustasr.hmm.scan import scan, trace_back


def _working(emissions: Tensor, form: str) -> Tensor:
    """The emissions in the precision that the recursion needs: float64 for long sequences.

    `Mixing` transitions keep the scores of the states close together, and need no float64.
    """
    return precise(emissions) if needs_float64(emissions.shape[0], form) else emissions


def _time(emissions: Tensor) -> Tensor:
    """The frame numbers as a `(frames, 1)` column, to compare with `(batch,)` lengths."""
    return torch.arange(len(emissions), device=emissions.device)[:, None]


def last_frames(scores: Tensor, lengths: Tensor) -> Tensor:
    """A `(1, states, batch)` index of each item's last frame in `(frames, states, batch)`."""
    return (lengths - 1).clamp_min(0).expand(1, scores.shape[1], -1)


def _forward(
    emissions: Tensor, network: Sequence[Tensor], lengths: Tensor, *options: Any
) -> tuple[Tensor, Tensor]:
    """Run the forward recursion, or Viterbi's.

    `network` is the weights, initial and final scores. `options` are the `form`, `offsets` and
    `best` of `scan`.

    Returns:
        The `(batch,)` total scores, and the `(frames, states, batch)` forward scores. A frame's
        forward scores include its emissions, and are shifted by a constant to stay near zero.
    """
    working = _working(emissions, options[0]).contiguous()
    weights, initial, final = (part.to(working) for part in network)
    forward, shifts = scan(working, weights, initial, *options)
    forward += working
    ending = forward.gather(0, last_frames(forward, lengths))[0] + final
    taken = precise(shifts).masked_fill(_time(forward) >= lengths, 0.0).sum(0)
    total = taken + (ending.amax(0) if options[-1] else ending.logsumexp(0))
    return total.masked_fill(lengths == 0, NEG_INF).to(emissions.dtype), forward


def _empty_scores(emissions: Tensor, form: str) -> Tensor:
    """Allocate a tensor of the emissions' shape, in the memory order that the kernel writes.

    The C kernel for `Mixing` transitions runs along the states, so its results have the batch first
    in memory. All other results have the batch last.
    """
    by_item = form == "mixing" and backend_for(emissions.device) == "c"
    return empty_by_item(emissions) if by_item else emissions.new_empty(emissions.shape)


def _empty_forward(emissions: Tensor, *others: Any) -> tuple[Tensor, Tensor, Tensor]:
    """Empty results of `forward_pass`, from which a compiler learns their shapes and strides."""
    *_, form, _, smooth = others
    return (
        emissions.new_empty(emissions.shape[2]),
        _empty_scores(_working(emissions, form), form),
        _empty_scores(emissions, form) if smooth else emissions.new_empty(0),
    )


@operation("c", "triton", fake=_empty_forward)
def forward_pass(
    emissions: Tensor,
    weights: Tensor,
    initial: Tensor,
    final: Tensor,
    lengths: Tensor,
    form: str,
    offsets: Sequence[int],
    smooth: bool,
) -> tuple[Tensor, Tensor, Tensor]:
    """Compute the log-likelihoods, the forward scores and, with `smooth`, the posteriors.

    The shapes are those of `trellis.Smoothed`. Without `smooth` the posteriors are empty.
    """
    score, forward = _forward(emissions, (weights, initial, final), lengths, form, offsets, False)
    if not smooth:
        return score, forward, emissions.new_empty(0)
    inputs = emissions, weights, final, forward, score, lengths
    return score, forward, backward_pass(*inputs, form, offsets)


@operation("triton", fake=lambda *args: _empty_scores(args[0], args[-2]))
def backward_pass(
    emissions: Tensor,
    weights: Tensor,
    final: Tensor,
    forward: Tensor,
    score: Tensor,
    lengths: Tensor,
    form: str,
    offsets: Sequence[int],
) -> Tensor:
    """Compute the posteriors from the `forward` scores and total `score` of a `forward_pass`.

    They are `(frames, states, batch)`, and zero on padding and where no path exists.
    """
    time, arcs = _time(emissions), from_parts(weights.to(forward), form, offsets).reversed()
    # The backward recursion is the forward one on reversed arcs and reversed frames. `mirror`
    # reverses each sequence within its own length, so applying it twice restores the order:
    #     length 3 of 5 frames:  [2, 1, 0, 3, 4]
    mirror = torch.where(time < lengths, lengths - 1 - time, time)[:, None].expand_as(emissions)
    mirrored = emissions.gather(0, mirror).to(forward)
    backward = scan(mirrored, arcs.weights, final.to(forward), form, arcs.offsets, False)[0]
    posteriors = backward.gather(0, mirror).add_(forward).softmax(1).to(emissions.dtype)
    return posteriors.masked_fill_(((time >= lengths) | (score == NEG_INF))[:, None], 0.0)


def _empty_viterbi(emissions: Tensor, *others: Any) -> tuple[Tensor, Tensor]:
    """Empty results of `viterbi_pass`. `others[3]` is `lengths`, and `others[-1]` is `trace`."""
    frames, _, batch = emissions.shape
    return emissions.new_empty(batch), others[3].new_empty(frames if others[-1] else 0, batch)


@operation("c", "triton", fake=_empty_viterbi)
def viterbi_pass(
    emissions: Tensor,
    weights: Tensor,
    initial: Tensor,
    final: Tensor,
    lengths: Tensor,
    form: str,
    offsets: Sequence[int],
    trace: bool,
) -> tuple[Tensor, Tensor]:
    """Find the best path's `(batch,)` score and, with `trace`, its `(frames, batch)` states.

    The states are -1 on padding and where no path exists. Without `trace` they are empty.
    """
    score, forward = _forward(emissions, (weights, initial, final), lengths, form, offsets, True)
    if not trace:
        return score, lengths.new_empty(0, len(lengths))
    time, end = _time(forward), last_frames(forward, lengths)
    forward.scatter_add_(0, end, final.to(forward).expand(end.shape))
    path = trace_back(forward, weights.to(forward), time >= lengths - 1, form, offsets)
    return score, path.masked_fill((time >= lengths) | (score == NEG_INF), -1)


def autograd_forward_pass(emissions: Tensor, *others: Any) -> tuple[Tensor, Tensor, Tensor]:
    """`forward_pass`, with derivatives of every order in all its results."""
    *network, lengths, form, offsets, smooth = others
    working = _working(emissions, form)
    weights, initial, final = (part.to(working) for part in network)
    steps = [from_parts(weights, form, offsets)] * (len(emissions) - 1)
    score, forward, posteriors = autograd_smooth(working, steps, initial, final, lengths, smooth)
    return score.to(emissions), forward, posteriors.to(emissions)


def _keep(ctx: Any, inputs: Sequence[Any], output: Sequence[Tensor]) -> None:
    """Save the inputs and results of `forward_pass` for `_gradient`."""
    ctx.save_for_backward(*inputs[:5], *output)
    ctx.form, ctx.offsets, ctx.smooth = inputs[5:]
    ctx.mark_non_differentiable(*output[1:])
    ctx.set_materialize_grads(False)


def _gradient(ctx: Any, gradient: Tensor | None, *_: Tensor | None) -> tuple[Tensor | None, ...]:
    """The gradient of `forward_pass`, with an entry for each of its eight arguments.

    The derivative of a log-likelihood with respect to a log score is the expected number of times
    that a path uses the score.
    """
    if gradient is None:
        return (None,) * 8
    emissions, weights, initial, final, lengths, score, forward, posteriors = ctx.saved_tensors
    # A sequence without a path gets a zero gradient, even if the loss turned its -inf into NaN.
    gradient = gradient.masked_fill(score == NEG_INF, 0.0)
    if torch.is_grad_enabled():  # A second derivative may follow.

        def again(*scores: Tensor) -> Tensor:
            return autograd_forward_pass(*scores, lengths, ctx.form, ctx.offsets, False)[0]

        return *torch.func.vjp(again, emissions, weights, initial, final)[1](gradient), *[None] * 4
    if not ctx.smooth:
        inputs = emissions, weights, final, forward, score, lengths
        posteriors = backward_pass(*inputs, ctx.form, ctx.offsets)
    room = on_huge_pages(torch.empty_like(posteriors)) if on_host(gradient) else None
    posteriors = torch.mul(posteriors, gradient, out=room)
    if not any(ctx.needs_input_grad[1:4]):
        return posteriors, *[None] * 7
    arcs = from_parts(weights.detach().to(forward), ctx.form, ctx.offsets)
    # The expected counts of the arcs, the initial states and the final states. Each is computed
    # only if its gradient is wanted.
    counts = (
        lambda: arcs.counts(forward[:-1], posteriors[1:].to(forward)),
        lambda: posteriors[0],
        lambda: posteriors.gather(0, last_frames(posteriors, lengths))[0],
    )
    parts = zip(counts, (weights, initial, final), ctx.needs_input_grad[1:4], strict=True)
    found = (count().sum_to_size(x.shape).to(x) if wanted else None for count, x, wanted in parts)
    return posteriors, *found, *[None] * 4


set_gradient(forward_pass, _keep, _gradient)
