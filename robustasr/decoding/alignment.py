"""Forcing a transcript on a recording, and comparing it with what would be heard without it."""

from collections.abc import Sequence
from typing import NamedTuple

from torch import Tensor

from robustasr.decoding.confidence import audibility
from robustasr.decoding.frames import Frames
from robustasr.decoding.networks import Segment, phrase_network, word_loop
from robustasr.decoding.results import Word
from robustasr.decoding.strings import timed
from robustasr.hmm.topology import Topology

_LOSS = 0.2
"""A stretch does not fit if forcing it costs this share of what a state picked blindly would.

Chosen on validation strings of FSDD and AN4.
"""


class Alignment(NamedTuple):
    """The words of a transcript with their times, or none if it cannot fit; and the doubts."""

    words: list[Word]
    inaudible: list[Word]
    """Those that lie where nothing stands out of the noise."""
    misfits: list[Word]
    """Those that lie where other words fit far better."""
    left_out: list[Word]
    """What is clearly heard elsewhere, and is not in the transcript."""


def force(
    topology: Topology, vocabulary: Sequence[str], labels: Sequence[int], frames: Frames
) -> Alignment:
    """The best path through these words in this order, beside the best through any words."""
    forced, forced_states = phrase_network(topology, [labels]).decode(frames.scores)
    if not forced:
        return Alignment([], [], [], [])
    free, free_states = word_loop(topology).decode(frames.scores)
    best = _along(frames.scores, free_states)
    loss = best - _along(frames.scores, forced_states)
    # Scores differ in scale between systems and noises, and this ratio does not.
    blind = best - frames.scores.median(1).values

    def is_heard(part: Segment) -> bool:
        return audibility(float(frames.excess[part.start : part.end].max())) > 0.5

    def costs(part: Segment) -> bool:
        span = slice(part.start, part.end)
        return bool(loss[span].sum() > _LOSS * blind[span].sum().clamp_min(0))

    def is_told(part: Segment) -> bool:
        """Whether a misfit, which is named anyway, lies there."""
        return any(other.start <= (part.start + part.end) // 2 < other.end for other in misfits)

    misfits = [part for part in forced if is_heard(part) and costs(part)]
    left_out = [part for part in free if is_heard(part) and costs(part) and not is_told(part)]
    inaudible = [part for part in forced if not is_heard(part)]
    words, *doubts = (
        timed(parts, topology, vocabulary, frames, forced_states)
        for parts in (forced, inaudible, misfits, left_out)
    )
    return Alignment(words, *doubts)


def _along(scores: Tensor, states: Tensor) -> Tensor:
    return scores.gather(1, states[:, None])[:, 0]
