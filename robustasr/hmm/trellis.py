"""The trellis: emission scores together with an HMM's transitions, and inference on them."""

from typing import Any, NamedTuple

import torch
from torch import Generator, Tensor

from robustasr._tensor import NEG_INF, at_least_float32, is_transformed
from robustasr.hmm.passes import autograd_forward_pass, forward_pass, last_frames, viterbi_pass
from robustasr.hmm.scan import trace_back
from robustasr.hmm.transitions import Transitions


class Network(NamedTuple):
    """The log scores of an HMM apart from its emissions."""

    transitions: Transitions
    initial: Tensor
    """`(states, batch or 1)`: the log score of starting in each state."""
    final: Tensor
    """`(states, batch or 1)`: the log score of ending in each state."""


class Smoothed(NamedTuple):
    """The result of `Trellis.smooth`."""

    log_likelihood: Tensor
    """`(batch,)`, with a gradient."""
    forward: Tensor
    """`(frames, states, batch)` log forward scores, each frame shifted by a constant of its own."""
    posteriors: Tensor
    """`(frames, states, batch)`; zero on padding, and on sequences that no path explains."""


class Trellis(NamedTuple):
    """A batch of sequences, each with the HMM that is to explain it. The batch axis is last."""

    emissions: Tensor
    """`(frames, states, batch)` log emission scores. On padding they may be any finite numbers."""
    network: Network
    lengths: Tensor
    """`(batch,)`: the number of frames in each sequence."""

    def log_likelihood(self) -> Tensor:
        """Sum over all paths, giving `(batch,)` log-likelihoods with a gradient."""
        if is_transformed():
            return autograd_forward_pass(*self._arguments(with_gradient=True, more=False))[0]
        # The gradient needs the posteriors. With `Mixing` transitions it is cheapest to compute
        # them along with the forward pass; other forms wait until the gradient is asked for.
        arcs, *ends = self.network
        with_gradient = any(part.requires_grad for part in (self.emissions, arcs.weights, *ends))
        more = arcs.mixing and with_gradient and torch.is_grad_enabled()
        return forward_pass(*self._arguments(with_gradient=True, more=more))[0]

    def smooth(self, differentiable: bool = False) -> Smoothed:
        """Run forward-backward. The posteriors carry a gradient only with `differentiable`."""
        run = autograd_forward_pass if differentiable or is_transformed() else forward_pass
        score, forward, posteriors = run(*self._arguments(with_gradient=True, more=True))
        return Smoothed(score, forward, posteriors if differentiable else posteriors.detach())

    def sample(self, count: int, generator: Generator | None) -> Tensor:
        """Draw `count` state paths for each sequence from the posterior.

        Returns:
            `(frames, count x batch)` states, with the sequences varying fastest; -1 on padding and
            where no path exists.
        """
        score, forward, _ = forward_pass(*self._arguments(with_gradient=False, more=False))
        arcs, final = self.network.transitions.tile(count), self.network.final.to(forward)
        end = last_frames(forward, self.lengths)
        scores = forward.scatter_add(0, end, final.expand(end.shape)).repeat(1, 1, count)
        # The Gumbel-max trick: the argmax of log scores plus Gumbel noise is a draw from their
        # softmax. So Viterbi's traceback through noisy forward scores samples a path.
        scores -= torch.empty_like(scores).exponential_(generator=generator).clamp_min(1e-30).log()
        time = torch.arange(len(scores), device=scores.device)[:, None]
        lengths = self.lengths.masked_fill(score == NEG_INF, 0).repeat(count)
        path = trace_back(
            scores, arcs.weights.to(scores), time >= lengths - 1, arcs.form, arcs.offsets
        )
        return path.masked_fill(time >= lengths, -1)

    def transition_counts(self) -> Transitions:
        """The transitions, with each weight replaced by its expected count in each sequence."""
        (_, forward, posteriors), arcs = self.smooth(), self._arcs_of_each_item()
        counts = arcs.counts(forward[:-1], posteriors[1:].to(forward)).to(posteriors)
        return arcs.map(lambda _: counts)

    def _arcs_of_each_item(self) -> Transitions:
        """The transitions, with shared weights expanded to the size of the batch."""
        return self.network.transitions.map(lambda w: w.expand(-1, -1, len(self.lengths)))

    def best_score(self) -> Tensor:
        """The `(batch,)` score of the best path, without a gradient."""
        return viterbi_pass(*self._arguments(with_gradient=False, more=False))[0]

    def best_path(self) -> tuple[Tensor, Tensor]:
        """The best path's score and `(frames, batch)` states; -1 on padding or if none exists."""
        return viterbi_pass(*self._arguments(with_gradient=False, more=True))

    def _arguments(self, with_gradient: bool, more: bool) -> tuple[Any, ...]:
        """Build the arguments of `forward_pass` or `viterbi_pass`.

        Args:
            with_gradient: Whether the scores keep their gradients; otherwise they are detached.
            more: Whether the pass is to return the posteriors, or the path, beside the score.
        """
        emissions, (arcs, initial, final) = at_least_float32(self.emissions), self.network
        scores = [part.to(emissions) for part in (emissions, arcs.weights, initial, final)]
        scores = scores if with_gradient else [part.detach() for part in scores]
        return *scores, self.lengths, arcs.form, list(arcs.offsets), more
