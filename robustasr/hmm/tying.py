"""Context-dependent states of phones, tied by a decision tree.

This follows Young, Odell and Woodland, "Tree-based state tying for high accuracy acoustic
modelling". The questions are not written by a phonetician but found by clustering the phones,
so they suit any language, and letters too.
"""

import heapq
from collections import defaultdict
from collections.abc import Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from robustasr.vq.codebook import cell_sums

EDGE = -1
"""The neighbour of a phone at either end of its word."""
Context = tuple[int, int, int]
"""A state of a phone without context, and the phones to its left and right."""


class Split(NamedTuple):
    """A new state takes the contexts of `state` whose neighbour on one side is among `phones`."""

    state: int
    side: int
    """Zero for left, and one for right."""
    phones: list[int]


def contexts(phones: Sequence[int], size: int) -> list[Context]:
    """Of each state of a word, where every phone has `size` states."""
    padded = [EDGE, *phones, EDGE]
    triples = zip(padded, phones, padded[2:], strict=False)
    return [(own * size + k, left, right) for left, own, right in triples for k in range(size)]


class Tree:
    """Tells the tied state of any context. The splits number theirs on from `roots`."""

    def __init__(self, roots: int, splits: Sequence[Split]) -> None:
        self._branches = defaultdict[int, list[tuple[int, set[int], int]]](list)
        for new, (state, side, phones) in enumerate(splits, roots):
            self._branches[state].append((side, set(phones), new))
        self._known: dict[Context, int] = {}

    def __call__(self, context: Context) -> int:
        if context not in self._known:
            following: int | None = context[0]
            while following is not None:
                state, branches = following, self._branches[following]
                taken = (new for side, phones, new in branches if context[1 + side] in phones)
                following = next(taken, None)
            self._known[context] = state
        return self._known[context]


def grow(
    seen: Tensor, sums: Tensor, roots: int, size: int, least_frames: float, most: int
) -> list[Split]:
    """Split whichever state gains most likelihood, for as long as both parts have enough frames.

    Args:
        seen: `(contexts, 3)`, each a `Context`.
        sums: `(contexts, 2 dim + 1)` sums of x, x^2 and one, for features of unit variance.
        roots: The number of states without context.
        size: The states of one phone.
        least_frames: Of a state that a split makes.
        most: The number of states at which to stop.
    """
    questions = _questions(cell_sums(sums, seen[:, 0], roots).unflatten(0, (-1, size)))
    heap: list[tuple[float, int, int, Tensor, Tensor]] = []

    def consider(state: int, members: Tensor) -> None:
        answers = torch.cat([questions[:, seen[members, side]] for side in (1, 2)])
        total, yes = sums[members].sum(0), answers.to(sums) @ sums[members]
        gains = _fit(yes) + _fit(total - yes) - _fit(total)
        gains[torch.minimum(yes, total - yes)[:, -1] < least_frames] = 0
        gain, best = gains.max(0)
        if gain > sums.shape[1]:  # Chance alone gains half as much.
            parts = members[answers[best]], members[~answers[best]]
            heapq.heappush(heap, (-float(gain), state, int(best), *parts))

    for root in range(roots):
        consider(root, (seen[:, 0] == root).nonzero()[:, 0])
    splits: list[Split] = []
    while heap and roots + len(splits) < most:
        _, state, best, yes_part, no_part = heapq.heappop(heap)
        side, question = divmod(best, len(questions))
        consider(roots + len(splits), yes_part)
        consider(state, no_part)
        phones = (questions[question].roll(1).nonzero()[:, 0] - 1).tolist()
        splits.append(Split(state, side, phones))
    return splits


def _fit(sums: Tensor) -> Tensor:
    """The log-likelihood of some frames under their own Gaussian, give or take a constant."""
    first, second = sums[..., :-1].chunk(2, -1)
    count = sums[..., -1:].clamp_min(1e-6)
    variance = (second / count - (first / count).square()).clamp_min(0.01)
    return -0.5 * (count * variance.log()).sum(-1)


def _questions(sums: Tensor) -> Tensor:
    """Sets of similar phones as `(questions, phones + 1)` masks, from `(phones, size, sums)`.

    They are all the clusters that arise as the phones are merged two by two, once by how the
    phones begin, once by how they end, and once as wholes. The last column is the `EDGE`.
    """
    single = torch.eye(len(sums) + 1, dtype=torch.bool)
    found = list(single)
    for clusters in (sums[:, :1], sums[:, -1:], sums):
        # Every phone weighs the same, or the rare ones would all be merged first.
        clusters, members = clusters / clusters[..., -1:].clamp_min(1e-6), single[:-1]
        while len(clusters) > 2:
            own = _fit(clusters).sum(1)
            loss = own[:, None] + own - _fit(clusters[:, None] + clusters).sum(2)
            a, b = divmod(int(loss.fill_diagonal_(torch.inf).argmin()), len(loss))
            others = [n for n in range(len(loss)) if n not in (a, b)]
            found.append(members[a] | members[b])
            members = torch.cat([members[others], found[-1][None]])
            clusters = torch.cat([clusters[others], (clusters[a] + clusters[b])[None]])
    masks = torch.stack(found)
    return torch.cat([masks, masks | single[-1]]).unique(dim=0)
