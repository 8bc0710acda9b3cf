"""The best path through a graph, for a batch. `traceback` finds several, and is slower."""

import math
from bisect import bisect_left

import numpy as np
import torch
from torch import Tensor

from robustasr._kernels.dispatch import operation
from robustasr.decoding.beam import beam_search


def _empty_paths(scores: Tensor, *_: object) -> tuple[Tensor, Tensor, Tensor, Tensor]:
    """Zeros in the shapes of the results of `best_nodes`."""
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
    """Run `beam_search` on each item of a batch, and trace its best path backwards.

    `scores` are `(batch, frames, states)`, with `lengths` in frames. `endings` are the `(nodes,)`
    log weights of ending at each node, and `start` is the node before the first frame.
    `first_arriving`, `arriving` and `sources` are the attributes of `Graph`. The other arguments
    are as in `beam_search`.

    Returns:
        Four tensors: the `(batch,)` scores of the paths; their `(batch, frames)` nodes;
        `(batch, frames)`, whether each of those nodes was entered from a null node; and
        `(batch, frames + 1)`, whether the path is at the automaton's start before each frame. If no
        path was found for an item, its score is -inf and its other results mean nothing.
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
    """Traces one path backwards through the tokens that `beam_search` kept.

    The search stores no back pointers, so each step looks for the best predecessor again. `alive`,
    `forward` and `ends` are the search's results. `arcs` holds the source and weight of each arc,
    sorted by target, and `first_arriving` says where the arcs into each node begin.
    """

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
        """Trace back from a token of the last row, and return whether node `start` was reached.

        The path is written into `nodes`, `entered` and `returns`, which are one item's rows of the
        results of `best_nodes`. Null nodes may form a cycle that costs nothing. The walk passes
        each null token only once, so it can come to a dead end in such a cycle.
        """
        row = len(self.ends) - 2
        while token >= 0 and (row or self.alive[token] != start):
            node, own = self.alive[token], self.forward[token]
            if node >= self.nulls:
                row -= 1
                nodes[row], (_, token) = node, self._best_source(row, node)
                entered[row] = token >= 0 and self.alive[token] < self.nulls
            else:
                # Node `nulls // 2` is where words depart from the automaton's start.
                returns[row] |= node == self.nulls // 2
                self.forward[token] = -math.inf  # Marks the token as passed.
                score, token = self._best_source(row, node)
                if np.float32(score) < own:
                    return False
        return token >= 0

    def _best_source(self, row: int, node: int) -> tuple[float, int]:
        """The best score of reaching `node` from a token of `row`, and that token (-1 if none)."""
        low, high, best = self.ends[row], self.ends[row + 1], (-math.inf, -1)
        for source, weight in self.arcs[self.first_arriving[node] : self.first_arriving[node + 1]]:
            token = bisect_left(self.alive, source, low, high)
            if token < high and self.alive[token] == source:
                best = max(best, (self.forward[token] + weight, token), key=lambda way: way[0])
        return best
