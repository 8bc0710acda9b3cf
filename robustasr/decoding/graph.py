"""An automaton of words, written out as the states that a search passes through."""

import math

import numpy as np

from robustasr._runtime.language.automaton import NO_WORD, Automaton
from robustasr.decoding.vocabulary import SILENCE, Vocabulary
from robustasr.errors import InputError

MAX_NODES = 2**23
_NO_MOVE = -1


class Graph:
    """Nodes and arcs in arrays. It holds no transition probabilities, so it outlives training.

    Each node of the automaton becomes two null nodes, which take no frame: words arrive at one
    and depart from the other, and optional silence lies between. After all the null nodes come
    the copies of the words, one for each variant and each node at which that word can arrive.

    Args:
        automaton: What can be said.
        vocabulary: The states of each word.
        moves: How many moves a state has: to itself, to the next state, and perhaps past it.
    """

    def __init__(self, automaton: Automaton, vocabulary: Vocabulary, moves: int) -> None:
        self.vocabulary, self.final = vocabulary, automaton.final
        size = len(automaton.final)
        self.nulls, words = 2 * size, len(vocabulary.counts)
        spoken = automaton.labels != NO_WORD
        sources, targets, labels, weights = (column[spoken] for column in automaton[:4])
        others = [column[~spoken] for column in automaton[:4]]
        pairs, pair_of = np.unique(targets * words + labels, return_inverse=True)
        pair, rank = _spread(vocabulary.counts[pairs % words])
        rests = np.union1d(targets, [0])
        pauses = rests if vocabulary.sizes[-1] else rests[:0]

        # The copies, and their nodes.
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
        """For each node: its state of the bank, its variant, and its place within that."""

        arc, rank = _spread(vocabulary.counts[labels])
        entered = entries[np.searchsorted(pair, pair_of)[arc] + rank]
        choice = math.log(0.5) if len(pauses) else 0.0  # Silence is as likely as none.
        last = entries + sizes - 1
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
        """Where the arcs that leave each node begin."""
        self.arriving = np.argsort(self.targets, kind="stable")
        self.first_arriving = np.searchsorted(self.targets[self.arriving], bounds)

    def weights(
        self, transitions: np.ndarray, language_weight: float, penalty: float
    ) -> np.ndarray:
        """Of the arcs, given the `(states, moves)` log transitions and the cost of each word."""
        moves = np.append(transitions, 0).astype(np.float32)[self._move]
        language = np.float32(language_weight) * self._language
        return moves + self._fixed + language - np.float32(penalty) * self._is_word

    def endings(self, language_weight: float, open_end: bool) -> np.ndarray:
        """The `(nodes,)` log weights of ending at each. An open end may lie within any word."""
        weights = np.full(len(self.states), -np.inf, np.float32)
        if open_end:
            weights[self.vocabulary.labels[self.variants] != SILENCE] = 0
        ends = np.flatnonzero(self.final > -np.inf)
        weights[len(self.final) + ends] = language_weight * self.final[ends]
        return weights


def _spread(counts: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """For groups of these sizes in a row: each member's group, and its place in the group."""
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
    weights = (np.asarray(part, np.float32) for part in (fixed, language))
    return tuple(np.broadcast_arrays(sources, targets, np.int32(move), *weights, is_word))
