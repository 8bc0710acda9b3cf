"""How sure a recognised word is. The constants were chosen on validation data."""

import math
from typing import NamedTuple, Self

import numpy as np
import torch
from torch import Tensor

from robustasr.hmm.topology import Topology

_AUDIBLE_DB = 5.5
"""Steady noise does not rise this far above itself."""
_EVIDENCE = 1000.0
"""The lead over silence times the decibels above the noise, at which speech and babble part."""
_CONTEXT_FRAMES = 30
"""A short word borrows evidence from its neighbours."""


def audibility(excess: float) -> float:
    """Whether anything stands out of the noise, from its greatest excess in decibels."""
    return (1 + math.tanh(excess - _AUDIBLE_DB)) / 2


class Measures(NamedTuple):
    """How well a word fits its stretch of a recording."""

    excess: float
    """The most decibels by which it exceeds the noise."""
    shortfall: float
    """How far its states fall short of the best state of any word, as a foreign word's do."""
    lead: float | None
    """How much better it fits than silence, if there is a model of silence."""
    frames: int

    def confidence(self) -> float:
        """The product of a part for each measure. It orders words, and is not calibrated."""
        confidence = audibility(self.excess) / (1 + self.shortfall)
        if self.lead is not None:
            evidence = max(self.lead, 0) * max(self.excess, 0) / _EVIDENCE
            confidence *= evidence**4 / (1 + evidence**4)
        return confidence if math.isfinite(confidence) else 0.0

    def compressed(self) -> list[float]:
        """The four measures on the logarithmic scales that suit a regression."""
        values = min(self.excess, 40), 10 * self.shortfall, self.lead or 0.0, self.frames
        return [math.log1p(max(value, 0)) for value in values]


class PathMeasures:
    """Measures the words on a path, from what `by_frame` found."""

    def __init__(self, by_frame: np.ndarray, has_silence: bool) -> None:
        self.excess, self.shortfall, self.lead = by_frame
        self.has_silence = has_silence

    @classmethod
    def along(cls, topology: Topology, scores: Tensor, states: Tensor, excess: Tensor) -> Self:
        """For a path of `(frames,)` states, under all the states' scores."""
        return cls(cls.by_frame(topology, scores, states, excess), bool(topology.silence_states))

    @staticmethod
    def by_frame(topology: Topology, scores: Tensor, states: Tensor, excess: Tensor) -> np.ndarray:
        """The `(3, frames)` excess, shortfall and lead."""
        along, words = (
            scores.gather(1, states.to(scores.device)[:, None])[:, 0],
            sum(topology.sizes),
        )
        silence = scores[:, words:].amax(1) if topology.silence_states else along
        parts = [excess[: len(along)].to(along), scores.amax(1) - along, along - silence]
        return torch.stack(parts).numpy(force=True)

    def __call__(self, start: int, end: int) -> Measures:
        context = slice(max(start - _CONTEXT_FRAMES, 0), end + _CONTEXT_FRAMES)
        return Measures(
            float(self.excess[start:end].max()),
            float(self.shortfall[start:end].mean()),
            float(self.lead[context].sum()) if self.has_silence else None,
            end - start,
        )
