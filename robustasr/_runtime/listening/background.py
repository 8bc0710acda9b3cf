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
"""If more audio than this is waiting to be decoded, `push` warns and waits for the decoder. Raising
it lets a slow decoder fall further behind a live source, which takes more memory."""
_CLOCK_TOLERANCE = 1.1
"""A source counts as live unless it delivers audio faster than real time by more than this factor.
Sound cards drift far less. Raising it treats faster sources as live, so `push` waits less for
them."""


class InBackground:
    """Runs a stream on a worker thread. The words are the same and in order, but may come later.

    `push` waits for the worker only while the source is ahead of real time. So the pieces of a file
    get their words at once, and a microphone is never held up.

    Args:
        stream: The stream to run, which no other thread may use afterwards.
        sample_rate: The sample rate of the audio that will be pushed, in Hz.
    """

    def __init__(self, stream: BaseStream, sample_rate: int) -> None:
        self.stream, self.sample_rate = stream, sample_rate
        self.worker = ThreadPoolExecutor(1, "robustasr")
        self.jobs = deque[tuple[Future[list[Word]], float]]()
        """For each piece whose words have not been returned yet, oldest first: the future of those
        words, and the piece's duration in seconds."""
        self.backlog = 0.0
        """The total duration of the pieces in `jobs`, in seconds."""
        self.lead = 0.0
        """How many seconds the source was ahead of real time at the last push, including that
        piece."""
        self.last_push = time.monotonic()
        """The time of the last push, in seconds on the monotonic clock."""
        self.ended = False

    def push(self, samples: Any) -> list[Word]:
        """Hand a piece to the worker, and return the words of all the pieces that are finished."""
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
        # A live source leads by about one piece. Waiting for only half the lead returns to such a
        # source well before its next piece is due.
        has_finished = wait([self.jobs[-1][0]], self.lead / 2).done
        if not has_finished and self.backlog - seconds > _MOST_BACKLOG_SECONDS:
            warnings.warn("decoding is slower than the audio comes in", stacklevel=3)
            wait([self.jobs[-1][0]])
        return self._settled()

    def flush(self) -> list[Word]:
        """End the stream, wait for the worker, and return all the remaining words."""
        self.ended = True
        self.jobs.append((last := self.worker.submit(self.stream.flush), 0.0))
        wait([last])
        return self._settled()

    def call(self, function: Callable[[], Answer]) -> Answer:
        """Run a function on the worker after the pieces pushed so far, and wait for its result."""
        return self.worker.submit(function).result()

    def _settled(self) -> list[Word]:
        """Remove the finished jobs from the front of the queue, and return their words."""
        words: list[Word] = []
        while self.jobs and self.jobs[0][0].done():
            if words and not self.ended and self.jobs[0][0].exception():
                break  # Leave the error for the next call to raise, so these words are not lost.
            job, seconds = self.jobs.popleft()
            self.backlog -= seconds
            words += job.result()
        return words


def _own_copy(samples: Any) -> tuple[Any, float]:
    """Check and copy a piece, and return the copy with its number of samples per channel.

    The copy is needed because a sound card may refill its buffer before the worker reads it.
    """
    if isinstance(samples, bytes | bytearray | memoryview):
        return (content := bytes(samples)), len(content) / 2
    floats = finite(as_floats(samples))
    return floats, len(floats) if has_channels(floats.shape) else floats.size
