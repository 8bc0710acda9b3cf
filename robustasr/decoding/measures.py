"""Measures of how well a word fits its stretch of a recording, for the calibrator to weigh.

Model files refer to them by name, so a measure is never removed, and never changes its meaning.
"""

from collections.abc import Iterable, Sequence
from typing import Self

import numpy as np
import torch
from torch import Tensor

from robustasr._runtime.results import Span
from robustasr.decoding.frames import Clock

_LOUD_DB, _UNVOICED = 10.0, 0.2
OF_VOICING = "voiced_llr", "voicing", "mean_rise"
"""The measures of `PathMeasures.voiced`."""
_CONTEXT_FRAMES = 30
"""A short word borrows from its neighbours' log-likelihood ratio."""


class PathMeasures:
    """Measures the words on a path, from what `by_frame` found."""

    def __init__(self, by_frame: np.ndarray) -> None:
        self.snr, self.gop, self.llr, self.spread, self.is_pause = by_frame

    @classmethod
    def along(cls, silence: Sequence[int], scores: Tensor, states: Tensor, snr: Tensor) -> Self:
        """For a path of `(frames,)` states, under all the states' scores."""
        return cls(cls.by_frame(silence, scores, states, snr))

    @staticmethod
    def by_frame(silence: Sequence[int], scores: Tensor, states: Tensor, snr: Tensor) -> np.ndarray:
        """`(5, frames)`: the SNR, three differences of scores, and whether the path pauses.

        The path lies below the best state by Witt and Young's goodness of pronunciation, and above
        silence by the log-likelihood ratio. The spread is from the best state to the median one.
        """
        states, best = states.to(scores.device), scores.amax(1)
        along, first = (
            scores.gather(1, states[:, None])[:, 0],
            min(silence, default=scores.shape[1]),
        )
        quiet = scores[:, first:].amax(1) if silence else along
        parts = snr[: len(along)], best - along, along - quiet, best - scores.median(1).values
        return torch.stack([*(x.to(along) for x in parts), states >= first]).numpy(force=True)

    def __call__(self, start: int, end: int) -> dict[str, float]:
        """The measures of the word from frame `start` up to `end`. `gop` is for ten frames."""
        snr, gop, llr = self.snr[start:end], self.gop[start:end], self.llr[start:end]
        context = slice(max(start - _CONTEXT_FRAMES, 0), end + _CONTEXT_FRAMES)
        spread = max(self.spread[start:end].mean(), 1e-6)
        found = {
            "snr": snr.max(),
            "capped_snr": min(snr.max(), 40),
            "frames": end - start,
            "loud_frames": (snr > snr.max() - _LOUD_DB).sum(),
            "gop": 10 * gop.mean(),
            "misfit": 100 * gop.mean() / spread,
            "llr": self.llr[context].sum(),
            "own_llr": llr.sum(),
            "peak_llr": llr.max(),
            "mean_snr": min(snr.mean(), 40),
            "peak_misfit": 100 * gop[llr.argmax()] / spread,
        }
        return {name: float(value) for name, value in found.items()}

    def voiced(self, start: int, end: int, voicing: Tensor) -> dict[str, float]:
        """How far the frames that speak for a word are voiced, from each frame's `voicing`."""
        llr, (every, rises) = self.llr[start:end].clip(1e-3), voicing.numpy(force=True).T
        own = every[start:end]
        return {
            "voiced_llr": float(llr @ (own - _UNVOICED).clip(0)),
            "voicing": float(10 * llr @ own / llr.sum()),
            "mean_rise": float(min(llr @ rises[start:end] / llr.sum(), 40)),
        }

    def of_sentence(self, start: int, end: int) -> dict[str, float]:
        """The measures that all the words of a sentence share; these frames include its pauses."""
        snr, gop, pause = self.snr[start:end], self.gop[start:end], self.is_pause[start:end] > 0
        spread = max(self.spread[start:end][~pause].sum(), 1e-6)
        found = {
            "sentence_snr": min(snr[~pause].max(), 40),
            "sentence_gop": 10 * gop[~pause].mean(),
            "sentence_misfit": 100 * gop[~pause].sum() / spread,
            "sentence_llr": self.llr[start:end][~pause].mean(),
            "pause_gop": np.convolve(gop * pause, np.ones(_CONTEXT_FRAMES)).max(),
            "pause_share": 10 * pause.mean(),
            "loud_pause": (pause & (snr > max(snr[~pause].max() - _LOUD_DB, 8))).sum(),
        }
        return {name: float(value) for name, value in found.items()}

    def spans(
        self, segments: Iterable[tuple[int, int, int]], words: Sequence[str], clock: Clock
    ) -> list[Span]:
        """The label, first frame and end of each word, as its text, times and measures."""
        return [
            Span(words[label], clock.seconds(start), clock.seconds(end), self(start, end))
            for label, start, end in segments
        ]
