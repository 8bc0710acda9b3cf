"""The base of all streams: pieces of audio in any form go in, and accepted words come out."""

from typing import Any, Protocol

import numpy as np

from .errors import InputError, check_range
from .pcm import PcmDecoder, PcmFormat
from .resampling import Resampler
from .samples import MAX_RATE, MIN_RATE, Downmix, finite, mono, warn_of_clipping
from .words import Word


class Finder(Protocol):
    """Finds words in the consecutive pieces of one recording: arrays, or tensors on the CPU.

    The pieces are mono, at the model's sample rate. A word is called settled once later audio can
    no longer change it. A finder returns each word once, when the word is settled, and may return
    words of any confidence: the stream applies the threshold.
    """

    @property
    def done(self) -> int:
        """A sample index, from the recording's start, before which no future word will begin."""

    def push(self, samples: Any) -> list[Word]:
        """Take the next `(samples,)`, and return the words that are newly settled."""

    def finish(self, samples: Any) -> list[Word]:
        """Take the last `(samples,)` of the recording, and return all the remaining words."""

    def partial(self) -> list[Word]:
        """The words that have been recognised so far but are not settled, and so may change."""

    def wanted(self) -> int:
        """How many more samples are worth waiting for before the next `push`."""


class BaseStream:
    """Gathers and resamples pieces of audio for a finder, and drops the finder's unsure words.

    Args:
        finder: Finds the words in mono audio at `model_rate`.
        sample_rate: The sample rate of the audio that will be pushed, in Hz.
        model_rate: The sample rate that the finder needs, in Hz.
        threshold: Words with a confidence below this, from 0 to 1, are left out.

    Raises:
        InputError: If `sample_rate` is outside 1,000 to 768,000 Hz.
    """

    def __init__(self, finder: Finder, sample_rate: int, model_rate: int, threshold: float) -> None:
        check_range("sample_rate", sample_rate, MIN_RATE, MAX_RATE)
        self._finder, self._threshold = finder, threshold
        self._resampler = Resampler(sample_rate, model_rate)
        self._wanted = 1.0
        """The finder is not called until this many samples, at `sample_rate`, have been
        gathered."""
        self._pieces: list[np.ndarray] = []
        self._gathered = 0
        """The number of samples in `_pieces`, which wait to be passed to the finder."""
        self._ended = False
        self._clipped = False
        """Whether the warning of clipping has been issued, which happens once in a stream."""
        self._downmix, self._decoder = Downmix(), PcmDecoder(PcmFormat(sample_rate))

    def push(self, samples: Any) -> list[Word]:
        """Take the next piece of audio, which may have any length.

        Args:
            samples: A NumPy array of floats or integers, `(samples,)` or `(samples, channels)`; or
                bytes of 16-bit little-endian mono, which may end within a sample. A stream from
                `Recognizer.stream` also takes a tensor.

        Returns:
            The words that are newly settled, which means that later audio cannot change them. Their
            times are in seconds from the start of the stream.

        Raises:
            InputError: If the stream has been flushed, or if the samples have another type or shape
                or hold NaN or infinity.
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
        """End the stream, and return the words that `push` has not yet returned."""
        if self._ended:
            return []
        self._ended = True
        return self._find(self._resampler.finish(self._take()))

    def _gather(self, samples: Any) -> None:
        """Convert a piece to mono floats, and add it to the pieces that wait for the finder."""
        if isinstance(samples, bytes | bytearray | memoryview):
            piece = self._decoder(bytes(samples))
        else:
            piece = finite(mono(samples, self._downmix))
        if len(piece):
            self._pieces.append(piece)
        self._gathered += len(piece)

    def _take(self) -> np.ndarray:
        """Remove the gathered pieces, and return them as one array."""
        samples = np.concatenate([np.zeros(0, np.float32), *self._pieces])
        self._pieces, self._gathered = [], 0
        self._clipped = self._clipped or warn_of_clipping(samples)
        return samples

    def _find(self, samples: Any) -> list[Word]:
        """Run the finder on samples at the model's rate, and drop the words below the threshold.

        Entries without text are kept, since they stand for refused speech and other events.
        """
        words = (self._finder.finish if self._ended else self._finder.push)(samples)
        return [word for word in words if word.confidence >= self._threshold or not word.text]
