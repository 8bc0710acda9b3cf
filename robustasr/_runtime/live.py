"""Reading audio while it is being recorded, from a microphone or a pipe."""

import queue
import threading
from collections.abc import Generator, Iterator
from contextlib import suppress
from typing import Self

import numpy as np

from .errors import InputError

Blocks = Generator[np.ndarray, None, None]
"""A source of audio, which yields `(samples,)` blocks of mono float32."""
_MOST_BLOCKS = 750
"""How many of a microphone's blocks may wait while the machine is busy: half a minute of audio.
Raising it survives a longer delay without losing audio, and may take more memory."""
_POLL_SECONDS = 0.1
"""The longest that either thread blocks on the queue before it can notice a request to stop.
Raising it makes stopping slower."""
_STALLED_SECONDS = 5.0
"""A microphone that sends nothing for this long has failed. Raising it reports the failure
later."""


class LiveAudio:
    """Mono float32 audio that a separate thread reads, so that a slow consumer loses none of it.

    Use it as a context manager, which starts the thread. Iterating yields all the samples that have
    arrived. While nothing arrives it yields an empty array now and then, so that the caller can
    stop. The iteration ends when the audio ends, and raises `InputError` if the source fails.

    Args:
        blocks: The source, which the thread reads and finally closes.
        rate: The sample rate of the source, in Hz.
        name: What messages call the source.
        paced: True for a device, which sends audio in real time and cannot wait. A device gets a
            longer queue than a pipe, and it is an error if a device stops sending.
    """

    def __init__(self, blocks: Blocks, rate: int, name: str, paced: bool) -> None:
        self.rate, self.name, self._paced = rate, name, paced
        self._queue: queue.Queue[np.ndarray | Exception | None] = queue.Queue(
            _MOST_BLOCKS if paced else 16
        )
        """Blocks of samples, followed by None at the end of the audio or by the source's error."""
        self._closed = threading.Event()
        self._thread = threading.Thread(target=self._read, args=(blocks,), daemon=True)

    def __enter__(self) -> Self:
        self._thread.start()
        return self

    def __exit__(self, *_: object) -> None:
        self._closed.set()
        # Wait for a device, which must be closed before PortAudio shuts down. Do not wait for a
        # pipe, whose read may never return.
        if self._paced:
            self._thread.join(1.0)

    def __iter__(self) -> Iterator[np.ndarray]:
        # Seconds without audio. They are counted in time-outs of the queue and not by the clock,
        # which also runs while this process is suspended.
        waited = 0.0
        while True:
            try:
                arrived = [self._queue.get(timeout=_POLL_SECONDS)]
            except queue.Empty:
                waited += _POLL_SECONDS
                if self._paced and waited > _STALLED_SECONDS:
                    raise InputError(f"{self.name}: has stopped sending audio") from None
                yield np.zeros(0, np.float32)
                continue
            arrived += [self._queue.get() for _ in range(self._queue.qsize())]
            if blocks := [item for item in arrived if isinstance(item, np.ndarray)]:
                yield np.concatenate(blocks)
            waited = 0.0
            if isinstance(arrived[-1], Exception):
                raise arrived[-1]
            if arrived[-1] is None:
                return

    def _read(self, blocks: Blocks) -> None:
        """On the thread, queue every block, and then None or the error that ended the source."""
        try:
            if all(map(self._put, blocks)):
                self._put(None)
        except Exception as error:
            self._put(error)
        finally:
            blocks.close()

    def _put(self, item: np.ndarray | Exception | None) -> bool:
        """Queue an item, waiting for room. Return False if the audio was closed first."""
        while not self._closed.is_set():
            with suppress(queue.Full):
                self._queue.put(item, timeout=_POLL_SECONDS)
                return True
        return False
