"""Compressed audio, such as a phone's M4A or a browser's WebM, through PyAV."""

from collections.abc import Callable, Generator, Iterator
from contextlib import ExitStack, closing, contextmanager
from functools import partial
from itertools import chain, groupby
from pathlib import Path
from types import SimpleNamespace
from typing import Any, BinaryIO, NoReturn

import av
import numpy as np
from av.audio.frame import AudioFrame
from av.container import InputContainer

from robustasr.data.joined import Span, window
from robustasr.data.sound import BLOCK_VALUES, Sound, cut_short
from robustasr.errors import InputError

_RUN_IN_SECONDS = 1.0
"""Decoding begins this many seconds before the first wanted sample, because a codec's frames depend
on earlier ones. Raising it only makes each seek slower."""
_COUNTED = ("flac", "mov", "wv", "tta")
"""The containers whose stated duration is a count, and not a guess from the bit rate."""
_UNFRAMED = ("wav", "w64", "aiff", "au", "caf")
"""The containers that FFmpeg reads in packets of a fixed size, so that a short last packet is no
fault."""
_CHAINED = ("ogg", "mpegts")
"""The containers whose timestamps start again wherever files were joined, so that they cannot be
searched by time."""
_EVEN_CODECS = ("mp2", "mp2float", "ac3")
"""The codecs whose packets all have one size, and whose decoders accept a cut packet without
complaint."""


@contextmanager
def open_stream(path: Path, file: BinaryIO, spans: list[Span], to_the_end: bool) -> Iterator[Sound]:
    """Open the first audio stream of each span, and decode them one after another.

    With `to_the_end`, the size that a WAV header states is ignored.
    """

    def from_the_start() -> Generator[AudioFrame, None, None]:
        for span in spans:
            with _container(path, window(file, span), to_the_end) as container:
                yield from _frames(path, container)

    def near(first: int) -> tuple[Iterator[AudioFrame], int]:
        """Give the frames from at or before sample `first`, and the sample at which they begin."""
        assert opening is not None
        skipped = first / opening.sample_rate - _RUN_IN_SECONDS
        if skipped > 0 and len(spans) == 1 and opening.time is not None:
            container = opened.enter_context(_container(path, window(file, spans[0]), to_the_end))
            later = _frames_from(path, container, opening.time + skipped)
            if (landed := next(later, None)) is not None and landed.time is not None:
                position = round((landed.time - opening.time) * opening.sample_rate)
                if 0 <= position <= first:
                    return chain([landed], later), position
        return chain([opening], rest), 0

    with ExitStack() as opened:
        rest = opened.enter_context(closing(from_the_start()))
        if (opening := next(rest, None)) is None:
            raise InputError(f"{path}: holds no samples")
        yield Sound(opening.sample_rate, None, partial(_blocks, near, opening))


@contextmanager
def _container(path: Path, file: BinaryIO, to_the_end: bool) -> Iterator[InputContainer]:
    def refuse(*_: object) -> NoReturn:
        raise InputError(f"{path}: is a playlist, or refers to other files, which are never opened")

    # FFmpeg gets no name to guess a format from, and no protocol to open anything else with.
    nameless: Any = SimpleNamespace(read=file.read, seek=partial(_seek, file), tell=file.tell)
    options = {"protocol_whitelist": "none", "ignore_length": str(int(to_the_end))}
    try:
        container = av.open(
            nameless, "r", container_options=options, io_open=refuse, metadata_errors="ignore"
        )
    except (av.FFmpegError, OSError) as error:
        raise InputError(
            f"{path}: not audio, damaged, a playlist, or in a format that cannot be decoded; "
            "convert it with `ffmpeg -i IN OUT.wav` (headerless PCM: name it .raw)"
        ) from error
    with container:
        if not container.streams.audio:
            raise InputError(f"{path}: holds no audio stream")
        yield container


def _seek(file: BinaryIO, offset: int, whence: int) -> int:
    """Seek, or return -1 to tell FFmpeg of a failure. A damaged header can point anywhere."""
    try:
        return file.seek(offset, whence)
    except (OSError, ValueError):
        return -1


def _frames(path: Path, container: InputContainer) -> Iterator[AudioFrame]:
    stream, end, size = container.streams.audio[0], 0.0, 0
    try:
        for packet in container.demux(stream):
            uneven = stream.codec_context.name in _EVEN_CODECS and 0 < packet.size < size - 2
            if (uneven or packet.is_corrupt) and container.format.name not in _UNFRAMED:
                raise cut_short(path)
            size = packet.size
            for frame in packet.decode():
                assert isinstance(frame, AudioFrame)
                end = max(end, frame.time or 0.0) + frame.samples / frame.sample_rate
                yield frame
    # PyAV raises the AttributeError for a codec that it lacks.
    except (av.FFmpegError, AttributeError) as error:
        raise cut_short(path, "decoding failed") from error
    claimed = float((stream.duration or 0) * (stream.time_base or 0))
    if container.format.name.startswith(_COUNTED) and end + 0.2 < claimed:
        raise cut_short(path)


def _frames_from(path: Path, container: InputContainer, seconds: float) -> Iterator[AudioFrame]:
    """Yield the frames from about `seconds` on, or none if the container cannot seek there."""
    if container.format.name in _CHAINED:
        return
    try:
        container.seek(round(seconds * av.time_base))
    except (av.FFmpegError, OverflowError):
        return
    yield from _frames(path, container)


def _blocks(
    near: Callable[[int], tuple[Iterator[AudioFrame], int]],
    opening: AudioFrame,
    first: int,
    wanted: float,
) -> Iterator[np.ndarray]:
    frames, position = near(first)
    parts: list[np.ndarray] = []
    held, last = 0, first + wanted
    for samples in _converted(frames, opening):
        parts.append(samples[max(first - position, 0) : int(min(last - position, len(samples)))])
        position, held = position + len(samples), held + parts[-1].size
        if position >= last:
            break
        if held >= BLOCK_VALUES or not held:
            yield from filter(len, [np.concatenate(parts)])
            parts, held = [], 0
    if held:
        yield np.concatenate(parts)


def _converted(frames: Iterator[AudioFrame], like: AudioFrame) -> Iterator[np.ndarray]:
    """Convert frames to float32 at the rate and layout of `like`; joined files may differ."""
    for _, run in groupby(frames, lambda f: (f.format.name, f.layout.name, f.sample_rate)):
        converter = av.AudioResampler("flt", like.layout, like.sample_rate)
        for frame in chain(run, [None]):
            for part in converter.resample(frame):
                yield part.to_ndarray().reshape(part.samples, -1)
