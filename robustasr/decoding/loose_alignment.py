"""Aligning a transcript of any length with CTC's scores, though it lacks or adds whole passages.

Runs of words that are heard as they are written serve as anchors. Between two anchors, one graph
holds the words, and beside them ways to pass over text and over speech.
"""

from collections.abc import Iterator, Sequence
from itertools import pairwise
from typing import NamedTuple

import torch
from torch import Tensor

from robustasr.decoding.ctc import confidence
from robustasr.decoding.ctc_tokens import CTCTokens, Spelling
from robustasr.decoding.passages import words_in_reach
from robustasr.hmm.state_graph import StateGraph

_ANCHOR_TOKENS, _PIECE_FRAMES = 14, 500
"""An anchor is the middle of four words with so many tokens. Pieces have about so many frames."""
_MOST_CELLS = 2**24
"""Frames times states. A larger piece has no anchor in minutes, and is simply cut in two."""
_SKIP, _SKIP_TOKEN = 30.0, 1.0
"""What it costs to pass over text, and more for each of its tokens, in nats."""
_LEAP = 32
"""An arc that passes over fewer words than this pays `_SKIP`."""
_STEPS = (*range(1, _LEAP), *(_LEAP * n * 8**power for power in range(4) for n in range(1, 8)))
"""How many words an arc may pass over. Any passage takes five arcs at most, a frame for each."""
_EXTRA, _EXTRA_FRAME = 10.0, 1.0
"""The same for speech, and for each frame in which a token is heard."""


class Placed(NamedTuple):
    """A word of the transcript. One that was not said has no frames, and no confidence."""

    start: int
    end: int
    confidence: float


class LooseAlignment(NamedTuple):
    words: list[Placed]
    extra: list[tuple[str, int, int]]
    """The text, first frame and end of each word that is heard where the transcript has none."""


def align_loosely(
    tokens: CTCTokens, log_probs: Tensor, words: Sequence[Sequence[Spelling]]
) -> LooseAlignment:
    """Place words, each given by its spellings if it has any, in `(frames, tokens)`."""
    heard = tokens.words(log_probs.argmax(1).tolist())
    written = [tokens.text_of(ways[0]) if ways else "?" for ways in words]
    kept = words_in_reach(written, [text for text, *_ in heard])
    near, placed, extra = [words[n] for n in kept], [], []
    cuts = _cuts(near, [written[n] for n in kept], heard, len(log_probs))
    for (first, start), (last, end) in pairwise(cuts):
        piece = _align_piece(tokens, log_probs[start:end], near[first:last])
        placed += [Placed(a + start, b + start, sure) for a, b, sure in piece.words]
        extra += [(text, a + start, b + start) for text, a, b in piece.extra]
    found, by_index, end = LooseAlignment([], extra), dict(zip(kept, placed, strict=True)), 0
    for index in range(len(words)):
        found.words.append(by_index.get(index, Placed(end, end, 0.0)))
        end = found.words[-1].end
    return found


def _cuts(
    words: Sequence[Sequence[Spelling]],
    written: Sequence[str],
    heard: Sequence[tuple[str, int, int]],
    frames: int,
) -> Iterator[tuple[int, int]]:
    """The word and the frame at which each piece begins, and then the ends."""
    anchors = [(0, 0)]
    reference, hypothesis = (
        " ".join("".join(w.split()) or "?" for w in x) for x in (written, (h[0] for h in heard))
    )
    import jiwer  # Every recogniser imports this file, and few need that.

    for run in jiwer.process_words(reference, hypothesis).alignments[0] if heard else ():
        lead = run.hyp_start_idx - run.ref_start_idx
        for word in (
            range(run.ref_start_idx + 2, run.ref_end_idx - 1) if run.type == "equal" else ()
        ):
            frame = (heard[word + lead - 1][2] + heard[word + lead][1]) // 2
            is_sure = sum(map(len, written[word - 2 : word + 2])) >= _ANCHOR_TOKENS
            is_last = word == run.ref_end_idx - 2 and frame - anchors[-1][1] > _PIECE_FRAMES // 5
            if is_sure and (frame - anchors[-1][1] > _PIECE_FRAMES or is_last):
                anchors.append((word, frame))
    sizes = [2 + sum(2 * len(way) for way in ways) for ways in words]
    yield 0, 0
    for (first, start), (last, end) in pairwise([*anchors, (len(words), frames)]):
        count = int(((end - start) * (2 + sum(sizes[first:last])) / _MOST_CELLS) ** 0.5) + 1
        count = count if count == 1 else count + 1
        for n in range(1, count + 1):
            yield first + (last - first) * n // count, start + (end - start) * n // count


def _align_piece(
    tokens: CTCTokens, log_probs: Tensor, words: Sequence[Sequence[Spelling]]
) -> LooseAlignment:
    # Two more columns: what lies between words, and any speech at all.
    best, size = log_probs.argmax(1), len(tokens.texts)
    between = log_probs[:, [tokens.blank, *tokens.spaces]].logsumexp(1).clamp_max(0)
    anything = log_probs.amax(1) - _EXTRA_FRAME * tokens.is_spoken(best)
    scores = torch.cat([log_probs, between[:, None], anything[:, None]], 1).clamp_min(-1e3)
    graph, owners = _graph(tokens, words)
    # Passing over text takes frames, which are added at both ends in case there are none.
    added, margin = torch.full_like(scores.new_empty(1, size + 2), -1e4), 5
    added[0, size] = 0
    added = added.expand(margin, -1)
    states = graph.viterbi(torch.cat([added, scores, added])[None]).path[0, margin:-margin]
    columns, owner = graph.columns[0, states], torch.tensor(owners)[states]
    evidence = tokens.evidence(log_probs, columns.where(columns < size, best)).tolist()
    frames: dict[int, list[int]] = {}
    for frame in ((columns < size) & tokens.is_spoken(columns)).nonzero()[:, 0].tolist():
        frames.setdefault(int(owner[frame]), []).append(frame)
    placed, end = [], 0
    for word in range(len(words)):
        start, end = (frames[word][0], frames[word][-1] + 1) if word in frames else (end, end)
        placed.append(Placed(start, end, confidence(evidence[start:end])))
    return LooseAlignment(placed, tokens.words(best.where(columns > size, -1).tolist()))


def _graph(tokens: CTCTokens, words: Sequence[Sequence[Spelling]]) -> tuple[StateGraph, list[int]]:
    """The graph, and each state's word. States 2n and 2n + 1 are a gap and speech before word n.

    `StateGraph.ctc` builds one fixed row of tokens for each item of a batch. This graph branches,
    for the spellings of a word and for passing over text, so it is built arc by arc.
    """
    size, count = len(tokens.texts), len(words)
    columns, owners = [size, size + 1] * (count + 1), [-1] * (2 * count + 2)
    arcs: list[tuple[int, int, float]] = []
    before = [0, *torch.tensor([len(ways[0]) if ways else 0 for ways in words]).cumsum(0).tolist()]
    for place in range(count + 1):
        gap = 2 * place
        arcs += [(gap, gap + 1, -_EXTRA), (gap + 1, gap, 0.0)]
        for step in _STEPS:
            if place + step <= count:
                skipped = before[place + step] - before[place]
                cost = _SKIP * (skipped > 0 and step < _LEAP) + _SKIP_TOKEN * skipped
                arcs.append((gap, gap + 2 * step, -cost))
    ends: list[int] = []
    for place, ways in enumerate(words):
        earlier, ends = ends, []
        for way in ways:
            first = len(columns)
            columns += [each for token in way for each in (token, tokens.blank)][:-1]
            owners += [place] * (len(columns) - first)
            arcs += [(s, first, 0.0) for s in (2 * place, *earlier) if columns[s] != way[0]]
            arcs += [(s, s + 1, 0.0) for s in range(first, len(columns) - 1)]
            later = range(first, len(columns) - 2, 2)
            arcs += [(s, s + 2, 0.0) for s in later if columns[s] != columns[s + 2]]
            ends.append(len(columns) - 1)
            arcs.append((ends[-1], 2 * place + 2, 0.0))
    arcs += [(state, state, 0.0) for state in range(len(columns))]
    return StateGraph.of(columns, arcs, [0], [2 * count]), owners
