"""The times and measures of words that were decoded token by token."""

from collections.abc import Iterator, Sequence
from itertools import groupby, pairwise

import numpy as np
import torch
from torch import Tensor

from robustasr.data.spelling import bare_words
from robustasr.decoding.frames import Clock
from robustasr.decoding.results import Span
from robustasr.decoding.token_search import Found
from robustasr.decoding.tokens import TokenAutomaton
from robustasr.dtw import recursion

_SMOOTHING = 7
_EARLY = 3
"""The attention reaches a token this many frames before it is said, as measured on TIMIT."""


def token_starts(attention: Tensor) -> list[int]:
    """The first frame of each token, by DTW through `(heads, tokens, frames)` cross-attention."""
    attention = attention.cpu().float()
    deviation, mean = torch.std_mean(attention, 1, correction=0, keepdim=True)
    scaled = (attention - mean) / deviation.clamp_min(1e-20)
    padded = torch.nn.functional.pad(scaled, (_SMOOTHING // 2,) * 2, "replicate")
    costs = -padded.unfold(2, _SMOOTHING, 1).median(3).values.mean(0)[..., None].contiguous()
    recursion.warp_(costs)
    cells = recursion.trace_symmetric(costs, *torch.tensor(costs.shape[:2])[:, None] - 1)[0]
    starts = {token: frame for token, frame in cells.tolist() if token >= 0}  # It runs backwards.
    return [min(starts[n] + _EARLY * bool(n), costs.shape[1] - 1) for n in range(len(costs))]


def timed_words(
    found: Found,
    automaton: TokenAutomaton,
    starts: Sequence[int],
    prior: Sequence[float],
    snr: np.ndarray,
    clock: Clock,
) -> list[Span]:
    """The words of a text in the automaton's own spelling, each with its times and measures.

    `prior` is the log probability of each token when nothing is heard. A word's `gop` is how far
    its tokens lie below the network's favourites, and its `llr` how far above their `prior`.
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
        for text, times in zip(texts, pairwise(map(clock.seconds, cuts.tolist())), strict=True):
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
