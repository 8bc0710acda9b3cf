"""Finding which passages of a long text were said, so that the rest need not be searched."""

from bisect import bisect_left
from collections import defaultdict
from collections.abc import Sequence
from itertools import pairwise

_RUN = 4
"""A match is this many consecutive decoded words that also occur in the text. Raising it gives
fewer and safer matches."""
_MARGIN = 200
"""The least number of written words that are kept on each side of a match. Raising it leaves more
text to be searched."""


def words_in_reach(written: Sequence[str], decoded: Sequence[str]) -> list[int]:
    """The indices of the written words that lie near enough to a match to have been said.

    `written` is the text, and `decoded` is what was recognised in the recording. If n words were
    decoded between two matches, `2 * n + _MARGIN` written words are kept after the first match, and
    as many before the second. The start and the end count as matches too.
    """
    kept: list[int] = []
    matches = [(0, 0), *_matches(written, decoded), (len(written), len(decoded))]
    for (first, first_decoded), (last, last_decoded) in pairwise(matches):
        reach = 2 * (last_decoded - first_decoded) + _MARGIN
        middle = min(first + reach, last)
        kept += [*range(first, middle), *range(max(last - reach, middle), last)]
    return kept


def _matches(written: Sequence[str], decoded: Sequence[str]) -> list[tuple[int, int]]:
    """The index in `written` and in `decoded` of each match, ascending in both.

    Only runs that occur exactly once in the text are trusted. If there are none, the result is the
    first decoded run that occurs in the text at all, at its first occurrence.
    """
    runs = [tuple(decoded[n : n + _RUN]) for n in range(len(decoded) - _RUN + 1)]
    wanted, places = set(runs), defaultdict[tuple[str, ...], list[int]](list)
    for place in range(len(written) - _RUN + 1):
        if (run := tuple(written[place : place + _RUN])) in wanted:
            places[run].append(place)
    found = [(places[run][0], n) for n, run in enumerate(runs) if places[run]]
    return _longest_rising([pair for pair in found if len(places[runs[pair[1]]]) == 1]) or found[:1]


def _longest_rising(pairs: Sequence[tuple[int, int]]) -> list[tuple[int, int]]:
    """The longest subsequence whose first members rise, by patience sorting."""
    # `ends[n]` is the index of the lowest pair that ends a rising subsequence of n + 1 pairs.
    # `before[i]` is the index of the pair before pair i in its subsequence.
    ends: list[int] = []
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
