"""The times and measures of words that Whisper decoded. The times come from its cross-attention.

Calibrations refer to the measures by name. Log probabilities are in nats, and a frame is one of the
encoder's, 20 ms. A token's GOP (goodness of pronunciation) is the log probability of the network's
best token minus its own. Its LLR (log likelihood ratio) is its log probability minus its log
probability in silence. Each word has these measures:

    gop      The sum of the GOP over the word's tokens and the punctuation before them. Zero is a
             perfect fit, and higher is worse.
    llr      The sum of the LLR over the same tokens. Higher means more support from the audio.
    frames   The length of the word in frames, without the pauses at its ends.

All the words of a sentence share these:

    snr                 The highest SNR in any of the words, in decibels.
    sentence_llr        The mean LLR of all the tokens and the end of the text.
    sentence_surprise   Minus the mean log probability of all the tokens and the end.
    end_gop             The GOP of the end of the text: high if the network wanted to go on.
    shortfall           How much better an incomplete sentence scored; see `Found.shortfall`.
    loud_after          The number of frames after the last word whose SNR is within 15 dB of the
                        recording's highest, and more than half of it.

`transcribing.Transcriber` adds further measures.
"""

from collections.abc import Iterator, Sequence
from itertools import groupby, pairwise

import numpy as np

from ..language.spelling import bare_words
from ..results import Span
from .network import FRAME_SECONDS
from .token_search import Found
from .tokens import TokenAutomaton

_SMOOTHING = 7
"""The width in frames of the median filter over the attention. It must be odd. Raising it smooths
more, and blurs short tokens."""
_EARLY = 3
"""The attention reaches a token this many frames before it is said, as measured on TIMIT. Raising
it moves the start of every token but the first later."""


def token_starts(attention: np.ndarray) -> list[int]:
    """The first frame of each token, by DTW through `(heads, tokens, frames)` cross-attention."""
    # Standardise each frame over the tokens, take the median over time, and average the heads.
    deviation = attention.std(1, keepdims=True).clip(1e-20)
    scaled = (attention - attention.mean(1, keepdims=True)) / deviation
    padded = np.pad(scaled, ((0, 0), (0, 0), (_SMOOTHING // 2,) * 2), "edge")
    windows = np.lib.stride_tricks.sliding_window_view(padded, _SMOOTHING, 2)
    costs = -np.mean([np.sort(head)[..., _SMOOTHING // 2] for head in windows], 0, float)
    first, *later = _entry_columns(costs)
    return [first, *(min(frame + _EARLY, costs.shape[1] - 1) for frame in later)]


def _entry_columns(costs: np.ndarray) -> list[int]:
    """The column at which the cheapest path enters each row of `(rows, columns)` costs.

    The path runs from the top left corner to the bottom right, and steps down, right, or both. If
    it enters a row at column k and leaves it at column j, it pays the row's cumulative sum at j
    minus the cumulative sum before k. So one running minimum over k gives the best totals of a
    whole row.
    """
    # `totals[r][j]` is the cost of the best path to row r, column j. `entries[r - 1][k]` is the
    # cost of the best path up to entering row r at column k, minus the sum of that row before k.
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
    """The words of a text as the grammar spells them, each with its times and measures.

    Args:
        found: The text that a search found.
        automaton: The automaton that was searched.
        starts: The first frame of each token and of the end, from `token_starts`.
        prior: The log probability of each token and of the end, in silence.
        snr: `(frames,)` decibels above the noise.
        offset: The time of the first frame in seconds.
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
    # Words that share their tokens, as those of one numeral do, form a group and divide its time.
    for (first, last), group in groupby(words, lambda word: word[1:]):
        texts, tokens = [word[0] for word in group], slice(min(done, first), last)
        following = min((word[1] for word in words if word[1] >= last), default=last)
        start, end = _audible(snr, starts[first], starts[following])
        measures = shared | {"gop": gop[tokens].sum(), "llr": llr[tokens].sum()}
        measures |= {"snr": snr[start : end + 1].max(), "frames": (end - start) / len(texts)}
        # The network already attends to the next word when it writes a comma. So the times of a
        # word begin at the punctuation before it, and end at the punctuation after it.
        cuts = np.linspace(*_audible(snr, starts[tokens.start], starts[last]), len(texts) + 1)
        seconds = (round(offset + cut * FRAME_SECONDS, 3) for cut in cuts.tolist())
        for text, times in zip(texts, pairwise(seconds), strict=True):
            spans.append(Span(text, *times, {k: float(v) for k, v in measures.items()}))
        done = last
    # Strong noise hides a sentence's short words, so it is enough that one word rises above it.
    peak = max((span.measures["snr"] for span in spans), default=0.0)
    return [span._replace(measures=span.measures | {"snr": peak}) for span in spans]


def _audible(snr: np.ndarray, start: int, end: int) -> tuple[int, int]:
    """Trim the pauses off the frames from `start` to `end`, and return the new bounds.

    A frame counts as a pause if its SNR in decibels is below a third of the highest among them.
    """
    span = snr[start : end + 1]
    loud = start + np.flatnonzero(span >= min(span.max(), span.max() / 3))
    return int(loud[0]), int(min(loud[-1] + 1, end))


def spoken_words(found: Found, automaton: TokenAutomaton) -> Iterator[tuple[str, int, int]]:
    """Yield each word's text, the index of its first token, and the index after its last token.

    Words that were written as one numeral, such as "twenty one" as "21", share its tokens.
    """
    alphabet, first, end = automaton.alphabet, found.lead, found.lead
    merged: list[tuple[int, int]] = []
    # `<ANY>` has an entry for each token. Merge those that make up one word.
    for label, last in found.words:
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
