"""The forward-backward and Viterbi passes over a sparse graph, and the likelihood's gradient.

Each pass is an `operation`: tensor code that a C or Triton kernel may replace. `scores` are
`(batch, frames, columns)`, and `lengths` are `(batch,)`. The other tensors are the fields of a
`StateGraph`, whose first axis is the batch or 1. An arc to or from a state that does not exist is
forbidden, and so is a state that reads a column that does not exist.
"""

from collections.abc import Callable, Iterator, Sequence
from typing import Any, NamedTuple

import torch
from torch import Generator, Tensor

from robustasr._kernels.dispatch import operation, set_gradient
from robustasr._tensor import NEG_INF, precise, safe_log


class _Run(NamedTuple):
    """The arguments of a pass, with a row for each sequence.

    The graph's scores are in float64 where the device has it, as a long recursion needs.
    """

    scores: Tensor
    weights: Tensor
    initial: Tensor
    final: Tensor
    columns: Tensor
    sources: Tensor
    targets: Tensor
    lengths: Tensor

    @classmethod
    def of(cls, scores: Tensor, *others: Tensor) -> "_Run":
        *graph, lengths = others
        weights, initial, final, columns, sources, targets = (
            part.expand(scores.shape[0], -1) for part in graph
        )
        states = columns.shape[1]
        inside = (sources.minimum(targets) >= 0) & (sources.maximum(targets) < states)
        floats = (precise(part) for part in (weights.where(inside, NEG_INF), initial, final))
        arcs = (part.clamp(0, states - 1) for part in (sources, targets))
        return cls._make([scores, *floats, columns, *arcs, lengths.clamp(0, scores.shape[1])])

    def emitted(self, time: int) -> Tensor:
        """The `(batch, states)` score that each state reads at frame `time`; zero on padding."""
        own = self.columns.clamp(0, self.scores.shape[2] - 1)
        values = precise(self.scores[:, time].gather(1, own)).where(own == self.columns, NEG_INF)
        return values.where((time < self.lengths)[:, None], 0.0)

    def step(self, values: Tensor, best: bool = False, backward: bool = False) -> Tensor:
        """Advance `(batch, states)` log scores along the arcs, or with `backward` against them.

        Each state gets the log-sum over its arcs of the weight plus the score at the arc's other
        end, or with `best` the maximum.
        """
        start, end = (self.targets, self.sources) if backward else (self.sources, self.targets)
        # A log-sum-exp of the `(batch, arcs)` terms, grouped by the state at which they end.
        terms = values.gather(1, start) + self.weights
        top = torch.full_like(values, NEG_INF).scatter_reduce(1, end, terms.detach(), "amax")
        if best:
            return top
        top = top.nan_to_num(neginf=0.0)
        shares = (terms - top.gather(1, end)).exp()
        return top + safe_log(torch.zeros_like(values).scatter_add(1, end, shares))

    def forward(self, best: bool = False) -> Iterator[Tensor]:
        """Yield each frame's `(batch, states)` forward scores, or with `best` Viterbi's.

        On padding, a sequence keeps the scores of its last frame.
        """
        values = self.initial + self.emitted(0)
        yield values
        for time in range(1, self.scores.shape[1]):
            later = self.step(values, best) + self.emitted(time)
            yield (values := later.where((time < self.lengths)[:, None], values))

    def trace_back(
        self, history: Sequence[Tensor], perturbed: Callable[[Tensor], Tensor]
    ) -> tuple[Tensor, Tensor, Tensor]:
        """Trace a path backwards, and return its score, states and arcs as `graph_viterbi` does.

        Args:
            history: The `(batch, states)` forward scores of each frame.
            perturbed: Is applied to the scores of the candidates before the best one is taken. The
                identity gives Viterbi's path, and adding Gumbel noise gives a random draw.
        """
        score, state = perturbed(history[-1] + self.final).max(1)
        score = score.where(self.lengths > 0, NEG_INF)
        path, arcs = (self.lengths.new_full(self.scores.shape[:2], -1) for _ in range(2))
        for time in reversed(range(len(history))):
            present = (time < self.lengths) & (score > NEG_INF)
            path[:, time] = state.where(present, -1)
            if time:
                ways = perturbed(history[time - 1].gather(1, self.sources) + self.weights)
                arc = ways.where(self.targets == state[:, None], NEG_INF).argmax(1)
                arcs[:, time] = arc.where(present, -1)
                state = self.sources.gather(1, arc[:, None])[:, 0].where(present, state)
        return score, path, arcs

    def total(self, last: Tensor) -> Tensor:
        """The `(batch,)` log-likelihoods, from the forward scores of the `last` frame."""
        ending = last + self.final
        top = ending.detach().amax(1).nan_to_num(neginf=0.0)
        total = top + safe_log((ending - top[:, None]).exp().sum(1))
        return total.where(self.lengths > 0, NEG_INF)


def autograd_log_likelihood(scores: Tensor, *others: Tensor) -> Tensor:
    """The log-likelihoods of `graph_pass` in plain tensor code, with derivatives of every order."""
    run = _Run.of(scores, *others)
    *_, last = run.forward()
    return run.total(last).to(scores.dtype)


def _empty_pass(scores: Tensor, weights: Tensor, initial: Tensor, *others: Any) -> tuple[Any, ...]:
    """Empty results of `graph_pass`, from which a compiler learns their shapes."""
    *_, smooth, count = others
    batch, uses = scores.shape[0], weights.shape[1] + 2 * initial.shape[1]
    return (
        scores.new_empty(batch),
        scores.new_empty(scores.shape if smooth else (0,)),
        scores.new_empty((batch, uses) if smooth and count else (0,)),
    )


@operation("c", "triton", fake=_empty_pass)
def graph_pass(
    scores: Tensor,
    weights: Tensor,
    initial: Tensor,
    final: Tensor,
    columns: Tensor,
    sources: Tensor,
    targets: Tensor,
    lengths: Tensor,
    smooth: bool,
    count: bool,
) -> tuple[Tensor, Tensor, Tensor]:
    """Compute the log-likelihoods and, on request, their derivatives.

    Returns:
        Three tensors. The first is the `(batch,)` log-likelihoods. With `smooth`, the second is the
        `(batch, frames, columns)` posteriors. With both `smooth` and `count`, the third holds each
        sequence's expected counts, as `[ arcs | initial states | final states ]`. A result that was
        not asked for is empty.
    """
    run = _Run.of(scores, weights, initial, final, columns, sources, targets, lengths)
    history = [*run.forward()]
    total, nothing = run.total(history[-1]), scores.new_empty(0)
    if not smooth:
        return total.to(scores.dtype), nothing, scores.new_empty(0)
    # Where there is no path, subtracting +inf makes every posterior zero rather than NaN.
    level = total.nan_to_num(neginf=torch.inf)[:, None]
    occupancy, arcs = scores.new_zeros(scores.shape), torch.zeros_like(run.weights)
    backward, places = run.final, run.columns.clamp(0, scores.shape[2] - 1)
    for time in reversed(range(len(history))):
        present = (time < run.lengths)[:, None]
        shares = (history[time] + backward - level).exp().where(present, 0.0)
        occupancy[:, time].scatter_add_(1, places, shares.to(scores.dtype))
        arriving = backward + run.emitted(time)
        if count and time:
            ends = history[time - 1].gather(1, run.sources) + arriving.gather(1, run.targets)
            arcs += (ends + run.weights - level).exp().where(present, 0.0)
        backward = run.step(arriving, backward=True).where(present, backward)
    # The loop ended at frame 0, so `shares` are the posteriors of the initial states.
    uses = torch.cat([arcs, shares, (history[-1] + run.final - level).exp()], 1)
    return total.to(scores.dtype), occupancy, uses.to(scores.dtype) if count else nothing


def _empty_path(scores: Tensor, *others: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """Empty results of `graph_viterbi`, from which a compiler learns their shapes."""
    path = others[-1].new_empty(scores.shape[:2])
    return scores.new_empty(scores.shape[0]), path, torch.empty_like(path)


@operation("c", "triton", fake=_empty_path)
def graph_viterbi(
    scores: Tensor,
    weights: Tensor,
    initial: Tensor,
    final: Tensor,
    columns: Tensor,
    sources: Tensor,
    targets: Tensor,
    lengths: Tensor,
) -> tuple[Tensor, Tensor, Tensor]:
    """Find the best path.

    Returns:
        The `(batch,)` scores, the `(batch, frames)` states, and the `(batch, frames)` index of the
        arc that led into each frame. States and arcs are -1 where there is none.
    """
    run = _Run.of(scores, weights, initial, final, columns, sources, targets, lengths)
    score, path, arcs = run.trace_back([*run.forward(best=True)], lambda choices: choices)
    return score.to(scores.dtype), path, arcs


def sample_graph(count: int, generator: Generator | None, *arguments: Tensor) -> Tensor:
    """Draw `count` state paths for each sequence from the posterior.

    `arguments` are as for `graph_viterbi`. The result is `(count x batch, frames)`, with the
    sequences varying fastest.
    """
    run = _Run.of(*arguments)
    history = [values.repeat(count, 1) for values in run.forward()]
    copies = _Run._make(part.tile(count, *[1] * (part.ndim - 1)) for part in run)

    def with_gumbel_noise(choices: Tensor) -> Tensor:
        """The argmax of log scores plus Gumbel noise is a draw from their softmax."""
        noise = torch.empty_like(choices).exponential_(generator=generator)
        return choices - noise.clamp_min(1e-30).log()

    return copies.trace_back(history, with_gumbel_noise)[1]


def _keep(ctx: Any, inputs: Sequence[Any], output: Sequence[Tensor]) -> None:
    """Save the inputs and results of `graph_pass` for `_gradient`."""
    ctx.save_for_backward(*inputs[:8], *output)
    ctx.mark_non_differentiable(*output[1:])
    ctx.set_materialize_grads(False)
    ctx.smooth, ctx.count = inputs[8:]


def _gradient(ctx: Any, gradient: Tensor | None, *_: Tensor | None) -> tuple[Tensor | None, ...]:
    """The gradient of `graph_pass`, with an entry for each of its ten arguments.

    The derivative of a log-likelihood with respect to a log score is the expected number of times
    that a path uses the score.
    """
    if gradient is None:
        return (None,) * 10
    *inputs, score, occupancy, uses = ctx.saved_tensors
    # A sequence without a path gets a zero gradient, even if the loss turned its -inf into NaN.
    gradient = gradient.masked_fill(score == NEG_INF, 0.0)
    if torch.is_grad_enabled():  # A second derivative may follow.
        pull = torch.func.vjp(lambda *x: autograd_log_likelihood(*x, *inputs[4:]), *inputs[:4])[1]
        return *pull(gradient), *[None] * 6
    count = any(ctx.needs_input_grad[1:4])
    # Run the pass again if it did not compute the posteriors or counts that are needed.
    if not ctx.smooth or count > ctx.count:
        arguments: Any = *inputs, True, count
        occupancy, uses = graph_pass(*arguments)[1:]
    by_column = occupancy * gradient[:, None, None]
    if not count:
        return by_column, *[None] * 9
    parts = (uses * gradient[:, None]).split([part.shape[1] for part in inputs[1:4]], 1)
    pairs = zip(parts, inputs[1:4], strict=True)
    return by_column, *(part.sum_to_size(own.shape) for part, own in pairs), *[None] * 6


set_gradient(graph_pass, _keep, _gradient)
