"""Reading audio files as mono float32 at a chosen rate."""

import math
import warnings
from collections.abc import Iterator
from contextlib import AbstractContextManager, nullcontext
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import torch
from torch import Tensor

from robustasr._runtime.resampling import Resampler
from robustasr._runtime.samples import HEAVY_CLIPPING, Downmix, clipped_share, clipping_advice
from robustasr.data.decoders import open_sound
from robustasr.data.sound import Sound
from robustasr.errors import InputError

MAX_SECONDS = 24 * 3600
"""The longest recording that may be streamed, in seconds."""
MAX_SAMPLES = 2**28
"""The most samples that may be read into memory at once: 1 GB, or nine hours at 8 kHz."""


class TooLongError(InputError):
    """A recording lasts longer than its reader allows."""


def read_audio(
    path: str | Path,
    sample_rate: int,
    *,
    raw_rate: int | None = None,
    start: float = 0.0,
    end: float | None = None,
    max_seconds: float | None = None,
    channel: int | None = None,
) -> Tensor:
    """Read an audio file of any common format, which is told from its content.

    A file that is cut short is an error, and one that is heavily clipped gets a warning.

    Args:
        path: A local file.
        sample_rate: The sample rate to convert to, in hertz.
        raw_rate: If given, a file without a header is read as 16-bit little-endian mono at this
            rate.
        start: Where to start reading, in seconds.
        end: Where to stop, in seconds. The default is the end of the file.
        max_seconds: A longer stretch of audio is refused. Whatever is given, so is one of more than
            2^28 samples.
        channel: The channel to read, counted from zero. By default all the channels are averaged.

    Returns:
        `(samples,)` in float32.

    Raises:
        InputError: If the file is missing, is not audio, is cut short or holds NaN or infinity; if
            it has no header and there is no `raw_rate`; if it lacks the channel; or if the stretch
            to read is empty or too long.
    """
    limit = min(max_seconds or MAX_SECONDS, MAX_SAMPLES / sample_rate)
    reading = Reading(Path(path), raw_rate, start, end, limit, channel)
    return torch.cat(list(reading.blocks(sample_rate)))


def stream_audio(
    path: str | Path,
    sample_rate: int,
    *,
    raw_rate: int | None = None,
    start: float = 0.0,
    end: float | None = None,
    max_seconds: float = MAX_SECONDS,
    channel: int | None = None,
) -> Iterator[Tensor]:
    """Read a long audio file in consecutive blocks, without holding all of it in memory.

    Args:
        path: A local file of any format that `read_audio` reads.
        sample_rate: The sample rate to convert to, in hertz.
        raw_rate: If given, a file without a header is read as 16-bit little-endian mono at this
            rate.
        start: Where to start reading, in seconds.
        end: Where to stop, in seconds. The default is the end of the file.
        max_seconds: A longer stretch of audio is refused. The default is 24 hours.
        channel: The channel to read, counted from zero. By default all the channels are averaged.

    Returns:
        An iterator over `(samples,)` blocks in float32, whose sizes may differ.

    Raises:
        InputError: While the blocks are being read, if the file has any fault that `read_audio`
            refuses.
    """
    return Reading(Path(path), raw_rate, start, end, max_seconds, channel).blocks(sample_rate)


def stored_rate(path: str | Path, raw_rate: int | None = None) -> int:
    """The sample rate of a file."""
    with open_sound(Path(path), raw_rate) as sound:
        return sound.rate


@dataclass
class Reading:
    """One pass over a stretch of a file.

    The limits apply to the audio that is decoded, since a header may state a wrong length.
    """

    path: Path
    raw_rate: int | None
    start: float
    end: float | None
    max_seconds: float
    channel: int | None
    warns: bool = True
    clipped: bool = False
    """Whether heavy clipping has been found so far."""
    sound: Sound | None = None
    """Samples that are already in memory. If they are given, `path` only names them in messages."""

    def opened(self) -> AbstractContextManager[Sound]:
        return nullcontext(self.sound) if self.sound else open_sound(self.path, self.raw_rate)

    def blocks(self, sample_rate: int) -> Iterator[Tensor]:
        with self.opened() as sound:
            resampler, blocks = Resampler(sound.rate, sample_rate), self._mono(sound)
            if (last := next(blocks, None)) is None:
                after = f" after {self.start:g} s" if self.start else ""
                raise InputError(f"{self.path}: holds no samples{after}")
            # Each block is held until the next arrives, so that a short file is resampled in one
            # call.
            for block in blocks:
                yield from filter(len, [torch.from_numpy(resampler.push(last))])
                last = block
            yield from filter(len, [torch.from_numpy(resampler.finish(last))])

    def _mono(self, sound: Sound) -> Iterator[np.ndarray]:
        first, downmix, count = round(self.start * sound.rate), Downmix(), 0
        wanted = math.inf if self.end is None else round(self.end * sound.rate) - first
        if sound.length is not None:
            self._check_length(min(sound.length - first, wanted) / sound.rate, "")
        for block in sound.blocks(first, wanted) if wanted > 0 else ():
            count += len(block)
            self._check_length(count / sound.rate, "at least ")
            if not np.isfinite(block).all():
                raise InputError(f"{self.path}: holds NaN or infinite samples")
            if self.channel is not None:
                if not 0 <= self.channel < block.shape[1]:
                    raise InputError(
                        f"{self.path}: has no channel {self.channel}; "
                        f"its {block.shape[1]} are counted from zero"
                    )
                block = block[:, [self.channel]]
            if not self.clipped and max(map(clipped_share, block.T)) > HEAVY_CLIPPING:
                self.clipped = True
                if self.warns:
                    warnings.warn(clipping_advice(self.path), stacklevel=2)
            yield downmix(block)

    def _check_length(self, seconds: float, bound: str) -> None:
        if seconds > self.max_seconds:
            raise TooLongError(
                f"{self.path}: lasts {bound}{seconds:.0f} s, "
                f"and the limit here is {self.max_seconds:.0f} s"
            )
