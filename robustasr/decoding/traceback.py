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


class Lattice(NamedTuple):
    """The results of `beam_search`, and the weights of the arcs that it had."""

    alive: np.ndarray
    forward: np.ndarray
    ends: np.ndarray
    weights: np.ndarray


def best_paths(
    graph: Graph, lattice: Lattice, start: int, endings: np.ndarray, most: int, beam: float
) -> Iterator[tuple[float, np.ndarray]]:
    """The score and the nodes of the best path for each of the `most` best word strings.

    This is an A* search backwards in time (Soong and Huang, "A tree-trellis based fast search for
    finding the N best sentence hypotheses in continuous speech recognition"). The forward scores
    tell exactly what each step loses against the best way to its token, and the partial path
    that has lost least goes on first. None that loses more than `beam` is followed.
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
        """The loss, row and token of each way to a node."""
        row -= node >= graph.nulls
        low, high, ways = ends[row], ends[row + 1], []
        for arc in arriving[first[node] : first[node + 1]]:
            token = bisect_left(alive, sources[arc], low, high)
            if token < high and alive[token] == sources[arc]:
                ways.append((forward[token] + weights[arc], token))
        top = max(ways)[0]
        return [(top - score, row, token) for score, token in ways if score > -math.inf]

    # A partial path is its loss, its row, a serial number, its token, its words and its nodes.
    serial, heap = count(), list[tuple[float, int, int, int, int, Any]]()
    for place in np.argsort(-totals, kind="stable").tolist():
        if totals[place] > -math.inf:
            loss = best - float(totals[place])
            heappush(heap, (loss, len(ends) - 2, next(serial), last.start + place, 0, None))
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
    """A view whose items are Python's numbers, which are several times faster one by one."""
    return memoryview(array.data)


def _in_a_row(link: Any) -> np.ndarray:
    nodes = []
    while link:
        node, link = link
        nodes.append(node)
    return np.array(nodes)
