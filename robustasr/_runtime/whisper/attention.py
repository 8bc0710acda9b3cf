"""The times and measures of words that were decoded token by token."""

from collections.abc import Iterator, Sequence
from itertools import groupby, pairwise

import numpy as np

from ..language.spelling import bare_words
from ..results import Span
from .network import FRAME_SECONDS
from .token_search import Found
from .tokens import TokenAutomaton

_SMOOTHING = 7
_EARLY = 3
"""The attention reaches a token this many frames before it is said, as measured on TIMIT."""


def token_starts(attention: np.ndarray) -> list[int]:
    """The first frame of each token, by DTW through `(heads, tokens, frames)` cross-attention."""
    deviation = attention.std(1, keepdims=True).clip(1e-20)
    scaled = (attention - attention.mean(1, keepdims=True)) / deviation
    padded = np.pad(scaled, ((0, 0), (0, 0), (_SMOOTHING // 2,) * 2), "edge")
    windows = np.lib.stride_tricks.sliding_window_view(padded, _SMOOTHING, 2)
    costs = -np.mean([np.sort(head)[..., _SMOOTHING // 2] for head in windows], 0, float)
    first, *later = _entry_columns(costs)
    return [first, *(min(frame + _EARLY, costs.shape[1] - 1) for frame in later)]


def _entry_columns(costs: np.ndarray) -> list[int]:
    """Where the cheapest path from corner to corner enters each row of `(rows, columns)` costs.

    It steps down, right, or both. A path that enters a row at column k and leaves it at j pays
    the row's running sum at j, less the sum before k. So a running minimum finds a whole row.
    """
    sums = costs.cumsum(1)
    totals, entries = [sums[0]], []
    for row in range(1, len(costs)):
        above = np.minimum(totals[-1], np.r_[np.inf, totals[-1][:-1]])
        entries.append(above - sums[row] + costs[row])
        totals.append(sums[row] + np.minimum.accumulate(entries[-1]))
    columns, last = [], costs.shape[1] - 1
    for entry, total_above in zip(entries[::-1], totals[-2::-1], strict=True):
        columns.append(first := int(entry[: last + 1].argmin()))
        last = first - 1 if first and total_above[first - 1] <= total_above[first] else first
    return [0, *columns[::-1]]


def timed_words(
    found: Found,
    automaton: TokenAutomaton,
    starts: Sequence[int],
    prior: Sequence[float],
    snr: np.ndarray,
    offset: float,
) -> list[Span]:
    """The words of a text in the automaton's own spelling, each with its times and measures.

    `prior` is the log probability of each token when nothing is heard. A word's `gop` is how far
    its tokens lie below the network's favourites, and its `llr` how far above their `prior`.
    The first frame lies at `offset` seconds.
    """
    own, best = np.array(found.log_probabilities).T
    gop, loud, spans = best - own, snr > max(snr.max() - 15, snr.max() / 2), []
    llr = own - prior
    words = list(spoken_words(found, automaton))
    shared = {
        "sentence_llr": llr.mean(),
        "sentence_surprise": -own.mean(),
        "end_gop": gop[-1],
        "shortfall": found.shortfall,
        "loud_after": loud[starts[words[-1][2]] :].sum() if words else 0,
    }
    done = found.lead
    for (first, last), group in groupby(words, lambda word: word[1:]):
        texts, tokens = [word[0] for word in group], slice(min(done, first), last)
        following = min((word[1] for word in words if word[1] >= last), default=last)
        start, end = _audible(snr, starts[first], starts[following])
        measures = shared | {"gop": gop[tokens].sum(), "llr": llr[tokens].sum()}
        measures |= {"snr": snr[start : end + 1].max(), "frames": (end - start) / len(texts)}
        # To write a comma, the network already listens to the word after it.
        cuts = np.linspace(*_audible(snr, starts[tokens.start], starts[last]), len(texts) + 1)
        seconds = (round(offset + cut * FRAME_SECONDS, 3) for cut in cuts.tolist())
        for text, times in zip(texts, pairwise(seconds), strict=True):
            spans.append(Span(text, *times, {k: float(v) for k, v in measures.items()}))
        done = last
    # Strong noise hides a sentence's short words, so it is enough that one word rises above it.
    peak = max((span.measures["snr"] for span in spans), default=0.0)
    return [span._replace(measures=span.measures | {"snr": peak}) for span in spans]


def _audible(snr: np.ndarray, start: int, end: int) -> tuple[int, int]:
    """These frames without the pauses at their ends."""
    span = snr[start : end + 1]
    heard = start + np.flatnonzero(span >= min(span.max(), span.max() / 3))
    return int(heard[0]), int(min(heard[-1] + 1, end))


def spoken_words(found: Found, automaton: TokenAutomaton) -> Iterator[tuple[str, int, int]]:
    """The text, first token and end of each word. The words of one numeral share its tokens."""
    alphabet, first, end = automaton.alphabet, found.lead, found.lead
    merged: list[tuple[int, int]] = []
    for label, last in found.words:  # The tokens of one of any words become one entry.
        goes_on = merged and merged[-1][0] == label == automaton.any_label
        if goes_on and not alphabet.pieces[found.tokens[last]].startswith(b" "):
            merged.pop()
        merged.append((label, last))
    for label, last in merged:
        if last >= end:
            first = next(
                (n for n in range(end, last) if alphabet.readings[found.tokens[n]][0]), last
            )
        end = last + 1
        if label != automaton.any_label:
            yield automaton.words[label], first, end
        else:
            text = b"".join(alphabet.pieces[token] for token in found.tokens[first:end])
            yield from ((word, first, end) for word in bare_words(text.decode(errors="replace")))
