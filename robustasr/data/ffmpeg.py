"""Compressed audio, such as a phone's M4A or a browser's WebM, through PyAV."""

from collections.abc import Iterator
from contextlib import contextmanager
from functools import partial
from itertools import chain, groupby
from pathlib import Path
from types import SimpleNamespace
from typing import Any, BinaryIO, NoReturn

import av
import numpy as np
from av.audio.frame import AudioFrame
from av.container import InputContainer

from robustasr.data.sound import BLOCK_VALUES, Sound, cut_short
from robustasr.errors import InputError

_RUN_IN_SECONDS = 1.0
"""A codec's frames overlap, so decoding begins this long before the first sample wanted."""
_COUNTED = ("flac", "mov", "wv", "tta")
"""The containers whose stated duration is a count, and not a guess from the bit rate."""
_UNFRAMED = ("wav", "w64", "aiff", "au", "caf")
"""These are read in packets of one size, so a short one at the end is no fault."""
_EVEN_CODECS = ("mp2", "mp2float", "ac3")
"""All their packets are of one size, and their decoders do not mind one that is cut."""


@contextmanager
def open_stream(path: Path, file: BinaryIO, to_the_end: bool = False) -> Iterator[Sound]:
    """The first audio stream of an open file; with `to_the_end`, past a WAV header's size."""

    def refuse(*_: object) -> NoReturn:
        raise InputError(f"{path}: is a playlist, or refers to other files, which are never opened")

    file.seek(0)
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
        rest = _frames(path, container)
        if (first := next(rest, None)) is None:
            raise InputError(f"{path}: holds no samples")
        yield Sound(first.sample_rate, None, partial(_blocks, path, container, first, rest))


def _seek(file: BinaryIO, offset: int, whence: int) -> int:
    """A damaged header can point anywhere, and FFmpeg takes a negative result for that."""
    try:
        return file.seek(offset, whence)
    except OSError:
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
    except (av.FFmpegError, AttributeError) as error:  # The second is a codec that PyAV lacks.
        raise cut_short(path, "decoding failed") from error
    claimed = float((stream.duration or 0) * (stream.time_base or 0))
    if container.format.name.startswith(_COUNTED) and end + 0.2 < claimed:
        raise cut_short(path)


def _blocks(
    path: Path,
    container: InputContainer,
    opening: AudioFrame,
    rest: Iterator[AudioFrame],
    first: int,
    wanted: float,
) -> Iterator[np.ndarray]:
    frames, position, rate = chain([opening], rest), 0, opening.sample_rate
    if (skipped := first / rate - _RUN_IN_SECONDS) > 0 and opening.time is not None:
        try:
            container.seek(round((opening.time + skipped) * av.time_base))
        except av.FFmpegError:
            return  # Past the end.
        rest = _frames(path, container)
        if (landed := next(rest, None)) is None or landed.time is None:
            return
        frames, position = chain([landed], rest), round((landed.time - opening.time) * rate)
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
    """Float32 at one rate and layout, though joined files may change theirs along the way."""
    for _, run in groupby(frames, lambda f: (f.format.name, f.layout.name, f.sample_rate)):
        converter = av.AudioResampler("flt", like.layout, like.sample_rate)
        for frame in chain(run, [None]):
            for part in converter.resample(frame):
                yield part.to_ndarray().reshape(part.samples, -1)
