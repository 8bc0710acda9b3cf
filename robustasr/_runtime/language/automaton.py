"""The weighted automaton that tells a search which words may follow which."""

from collections.abc import Iterable, Sequence
from typing import NamedTuple, Self

import numpy as np

NO_WORD = -1
"""The label of an arc that is taken without a word being said: an epsilon arc."""
_UNFINISHED = -1.0
"""The log weight of stopping within a sentence, in `Automaton.repeated`. Raising it towards zero
makes a search readier to end on an unfinished sentence."""
Arc = tuple[int, int, int, float]
"""An arc as its source node, target node, label and log weight."""


class Automaton(NamedTuple):
    """Nodes joined by arcs, each with a word or `NO_WORD`. Every sentence starts at node zero."""

    sources: np.ndarray
    """`(arcs,)`: the node that each arc leaves."""
    targets: np.ndarray
    """`(arcs,)`: the node that each arc enters."""
    labels: np.ndarray
    """`(arcs,)`: the index of each arc's word in the vocabulary, or `NO_WORD`."""
    weights: np.ndarray
    """`(arcs,)`: the log weight of each arc."""
    final: np.ndarray
    """`(nodes,)`: the log weight of ending at each node; minus infinity where no sentence ends."""

    @classmethod
    def of(cls, arcs: Sequence[Arc], final: Iterable[float]) -> Self:
        """Build an automaton from a list of arcs, and the log weight of ending at each node."""
        columns = np.array(arcs, dtype=float).reshape(-1, 4).T
        sources, targets, labels = columns[:3].astype(np.int64)
        return cls(sources, targets, labels, columns[3], np.array(list(final), dtype=float))

    @classmethod
    def sequence(cls, labels: Sequence[int]) -> Self:
        """The automaton whose only sentence is these labels in this order."""
        arcs = [(place, place + 1, label, 0.0) for place, label in enumerate(labels)]
        return cls.of(arcs, [-np.inf] * len(labels) + [0.0])

    @classmethod
    def loop(cls, words: int) -> Self:
        """The automaton of all strings, of any length, over a vocabulary of `words` words."""
        return cls.of([(0, 0, label, 0.0) for label in range(words)], [0.0])

    @classmethod
    def choice(cls, words: int) -> Self:
        """The automaton of any single word from a vocabulary of `words` words."""
        return cls.of([(0, 1, label, 0.0) for label in range(words)], [-np.inf, 0.0])

    def repeated(self) -> Self:
        """The automaton of any number of sentences in a row, of which the last may be unfinished.

        An arc without a word leads from the end of each whole sentence back to node zero.
        """
        ends = np.flatnonzero(self.final > -np.inf)
        # The new arcs, in the order of the first four fields: sources, targets, labels, weights.
        back = ends, np.zeros_like(ends), np.full_like(ends, NO_WORD), self.final[ends]
        sources, targets, labels, weights = map(np.append, self[:4], back)
        final = np.where(np.arange(len(self.final)) == 0, 0.0, _UNFINISHED)
        return type(self)(sources, targets, labels, weights, final)
