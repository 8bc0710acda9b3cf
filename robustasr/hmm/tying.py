"""Context-dependent states of phones, tied by a decision tree.

This follows Young, Odell and Woodland, "Tree-based state tying for high accuracy acoustic
modelling". The tree's questions ask whether the left or right neighbour belongs to a set of phones.
The sets are not written by a phonetician but found by clustering the phones, so they suit any
language, and letters too.
"""

import heapq
from collections import defaultdict
from collections.abc import Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from robustasr.vq.codebook import cell_sums

EDGE = -1
"""Stands in place of a neighbouring phone at the start or end of a word."""
Context = tuple[int, int, int]
"""A context-independent state, then the phone to its left, then the phone to its right.

State k of phone p has the number `p * size + k`, where every phone has `size` states.
"""


class Split(NamedTuple):
    """One question of the tree, which moves some contexts of a tied state to a new state."""

    state: int
    """The tied state that is split. It keeps the contexts that answer no."""
    side: int
    """The neighbour that the question is about: 0 for the left, and 1 for the right."""
    phones: list[int]
    """A context moves to the new state if that neighbour is one of these, which may hold `EDGE`."""


def contexts(phones: Sequence[int], size: int) -> list[Context]:
    """List the `Context` of each state of a word's `phones`, each of which has `size` states."""
    padded = [EDGE, *phones, EDGE]
    triples = zip(padded, phones, padded[2:], strict=False)
    return [(own * size + k, left, right) for left, own, right in triples for k in range(size)]


class Tree:
    """A decision tree. Calling it on any `Context`, even one unseen, gives the tied state.

    Args:
        roots: The number of context-independent states, which are the tied states from 0 to
            `roots - 1`.
        splits: The questions, in the order that `grow` made them. Split n makes the tied state
            `roots + n`.
    """

    def __init__(self, roots: int, splits: Sequence[Split]) -> None:
        # For each state, its splits in order as (side, phones, new state).
        self._branches = defaultdict[int, list[tuple[int, set[int], int]]](list)
        for new, (state, side, phones) in enumerate(splits, roots):
            self._branches[state].append((side, set(phones), new))
        self._known: dict[Context, int] = {}

    def __call__(self, context: Context) -> int:
        if context not in self._known:
            # From the root, follow the first split that answers yes, until none does.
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
    """Grow a tree greedily, always making the split that gains the most likelihood.

    Growth stops at `most` states, or when no split both gains more than chance would and leaves
    enough frames on each side.

    Args:
        seen: `(contexts, 3)`, each `Context` that occurs in the training data.
        sums: `(contexts, 2 dim + 1)`, the sums of `[ x | x^2 | 1 ]` over each context's frames. The
            features x must be scaled to unit variance.
        roots: The number of context-independent states.
        size: The number of states in one phone.
        least_frames: The fewest training frames that either side of a split may have.
        most: The number of tied states at which to stop.

    Returns:
        The splits in the order that they were made, for `Tree`.
    """
    questions = _questions(cell_sums(sums, seen[:, 0], roots).unflatten(0, (-1, size)))
    # The best split of each state: (-gain, state, row of `answers`, yes contexts, no contexts).
    heap: list[tuple[float, int, int, Tensor, Tensor]] = []

    def consider(state: int, members: Tensor) -> None:
        """Queue the best split of `state`, whose contexts are the rows `members` of `seen`."""
        # `(2 x questions, members)`: [ every question about the left | about the right ]. As an
        # index, `EDGE` is -1 and so picks the last column of `questions`.
        answers = torch.cat([questions[:, seen[members, side]] for side in (1, 2)])
        total, yes = sums[members].sum(0), answers.to(sums) @ sums[members]
        gains = _fit(yes) + _fit(total - yes) - _fit(total)
        gains[torch.minimum(yes, total - yes)[:, -1] < least_frames] = 0
        gain, best = gains.max(0)
        # A split adds 2 dim parameters, which gain about dim by chance; ask for twice as much.
        if gain > sums.shape[1]:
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
        # Rolling brings the last column to index 0, which the subtraction turns into `EDGE`.
        phones = (questions[question].roll(1).nonzero()[:, 0] - 1).tolist()
        splits.append(Split(state, side, phones))
    return splits


def _fit(sums: Tensor) -> Tensor:
    """The log-likelihood of frames under the diagonal Gaussian that fits them best.

    `sums` are `(..., 2 dim + 1)` sums of `[ x | x^2 | 1 ]`. A constant for each frame is left out,
    since it cancels in the gain of a split.
    """
    first, second = sums[..., :-1].chunk(2, -1)
    count = sums[..., -1:].clamp_min(1e-6)
    variance = (second / count - (first / count).square()).clamp_min(0.01)
    return -0.5 * (count * variance.log()).sum(-1)


def _questions(sums: Tensor) -> Tensor:
    """Find the sets of similar phones that the tree may ask about.

    The phones are clustered bottom-up three times: by their first states, by their last states, and
    by all their states. Every single phone and every cluster that arises is a set, both with and
    without the word's edge.

    Args:
        sums: `(phones, states of a phone, 2 dim + 1)` sums of `[ x | x^2 | 1 ]`.

    Returns:
        `(questions, phones + 1)` masks of the sets' members. The last column is for `EDGE`.
    """
    single = torch.eye(len(sums) + 1, dtype=torch.bool)
    found = list(single)
    for clusters in (sums[:, :1], sums[:, -1:], sums):
        # Give every phone the same weight, or the rare phones would all be merged first.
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
