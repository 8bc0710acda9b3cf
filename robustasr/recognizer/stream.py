"""Listening to audio as it arrives."""

from collections.abc import Iterable

import numpy as np
import torch
from torch import Tensor

from robustasr._threads import one_thread
from robustasr.data.audio import MAX_RATE, MIN_RATE
from robustasr.data.resampling import Resampler
from robustasr.decoding.results import Word
from robustasr.errors import InputError, check_range
from robustasr.recognizer.evidence.base import Listener
from robustasr.recognizer.transcriber import mono

Samples = Tensor | np.ndarray | bytes | bytearray | memoryview
_STEP_SECONDS = 0.08
"""Shorter pieces are gathered, since a step has a fixed cost however little it takes in."""
_MOST_CHANNELS = 8


class Stream:
    """Words from one recording that comes in pieces. `Recognizer.stream` makes one.

    The words and their times do not depend on the size of the pieces. A stream belongs to one
    thread at a time, and any number of them can share a recogniser.
    """

    def __init__(
        self, listener: Listener, sample_rate: int, model_rate: int, threshold: float
    ) -> None:
        check_range("sample_rate", sample_rate, MIN_RATE, MAX_RATE)
        self._listener, self._threshold = listener, threshold
        self._resampler = Resampler(sample_rate, model_rate)
        self._step = round(_STEP_SECONDS * sample_rate)
        self._pieces: list[Tensor] = []
        self._gathered, self._odd_byte, self._ended = 0, b"", False

    @torch.no_grad()
    def push(self, samples: Samples) -> list[Word]:
        """The words that these samples settle, with their times from the start of the stream.

        `samples` is a tensor or an array, `(samples,)` or `(samples, channels)`, of floats or
        integers; or bytes of 16-bit little-endian mono, which may end in the middle of a sample.
        """
        self._gather(samples)
        return self._advance() if self._gathered >= self._step else []

    @torch.no_grad()
    def flush(self) -> list[Word]:
        """End the stream, and give the words that were not yet settled."""
        if self._ended:
            return []
        self._ended = True
        with one_thread():
            last, rest = self._resampler.push(self._take()), self._resampler.finish()
            return self._sure(self._listener.finish(torch.cat([last, rest.to(last)])))

    def _gather(self, samples: Samples) -> None:
        if self._ended:
            raise InputError("the stream has been flushed; make a new one")
        if isinstance(samples, bytes | bytearray | memoryview):
            data = self._odd_byte + bytes(samples)
            samples, self._odd_byte = (
                np.frombuffer(data, "<i2", len(data) // 2),
                data[len(data) & ~1 :],
            )
        self._pieces.append(_waveform(samples))
        self._gathered += len(self._pieces[-1])

    def _take(self) -> Tensor:
        pieces = [piece for piece in self._pieces if len(piece)] or [torch.zeros(0)]
        self._pieces, self._gathered = [], 0
        return torch.cat([piece.to(pieces[0]) for piece in pieces])

    def _advance(self) -> list[Word]:
        with one_thread():
            return self._sure(self._listener.push(self._resampler.push(self._take())))

    def _sure(self, words: list[Word]) -> list[Word]:
        return [word for word in words if word.confidence >= self._threshold]


def whole(stream: Stream, audio: Tensor | np.ndarray | Iterable[Tensor]) -> list[Word]:
    """The words of a finished recording, given as `(samples,)` or in blocks."""
    blocks = _waveform(audio) if isinstance(audio, np.ndarray) else audio
    words: list[Word] = []
    with one_thread():
        for block in [blocks] if isinstance(blocks, Tensor) else blocks:
            # Each block waits for the next, so that a short file takes one step and not two.
            words += stream.push(b"")
            stream._gather(mono(block))
        return words + stream.flush()


def _waveform(samples: Tensor | np.ndarray) -> Tensor:
    """A mono floating-point copy, since the caller may reuse its buffer."""
    if isinstance(samples, np.ndarray) and samples.dtype.kind in "fiu":
        samples = torch.from_numpy(samples.astype(samples.dtype.newbyteorder("=")))
    if not isinstance(samples, Tensor) or samples.is_complex() or samples.dtype == torch.bool:
        kind = getattr(samples, "dtype", type(samples).__name__)
        raise InputError(
            f"samples must be a tensor or an array of real numbers, or bytes; got {kind}"
        )
    if samples.ndim == 2 and len(samples) == 1 and samples.shape[1] > _MOST_CHANNELS:
        samples = samples[0]  # A batch of one.
    if samples.ndim > 2 or (samples.ndim == 2 and not 1 <= samples.shape[1] <= _MOST_CHANNELS):
        raise InputError(
            f"samples must be (samples,) or (samples, channels), not {tuple(samples.shape)}"
        )
    if samples.is_floating_point():
        waveform = samples.detach().to(torch.promote_types(samples.dtype, torch.float32), copy=True)
        if not waveform.isfinite().all():
            raise InputError("the samples hold NaN or infinity")
    else:  # Python's integers become 64-bit ones, but no recording has that range.
        half = 2 ** (15 if samples.element_size() == 8 else 8 * samples.element_size() - 1)
        waveform = samples.float() / half - (0 if samples.dtype.is_signed else 1)
    return waveform.mean(1) if waveform.ndim == 2 else waveform.reshape(-1)
