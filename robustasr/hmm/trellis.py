"""Emission scores on a network, and what the passes over them give."""

from typing import Any, NamedTuple

from torch import Tensor

from robustasr._tensor import at_least_float32
from robustasr.hmm.passes import forward_pass, viterbi_pass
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
        return forward_pass(*self._arguments(taped=True, more=False))[0]

    def smooth(self) -> Smoothed:
        return Smoothed(*forward_pass(*self._arguments(taped=True, more=True)))

    def best_score(self) -> Tensor:
        """The `(batch,)` score of the best path, without a gradient."""
        return viterbi_pass(*self._arguments(taped=False, more=False))[0]

    def best_path(self) -> tuple[Tensor, Tensor]:
        """That score, and the `(frames, batch)` states; -1 on padding and if there is no path."""
        return viterbi_pass(*self._arguments(taped=False, more=True))

    def _arguments(self, taped: bool, more: bool) -> tuple[Any, ...]:
        """Of a pass, which gives `more` than the score if asked."""
        emissions, (arcs, initial, final) = at_least_float32(self.emissions), self.network
        scores = [part.to(emissions) for part in (emissions, arcs.weights, initial, final)]
        scores = scores if taped else [part.detach() for part in scores]
        return *scores, self.lengths, arcs.form, list(arcs.offsets), more
