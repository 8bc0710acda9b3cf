"""Driving the spotter's graph, in PyTorch or in ONNX Runtime. docs/runtime.md describes it."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from .peaks import PeakPicker
from .words import Word

Step = Callable[[np.ndarray, int], tuple[np.ndarray, np.ndarray]]
"""From `(frames, frame_samples)` and how many samples are heard, to log odds and lengths.

It keeps the state between its calls.
"""
_BLOCK_FRAMES = 200
"""Long pieces are taken in blocks, which bounds the memory and keeps them in a CPU's cache."""
_DELAY_SECONDS = 3
"""A word is given within this time of its start."""


class Layout(NamedTuple):
    """What a driver must know of a graph. An exported file has it as metadata."""

    words: list[str]
    wanted: list[str]
    """Those that are reported. The others only compete with them."""
    threshold: float
    sample_rate: int
    frame_samples: int
    lead_samples: int
    """The zeros that stand for the silence before a recording."""
    first_frames: int
    """The least that the first step needs, those zeros included, to judge that silence."""
    idle_frames: int
    """So many outputs come before the first that can hold a word."""
    tail_samples: int
    """The zeros that stand for the silence after a recording, until the last whole frame."""
    delay_frames: int
    """Output n is that of words which end at frame n less this, from the recording's start."""


class SpotterDriver:
    """The wanted words in the consecutive pieces of one recording, however doubtful."""

    def __init__(self, step: Step, layout: Layout) -> None:
        self.step, self.layout = step, layout
        self.done = -_DELAY_SECONDS * layout.sample_rate
        self.samples, self.frames = np.zeros(layout.lead_samples, np.float32), 0
        seconds = layout.frame_samples / layout.sample_rate
        self.peaks = PeakPicker(layout.words, layout.idle_frames - layout.delay_frames, seconds)

    def push(self, samples: np.ndarray) -> list[Word]:
        """The words that these `(samples,)` settle."""
        self._take(samples)
        count = len(self.samples) // self.layout.frame_samples
        return self._run(count) if self.frames + count >= self.layout.first_frames else []

    def finish(self, samples: np.ndarray) -> list[Word]:
        """All the remaining words, if the recording ends with these `(samples,)`."""
        self._take(samples)
        size = self.layout.frame_samples
        if not self.frames and len(self.samples) < self.layout.lead_samples + size:
            return []
        found = self._run(len(self.samples) // size // _BLOCK_FRAMES * _BLOCK_FRAMES)
        heard = len(self.samples)
        count = (heard + self.layout.tail_samples) // size
        self.samples = np.pad(self.samples, (0, self.layout.tail_samples))
        return found + self._step(count, heard) + self._wanted(self.peaks.flush())

    def partial(self) -> list[Word]:
        """A word is given as soon as it is heard, so none is ever waiting for the rest."""
        return []

    def wanted(self) -> int:
        """How many more samples are worth waiting for, since a step has a large fixed cost."""
        frames = self.peaks.patience() if self.frames else self.layout.first_frames
        return frames * self.layout.frame_samples - len(self.samples)

    def _take(self, samples: np.ndarray) -> None:
        self.done += len(samples)
        self.samples = np.concatenate([self.samples, samples])

    def _run(self, count: int) -> list[Word]:
        sizes = (min(count - first, _BLOCK_FRAMES) for first in range(0, count, _BLOCK_FRAMES))
        return [word for n in sizes for word in self._step(n, n * self.layout.frame_samples)]

    def _step(self, count: int, heard: int) -> list[Word]:
        block, self.samples = np.split(self.samples, [count * self.layout.frame_samples])
        log_odds, lengths = self.step(block.reshape(count, -1), heard)
        idle, self.frames = max(self.layout.idle_frames - self.frames, 0), self.frames + count
        return self._wanted(self.peaks.push(log_odds[idle:], lengths[idle:]))

    def _wanted(self, words: list[Word]) -> list[Word]:
        return [word for word in words if word.text in self.layout.wanted]
