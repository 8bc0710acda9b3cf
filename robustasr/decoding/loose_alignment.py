"""Aligning a transcript of any length with CTC's scores, even if it lacks or adds whole passages.

The recording is first decoded greedily. Where a run of decoded words matches the transcript, an
anchor ties a word boundary to a frame. The anchors cut the task into pieces. Each piece is aligned
by a graph that holds its words, with extra arcs to skip text that was not said and extra states to
absorb speech that was not written.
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

_ANCHOR_CHARACTERS = 14
"""An anchor lies in the middle of four matching words, which must have at least this many
characters together. Raising it gives fewer and safer anchors."""
_PIECE_FRAMES = 500
"""Anchors lie more than this many frames apart, or a fifth of that for the last anchor in a run of
matching words. Raising it gives fewer and larger pieces."""
_MOST_CELLS = 2**24
"""The limit on a piece's frames times its states. A larger piece has had no anchor for minutes, and
is simply cut into equal parts. Raising it takes more memory, and makes such blind cuts rarer."""
_SKIP = 30.0
"""The fixed cost of skipping text, in nats. Raising it marks fewer words as not said."""
_SKIP_TOKEN = 1.0
"""The further cost of each skipped token, in nats. Raising it mostly hinders long skips."""
_LEAP = 32
"""Only an arc that skips fewer than this many words pays `_SKIP`. A long passage is skipped by a
chain of arcs, and the longer arcs pay only for their tokens. Raising it adds arcs."""
_STEPS = (*range(1, _LEAP), *(_LEAP * n * 8**power for power in range(4) for n in range(1, 8)))
"""The numbers of words that one arc may skip: 1 to 31, and 1 to 7 times 32, 256, 2,048 or 16,384.
Any passage of fewer than 131,072 words thus takes five arcs at most, and each arc takes a frame."""
_EXTRA = 10.0
"""The fixed cost of a stretch of speech that the transcript lacks, in nats. Raising it reports less
extra speech."""
_EXTRA_FRAME = 1.0
"""The further cost, in nats, of each frame of extra speech whose best token is not a blank or a
space. Raising it mostly hinders long stretches."""


class Placed(NamedTuple):
    """Where a word of the transcript lies: its first frame, and the frame after its last.

    A word that was not said has `start == end`, and a confidence of zero.
    """

    start: int
    end: int
    confidence: float


class LooseAlignment(NamedTuple):
    """The result of `align_loosely`."""

    words: list[Placed]
    """One entry for each word of the transcript, in order."""
    extra: list[tuple[str, int, int]]
    """The text, first frame and end frame of each decoded word that the transcript lacks."""


def align_loosely(
    tokens: CTCTokens, log_probs: Tensor, words: Sequence[Sequence[Spelling]]
) -> LooseAlignment:
    """Find the frames of each word of a transcript, and the speech that the transcript lacks.

    Args:
        tokens: The network's tokens.
        log_probs: The network's `(frames, tokens)` log probabilities.
        words: For each word of the transcript, the ways to spell it. A word without any spelling is
            treated as not said.
    """
    decoded = tokens.words(log_probs.argmax(1).tolist())
    written = [tokens.text_of(ways[0]) if ways else "?" for ways in words]
    kept = words_in_reach(written, [text for text, *_ in decoded])
    near, placed, extra = [words[n] for n in kept], [], []
    cuts = _cuts(near, [written[n] for n in kept], decoded, len(log_probs))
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
    decoded: Sequence[tuple[str, int, int]],
    frames: int,
) -> Iterator[tuple[int, int]]:
    """Yield the first word and first frame of each piece, and finally `(len(words), frames)`.

    Args:
        words: The spellings of each word of the transcript.
        written: The text of each of those words.
        decoded: The text, first frame and end frame of each word of the greedy decoding.
        frames: The length of the recording in frames.
    """
    anchors = [(0, 0)]
    reference, hypothesis = (
        " ".join("".join(w.split()) or "?" for w in x) for x in (written, (h[0] for h in decoded))
    )
    import jiwer  # Imported late: every recogniser imports this module, and few need jiwer.

    for run in jiwer.process_words(reference, hypothesis).alignments[0] if decoded else ():
        # In a matching run, written word n is decoded word n + lead. An anchor may lie before any
        # word that leaves two words of the run on each side of it.
        lead = run.hyp_start_idx - run.ref_start_idx
        for word in (
            range(run.ref_start_idx + 2, run.ref_end_idx - 1) if run.type == "equal" else ()
        ):
            frame = (decoded[word + lead - 1][2] + decoded[word + lead][1]) // 2
            is_sure = sum(map(len, written[word - 2 : word + 2])) >= _ANCHOR_CHARACTERS
            is_last = word == run.ref_end_idx - 2 and frame - anchors[-1][1] > _PIECE_FRAMES // 5
            if is_sure and (frame - anchors[-1][1] > _PIECE_FRAMES or is_last):
                anchors.append((word, frame))
    # `sizes` estimates the states of each word. Cutting a piece into `count` parts divides both its
    # frames and its states by `count`, hence the square root.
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
    """Align the words of one piece. The result counts frames from the piece's start."""
    # Two columns are added to the scores: `size` for the gap between words (a blank or a space),
    # and `size + 1` for extra speech (the best token, less a cost).
    best, size = log_probs.argmax(1), len(tokens.texts)
    between = log_probs[:, [tokens.blank, *tokens.spaces]].logsumexp(1).clamp_max(0)
    anything = log_probs.amax(1) - _EXTRA_FRAME * tokens.is_spoken(best)
    scores = torch.cat([log_probs, between[:, None], anything[:, None]], 1).clamp_min(-1e3)
    graph, owners = _graph(tokens, words)
    # Each arc that skips text takes a frame in a gap, and the recording may have none to spare. So
    # five frames that only a gap can fill are added at each end, and removed from the path.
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
    """The graph of one piece, and the word that each state belongs to (-1 for none).

    With `count` words, the states are numbered so:

        2 n          the gap before word n, for n from 0 to `count`; the last gap ends the piece
        2 n + 1      extra speech, entered from that gap and leading back to it
        after those  each spelling of each word, as token, blank, token, ..., token

    Text is skipped by arcs from one gap to a later gap.

    `StateGraph.ctc` builds one fixed row of tokens for each item of a batch. This graph branches,
    for the spellings of a word and for skipping text, so it is built arc by arc.
    """
    size, count = len(tokens.texts), len(words)
    columns, owners = [size, size + 1] * (count + 1), [-1] * (2 * count + 2)
    arcs: list[tuple[int, int, float]] = []
    # `before[n]` counts the tokens before word n, by each word's first spelling.
    before = [0, *torch.tensor([len(ways[0]) if ways else 0 for ways in words]).cumsum(0).tolist()]
    for place in range(count + 1):
        gap = 2 * place
        arcs += [(gap, gap + 1, -_EXTRA), (gap + 1, gap, 0.0)]
        for step in _STEPS:
            if place + step <= count:
                skipped = before[place + step] - before[place]
                cost = _SKIP_TOKEN * skipped
                if skipped > 0 and step < _LEAP:
                    cost += _SKIP
                arcs.append((gap, gap + 2 * step, -cost))
    ends: list[int] = []
    for place, ways in enumerate(words):
        earlier, ends = ends, []
        for way in ways:
            first = len(columns)
            columns += [each for token in way for each in (token, tokens.blank)][:-1]
            owners += [place] * (len(columns) - first)
            # A word is entered from its gap, or straight from the word before. As always in CTC,
            # the blank between two tokens may be left out only if the tokens differ.
            arcs += [(s, first, 0.0) for s in (2 * place, *earlier) if columns[s] != way[0]]
            arcs += [(s, s + 1, 0.0) for s in range(first, len(columns) - 1)]
            later = range(first, len(columns) - 2, 2)
            arcs += [(s, s + 2, 0.0) for s in later if columns[s] != columns[s + 2]]
            ends.append(len(columns) - 1)
            arcs.append((ends[-1], 2 * place + 2, 0.0))
    arcs += [(state, state, 0.0) for state in range(len(columns))]
    return StateGraph.of(columns, arcs, [0], [2 * count]), owners
