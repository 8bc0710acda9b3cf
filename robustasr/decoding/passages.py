"""Finding which passages of a long text were heard, so that the rest need not be searched."""

from bisect import bisect_left
from collections import defaultdict
from collections.abc import Sequence
from itertools import pairwise

_RUN = 4
"""A match is this many words in a row that were heard as they are written."""
_MARGIN = 200
"""How many words of text are kept on either side of a match, at the least."""


def words_in_reach(written: Sequence[str], heard: Sequence[str]) -> list[int]:
    """The indices of the written words that lie near enough to a match to have been said.

    Between two matches, the text that is kept beside each is twice as long as what was heard
    there, and `_MARGIN` more. The beginnings and the ends of the two count as matches.
    """
    kept: list[int] = []
    matches = [(0, 0), *_matches(written, heard), (len(written), len(heard))]
    for (first, first_heard), (last, last_heard) in pairwise(matches):
        reach = 2 * (last_heard - first_heard) + _MARGIN
        middle = min(first + reach, last)
        kept += [*range(first, middle), *range(max(last - reach, middle), last)]
    return kept


def _matches(written: Sequence[str], heard: Sequence[str]) -> list[tuple[int, int]]:
    """Where runs of words lie in the text and in what was heard, in the order of both.

    Only runs that the text has once are sure. If there is none, the first of any is taken.
    """
    runs = [tuple(heard[n : n + _RUN]) for n in range(len(heard) - _RUN + 1)]
    wanted, places = set(runs), defaultdict[tuple[str, ...], list[int]](list)
    for place in range(len(written) - _RUN + 1):
        if (run := tuple(written[place : place + _RUN])) in wanted:
            places[run].append(place)
    found = [(places[run][0], n) for n, run in enumerate(runs) if places[run]]
    return _longest_rising([pair for pair in found if len(places[runs[pair[1]]]) == 1]) or found[:1]


def _longest_rising(pairs: Sequence[tuple[int, int]]) -> list[tuple[int, int]]:
    """The longest subsequence whose first members rise, by patience sorting."""
    ends: list[int] = []  # For each length, the pair that ends the lowest such subsequence.
    before: list[int | None] = []
    for index, (value, _) in enumerate(pairs):
        length = bisect_left(ends, value, key=lambda end: pairs[end][0])
        before.append(ends[length - 1] if length else None)
        ends[length : length + 1] = [index]
    chain, last = [], ends[-1] if ends else None
    while last is not None:
        chain.append(pairs[last])
        last = before[last]
    return chain[::-1]
