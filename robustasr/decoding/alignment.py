"""Forced alignment of a transcript, checked against a free recognition of the same recording.

The forced path must follow the transcript, and the free path may take any words. Where the free
path scores far better, the transcript is probably wrong.
"""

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

WINDOW = 4000
"""The frames that are searched at once. Raising it takes more memory and gives fewer joins."""
_LOOKAHEAD = 1500
"""The last frames of each window, which only help to decide the path before them and are searched
again in the next window. Raising it makes the joins safer and the alignment slower."""
_LOSS = 0.2
"""The threshold for flagging a word as misaligned, as a fraction. Raising it flags fewer words.

A word is flagged if the forced path scores below the free path by more than this fraction of the
gap between the free path and the median state. Chosen on validation strings of FSDD and AN4.
"""
_LEAST_SECONDS = 0.115
"""Speech that the transcript lacks is reported only if it lasts longer than this many seconds.
Anything shorter is more often a click or a breath than a word. Raising it reports less."""


class Alignment(NamedTuple):
    """The result of `force`. Every list is empty if the transcript cannot fit the recording."""

    words: list[Span]
    """The words of the transcript, with their times and measures."""
    phones: list[Span]
    """The phones of those words, if the models are made of phones."""
    inaudible: list[Span]
    """The words of the transcript that were placed where nothing rises above the noise."""
    misfits: list[Span]
    """The words of the transcript that were placed where the free path fits far better."""
    left_out: list[Span]
    """Words of the free path that the transcript lacks, apart from those at the `misfits`."""


def force(
    transcript: Search,
    anything: Search,
    words: Sequence[str],
    blocks: Iterable[Frames],
) -> Alignment:
    """Align a transcript with a recording of any length, and find the doubtful words.

    Args:
        transcript: The search for the forced path, whose graph allows only the transcript.
        anything: The search for the free path, whose graph allows any words.
        words: The text of each label.
        blocks: The recording's scores in consecutive blocks. Only a few numbers are kept for each
            frame, so the scores of a long recording are never in memory together.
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
    # The scale of the scores differs between systems and noises. So `loss`, the free path minus the
    # forced path, is judged as a fraction of the free path minus the median state.
    free_above_median = measure.spread - measure.gop + loss
    path, frame_timing = _joined(forced_parts), frame_timings[0]
    forced, free = path.words(), _joined(free_parts).words()

    def is_audible(part: Segment) -> bool:
        return audibility(float(measure.snr[part.start : part.end].max())) > 0.5

    def fits_badly(part: Segment) -> bool:
        span = slice(part.start, part.end)
        return bool(
            is_audible(part) and loss[span].sum() > _LOSS * max(free_above_median[span].sum(), 0)
        )

    misfits, in_misfit = list(filter(fits_badly, forced)), np.zeros(len(loss), bool)
    for part in misfits:  # These frames are already reported, so `left_out` skips them.
        in_misfit[part.start : part.end] = True
    left_out = [
        part for part in free if fits_badly(part) and not in_misfit[(part.start + part.end) // 2]
    ]
    left_out = [
        p
        for p in left_out
        if frame_timing.seconds(p.end) - frame_timing.seconds(p.start) > _LEAST_SECONDS
    ]
    inaudible = [part for part in forced if not is_audible(part)]
    phones = path.phones()
    spans = [Segment(number, *phone[1:]) for number, phone in enumerate(phones)]
    return Alignment(
        measure.spans(forced, words, frame_timing),
        measure.spans(spans, [phone[0] for phone in phones], frame_timing),
        *(measure.spans(parts, words, frame_timing) for parts in (inaudible, misfits, left_out)),
    )


def _windows(blocks: Iterable[Frames]) -> Iterator[tuple[Frames, int]]:
    """Regroup consecutive blocks into overlapping windows of `WINDOW` frames, on the CPU.

    Yields each window with the number of its frames that come before the next window. The last
    window may be shorter, and all its frames count.
    """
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
    """Join the paths of consecutive windows. Only `nodes` and `entered` cover them all."""
    nodes, entered = (np.concatenate(each) for each in zip(*(p[2:4] for p in parts), strict=True))
    return parts[0]._replace(nodes=nodes, entered=entered)


def _along(scores: Tensor, states: Tensor) -> Tensor:
    """The `(frames,)` scores of a path of `states`, from `(frames, states)` scores."""
    return scores.gather(1, states[:, None])[:, 0]
