"""Running a stream on a thread of its own, so that a live source never waits for a decoder."""

import time
import warnings
from collections import deque
from collections.abc import Callable
from concurrent.futures import Future, ThreadPoolExecutor, wait
from typing import Any, TypeVar

from ..errors import InputError
from ..samples import as_floats, finite, has_channels
from ..stream import BaseStream
from ..words import Word

Answer = TypeVar("Answer")
_MOST_BACKLOG_SECONDS = 120
"""With more audio than this waiting, `push` waits too, which bounds the memory."""
_CLOCK_TOLERANCE = 1.1
"""A source is live unless it is this much faster than the clock. Sound cards drift far less."""


class InBackground:
    """Gives the words that a stream gives, in the same order, and some of them later.

    `push` waits for the stream only while the source is ahead of the clock. So the pieces of a
    file get their words at once, and those of a microphone are never held up.
    """

    def __init__(self, stream: BaseStream, sample_rate: int) -> None:
        self.stream, self.sample_rate = stream, sample_rate
        self.worker = ThreadPoolExecutor(1, "robustasr")
        self.jobs = deque[tuple[Future[list[Word]], float]]()
        """The pieces whose words have not been given yet, each with its seconds."""
        self.backlog = 0.0
        """The seconds of audio in those pieces."""
        self.lead, self.last_push = 0.0, time.monotonic()
        """The seconds by which the source was ahead of the clock at the last push; and its time."""
        self.ended = False

    def push(self, samples: Any) -> list[Word]:
        if self.ended:
            raise InputError("the stream has been flushed; make a new one")
        piece, count = _own_copy(samples)
        seconds, now = count / self.sample_rate, time.monotonic()
        self.lead = max(self.lead - _CLOCK_TOLERANCE * (now - self.last_push), 0) + seconds
        self.last_push = now
        if len(piece):
            self.jobs.append((self.worker.submit(self.stream.push, piece), seconds))
            self.backlog += seconds
        if not self.jobs:
            return []
        # Half the lead, so that a live source gets its turn again well before its next piece.
        has_finished = wait([self.jobs[-1][0]], self.lead / 2).done
        if not has_finished and self.backlog - seconds > _MOST_BACKLOG_SECONDS:
            warnings.warn("decoding is slower than the audio comes in", stacklevel=3)
            wait([self.jobs[-1][0]])
        return self._settled()

    def flush(self) -> list[Word]:
        self.ended = True
        self.jobs.append((last := self.worker.submit(self.stream.flush), 0.0))
        wait([last])
        return self._settled()

    def call(self, function: Callable[[], Answer]) -> Answer:
        """Run a function on the stream's thread, after the pieces that have been pushed."""
        return self.worker.submit(function).result()

    def _settled(self) -> list[Word]:
        words: list[Word] = []
        while self.jobs and self.jobs[0][0].done():
            if words and not self.ended and self.jobs[0][0].exception():
                break  # The next call raises it, so that these words are not lost.
            job, seconds = self.jobs.popleft()
            self.backlog -= seconds
            words += job.result()
        return words


def _own_copy(samples: Any) -> tuple[Any, float]:
    """A checked copy of a piece, since a sound card fills its buffer again; and its samples."""
    if isinstance(samples, bytes | bytearray | memoryview):
        return (content := bytes(samples)), len(content) / 2
    floats = finite(as_floats(samples))
    return floats, len(floats) if has_channels(floats.shape) else floats.size
