"""Measures of how well a word fits its stretch of a recording, for the calibrator to weigh.

Model files refer to them by name, so a measure is never removed, and never changes its meaning.
"""

from collections.abc import Iterable, Sequence
from typing import Self

import numpy as np
import torch
from torch import Tensor

from robustasr._runtime.results import Span
from robustasr._tensor import on_host
from robustasr.decoding.frames import FrameTiming

OF_VOICING = "voiced_llr", "voicing", "mean_rise"
"""The names of the measures that `PathMeasures.of_voicing` gives."""
CONTEXT_FRAMES = 30
"""The measure `llr` sums over a word and this many frames on each side, which steadies it for
short words. `pause_gop` sums over windows of the same length."""
_LOUD_DB = 10.0
"""A frame counts as loud if its SNR is within this many decibels of the word's highest."""
_MOST_DB = 40.0
"""SNRs are capped here, since speech gets no easier to recognise above it."""
_UNVOICED = 0.2
"""The `voicing` that noise may reach. Only what exceeds it counts towards `voiced_llr`."""

Measures = dict[str, float]


class _Stretches:
    """Some stretches of frames laid end to end, so that one NumPy call reduces them all.

    starts, ends   [2, 7], [5, 9]
    frames         [2, 3, 4, 7, 8]    the frames of all the stretches
    firsts         [0, 3]             where each stretch begins in `frames`
    """

    def __init__(self, starts: np.ndarray, ends: np.ndarray) -> None:
        self.sizes = ends - starts
        self.firsts = self.sizes.cumsum() - self.sizes
        self.frames = np.arange(self.sizes.sum()) + self.at_frames(starts - self.firsts)

    def at_frames(self, values: np.ndarray) -> np.ndarray:
        """Repeat each stretch's value for each of its frames."""
        return np.repeat(values, self.sizes)

    def sum(self, values: np.ndarray) -> np.ndarray:
        return np.add.reduceat(values, self.firsts, dtype=float)

    def mean(self, values: np.ndarray) -> np.ndarray:
        return self.sum(values) / self.sizes

    def max(self, values: np.ndarray) -> np.ndarray:
        return np.maximum.reduceat(values, self.firsts)

    def argmax(self, values: np.ndarray) -> np.ndarray:
        """The place in `values` of each stretch's first greatest value."""
        is_lower = values < self.at_frames(self.max(values))
        places = np.where(is_lower, len(values), np.arange(len(values)))
        return np.minimum.reduceat(places, self.firsts)


class PathMeasures:
    """Measures the words on a path through the states, from the result of `by_frame`.

    Each method takes the first frame and the end of any number of stretches, and gives the
    measures of each.
    """

    def __init__(self, by_frame: np.ndarray) -> None:
        self.snr, self.gop, self.llr, self.spread, self.is_pause = by_frame

    @classmethod
    def along(cls, silence: Sequence[int], scores: Tensor, states: Tensor, snr: Tensor) -> Self:
        """Measure one recording. The arguments are those of `by_frame`."""
        return cls(cls.by_frame(silence, scores, states, snr))

    @staticmethod
    def by_frame(silence: Sequence[int], scores: Tensor, states: Tensor, snr: Tensor) -> np.ndarray:
        """Compare a path with the other states at each frame.

        Args:
            silence: The states of silence, which come last.
            scores: `(..., frames, states)` log emission scores.
            states: `(..., frames)`, the path.
            snr: `(..., frames)` decibels above the noise.

        Returns:
            `(5, ..., frames)`. The rows are the SNR; `gop`, by which the path scores below the
            best state (Witt and Young's goodness of pronunciation); `llr`, by which it scores above
            silence; `spread`, by which the best state scores above the median state; and whether
            the path is in silence.
        """
        states, first_silent = states.to(scores.device), min(silence, default=scores.shape[-1])
        best, on_path = scores.amax(-1), scores.gather(-1, states[..., None])[..., 0]
        quiet = scores[..., first_silent:].amax(-1) if silence else on_path
        snr, spread = snr[..., : states.shape[-1]], best - _median(scores)
        rows = snr, best - on_path, on_path - quiet, spread, states >= first_silent
        return torch.stack([row.to(on_path) for row in rows]).numpy(force=True)

    def of_words(self, starts: np.ndarray, ends: np.ndarray) -> list[Measures]:
        """The measures of each word. `gop` is scaled to ten frames, and `misfit` is in percent."""
        words = _Stretches(starts, ends)
        snr, gop, llr = (row[words.frames] for row in (self.snr, self.gop, self.llr))
        context = _Stretches(
            (starts - CONTEXT_FRAMES).clip(0), (ends + CONTEXT_FRAMES).clip(0, len(self.llr))
        )
        spread, highest_snr = words.mean(self.spread[words.frames]).clip(1e-6), words.max(snr)
        return _one_for_each(
            snr=highest_snr,
            capped_snr=highest_snr.clip(max=_MOST_DB),
            frames=words.sizes,
            loud_frames=words.sum(snr > words.at_frames(highest_snr - _LOUD_DB)),
            gop=10 * words.mean(gop),
            misfit=100 * words.mean(gop) / spread,
            llr=context.sum(self.llr[context.frames]),
            own_llr=words.sum(llr),
            peak_llr=words.max(llr),
            mean_snr=words.mean(snr).clip(max=_MOST_DB),
            peak_misfit=100 * gop[words.argmax(llr)] / spread,
        )

    def of_voicing(
        self, starts: np.ndarray, ends: np.ndarray, voicing: np.ndarray
    ) -> list[Measures]:
        """How voiced each word is, with its frames weighted by how far they score above silence.

        `voicing` is `(frames, 2)`, as the function of that name gives it.
        """
        words = _Stretches(starts, ends)
        weights, (voiced, rise) = self.llr[words.frames].clip(1e-3), voicing[words.frames].T
        return _one_for_each(
            voiced_llr=words.sum(weights * (voiced - _UNVOICED).clip(0)),
            voicing=10 * words.sum(weights * voiced) / words.sum(weights),
            mean_rise=(words.sum(weights * rise) / words.sum(weights)).clip(max=_MOST_DB),
        )

    def of_sentences(self, starts: np.ndarray, ends: np.ndarray) -> list[Measures]:
        """The measures that all the words of a sentence share. Its stretch includes its pauses."""
        sentences = _Stretches(starts, ends)
        rows = self.snr, self.gop, self.llr, self.spread, self.is_pause > 0
        snr, gop, llr, spread, is_pause = (row[sentences.frames] for row in rows)

        def sum_in_words(values: np.ndarray) -> np.ndarray:
            return sentences.sum(np.where(is_pause, 0, values))

        word_frames = sentences.sum(~is_pause)
        highest_snr = sentences.max(np.where(is_pause, -np.inf, snr))
        is_loud = snr > sentences.at_frames((highest_snr - _LOUD_DB).clip(8))
        # A window ends at each frame, and reaches back no further than its sentence's start.
        totals = np.append(0, np.where(is_pause, gop, 0).cumsum(dtype=float))
        earliest = np.arange(1, len(totals)) - CONTEXT_FRAMES
        windows = totals[1:] - totals[earliest.clip(sentences.at_frames(sentences.firsts))]
        return _one_for_each(
            sentence_snr=highest_snr.clip(max=_MOST_DB),
            sentence_gop=10 * sum_in_words(gop) / word_frames,
            sentence_misfit=100 * sum_in_words(gop) / sum_in_words(spread).clip(1e-6),
            sentence_llr=sum_in_words(llr) / word_frames,
            pause_gop=sentences.max(windows),
            pause_share=10 * sentences.mean(is_pause),
            loud_pause=sentences.sum(is_pause & is_loud),
        )

    def spans(
        self,
        segments: Iterable[tuple[int, int, int]],
        words: Sequence[str],
        frame_timing: FrameTiming,
    ) -> list[Span]:
        """Turn the label, first frame and end of each word into its text, times and measures."""
        if not (segments := list(segments)):
            return []
        _, starts, ends = np.array(segments).T
        return [
            Span(words[label], frame_timing.seconds(start), frame_timing.seconds(end), measures)
            for (label, start, end), measures in zip(
                segments, self.of_words(starts, ends), strict=True
            )
        ]


def _median(scores: Tensor) -> Tensor:
    """The lower median along the last axis. On a CPU, NumPy's sort is several times faster."""
    if not on_host(scores):
        return scores.median(-1).values
    ranked = np.sort(scores.numpy(force=True))
    return torch.from_numpy(ranked[..., (scores.shape[-1] - 1) // 2])


def _one_for_each(**columns: np.ndarray) -> list[Measures]:
    rows = np.array(list(columns.values()), float).T.tolist()
    return [dict(zip(columns, row, strict=True)) for row in rows]
