"""Running the wake-word spotter's graph on a stream, in PyTorch or in ONNX Runtime.

docs/runtime.md describes the graph's inputs and outputs.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from .peaks import PeakPicker
from .words import Word

Step = Callable[[np.ndarray, int], tuple[np.ndarray, np.ndarray]]
"""One call of the graph, which keeps its state between calls.

The arguments are `(frames, frame_samples)` samples, and how many of them are valid: all but the
padding after the recording's end. The results are both `(frames, words)`: the log odds that each
word ends at each frame, and how many frames long the word then is.
"""
_BLOCK_FRAMES = 200
"""A long piece is run through the graph in blocks of this many frames, which bounds the memory and
keeps the work in a CPU's cache. Raising it takes fewer calls and more memory."""
_DELAY_SECONDS = 3
"""The longest that a word is assumed to take from its start until it is reported.
`SpotterDriver.done` lags this far behind the audio, so raising it makes `done` more cautious."""


class Layout(NamedTuple):
    """What a `SpotterDriver` must know about a graph.

    An exported file stores each field in its metadata, under the field's name.
    """

    words: list[str]
    """The text of each column of the graph's outputs."""
    wanted: list[str]
    """The words that are reported. The other `words` only compete with them."""
    threshold: float
    """The lowest confidence at which a word is reported, unless the user gives another."""
    sample_rate: int
    """The sample rate that the graph needs, in Hz."""
    frame_samples: int
    """The number of samples in one frame. Frames do not overlap, and each gives one output."""
    lead_samples: int
    """The number of zeros to put before a recording, which stand for the silence before it."""
    first_frames: int
    """The minimum number of frames in the first call, including the `lead_samples` zeros. The graph
    replaces those zeros with the quietest sound of what follows them in that call."""
    idle_frames: int
    """The number of outputs at the start that cannot hold a word, and must be ignored."""
    tail_samples: int
    """The number of zeros to put after a recording, which stand for the silence after it. An
    incomplete frame at the end of the zeros is dropped."""
    delay_frames: int
    """How many frames the outputs lag behind the recording: output n, counted from zero, is for
    words that end at frame `n - delay_frames` of the recording."""


class SpotterDriver:
    """A `Finder` that cuts one recording into frames for the graph, and picks peaks in the output.

    It returns every wanted word that it finds, however doubtful.

    Args:
        step: Runs the graph. It must have a new state, and serve this recording alone.
        layout: Describes the graph.
    """

    def __init__(self, step: Step, layout: Layout) -> None:
        self.step, self.layout = step, layout
        self.done = -_DELAY_SECONDS * layout.sample_rate
        """A sample index, from the recording's start, before which no future word will begin."""
        self.samples = np.zeros(layout.lead_samples, np.float32)
        """The samples that the graph has not had yet, which at first are the leading zeros."""
        self.frames = 0
        """How many frames the graph has had."""
        seconds = layout.frame_samples / layout.sample_rate
        self.peaks = PeakPicker(layout.words, layout.idle_frames - layout.delay_frames, seconds)

    def push(self, samples: np.ndarray) -> list[Word]:
        """Take the next `(samples,)`, and return the words that are newly settled."""
        self._take(samples)
        count = len(self.samples) // self.layout.frame_samples
        return self._run(count) if self.frames + count >= self.layout.first_frames else []

    def finish(self, samples: np.ndarray) -> list[Word]:
        """Take the last `(samples,)` of the recording, and return all the remaining words."""
        self._take(samples)
        size = self.layout.frame_samples
        if not self.frames and len(self.samples) < self.layout.lead_samples + size:
            return []  # The whole recording is shorter than one frame.
        # Run the whole blocks first. The rest goes into one last call, with the trailing zeros.
        found = self._run(len(self.samples) // size // _BLOCK_FRAMES * _BLOCK_FRAMES)
        valid_samples = len(self.samples)
        count = (valid_samples + self.layout.tail_samples) // size
        self.samples = np.pad(self.samples, (0, self.layout.tail_samples))
        return found + self._step(count, valid_samples) + self._only_wanted(self.peaks.flush())

    def partial(self) -> list[Word]:
        """Always empty, because a spotter reports only whole words and has no partial text."""
        return []

    def wanted(self) -> int:
        """How many more samples are worth waiting for, since each step has a large fixed cost."""
        frames = self.peaks.patience() if self.frames else self.layout.first_frames
        return frames * self.layout.frame_samples - len(self.samples)

    def _take(self, samples: np.ndarray) -> None:
        self.done += len(samples)
        self.samples = np.concatenate([self.samples, samples])

    def _run(self, count: int) -> list[Word]:
        """Run the graph on the next `count` frames in blocks, and return the settled words."""
        sizes = (min(count - first, _BLOCK_FRAMES) for first in range(0, count, _BLOCK_FRAMES))
        return [word for n in sizes for word in self._step(n, n * self.layout.frame_samples)]

    def _step(self, count: int, valid_samples: int) -> list[Word]:
        """Call the graph once on the next `count` frames, and return the settled words.

        The first `valid_samples` samples of those frames are valid, and any others are padding.
        """
        block, self.samples = np.split(self.samples, [count * self.layout.frame_samples])
        log_odds, lengths = self.step(block.reshape(count, -1), valid_samples)
        idle, self.frames = max(self.layout.idle_frames - self.frames, 0), self.frames + count
        return self._only_wanted(self.peaks.push(log_odds[idle:], lengths[idle:]))

    def _only_wanted(self, words: list[Word]) -> list[Word]:
        return [word for word in words if word.text in self.layout.wanted]
