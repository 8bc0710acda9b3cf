"""The numerator and denominator graphs of lattice-free MMI for phone models."""

from collections.abc import Sequence
from itertools import pairwise

import torch
from torch import Tensor

from robustasr.decoding.vocabulary import Vocabulary
from robustasr.hmm import StateGraph


class PhoneGraphs:
    """Builds a numerator graph for each transcript, and one denominator graph for all speech.

    The denominator has each tied state once, with a bigram of how the states follow each other in
    the vocabulary. So its size does not grow with the number of words, and it holds the paths of
    every transcript.
    """

    def __init__(self, vocabulary: Vocabulary) -> None:
        self.vocabulary, size = vocabulary, int(vocabulary.states.max()) + 1
        spoken = [each.states for each in vocabulary.variants[:-1]]
        # Each pronunciation counts once, and silence counts as much as all of them together.
        units = [(each, 1) for each in spoken] + [(vocabulary.silence, len(spoken))]
        counts, starts, ends = torch.zeros(size, size), torch.zeros(size), torch.zeros(size)
        for states, weight in (unit for unit in units if unit[0]):
            starts[states[0]] += weight
            ends[states[-1]] += weight
            for pair in pairwise(states):
                counts[pair] += weight
        # Any word or silence may follow any other, so the count of each last state is shared among
        # the first states.
        counts += ends[:, None] * starts / starts.sum()
        self.bigrams = (counts / counts.sum(1, True).clamp_min(1e-9)).log()
        """`(states, states)`: the log probability of the next state, once a state is left."""
        loops, arcs = [(s, s) for s in range(size)], [*map(tuple, counts.nonzero().tolist())]
        ends_of = (part.nonzero()[:, 0].tolist() for part in (starts, ends))
        self.everything = _marked(range(size), loops, arcs, *ends_of)
        """The denominator graph, still without its weights."""

    def both(self, texts: Sequence[Sequence[int]], moves: Tensor) -> tuple[StateGraph, StateGraph]:
        """The weighted numerator graphs of a batch, and the weighted denominator graph.

        Args:
            texts: The word indices of each transcript.
            moves: `(states, 2)` log scores of staying in each tied state, and of leaving it.
        """
        transcripts = StateGraph.stack([self._transcript(labels) for labels in texts])
        return self._weighted(transcripts, moves), self._weighted(self.everything, moves)

    def _transcript(self, labels: Sequence[int]) -> StateGraph:
        """Any pronunciation of each word, with optional silence before, between and after."""
        own, columns, arcs = self.vocabulary, list[int](), list[tuple[int, int]]()
        # `columns` has the tied state of each node. `ends` has the nodes from which the next word
        # or silence can be entered, where -1 stands for the start of the graph.
        ends = [-1]

        def follow(states: Sequence[int]) -> int:
            """Add a row of nodes that can be entered from any of `ends`, and give its last node."""
            first = len(columns)
            columns.extend(states)
            arcs.extend([*((end, first) for end in ends), *pairwise(range(first, len(columns)))])
            return len(columns) - 1

        for label in [*labels, None]:
            ends = [*ends, follow(own.silence)] if own.silence else ends
            if label is not None:
                ways = own.variants[own.first_variant[label] :][: own.counts[label]]
                ends = [follow(states) for states in {tuple(way.states): 0 for way in ways}]
        loops, starts = [(s, s) for s in range(len(columns))], [b for a, b in arcs if a < 0]
        return _marked(columns, loops, [arc for arc in arcs if arc[0] >= 0], starts, ends)

    def _weighted(self, graph: StateGraph, moves: Tensor) -> StateGraph:
        """Replace the marks of `_marked` with the log scores of the transitions and the bigram."""
        graph = StateGraph(*(part.to(moves.device) for part in graph))
        # `before` and `after` are the tied states at each arc's source and target. An arc's mark is
        # 1 if it leaves its state, 0 for a self-loop, and minus infinity for padding, which stays.
        before, after = (graph.columns.gather(1, ends) for ends in graph[1:3])
        leaving = moves[before, 1] + self.bigrams.to(moves)[before, after]
        weights = torch.where(graph.weights > 0, leaving, moves[before, 0] + graph.weights)
        return graph._replace(weights=weights)


def _marked(
    columns: Sequence[int],
    loops: Sequence[tuple[int, int]],
    arcs: Sequence[tuple[int, ...]],
    initial: Sequence[int],
    final: Sequence[int],
) -> StateGraph:
    """A graph whose weights only mark its arcs for `_weighted`: zero on loops, and one elsewhere.

    Args:
        columns: The tied state of each node.
        loops: The self-loops, as (node, node).
        arcs: The arcs that leave a node, as (source, target).
        initial: The nodes in which a path may start.
        final: The nodes in which a path may end.
    """
    return StateGraph.of([*columns], [*loops, *((a, b, 1.0) for a, b in arcs)], initial, final)
