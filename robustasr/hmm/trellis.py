"""Emission scores on a network, and what the passes over them give."""

from typing import Any, NamedTuple

import torch
from torch import Generator, Tensor

from robustasr._tensor import NEG_INF, at_least_float32, is_transformed
from robustasr.hmm.passes import autograd_forward_pass, forward_pass, last_frames, viterbi_pass
from robustasr.hmm.scan import trace_back
from robustasr.hmm.transitions import Transitions


class Network(NamedTuple):
    """The scores of an HMM apart from its emissions; `initial` and `final` are `(S, B or 1)`."""

    transitions: Transitions
    initial: Tensor
    final: Tensor


class Smoothed(NamedTuple):
    """The result of `Trellis.smooth`."""

    log_likelihood: Tensor
    """`(batch,)`, with a gradient."""
    forward: Tensor
    """`(frames, states, batch)` forward scores, less a constant for each frame."""
    posteriors: Tensor
    """`(frames, states, batch)`; zero on padding, and on sequences that no path explains."""


class Trellis(NamedTuple):
    """`(frames, states, batch)` emissions on a network. On padding they may be any numbers."""

    emissions: Tensor
    network: Network
    lengths: Tensor

    def log_likelihood(self) -> Tensor:
        """`(batch,)`, with a gradient."""
        if is_transformed():
            return autograd_forward_pass(*self._arguments(by_autograd=True, more=False))[0]
        # A gradient needs the posteriors, which a mixing model gets most cheaply in the same pass.
        arcs, *ends = self.network
        by_autograd = any(part.requires_grad for part in (self.emissions, arcs.weights, *ends))
        more = arcs.mixing and by_autograd and torch.is_grad_enabled()
        return forward_pass(*self._arguments(by_autograd=True, more=more))[0]

    def smooth(self, differentiable: bool = False) -> Smoothed:
        """The posteriors carry a gradient only if they are to be `differentiable`."""
        run = autograd_forward_pass if differentiable or is_transformed() else forward_pass
        score, forward, posteriors = run(*self._arguments(by_autograd=True, more=True))
        return Smoothed(score, forward, posteriors if differentiable else posteriors.detach())

    def sample(self, count: int, generator: Generator | None) -> Tensor:
        """`(frames, count x batch)` paths drawn from the posterior; -1 where there is none."""
        score, forward, _ = forward_pass(*self._arguments(by_autograd=False, more=False))
        arcs, final = self.network.transitions.tile(count), self.network.final.to(forward)
        end = last_frames(forward, self.lengths)
        scores = forward.scatter_add(0, end, final.expand(end.shape)).repeat(1, 1, count)
        # The best state under Gumbel noise is a draw, so the traceback of Viterbi samples.
        scores -= torch.empty_like(scores).exponential_(generator=generator).clamp_min(1e-30).log()
        time = torch.arange(len(scores), device=scores.device)[:, None]
        lengths = self.lengths.masked_fill(score == NEG_INF, 0).repeat(count)
        path = trace_back(
            scores, arcs.weights.to(scores), time >= lengths - 1, arcs.form, arcs.offsets
        )
        return path.masked_fill(time >= lengths, -1)

    def transition_counts(self) -> Transitions:
        """The network's arcs, each with its expected use by each item in place of its weight."""
        (_, forward, posteriors), arcs = self.smooth(), self._arcs_of_each_item()
        counts = arcs.counts(forward[:-1], posteriors[1:].to(forward)).to(posteriors)
        return arcs.map(lambda _: counts)

    def _arcs_of_each_item(self) -> Transitions:
        return self.network.transitions.map(lambda w: w.expand(-1, -1, len(self.lengths)))

    def best_score(self) -> Tensor:
        """The `(batch,)` score of the best path, without a gradient."""
        return viterbi_pass(*self._arguments(by_autograd=False, more=False))[0]

    def best_path(self) -> tuple[Tensor, Tensor]:
        """That score, and the `(frames, batch)` states; -1 on padding and if there is no path."""
        return viterbi_pass(*self._arguments(by_autograd=False, more=True))

    def _arguments(self, by_autograd: bool, more: bool) -> tuple[Any, ...]:
        """Of a pass, which gives `more` than the score if asked."""
        emissions, (arcs, initial, final) = at_least_float32(self.emissions), self.network
        scores = [part.to(emissions) for part in (emissions, arcs.weights, initial, final)]
        scores = scores if by_autograd else [part.detach() for part in scores]
        return *scores, self.lengths, arcs.form, list(arcs.offsets), more
