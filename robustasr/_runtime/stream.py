"""From pieces of audio in any form, to the words that are sure enough."""

from typing import Any, Protocol

import numpy as np

from .errors import InputError, check_range
from .pcm import PcmDecoder, PcmFormat
from .resampling import Resampler
from .samples import MAX_RATE, MIN_RATE, Downmix, finite, mono, warn_of_clipping
from .words import Word


class Finder(Protocol):
    """Finds words in the consecutive pieces of one recording: arrays, or tensors on the CPU."""

    @property
    def done(self) -> int:
        """No word that is still to come begins before this sample."""

    def push(self, samples: Any) -> list[Word]:
        """The words that these `(samples,)` settle."""

    def finish(self, samples: Any) -> list[Word]:
        """All the remaining words, if the recording ends with these `(samples,)`."""

    def partial(self) -> list[Word]:
        """The words that have been heard, and are not settled yet."""

    def wanted(self) -> int:
        """How many more samples are worth waiting for before the next `push`."""


class BaseStream:
    """Gathers and resamples pieces for a finder, and keeps its words from the threshold up."""

    def __init__(self, finder: Finder, sample_rate: int, model_rate: int, threshold: float) -> None:
        check_range("sample_rate", sample_rate, MIN_RATE, MAX_RATE)
        self._finder, self._threshold = finder, threshold
        self._resampler = Resampler(sample_rate, model_rate)
        self._wanted = 1.0
        """Pieces are gathered until there are this many samples."""
        self._pieces: list[np.ndarray] = []
        self._gathered, self._ended, self._clipped = 0, False, False
        self._downmix, self._decoder = Downmix(), PcmDecoder(PcmFormat(sample_rate))

    def push(self, samples: Any) -> list[Word]:
        """Take the next piece of audio, which may have any length.

        Args:
            samples: An array or a tensor, `(samples,)` or `(samples, channels)`, of floats or
                integers; or bytes of 16-bit little-endian mono, which may end within a sample.

        Returns:
            The words that are now settled, with their times from the start of the stream.
        """
        if self._ended:
            raise InputError("the stream has been flushed; make a new one")
        self._gather(samples)
        if self._gathered < self._wanted:
            return []
        words = self._find(self._resampler.push(self._take()))
        self._wanted = max(self._finder.wanted() / float(self._resampler.ratio), 1.0)
        return words

    def flush(self) -> list[Word]:
        """End the stream, and give the words that were not yet settled."""
        if self._ended:
            return []
        self._ended = True
        return self._find(self._resampler.finish(self._take()))

    def _gather(self, samples: Any) -> None:
        if isinstance(samples, bytes | bytearray | memoryview):
            piece = self._decoder(bytes(samples))
        else:
            piece = finite(mono(samples, self._downmix))
        self._pieces += [piece] * bool(len(piece))
        self._gathered += len(piece)

    def _take(self) -> np.ndarray:
        samples = np.concatenate([np.zeros(0, np.float32), *self._pieces])
        self._pieces, self._gathered = [], 0
        self._clipped = self._clipped or warn_of_clipping(samples)
        return samples

    def _find(self, samples: Any) -> list[Word]:
        """Those that are accepted, and any without text, which stand for refused speech."""
        words = (self._finder.finish if self._ended else self._finder.push)(samples)
        return [word for word in words if word.confidence >= self._threshold or not word.text]
