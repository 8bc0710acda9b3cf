"""The best word strings among the tokens that a beam search kept."""

import math
from bisect import bisect_left
from collections.abc import Iterator
from heapq import heappop, heappush
from itertools import count
from typing import Any, NamedTuple

import numpy as np

from robustasr.decoding.graph import Graph
from robustasr.decoding.vocabulary import SILENCE

_MOST_STEPS = 2_000_000
"""The most partial paths that `best_paths` examines before it gives up. Raising it may find more
strings in a dense lattice, and takes more time and memory."""


class Lattice(NamedTuple):
    """The tokens that `beam_search` kept, and the arc weights that it searched with."""

    alive: np.ndarray
    """`(tokens,)`: the node of each token, ascending within each row."""
    forward: np.ndarray
    """`(tokens,)`: the score of the best path to each token."""
    ends: np.ndarray
    """`(frames + 2,)`: the bounds of the rows of tokens. Row 0 comes before the first frame."""
    weights: np.ndarray
    """`(arcs,)` log weights."""


def best_paths(
    graph: Graph, lattice: Lattice, start: int, endings: np.ndarray, most: int, beam: float
) -> Iterator[tuple[float, np.ndarray]]:
    """Yield the score and the nodes of the best path of each of the best word strings, best first.

    This is an A* search backwards in time (Soong and Huang, "A tree-trellis based fast search for
    finding the N best sentence hypotheses in continuous speech recognition"). The forward scores
    tell exactly how much each step loses against the best way to its token, and the partial path
    that has lost least is extended first.

    Args:
        graph: The graph that was searched.
        lattice: The result of the forward pass.
        start: The node before the first frame. The yielded nodes begin with it, and include the
            null nodes.
        endings: The `(nodes,)` log weights of ending at each node.
        most: The most word strings to yield.
        beam: Paths that score more than this many nats below the best are not followed.
    """
    alive, forward, ends, weights = map(_plain, lattice)
    first, arriving, sources, places, variants, labels = map(
        _plain,
        (
            *(graph.first_arriving, graph.arriving, graph.sources),
            *(graph.places, graph.variants, graph.vocabulary.labels),
        ),
    )
    last = slice(ends[-2], ends[-1])
    totals = lattice.forward[last] + endings[lattice.alive[last]]
    if (best := float(totals.max(initial=-math.inf))) == -math.inf:
        return

    def steps_back(row: int, node: int) -> list[tuple[float, int, int]]:
        """For each predecessor of a node in `row`: its loss against the best, its row and token."""
        row -= node >= graph.nulls
        low, high, ways = ends[row], ends[row + 1], []
        for arc in arriving[first[node] : first[node + 1]]:
            token = bisect_left(alive, sources[arc], low, high)
            if token < high and alive[token] == sources[arc]:
                ways.append((forward[token] + weights[arc], token))
        top = max(ways)[0]
        return [(top - score, row, token) for score, token in ways if score > -math.inf]

    # A partial path runs from a token to the end of the recording. The heap holds each as:
    #     loss     how far its best completion scores below the best path
    #     row      the row of its earliest token
    #     serial   a unique number, which breaks ties
    #     token    its earliest token
    #     words    the number that stands for its word string; 0 for no words
    #     later    the nodes after that token, as a linked list: (node, (node, ... None))
    serial, heap = count(), list[tuple[float, int, int, int, int, Any]]()
    for place in np.argsort(-totals, kind="stable").tolist():
        if totals[place] > -math.inf:
            loss = best - float(totals[place])
            heappush(heap, (loss, len(ends) - 2, next(serial), last.start + place, 0, None))
    # `strings` numbers each word string, by its first label and the number of the rest. `passed`
    # has the strings that were already extended from each token. `known` caches `steps_back`.
    strings, found = dict[tuple[int, int], int](), set[int]()
    passed, known = dict[int, set[int]](), dict[int, list[tuple[float, int, int]]]()
    for _ in range(_MOST_STEPS):
        if not heap or len(found) == most or heap[0][0] > beam:
            return
        loss, row, _, token, words, later = heappop(heap)
        node, others = alive[token], passed.setdefault(token, set())
        if words in others or len(others) == most:
            continue
        others.add(words)
        if row == 0 and node == start:
            if words not in found:
                found.add(words)
                yield best - loss, _in_a_row((node, later))
            continue
        if token not in known:
            known[token] = steps_back(row, node)
        for more, before, source in known[token]:
            said = words
            if places[node] == 0 and alive[source] != node and labels[variants[node]] != SILENCE:
                said = strings.setdefault((labels[variants[node]], words), len(strings) + 1)
            heappush(heap, (loss + more, before, next(serial), source, said, (node, later)))


def _plain(array: np.ndarray) -> Any:
    """A view of an array that yields Python's numbers, several times faster than indexing it."""
    return memoryview(array.data)


def _in_a_row(link: Any) -> np.ndarray:
    """The nodes of a linked list `(node, (node, ... None))` as an array."""
    nodes = []
    while link:
        node, link = link
        nodes.append(node)
    return np.array(nodes)
