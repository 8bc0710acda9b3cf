"""Forcing a transcript on a recording, and comparing it with what would be heard without it."""

from collections.abc import Iterable, Iterator, Sequence
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from robustasr._runtime.calibrator import audibility
from robustasr._runtime.results import Span
from robustasr.decoding.frames import Frames
from robustasr.decoding.measures import PathMeasures
from robustasr.decoding.search import Path, Search, Segment

WINDOW, _LOOKAHEAD = 4000, 1500
"""So many frames are searched at once, and the last of them only to settle the others."""
_LOSS = 0.2
"""A stretch does not fit if forcing it costs this share of what a state picked blindly would.

Chosen on validation strings of FSDD and AN4.
"""
_LEAST_SECONDS = 0.115
"""Anything shorter that the transcript lacks is more often a click or a breath than a word."""


class Alignment(NamedTuple):
    """The words of a transcript with their times, or none if it cannot fit; and the doubts."""

    words: list[Span]
    phones: list[Span]
    inaudible: list[Span]
    """Those that lie where nothing stands out of the noise."""
    misfits: list[Span]
    """Those that lie where other words fit far better."""
    left_out: list[Span]
    """What is clearly heard elsewhere, and is not in the transcript."""


def force(
    transcript: Search,
    anything: Search,
    words: Sequence[str],
    blocks: Iterable[Frames],
) -> Alignment:
    """The best path through a transcript, beside the best through any words.

    The recording comes in consecutive `blocks`. Only a few numbers are kept of each frame.
    """
    forced_parts, free_parts = list[Path](), list[Path]()
    rows, frame_timings, silence = [], [], transcript.graph.vocabulary.silence
    for (scores, snr, frame_timing, _), settled in _windows(blocks):
        for search, parts in ((transcript, forced_parts), (anything, free_parts)):
            start, open_end = int(parts[-1].nodes[-1]) if parts else 0, settled < len(scores)
            if not (found := search.paths(scores, 1, open_end, start)):
                return Alignment([], [], [], [], [])
            parts.append(
                found[0]._replace(
                    nodes=found[0].nodes[:settled], entered=found[0].entered[:settled]
                )
            )
        scores, states = scores[:settled], forced_parts[-1].states
        loss = _along(scores, free_parts[-1].states) - _along(scores, states)
        rows.append(np.vstack([loss, PathMeasures.by_frame(silence, scores, states, snr)]))
        frame_timings.append(frame_timing)
    loss, *by_frame = np.hstack(rows)
    measure = PathMeasures(np.stack(by_frame))
    # Scores differ in scale between systems and noises, and the ratio of these two does not.
    blind = measure.spread - measure.gop + loss
    path, frame_timing = _joined(forced_parts), frame_timings[0]
    forced, free = path.words(), _joined(free_parts).words()

    def is_heard(part: Segment) -> bool:
        return audibility(float(measure.snr[part.start : part.end].max())) > 0.5

    def costs(part: Segment) -> bool:
        span = slice(part.start, part.end)
        return bool(is_heard(part) and loss[span].sum() > _LOSS * max(blind[span].sum(), 0))

    misfits, told = list(filter(costs, forced)), np.zeros(len(loss), bool)
    for part in misfits:  # These are named anyway.
        told[part.start : part.end] = True
    left_out = [part for part in free if costs(part) and not told[(part.start + part.end) // 2]]
    left_out = [
        p
        for p in left_out
        if frame_timing.seconds(p.end) - frame_timing.seconds(p.start) > _LEAST_SECONDS
    ]
    inaudible = [part for part in forced if not is_heard(part)]
    phones = path.phones()
    spans = [Segment(number, *phone[1:]) for number, phone in enumerate(phones)]
    return Alignment(
        measure.spans(forced, words, frame_timing),
        measure.spans(spans, [phone[0] for phone in phones], frame_timing),
        *(measure.spans(parts, words, frame_timing) for parts in (inaudible, misfits, left_out)),
    )


def _windows(blocks: Iterable[Frames]) -> Iterator[tuple[Frames, int]]:
    """Overlapping windows on the host, and how many frames of each lie before the next."""
    held, step = None, WINDOW - _LOOKAHEAD
    for scores, snr, frame_timing, _ in blocks:
        scores, snr = scores.cpu(), snr[: len(scores)].cpu()
        if held is not None:
            scores, snr = torch.cat([held.scores, scores]), torch.cat([held.snr, snr])
        held = Frames(scores, snr, frame_timing if held is None else held.frame_timing)
        while len(held.scores) > WINDOW:
            yield held._replace(scores=held.scores[:WINDOW]), step
            held = held._replace(scores=held.scores[step:], snr=held.snr[step:])
    assert held is not None
    yield held, len(held.scores)


def _joined(parts: Sequence[Path]) -> Path:
    nodes, entered = (np.concatenate(each) for each in zip(*(p[2:4] for p in parts), strict=True))
    return parts[0]._replace(nodes=nodes, entered=entered)


def _along(scores: Tensor, states: Tensor) -> Tensor:
    return scores.gather(1, states[:, None])[:, 0]
