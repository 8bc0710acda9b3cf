"""The one best path through a graph, for a batch. `traceback` finds several, and is slower."""

import math
from bisect import bisect_left

import numpy as np
import torch
from torch import Tensor

from robustasr._kernels.dispatch import operation
from robustasr.decoding.beam import beam_search


def _empty_paths(scores: Tensor, *_: object) -> tuple[Tensor, Tensor, Tensor, Tensor]:
    batch, frames, _width = scores.shape
    return (
        scores.new_zeros(batch),
        scores.new_zeros(batch, frames, dtype=torch.long),
        scores.new_zeros(batch, frames, dtype=torch.bool),
        scores.new_zeros(batch, frames + 1, dtype=torch.bool),
    )


@operation("c", fake=_empty_paths)
def best_nodes(
    scores: Tensor,
    weights: Tensor,
    endings: Tensor,
    lengths: Tensor,
    states: Tensor,
    first: Tensor,
    targets: Tensor,
    first_arriving: Tensor,
    arriving: Tensor,
    sources: Tensor,
    start: int,
    nulls: int,
    beam: float,
    most: int,
) -> tuple[Tensor, Tensor, Tensor, Tensor]:
    """Run `beam_search` on each of `(batch, frames, states)` scores, and walk back along its best.

    The arrays of the graph have the names that `Graph` gives them. `endings` are the `(nodes,)` log
    weights of ending at each node, and `start` is the node before the first frame.

    Returns:
        The `(batch,)` scores; the `(batch, frames)` nodes; whether each of those was entered from a
        null node; and `(batch, frames + 1)`, whether the path is back at the automaton's start
        before each frame. A score is -inf if no path was found, and the rest is then of no use.
    """
    totals, nodes, entered, returns = _empty_paths(scores)
    initial = torch.full_like(endings, -math.inf)
    initial[start] = 0
    arcs = sources[arriving].tolist(), weights[arriving].tolist()
    ways = first_arriving.tolist(), list(zip(*arcs, strict=True))
    for item, length in enumerate(lengths.tolist()):
        alive, forward, ends = beam_search(
            scores[item, :length], states, first, targets, weights, initial, nulls, beam, most
        )
        last = slice(int(ends[-2]), int(ends[-1]))
        at_end = forward[last] + endings[alive[last]]
        totals[item] = -math.inf
        if len(at_end) and at_end.max() > -math.inf:
            walk = _Walk(alive.tolist(), forward.tolist(), ends.tolist(), *ways, nulls)
            token = last.start + int(at_end.argmax())
            if walk.back(token, start, nodes[item], entered[item], returns[item]):
                totals[item] = at_end.max()
    return totals, nodes, entered, returns


class _Walk:
    """The results of `beam_search`, and the source and weight of each arc in order of arrival."""

    def __init__(
        self,
        alive: list[int],
        forward: list[float],
        ends: list[int],
        first_arriving: list[int],
        arcs: list[tuple[int, float]],
        nulls: int,
    ) -> None:
        self.alive, self.forward, self.ends = alive, forward, ends
        self.first_arriving, self.arcs, self.nulls = first_arriving, arcs, nulls

    def back(self, token: int, start: int, nodes: Tensor, entered: Tensor, returns: Tensor) -> bool:
        """Fill in the path to a token of the last row. Returns whether it reached the start.

        Null nodes may form a circle that costs nothing. Each is passed only once, so the walk can
        come to a dead end there.
        """
        row = len(self.ends) - 2
        while token >= 0 and (row or self.alive[token] != start):
            node, own = self.alive[token], self.forward[token]
            if node >= self.nulls:
                row -= 1
                nodes[row], (_, token) = node, self._best_source(row, node)
                entered[row] = token >= 0 and self.alive[token] < self.nulls
            else:
                returns[row] |= node == self.nulls // 2
                self.forward[token] = -math.inf
                score, token = self._best_source(row, node)
                if np.float32(score) < own:
                    return False
        return token >= 0

    def _best_source(self, row: int, node: int) -> tuple[float, int]:
        """The score of the best way to a node, and the token in a row that it comes from; or -1."""
        low, high, best = self.ends[row], self.ends[row + 1], (-math.inf, -1)
        for source, weight in self.arcs[self.first_arriving[node] : self.first_arriving[node + 1]]:
            token = bisect_left(self.alive, source, low, high)
            if token < high and self.alive[token] == source:
                best = max(best, (self.forward[token] + weight, token), key=lambda way: way[0])
        return best
