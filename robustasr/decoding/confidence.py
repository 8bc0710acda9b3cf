"""How sure a recognised word is. The constants were chosen on validation data."""

import math

from torch import Tensor

from robustasr.hmm.topology import Topology

_AUDIBLE_DB = 5.5
"""Steady noise does not rise this far above itself."""
_EVIDENCE = 1000.0
"""The lead over silence times the decibels above the noise, at which speech and babble part."""
_CONTEXT_FRAMES = 30
"""A short word borrows evidence from its neighbours."""


def audibility(excess: Tensor) -> float:
    """Whether anything stands out of the noise, from its `(frames,)` excess in decibels."""
    return float((2 * (excess.max() - _AUDIBLE_DB)).sigmoid())


class PathConfidence:
    """Confidences of the words on a path of `(frames,)` states, under all the states' scores."""

    def __init__(self, topology: Topology, scores: Tensor, states: Tensor, excess: Tensor) -> None:
        along, words = scores.gather(1, states[:, None])[:, 0], sum(topology.sizes)
        self.excess, self.shortfall = excess, scores.amax(1) - along
        self.lead = along - scores[:, words:].amax(1) if topology.silence_states else None

    def __call__(self, start: int, end: int) -> float:
        """The product of three parts, each between 0 and 1.

        The word must be audible; it must fit better than silence; and its states must fit
        nearly as well as the best state of any word, which a foreign word's do not.
        """
        excess = self.excess[start:end]
        confidence = audibility(excess) / (1 + float(self.shortfall[start:end].mean()))
        if self.lead is not None:
            lead = self.lead[max(start - _CONTEXT_FRAMES, 0) : end + _CONTEXT_FRAMES].sum()
            evidence = float(lead.clamp_min(0) * excess.max().clamp_min(0)) / _EVIDENCE
            confidence *= evidence**4 / (1 + evidence**4)
        return confidence if math.isfinite(confidence) else 0.0
