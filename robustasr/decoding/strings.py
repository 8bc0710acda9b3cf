"""Word strings: the best paths through a graph, as hypotheses."""

from bisect import bisect
from collections.abc import Sequence
from itertools import groupby

import numpy as np
import torch

from robustasr._runtime.results import Alternative, Hypothesis
from robustasr.decoding.frames import Frames
from robustasr.decoding.measures import PathMeasures
from robustasr.decoding.search import Path, Search


def best_string(
    search: Search,
    words: Sequence[str],
    frames: Frames,
    voicing: np.ndarray | None,
    n_best: int = 1,
    open_end: bool = False,
) -> list[Hypothesis]:
    """The best word string as a list of one hypothesis, or an empty list if no path fits.

    Args:
        search: The search through the allowed strings.
        words: The text of each label.
        frames: The scores of the recording.
        voicing: The `(frames, 2)` result of `frontend.voicing.voicing`, or None to leave out the
            measures of voicing.
        n_best: If more than 1, up to this many strings are listed as alternatives.
        open_end: Whether the speech may go on past the last frame.
    """
    if not (paths := search.paths(frames.scores, n_best, open_end)):
        return []
    shares = torch.tensor([path.score for path in paths], dtype=torch.float64).softmax(0).tolist()
    texts = (" ".join(words[part.label] for part in path.words()) for path in paths)
    alternatives = list(map(Alternative, texts, shares)) if n_best > 1 else []
    found = _cut(paths[0], [], words, frames, voicing) or [Hypothesis([])]
    return [found[0]._replace(alternatives=alternatives)]


def best_sentences(
    search: Search,
    words: Sequence[str],
    frames: Frames,
    voicing: np.ndarray | None,
    open_end: bool = False,
) -> list[Hypothesis]:
    """One hypothesis for each sentence on the best path through a repeated grammar.

    The last sentence may be unfinished. The arguments are as in `best_string`.
    """
    if not (paths := search.paths(frames.scores, 1, open_end)):
        return []
    found = _cut(paths[0], paths[0].returns, words, frames, voicing)
    if found and paths[0].words()[-1].start >= max(paths[0].returns, default=0):
        found[-1] = found[-1]._replace(finished=False)
    return found


def _cut(
    path: Path,
    cuts: Sequence[int],
    words: Sequence[str],
    frames: Frames,
    voicing: np.ndarray | None,
) -> list[Hypothesis]:
    """Split a path's words into hypotheses at the frames `cuts`, and measure every word.

    A pause between two sentences counts in the measures of both.
    """
    vocabulary, size = path.graph.vocabulary, len(frames.scores)
    measure = PathMeasures.along(vocabulary.silence, frames.scores, path.states, frames.snr)
    groups = [list(own) for _, own in groupby(path.variants(), lambda x: bisect(cuts, x.start))]
    # A sentence's stretch runs from the end of the previous sentence's last word to the start of
    # the next sentence's first word, or to the edge of the recording.
    starts, ends = [0, *(own[-1].end for own in groups)], [*(own[0].start for own in groups), size]
    found = []
    for own, first, last in zip(groups, starts, ends[1:], strict=False):
        parts = [(int(vocabulary.labels[variant]), start, end) for variant, start, end in own]
        spans, (_, word_starts, word_ends) = (
            measure.spans(parts, words, frames.frame_timing),
            np.array(parts).T,
        )
        (shared,) = measure.of_sentences(np.array([first]), np.array([last]))
        for span, part, (variant, start, end) in zip(spans, parts, own, strict=True):
            pace = (end - start) / int(vocabulary.sizes[variant])
            span.measures.update(shared, pace=pace, count=len(own))
            span.measures.update(frames.measure(*part) if frames.measure else {})
        if voicing is not None:
            voiced = measure.of_voicing(word_starts, word_ends, voicing)
            for span, measures in zip(spans, voiced, strict=True):
                span.measures.update(measures)
        found.append(Hypothesis(spans))
    return found
