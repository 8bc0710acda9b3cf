"""Word strings: the best path through a network, and how a long recording is taken in windows."""

import math
from collections.abc import Sequence
from dataclasses import replace
from itertools import pairwise

import torch

from robustasr.decoding.confidence import PathMeasures
from robustasr.decoding.frames import Clock, Frames
from robustasr.decoding.networks import Segment, WordNetwork
from robustasr.decoding.results import Alternative, Result, Word
from robustasr.decoding.search import Path, Search
from robustasr.hmm.topology import Topology

_UNSETTLED = 1.0
"""A word that ends this close to a window's end is left to the next window."""
_MARGIN = 0.3


def best_string(
    network: WordNetwork | Search,
    topology: Topology,
    words: Sequence[str],
    frames: Frames,
    open_end: bool = False,
) -> list[Word]:
    """The words along the best path. With `open_end`, the speech may go on past the last frame."""
    if isinstance(network, Search):
        paths = network.paths(frames.scores, 1, open_end)
        return _on_path(paths[0], topology, words, frames) if paths else []
    segments, states = network.decode(frames.scores, open_end)
    if not segments:
        return []
    measure = PathMeasures.along(topology, frames.scores, states, frames.excess)
    return timed(segments, words, measure, frames.clock)


def best_sentences(
    search: Search, topology: Topology, words: Sequence[str], frames: Frames, open_end: bool = False
) -> list[Word]:
    """The same for a repeated grammar. Each of its sentences that is finished is one `Word`."""
    if not (paths := search.paths(frames.scores, 1, open_end)):
        return []
    found = list(zip(paths[0].words(), _on_path(paths[0], topology, words, frames), strict=True))
    sentences = []
    for start, end in pairwise([0, *paths[0].returns]):
        if own := [word for part, word in found if start <= part.start < end]:
            whole = sentence(own)
            sentences.append(Word(whole.text, own[0].start, own[-1].end, whole.confidence))
    done = max(paths[0].returns, default=0)
    unfinished = [
        replace(word, text="", end=math.inf) for part, word in found if part.start >= done
    ]
    if unfinished and unfinished[0].start < frames.clock.offset + 1:  # It fills the window.
        return best_sentences(search, topology, words, frames)
    return sentences + unfinished[:1]  # It keeps `settle` from going past its start.


def best_strings(
    search: Search, topology: Topology, words: Sequence[str], frames: Frames, n_best: int
) -> Result:
    """The best string of a whole recording, with its alternatives if `n_best` is above one."""
    if not (paths := search.paths(frames.scores, n_best)):
        return Result("", 0.0)
    shares = torch.tensor([path.score for path in paths], dtype=torch.float64).softmax(0).tolist()
    texts = (" ".join(words[part.label] for part in path.words()) for path in paths)
    alternatives = list(map(Alternative, texts, shares)) if n_best > 1 else []
    return replace(sentence(_on_path(paths[0], topology, words, frames)), alternatives=alternatives)


def _on_path(path: Path, topology: Topology, words: Sequence[str], frames: Frames) -> list[Word]:
    measure = PathMeasures.along(topology, frames.scores, path.states, frames.excess)
    return timed(path.words(), words, measure, frames.clock)


def timed(
    segments: Sequence[Segment], words: Sequence[str], measure: PathMeasures, clock: Clock
) -> list[Word]:
    """The segments of a path as words, with times and confidences."""
    seconds = clock.seconds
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
