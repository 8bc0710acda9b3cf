"""An automaton of words, expanded into the HMM states that a search passes through."""

import math

import numpy as np

from robustasr._runtime.language.automaton import NO_WORD, Automaton
from robustasr.decoding.vocabulary import SILENCE, Vocabulary
from robustasr.errors import InputError

MAX_NODES = 2**23
"""The most nodes in a graph. Raising it admits larger languages, which take more memory."""
_NO_MOVE = -1
"""The move of an arc that is not an HMM transition. As an index, it picks the zero that
`Graph.weights` appends to the log transitions."""


class Graph:
    """The nodes and arcs of a search, in arrays.

    A graph holds no transition probabilities, so it stays valid while the models are trained.

    Each node of the automaton becomes two null nodes, which take no frame: words arrive at one and
    depart from the other, and optional silence lies between. Every other node is an HMM state in a
    copy of a word or of silence. For an automaton of n nodes, the nodes are numbered so:

        0 to n - 1     the arrival nodes
        n to 2 n - 1   the departure nodes
        next           a copy of each variant of a word, for each node at which it can arrive
        last           a copy of silence for node 0, and for each node at which a word arrives

    Args:
        automaton: Which words may follow which.
        vocabulary: The states of each word.
        moves: How many transitions a state has: 2 for one to itself and one to the next state, or 3
            if it may also skip the next state.

    Raises:
        InputError: If the graph would have more than `MAX_NODES` nodes.
    """

    def __init__(self, automaton: Automaton, vocabulary: Vocabulary, moves: int) -> None:
        self.vocabulary, self.final = vocabulary, automaton.final
        size = len(automaton.final)
        self.nulls, words = 2 * size, len(vocabulary.counts)
        spoken = automaton.labels != NO_WORD
        sources, targets, labels, weights = (column[spoken] for column in automaton[:4])
        others = [column[~spoken] for column in automaton[:4]]
        # Arcs with the same target and word share their copies of that word.
        #     pairs        each distinct (target, word), packed as target * words + word
        #     pair_of      for each arc with a word: its index in `pairs`
        #     pair, rank   for each copy: its index in `pairs`, and which variant of the word
        #     rests        the automaton's nodes at which a path can be between words
        #     pauses       the nodes with a copy of silence: `rests`, or none without silence
        pairs, pair_of = np.unique(targets * words + labels, return_inverse=True)
        pair, rank = _spread(vocabulary.counts[pairs % words])
        rests = np.union1d(targets, [0])
        pauses = rests if vocabulary.sizes[-1] else rests[:0]

        # For each copy, `variants` has its variant, `entries` its first node, and `exits` the null
        # node that it leads to. For each emitting node, `copy` has the copy that it is in, and
        # `place` its position there.
        silence = np.full_like(pauses, len(vocabulary.variants) - 1)
        variants = np.append(vocabulary.first_variant[pairs % words][pair] + rank, silence)
        exits = np.append(pairs[pair] // words, size + pauses)
        sizes = vocabulary.sizes[variants]
        if self.nulls + sizes.sum() > MAX_NODES:
            raise InputError(
                f"the words and their order make {self.nulls + sizes.sum()} states to search, "
                f"and the limit is {MAX_NODES}"
            )
        copy, place = _spread(sizes)
        entries, nodes = self.nulls + sizes.cumsum() - sizes, self.nulls + np.arange(len(copy))
        states = vocabulary.states[vocabulary.first_state[variants][copy] + place]
        self.states, self.variants, self.places = (
            np.pad(values, (self.nulls, 0), constant_values=-1)
            for values in (states, variants[copy], place)
        )
        """`(nodes,)` each: a node's HMM state, its variant, and its position in that variant. All
        three are -1 for a null node."""

        arc, rank = _spread(vocabulary.counts[labels])
        entered = entries[np.searchsorted(pair, pair_of)[arc] + rank]
        choice = math.log(0.5) if len(pauses) else 0.0  # Silence is as likely as none.
        last = entries + sizes - 1
        # In order: from a departure node into a word; arcs without a word; past the optional
        # silence; into that silence; and out of each copy. The loop adds the arcs within copies.
        groups = [
            _arcs(size + sources[arc], entered, language=weights[arc], is_word=True),
            _arcs(size + others[0], size + others[1], language=others[3]),
            _arcs(rests, size + rests, fixed=choice),
            _arcs(pauses, entries[len(pair) :], fixed=choice),
            _arcs(last, exits, move=self.states[last] * moves + 1),
        ]
        for step in range(moves):
            inside = place + step < sizes[copy]
            groups.append(_arcs(nodes[inside], nodes[inside] + step, states[inside] * moves + step))
        columns = [np.concatenate(parts) for parts in zip(*groups, strict=True)]
        del groups, copy, place, nodes, states  # A large language model makes millions of each.
        order = np.lexsort(columns[1::-1])
        self.sources, self.targets, self._move, self._fixed, self._language, self._is_word = (
            columns.pop(0)[order] for _ in range(len(columns))
        )
        del order
        bounds = np.arange(len(self.states) + 1)
        self.first = np.searchsorted(self.sources, bounds)
        """The arcs are sorted by source. Node n has those from `first[n]` up to `first[n + 1]`."""
        self.arriving = np.argsort(self.targets, kind="stable")
        """The numbers of all the arcs, sorted by target, for tracing a path backwards."""
        self.first_arriving = np.searchsorted(self.targets[self.arriving], bounds)
        """Where the arcs into each node begin in `arriving`."""

    def weights(
        self, transitions: np.ndarray, language_weight: float, penalty: float
    ) -> np.ndarray:
        """The `(arcs,)` log weights of the arcs.

        Args:
            transitions: The `(states, moves)` log transition probabilities of the HMMs.
            language_weight: Multiplies the automaton's log weights.
            penalty: Subtracted from each arc that enters a word.
        """
        moves = np.append(transitions, 0).astype(np.float32)[self._move]
        language = np.float32(language_weight) * self._language
        return moves + self._fixed + language - np.float32(penalty) * self._is_word

    def endings(self, language_weight: float, open_end: bool) -> np.ndarray:
        """The `(nodes,)` log weights of ending a path at each node; -inf where it may not end.

        With `open_end`, a path may also end inside any word, at no cost.
        """
        weights = np.full(len(self.states), -np.inf, np.float32)
        if open_end:
            # A null node has the variant -1, which indexes silence, so it is left out too.
            weights[self.vocabulary.labels[self.variants] != SILENCE] = 0
        ends = np.flatnonzero(self.final > -np.inf)
        weights[len(self.final) + ends] = language_weight * self.final[ends]
        return weights


def _spread(counts: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Number the members of consecutive groups, given the size of each group.

    counts   [2, 3]
    group    [0, 0, 1, 1, 1]   the first result: the group of each member
    place    [0, 1, 0, 1, 2]   the second result: its position in that group
    """
    group = np.repeat(np.arange(len(counts)), counts)
    return group, np.arange(len(group)) - (counts.cumsum() - counts)[group]


def _arcs(
    sources: np.ndarray,
    targets: np.ndarray,
    move: np.ndarray | int = _NO_MOVE,
    fixed: float = 0.0,
    language: np.ndarray | float = 0.0,
    is_word: bool = False,
) -> tuple[np.ndarray, ...]:
    """The six columns of a group of arcs, broadcast to one length.

    Args:
        sources: The node that each arc leaves.
        targets: The node that each arc enters.
        move: The arc's HMM transition, as `state * moves + step`, or `_NO_MOVE`.
        fixed: A log weight that no setting scales.
        language: The automaton's log weight, which the language weight multiplies.
        is_word: Whether the arcs enter a word, and so pay the insertion penalty.
    """
    weights = (np.asarray(part, np.float32) for part in (fixed, language))
    return tuple(np.broadcast_arrays(sources, targets, np.int32(move), *weights, is_word))
