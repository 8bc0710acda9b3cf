"""Word strings: the best path through a network, and how a long recording is taken in windows."""

from collections.abc import Sequence

from torch import Tensor

from robustasr.decoding.confidence import PathMeasures
from robustasr.decoding.frames import Frames
from robustasr.decoding.networks import Segment, WordNetwork
from robustasr.decoding.results import Result, Word
from robustasr.hmm.topology import Topology

_UNSETTLED = 1.0
"""A word that ends this close to a window's end is left to the next window."""
_MARGIN = 0.3


def best_string(
    network: WordNetwork,
    topology: Topology,
    words: Sequence[str],
    frames: Frames,
    open_end: bool = False,
) -> list[Word]:
    """The words along the best path. With `open_end`, the speech may go on past the last frame."""
    segments, states = network.decode(frames.scores, open_end)
    return timed(segments, topology, words, frames, states)


def timed(
    segments: Sequence[Segment],
    topology: Topology,
    words: Sequence[str],
    frames: Frames,
    states: Tensor,
) -> list[Word]:
    """The segments of a path of `(frames,)` states as words, with times and confidences."""
    if not segments:
        return []
    measure = PathMeasures(topology, frames.scores, states, frames.excess)
    seconds = frames.clock.seconds
    return [
        Word(words[label], seconds(start), seconds(end), measure(start, end).confidence())
        for label, start, end in segments
    ]


def settle(words: list[Word], start: float, end: float) -> tuple[list[Word], float]:
    """The words of a window that later speech will not change, and where the next window begins.

    That is in the pause before the first word that is left over.
    """
    horizon = end - _UNSETTLED
    settled = [word for word in words if word.end <= horizon or word.start < start + 1]
    following = min([horizon, *(word.start for word in words[len(settled) :])])
    last = settled[-1].end if settled else start
    return settled, max(following - _MARGIN, (last + following) / 2, last)


def sentence(words: list[Word]) -> Result:
    """Words in a row as one result, with the mean of their confidences."""
    confidence = sum(word.confidence for word in words) / max(len(words), 1)
    return Result(" ".join(word.text for word in words), confidence, words)
