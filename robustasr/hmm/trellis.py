"""Forward, backward and Viterbi passes over batch-last tensors, and the likelihood's gradient."""

from functools import cached_property
from typing import Any, NamedTuple

import torch
from torch import Tensor
from torch.autograd.function import once_differentiable

from robustasr._tensor import NEG_INF, at_least_float32, precise
from robustasr.hmm.scan import scan, trace_back
from robustasr.hmm.transitions import Transitions

_FLOAT32_FRAMES = 500
"""Beyond this, the states of a model that does not mix drift too far apart for float32."""


class Network(NamedTuple):
    """The scores of an HMM apart from its emissions; `initial` and `final` are `(S, B or 1)`."""

    transitions: Transitions
    initial: Tensor
    final: Tensor


class Trellis:
    """One forward pass over `(frames, states, batch)` emissions, and what follows from it.

    Nothing here is taped. Emissions on padding may be any finite numbers.
    """

    def __init__(
        self, emissions: Tensor, network: Network, lengths: Tensor, best: bool = False
    ) -> None:
        self.inputs = emissions, network.transitions.weights, network.initial, network.final
        emissions = at_least_float32(emissions.detach())
        self.dtype = emissions.dtype
        if len(emissions) > _FLOAT32_FRAMES and not network.transitions.mixing:
            emissions = precise(emissions)
        self.emissions, self.lengths = emissions.contiguous(), lengths
        self.transitions = network.transitions.map(lambda weights: weights.detach().to(emissions))
        self.final = network.final.detach().to(emissions)
        self.time = torch.arange(len(emissions), device=emissions.device)[:, None]
        self.end = (lengths - 1).clamp_min(0).expand(1, emissions.shape[1], -1)

        initial = network.initial.detach().to(emissions)
        self.forward, shifts = scan(self.emissions, self.transitions, initial, best)
        self.forward += self.emissions
        ending = self.forward.gather(0, self.end)[0] + self.final
        taken = precise(shifts).masked_fill(self.time >= lengths, 0.0).sum(0)
        total = taken + (ending.amax(0) if best else ending.logsumexp(0))
        self.score = total.masked_fill(lengths == 0, NEG_INF).to(self.dtype)
        """The `(batch,)` log-likelihood, or the score of the best path."""

    @cached_property
    def absent(self) -> Tensor:
        """`(frames, batch)`, true on padding and on sequences that no path explains."""
        return (self.time >= self.lengths) | (self.score == NEG_INF)

    @cached_property
    def posteriors(self) -> Tensor:
        """`(frames, states, batch)`; zero where `absent`."""
        mirror = torch.where(self.time < self.lengths, self.lengths - 1 - self.time, self.time)
        mirror = mirror[:, None].expand_as(self.emissions)
        emissions, transitions = self.emissions.gather(0, mirror), self.transitions.reversed()
        backward = scan(emissions, transitions, self.final, False)[0].gather(0, mirror)
        return backward.add_(self.forward).softmax(1).masked_fill_(self.absent[:, None], 0.0)

    def path(self) -> Tensor:
        """The `(frames, batch)` best path of a trellis made with `best`; -1 where `absent`."""
        scores = self.forward.scatter_add(0, self.end, self.final.expand(self.end.shape))
        path = trace_back(scores, self.transitions, self.time >= self.lengths - 1)
        return path.masked_fill(self.absent, -1)

    def counts(self, forward: Tensor, posteriors: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """The expected use of the transition weights and of the initial and final scores."""
        arcs = self.transitions.counts(forward[:-1], posteriors[1:])
        return arcs, posteriors[0], posteriors.gather(0, self.end)[0]

    def log_likelihood(self) -> Tensor:
        """`score`, attached to the inputs by a gradient that comes from the posteriors."""
        return _Likelihood.apply(self, *self.inputs)


class _Likelihood(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Any, trellis: Trellis, *inputs: Tensor) -> Tensor:
        ctx.trellis = trellis
        return trellis.score.clone()

    @staticmethod
    @once_differentiable
    def backward(ctx: Any, gradient: Tensor) -> tuple[Tensor | None, ...]:
        trellis: Trellis = ctx.trellis
        # A sequence that scores -inf has no gradient, even if the loss made a NaN of it.
        posteriors = trellis.posteriors * gradient.masked_fill(trellis.score == NEG_INF, 0.0)
        if not any(ctx.needs_input_grad[2:]):
            return None, posteriors.to(trellis.inputs[0].dtype), None, None, None
        results = posteriors, *trellis.counts(trellis.forward, posteriors)
        pairs = zip(results, trellis.inputs, strict=True)
        return None, *(result.sum_to_size(like.shape).to(like.dtype) for result, like in pairs)
