"""Which states each word passes through."""

from collections.abc import Sequence
from itertools import chain
from typing import NamedTuple, Self

import numpy as np

from robustasr.hmm.topology import Topology

SILENCE = -1
"""The label of silence. Words have labels from zero up."""


class Variant(NamedTuple):
    """One way to say a word, such as one of its pronunciations."""

    label: int
    """The number of the word."""
    states: Sequence[int]
    """The HMM states that the variant passes through, in order."""
    phones: Sequence[str] = ()
    """The names of its phones, each of which has an equal number of the states. A whole-word model
    has none."""


class Vocabulary:
    """The variants of all the words, in the order of their labels, and after them silence.

    The arrays pack the variants end to end. For a word 0 with two variants, a word 1 with one, and
    silence in state 9:

        labels          [0,     0,        1,     -1]   for each variant: its word
        sizes           [2,     3,        2,     1]    for each variant: its number of states
        states          [0, 1,  0, 2, 1,  3, 4,  9]
        first_state     [0,     2,        5,     7]
        counts          [2,               1]
        first_variant   [0,               2]
    """

    def __init__(self, variants: Sequence[Variant], silence: Sequence[int]) -> None:
        self.variants, self.silence = [*variants, Variant(SILENCE, silence)], silence
        self.labels = np.array([variant.label for variant in self.variants])
        self.sizes = np.array([len(variant.states) for variant in self.variants])
        self.states = np.fromiter(chain(*(variant.states for variant in self.variants)), np.int64)
        self.first_state = self.sizes.cumsum() - self.sizes
        """Where each variant begins in `states`."""
        self.counts = np.bincount(self.labels[:-1])
        """How many variants each word has."""
        self.first_variant = self.counts.cumsum() - self.counts
        """Where the variants of each word begin in `variants`."""

    @classmethod
    def of_whole_words(cls, topology: Topology) -> Self:
        """The vocabulary of whole-word models: each HMM of the topology is one word."""
        ends = np.cumsum(topology.sizes).tolist()
        spans = (range(end - size, end) for end, size in zip(ends, topology.sizes, strict=True))
        words = [Variant(label, states) for label, states in enumerate(spans)]
        return cls(words, range(ends[-1], topology.num_states))
