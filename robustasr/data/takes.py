"""Cutting spoken takes out of live audio, and telling what is wrong with a recording.

Takes are judged by their plain level, and not band by band as in `recognizer.pauses`. That module
finds speech even deep in noise, but a training take so faint should be refused as silent.
"""

import io
from itertools import count
from pathlib import Path
from typing import NamedTuple

import numpy as np
import soundfile

from robustasr._runtime.samples import clipped_share
from robustasr.data.files import write_new

_FRAME_SECONDS = 0.02
"""The length of the frames whose levels are judged, in seconds."""
_QUIETEST_DB = -75.0
"""The lowest level of a frame, in decibels of full scale. Digital silence counts as this level."""
_ONSET_DB, _EDGE_DB, _RANGE_DB, _CUT_DB = 12.0, 6.0, 35.0, 15.0
"""In decibels: how far above the floor a frame is loud; how far above the floor, and how far at
most below the peak, a frame still belongs to the word; and how near the peak the audio must begin
or end for the word to count as cut off."""
_SHORTEST, _PAUSE, _MARGIN, _WAIT, _LONGEST = 5, 30, 15, 250, 300
"""In frames of 20 ms: the shortest word, the pause that ends a word, the margin kept on each side,
how long to wait for a word, and the longest word."""


def is_clipped(samples: np.ndarray) -> bool:
    """Whether a recording is too clipped to learn from. Recognition tolerates more clipping."""
    return clipped_share(samples) > 0.02


def save_take(folder: Path, samples: np.ndarray, rate: int, name: str = "take") -> Path:
    """Write a WAV file under the first number that is free."""
    content = io.BytesIO()
    soundfile.write(content, samples, rate, "PCM_16", format="WAV")
    return write_new((folder / f"{name}-{n:03}.wav" for n in count(1)), content.getvalue())


class Take(NamedTuple):
    """A word with its margins, unless there is a `fault`: "silent", "clipped" or "cut off"."""

    samples: np.ndarray
    fault: str | None


class Takes:
    """Finds one take after another in consecutive samples."""

    def __init__(self, sample_rate: int) -> None:
        self.frame = round(_FRAME_SECONDS * sample_rate)
        self.samples = np.zeros(0, np.float32)

    def add(self, samples: np.ndarray) -> None:
        self.samples = np.concatenate([self.samples, samples])

    def next(self, ended: bool = False) -> Take | None:
        """The next take, if it is complete. With `ended`, no more samples will come."""
        count = min(len(self.samples) // self.frame, _WAIT + _LONGEST + _PAUSE)
        frames = self.samples[: count * self.frame].reshape(count, self.frame)
        levels = 10 * np.log10(frames.var(1) + 10 ** (_QUIETEST_DB / 10))
        # The audio is judged in ever longer prefixes, so that a take does not depend on how much
        # audio has already arrived.
        beginnings = list(range(_PAUSE, count + 1, 5))
        if ended and count > 0:
            beginnings.append(count)
        for seen in beginnings:
            if take := self._judge(levels[:seen], ended and seen == count):
                return take
        return None

    def _judge(self, levels: np.ndarray, ended: bool) -> Take | None:
        floor, seen = np.percentile(levels, 10), len(levels)
        loud = levels > floor + _ONSET_DB
        audible = np.flatnonzero(levels > max(floor + _EDGE_DB, levels.max() - _RANGE_DB))
        # A click that lies a whole pause from the word is no part of it.
        groups = np.split(audible, np.flatnonzero(np.diff(audible) > _PAUSE) + 1)
        word = max(groups, key=lambda group: loud[group].sum())
        if loud[word].sum() < _SHORTEST:
            waited = seen >= _WAIT + _LONGEST or (seen >= _WAIT and not loud[-_PAUSE:].any())
            return self._cut(0, seen, seen, "silent") if waited else None
        start, end = int(word[0]), int(word[-1]) + 1
        if end - start > _LONGEST or seen >= _WAIT + _LONGEST:
            return self._cut(start, end, seen, "cut off")
        if seen - end < _PAUSE and not ended:
            return None
        at_an_end = (start == 0 or end == seen) and levels[[0, -1]].max() > levels.max() - _CUT_DB
        fault = "cut off" if at_an_end else None
        return self._cut(max(start - _MARGIN, 0), end + _MARGIN, end + _MARGIN, fault)

    def _cut(self, start: int, end: int, used: int, fault: str | None) -> Take:
        samples = self.samples[start * self.frame : end * self.frame]
        self.samples = self.samples[used * self.frame :]
        return Take(samples, fault or ("clipped" if is_clipped(samples) else None))
