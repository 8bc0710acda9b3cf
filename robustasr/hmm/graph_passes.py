"""The passes over a sparse graph as operations, and the likelihood's gradient.

`scores` are `(batch, frames, columns)`. The other tensors are the parts of a `StateGraph`, each
with a first axis of the batch or of one. An arc or a state that points outside counts for nothing.
"""

from collections.abc import Callable, Iterator, Sequence
from typing import Any, NamedTuple

import torch
from torch import Generator, Tensor

from robustasr._kernels.dispatch import operation, set_gradient
from robustasr._tensor import NEG_INF, precise, safe_log


class _Run(NamedTuple):
    """The arguments with a row for each item, in the precision that a long recursion needs."""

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
        """The `(batch, states)` scores of a frame; zero on padding."""
        own = self.columns.clamp(0, self.scores.shape[2] - 1)
        values = precise(self.scores[:, time].gather(1, own)).where(own == self.columns, NEG_INF)
        return values.where((time < self.lengths)[:, None], 0.0)

    def step(self, values: Tensor, best: bool = False, backward: bool = False) -> Tensor:
        """For each state, the log-sum or the `best` over its arcs of the score at the other end."""
        start, end = (self.targets, self.sources) if backward else (self.sources, self.targets)
        terms = values.gather(1, start) + self.weights
        top = torch.full_like(values, NEG_INF).scatter_reduce(1, end, terms.detach(), "amax")
        if best:
            return top
        top = top.nan_to_num(neginf=0.0)
        shares = (terms - top.gather(1, end)).exp()
        return top + safe_log(torch.zeros_like(values).scatter_add(1, end, shares))

    def forward(self, best: bool = False) -> Iterator[Tensor]:
        """The forward scores of each frame. After an item's end they stay as they were."""
        values = self.initial + self.emitted(0)
        yield values
        for time in range(1, self.scores.shape[1]):
            later = self.step(values, best) + self.emitted(time)
            yield (values := later.where((time < self.lengths)[:, None], values))

    def trace_back(
        self, history: Sequence[Tensor], perturbed: Callable[[Tensor], Tensor]
    ) -> tuple[Tensor, Tensor, Tensor]:
        """The results of `graph_viterbi`, from the forward scores of each frame.

        From the end backwards, it takes the choice whose score is the best once it is `perturbed`.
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
        ending = last + self.final
        top = ending.detach().amax(1).nan_to_num(neginf=0.0)
        total = top + safe_log((ending - top[:, None]).exp().sum(1))
        return total.where(self.lengths > 0, NEG_INF)


def autograd_log_likelihood(scores: Tensor, *others: Tensor) -> Tensor:
    """The first result of `graph_pass`, with derivatives of every order."""
    run = _Run.of(scores, *others)
    *_, last = run.forward()
    return run.total(last).to(scores.dtype)


def _empty_pass(scores: Tensor, weights: Tensor, initial: Tensor, *others: Any) -> tuple[Any, ...]:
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
    """The `(batch,)` log-likelihood, and if asked, its derivatives. Otherwise those are empty.

    With `smooth`, they are the posteriors of the columns. With `count` too, they are also the
    expected use of each arc, then of each initial score, then of each final one.
    """
    run = _Run.of(scores, weights, initial, final, columns, sources, targets, lengths)
    history = [*run.forward()]
    total, nothing = run.total(history[-1]), scores.new_empty(0)
    if not smooth:
        return total.to(scores.dtype), nothing, scores.new_empty(0)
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
    uses = torch.cat([arcs, shares, (history[-1] + run.final - level).exp()], 1)
    return total.to(scores.dtype), occupancy, uses.to(scores.dtype) if count else nothing


def _empty_path(scores: Tensor, *others: Tensor) -> tuple[Tensor, Tensor, Tensor]:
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
    """The best path's score, its `(batch, frames)` states, and the arc into each; -1 for none."""
    run = _Run.of(scores, weights, initial, final, columns, sources, targets, lengths)
    score, path, arcs = run.trace_back([*run.forward(best=True)], lambda choices: choices)
    return score.to(scores.dtype), path, arcs


def sample_graph(count: int, generator: Generator | None, *arguments: Tensor) -> Tensor:
    """`(count x batch, frames)` paths from the posterior, for the arguments of `graph_viterbi`."""
    run = _Run.of(*arguments)
    history = [values.repeat(count, 1) for values in run.forward()]
    copies = _Run._make(part.tile(count, *[1] * (part.ndim - 1)) for part in run)

    def with_gumbel_noise(choices: Tensor) -> Tensor:
        """The best choice under this noise is a draw."""
        noise = torch.empty_like(choices).exponential_(generator=generator)
        return choices - noise.clamp_min(1e-30).log()

    return copies.trace_back(history, with_gumbel_noise)[1]


def _keep(ctx: Any, inputs: Sequence[Any], output: Sequence[Tensor]) -> None:
    ctx.save_for_backward(*inputs[:8], *output)
    ctx.mark_non_differentiable(*output[1:])
    ctx.set_materialize_grads(False)
    ctx.smooth, ctx.count = inputs[8:]


def _gradient(ctx: Any, gradient: Tensor | None, *_: Tensor | None) -> tuple[Tensor | None, ...]:
    """The gradient of a log-likelihood is the expected use of each score."""
    if gradient is None:
        return (None,) * 10
    *inputs, score, occupancy, uses = ctx.saved_tensors
    gradient = gradient.masked_fill(score == NEG_INF, 0.0)  # Even if the loss made a NaN of it.
    if torch.is_grad_enabled():  # A second derivative may follow.
        pull = torch.func.vjp(lambda *x: autograd_log_likelihood(*x, *inputs[4:]), *inputs[:4])[1]
        return *pull(gradient), *[None] * 6
    count = any(ctx.needs_input_grad[1:4])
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
