"""The forward pass of a beam search: which nodes of a graph are alive at each frame.

A token, as in token passing, is a node that is alive at one frame, with the score of the best path
to it. An emitting node takes one frame, and a null node takes none.
"""

import math

import torch
from torch import Tensor

from robustasr._kernels.dispatch import operation
from robustasr.errors import InputError

Tokens = tuple[Tensor, Tensor]
"""The tokens of one frame: their nodes in ascending order, and their scores."""


def _empty_tokens(scores: Tensor, states: Tensor, *_: object) -> tuple[Tensor, Tensor, Tensor]:
    """Stand-ins for the results of `beam_search`, for PyTorch's tracing."""
    tracer = torch.library.get_ctx()
    count = tracer.new_dynamic_size() if tracer else 0
    alive = states.new_empty(count, dtype=torch.int32)
    return alive, scores.new_empty(count), states.new_empty(len(scores) + 2)


@operation("c", fake=_empty_tokens)
def beam_search(
    scores: Tensor,
    states: Tensor,
    first: Tensor,
    targets: Tensor,
    weights: Tensor,
    start: Tensor,
    nulls: int,
    beam: float,
    most: int,
) -> tuple[Tensor, Tensor, Tensor]:
    """Viterbi's recursion over the nodes that lie within `beam` of the best.

    Args:
        scores: `(frames, states)` log emission scores.
        states: `(nodes,)`, the column of `scores` that each emitting node takes.
        first: `(nodes + 1,)`. The arcs that leave node n are `first[n]` up to `first[n + 1]`,
            sorted by target.
        targets: `(arcs,)`, the node that each arc leads to.
        weights: `(arcs,)` log weights. No cycle of null nodes may have a positive total.
        start: `(nodes,)` scores before the first frame.
        nulls: The number of null nodes, which are numbered first.
        beam: A token is dropped if it scores more than this many nats below its frame's best.
        most: The most emitting nodes that a frame keeps.

    Returns:
        `alive` and `forward`, the `(tokens,)` nodes and scores of all the tokens, and `ends`, the
        `(frames + 2,)` bounds of their rows. Row r is the tokens from `ends[r]` up to
        `ends[r + 1]`. Row 0 comes before the first frame, and row t + 1 belongs to frame t.

    Raises:
        InputError: If the search meets a cycle of null nodes with a positive total.
    """

    def follow(nodes: Tensor, values: Tensor, to_nulls: bool) -> Tokens:
        """Move tokens along one arc, either to null or to emitting nodes, keeping the best."""
        # List the arcs of all the tokens in one row. For two tokens, with arcs 4-6 and 9-10:
        #     token   0  0  0  1  1
        #     arcs    4  5  6  9  10
        counts = first[nodes + 1] - first[nodes]
        token = torch.repeat_interleave(counts)
        arcs = torch.arange(len(token)) + (first[nodes] - counts.cumsum(0) + counts)[token]
        wanted = (targets[arcs] < nulls) == to_nulls
        arcs, token = arcs[wanted], token[wanted]
        reached, place = targets[arcs].unique(return_inverse=True)
        best = values.new_full(reached.shape, -math.inf)
        return reached, best.scatter_reduce_(0, place, values[token] + weights[arcs], "amax")

    def closed(nodes: Tensor, values: Tensor, least: Tensor | float, best: Tensor) -> Tokens:
        """Prune some emitting tokens, and add the null nodes that can be reached from them.

        Tokens that score below `least` are dropped. `best` holds the `(nulls,)` scores that the
        null nodes already have, and is updated in place.
        """
        order = values.argsort(descending=True, stable=True)[:most].sort().values
        order = order[(values[order] >= least) & (values[order] > -math.inf)]
        nodes, values, given = nodes[order], values[order], (best > -math.inf).nonzero()[:, 0]
        fresh = torch.cat([given, nodes]), torch.cat([best[given], values])
        for _ in range(nulls + 1):
            reached, score = follow(*fresh, to_nulls=True)
            better = (score > best[reached]) & (score >= least)
            fresh = reached[better], score[better]
            best[fresh[0]] = fresh[1]
            if not len(fresh[0]):
                break
        else:
            raise InputError("the graph has a circle that takes no time and raises the score")
        reached = (best > -math.inf).nonzero()[:, 0]
        return torch.cat([reached, nodes]), torch.cat([best[reached], values])

    rows = [
        closed(torch.arange(nulls, len(start)), start[nulls:], -math.inf, start[:nulls].clone())
    ]
    for emissions in scores:
        nodes, values = follow(*rows[-1], to_nulls=False)
        values = values + emissions[states[nodes]]
        least = values.max() - beam if len(values) else -math.inf
        rows.append(closed(nodes, values, least, torch.full_like(start[:nulls], -math.inf)))
    alive, forward = zip(*rows, strict=True)
    ends = torch.tensor([0, *map(len, alive)]).cumsum(0)
    return torch.cat(alive).int(), torch.cat(forward), ends
