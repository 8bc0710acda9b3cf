"""Measures of how well a word fits its stretch of a recording, for the calibrator to weigh.

A calibration is a set of logistic regressions that turn these measures into a confidence. Model
files refer to the measures by name, so a measure is never removed, and never changes its meaning.

Most measures summarise four quantities that are known at each frame of the decoded path. A score is
a log emission score, in nats.

    SNR      Decibels above the recording's noise.
    GOP      The best state's score minus the score of the path's state (Witt and Young's
             goodness of pronunciation). Zero is a perfect fit, and higher is worse.
    LLR      The score of the path's state minus the best score of a silence state: the log
             likelihood ratio of speech to silence. It is zero if the model has no silence.
    spread   The best state's score minus the median state's. It gives the scale of the scores,
             which differs between models and noises.

The measures of one word, from `PathMeasures.of_words`:

    snr           The highest SNR in the word.
    capped_snr    `snr`, but at most 40 dB.
    mean_snr      The mean SNR, but at most 40 dB.
    frames        The length of the word in frames.
    loud_frames   The number of frames whose SNR is within 10 dB of the word's highest.
    gop           Ten times the mean GOP: the nats that the word loses in ten frames.
    misfit        The mean GOP as a percentage of the mean spread: a goodness of pronunciation
                  that does not depend on the scale of the scores. At 0 the path is in the best
                  state throughout, and at 100 it does no better than the median state.
    peak_misfit   The GOP at the frame with the highest LLR, as a percentage of the mean spread.
    llr           The sum of the LLR over the word and 30 frames on each side.
    own_llr       The sum of the LLR over the word alone.
    peak_llr      The highest LLR in the word.

How much a word sounds like a voice, from `PathMeasures.of_voicing`. Each frame is weighted by its
LLR (at least 0.001). The harmonicity of a frame is the first column of `frontend.voicing.voicing`:
about 0.15 for noise and 0.5 for a clean vowel.

    voicing       Ten times the weighted mean of the harmonicity.
    voiced_llr    The weighted sum of the amount by which the harmonicity exceeds 0.2.
    mean_rise     The weighted mean of the decibels by which the band from 60 to 1,100 Hz lies
                  above the noise, but at most 40 dB. If it is low, noise hides the harmonics.

The measures that all the words of a sentence share, from `PathMeasures.of_sentences`. A sentence
includes the pauses in and around it, and a pause is a frame at which the path is in silence.

    sentence_snr      The highest SNR in any of the words, but at most 40 dB.
    sentence_gop      `gop` over the frames of all the words together.
    sentence_misfit   `misfit` over the frames of all the words together.
    sentence_llr      The mean LLR over the frames of all the words.
    pause_gop         The highest sum of the GOP of pauses within any 30 consecutive frames. It
                      is high if something that the path takes for silence sounds like speech.
    pause_share       Ten times the fraction of the frames that are pauses.
    loud_pause        The number of pause frames whose SNR is above 8 dB, and above the words'
                      highest SNR minus 10 dB.

The modules `isolated` and `strings` add these:

    pace        The word's frames per state. Higher means slower speech.
    count       The number of words in the string or sentence (not for isolated words).
    posterior   The word's probability among all the words (only for isolated words).

A calibration may also weigh `words`, the size of the vocabulary, and `mixtures`, the number of
mixture components per state, which are constants of a model. The system `commands` defines further
measures in `systems.commands`. Whisper scores tokens and not frames, so it has its own definitions
of `gop`, `llr` and others, in `_runtime.whisper.attention`.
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
"""The frames on each side of a word that the measure `llr` also sums over, which steadies it for
short words. It is also the length of the windows of `pause_gop`. Raising it widens both."""
_LOUD_DB = 10.0
"""A frame counts as loud if its SNR is within this many decibels of the highest SNR of the word or
sentence. Raising it counts more frames in `loud_frames` and `loud_pause`."""
_MOST_DB = 40.0
"""The cap on measures in decibels, since speech gets no easier to recognise above this SNR. Raising
it lets cleaner recordings differ in those measures."""
_UNVOICED = 0.2
"""The harmonicity that noise may reach; a clean vowel has about 0.5. Only the excess counts towards
`voiced_llr`, so raising it lowers that measure."""

Measures = dict[str, float]
"""The value of each measure of one word or sentence, by name."""


class _Stretches:
    """Some stretches of frames laid end to end, so that one NumPy call reduces them all.

        starts, ends   [2, 7], [5, 9]
        sizes          [3, 2]             the length of each stretch
        frames         [2, 3, 4, 7, 8]    the frames of all the stretches
        firsts         [0, 3]             where each stretch begins in `frames`

    `sum`, `mean`, `max` and `argmax` take one value for each entry of `frames`, and return one for
    each stretch.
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
        """The index in `values` of each stretch's maximum; the first one if there is a tie."""
        is_lower = values < self.at_frames(self.max(values))
        places = np.where(is_lower, len(values), np.arange(len(values)))
        return np.minimum.reduceat(places, self.firsts)


class PathMeasures:
    """Measures the words on a path through the states, from the result of `by_frame`.

    The methods `of_words`, `of_voicing` and `of_sentences` take `starts` and `ends`: the first
    frame of each stretch, and the frame after its last. They return one dictionary for each
    stretch. The module's docstring defines every measure.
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
            silence: The numbers of the silence states, which must be the last states.
            scores: `(..., frames, states)` log emission scores.
            states: `(..., frames)`, the state of the path at each frame.
            snr: `(..., frames)` decibels above the noise.

        Returns:
            `(5, ..., frames)`. The first four rows are the SNR, GOP, LLR and spread, as the
            module's docstring defines them. The fifth is 1 where the path is in silence, and
            otherwise 0.
        """
        states, first_silent = states.to(scores.device), min(silence, default=scores.shape[-1])
        best, on_path = scores.amax(-1), scores.gather(-1, states[..., None])[..., 0]
        quiet = scores[..., first_silent:].amax(-1) if silence else on_path
        snr, spread = snr[..., : states.shape[-1]], best - _median(scores)
        rows = snr, best - on_path, on_path - quiet, spread, states >= first_silent
        return torch.stack([row.to(on_path) for row in rows]).numpy(force=True)

    def of_words(self, starts: np.ndarray, ends: np.ndarray) -> list[Measures]:
        """The measures of each word, such as `snr`, `gop`, `misfit` and `llr`."""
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

        `voicing` is the `(frames, 2)` result of `frontend.voicing.voicing`: the harmonicity of each
        frame, and the decibels by which its low band lies above the noise.
        """
        words = _Stretches(starts, ends)
        weights, (voiced, rise) = self.llr[words.frames].clip(1e-3), voicing[words.frames].T
        return _one_for_each(
            voiced_llr=words.sum(weights * (voiced - _UNVOICED).clip(0)),
            voicing=10 * words.sum(weights * voiced) / words.sum(weights),
            mean_rise=(words.sum(weights * rise) / words.sum(weights)).clip(max=_MOST_DB),
        )

    def of_sentences(self, starts: np.ndarray, ends: np.ndarray) -> list[Measures]:
        """The measures that all the words of a sentence share.

        Each stretch is a whole sentence, including the pauses in and around it.
        """
        sentences = _Stretches(starts, ends)
        rows = self.snr, self.gop, self.llr, self.spread, self.is_pause > 0
        snr, gop, llr, spread, is_pause = (row[sentences.frames] for row in rows)

        def sum_in_words(values: np.ndarray) -> np.ndarray:
            return sentences.sum(np.where(is_pause, 0, values))

        word_frames = sentences.sum(~is_pause)
        highest_snr = sentences.max(np.where(is_pause, -np.inf, snr))
        is_loud = snr > sentences.at_frames((highest_snr - _LOUD_DB).clip(8))
        # For `pause_gop`, a window ends at each frame, and reaches back no further than the start
        # of its sentence. The sum over a window is the difference of two running totals.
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
        """Give each word its text, its times in seconds and the measures of `of_words`.

        Args:
            segments: For each word: its label, its first frame, and the frame after its last.
            words: The text of each label.
            frame_timing: Converts frames to seconds.
        """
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
    """Turn one array for each measure into one dictionary for each stretch."""
    rows = np.array(list(columns.values()), float).T.tolist()
    return [dict(zip(columns, row, strict=True)) for row in rows]
