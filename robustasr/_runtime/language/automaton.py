"""The one form in which a search is told which words may follow which."""

from collections.abc import Iterable, Sequence
from typing import NamedTuple, Self

import numpy as np

NO_WORD = -1
_UNFINISHED = -1.0
"""The log weight of stopping within a sentence."""
Arc = tuple[int, int, int, float]
"""Source, target, label and log weight."""


class Automaton(NamedTuple):
    """Nodes joined by arcs, each with a word or `NO_WORD`. Every sentence starts at node zero."""

    sources: np.ndarray
    targets: np.ndarray
    labels: np.ndarray
    weights: np.ndarray
    final: np.ndarray
    """`(nodes,)`: the log weight of ending at each."""

    @classmethod
    def of(cls, arcs: Sequence[Arc], final: Iterable[float]) -> Self:
        columns = np.array(arcs, dtype=float).reshape(-1, 4).T
        sources, targets, labels = columns[:3].astype(np.int64)
        return cls(sources, targets, labels, columns[3], np.array(list(final), dtype=float))

    @classmethod
    def sequence(cls, labels: Sequence[int]) -> Self:
        """These words in this order."""
        arcs = [(place, place + 1, label, 0.0) for place, label in enumerate(labels)]
        return cls.of(arcs, [-np.inf] * len(labels) + [0.0])

    @classmethod
    def loop(cls, words: int) -> Self:
        """Any of so many words, in any order."""
        return cls.of([(0, 0, label, 0.0) for label in range(words)], [0.0])

    @classmethod
    def choice(cls, words: int) -> Self:
        """One of so many words."""
        return cls.of([(0, 1, label, 0.0) for label in range(words)], [-np.inf, 0.0])

    def repeated(self) -> Self:
        """Any number of its sentences, of which the last may be unfinished.

        A path comes back to node zero after each whole one.
        """
        ends = np.flatnonzero(self.final > -np.inf)
        back = ends, np.zeros_like(ends), np.full_like(ends, NO_WORD), self.final[ends]
        sources, targets, labels, weights = map(np.append, self[:4], back)
        final = np.where(np.arange(len(self.final)) == 0, 0.0, _UNFINISHED)
        return type(self)(sources, targets, labels, weights, final)
