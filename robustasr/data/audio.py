"""Reading audio files as mono float32 at a chosen rate."""

import os
import re
from collections.abc import Iterator
from pathlib import Path
from typing import BinaryIO

import numpy as np
import soundfile
import torch
from torch import Tensor

from robustasr.data.files import RAW_SUFFIXES, naming
from robustasr.data.resampling import Resampler, resample
from robustasr.errors import InputError

MIN_RATE, MAX_RATE = 1000, 768_000
MAX_SECONDS = 24 * 3600
"""The longest recording that is streamed."""
MAX_SAMPLES = 2**28
"""The most samples that are read at once: 1 GB, or nine hours at 8 kHz."""
_BLOCK_VALUES = 2**20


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
) -> Tensor:
    """The `(samples,)` of a file at `sample_rate`, with its channels averaged.

    The format is told from the content. A file without a header is read as 16-bit little-endian
    mono at `raw_rate`, if that is given. `start` and `end` are in seconds.
    """
    limit = min(max_seconds or MAX_SECONDS, MAX_SAMPLES / sample_rate)
    blocks = stream_audio(
        path, sample_rate, raw_rate=raw_rate, start=start, end=end, max_seconds=limit
    )
    return torch.cat(list(blocks))


def stream_audio(
    path: str | Path,
    sample_rate: int,
    *,
    raw_rate: int | None = None,
    start: float = 0.0,
    end: float | None = None,
    max_seconds: float = MAX_SECONDS,
) -> Iterator[Tensor]:
    """`read_audio` in consecutive blocks, in bounded memory."""
    path = Path(path)
    with naming(path), open(path, "rb") as file, _open(path, file, raw_rate) as sound:
        rate = sound.samplerate
        last = sound.frames if end is None else min(sound.frames, round(end * rate))
        count = last - round(start * rate)
        if count <= 0:
            raise InputError(f"{path}: holds no samples" + f" after {start:g} s" * bool(start))
        if count > max_seconds * rate:
            raise TooLongError(
                f"{path}: lasts {count / rate:.0f} s, and the limit here is {max_seconds:.0f} s"
            )
        resampler, blocks = Resampler(rate, sample_rate), _blocks(path, sound, last - count, count)
        if rate != sample_rate and count <= _BLOCK_VALUES:
            yield resample(torch.cat(list(blocks)), rate, sample_rate)
        else:
            yield from filter(len, map(resampler.push, blocks))
            yield from filter(len, [resampler.finish()])


def stored_rate(path: str | Path, raw_rate: int | None = None) -> int:
    """The sample rate of a file."""
    with naming(Path(path)), open(path, "rb") as file, _open(Path(path), file, raw_rate) as sound:
        return sound.samplerate


def _open(path: Path, file: BinaryIO, raw_rate: int | None) -> soundfile.SoundFile:
    head = file.read(1024)
    if not head:
        raise InputError(f"{path}: the file is empty")
    if head.startswith(b"NIST_1A") and b"shorten" in head:
        raise InputError(
            f"{path}: shorten-compressed SPHERE cannot be decoded; "
            "convert it with `sph2pipe -f rif IN OUT.wav` or `ffmpeg -i IN OUT.wav`"
        )
    suffix = path.suffix.lower()
    raw = suffix in RAW_SUFFIXES and not head.startswith((b"RIFF", b"NIST_1A", b"FORM", b"fLaC"))
    sound = None if raw else _open_by_content(file)
    if sound is None:
        if raw_rate is None or not (raw or suffix in ("", ".bin", ".dat", ".sw", ".s16")):
            raise InputError(
                f"{path}: headerless audio needs its sample rate; give --raw-rate"
                if raw
                else f"{path}: not audio, damaged, or in a format that cannot be decoded; "
                "convert it with `ffmpeg -i IN OUT.wav` (headerless PCM: name it .raw)"
            )
        _check_rate(path, raw_rate)
        return soundfile.SoundFile(_descriptor(file), "r", raw_rate, 1, "PCM_16", "LITTLE", "RAW")
    try:
        _check_rate(path, sound.samplerate)
        if _is_truncated(sound, head):
            raise InputError(f"{path}: truncated; it holds fewer samples than it should")
    except InputError:
        sound.close()
        raise
    return sound


def _descriptor(file: BinaryIO) -> int:
    """The file from its start, for libsndfile to own. A name would make it guess the format."""
    os.lseek(file.fileno(), 0, os.SEEK_SET)
    return os.dup(file.fileno())


def _open_by_content(file: BinaryIO) -> soundfile.SoundFile | None:
    try:
        return soundfile.SoundFile(_descriptor(file), "r")
    except soundfile.SoundFileError:
        return None


def _check_rate(path: Path, rate: int) -> None:
    if not MIN_RATE <= rate <= MAX_RATE:
        raise InputError(f"{path}: a rate of {rate} Hz is outside {MIN_RATE} to {MAX_RATE} Hz")


def _is_truncated(sound: soundfile.SoundFile, head: bytes) -> bool:
    """libsndfile reads what is left of a cut file, and only its log tells."""
    if sound.format == "NIST":
        claim = re.search(rb"sample_count -i (\d+)", head)
        return claim is not None and int(claim[1]) > sound.frames
    if sound.format == "OGG":
        return sound.frames >= 2**62 or "lacks an end-of-stream" in sound.extra_info
    sizes = re.search(r"(?:data|SSND|Data Size) *: (\d+) \(should be (\d+)\)", sound.extra_info)
    # A program that writes to a pipe cannot know the size, and claims about 2^31 or 2^32.
    return sizes is not None and int(sizes[2]) + 1 < int(sizes[1]) < 0x7F000000


def _blocks(path: Path, sound: soundfile.SoundFile, first: int, count: int) -> Iterator[Tensor]:
    left = count
    try:
        if first:
            sound.seek(first)
        while left:
            size = min(left, _BLOCK_VALUES // sound.channels)
            block = sound.read(size, "float32", always_2d=True)
            if not len(block):
                # The length of an MP3 is only an estimate, to within a few of its frames.
                if sound.format == "MP3" and left < count / 10:
                    return
                raise InputError(f"{path}: truncated; it holds fewer samples than it should")
            if not np.isfinite(block).all():
                raise InputError(f"{path}: holds NaN or infinite samples")
            left -= len(block)
            yield torch.from_numpy(block.mean(1) if sound.channels > 1 else block[:, 0])
    except soundfile.SoundFileError as error:
        raise InputError(f"{path}: truncated or damaged; decoding failed") from error
