"""Choosing a file's decoder by its content: libsndfile for plain samples and Ogg, else FFmpeg."""

import os
import re
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from functools import partial
from pathlib import Path
from typing import BinaryIO

import numpy as np
import soundfile

from robustasr._runtime.samples import check_rate
from robustasr.data import containers, joined
from robustasr.data.files import RAW_SUFFIXES, naming
from robustasr.data.guard import note_inputs
from robustasr.data.sound import BLOCK_VALUES, Sound, cut_short
from robustasr.errors import InputError

_SIGNED = re.compile(rb"RIFF|NIST_1A|FORM|fLaC|OggS|\x1aE\xdf\xa3|....ftyp", re.DOTALL)
"""The signatures of audio formats, with which headerless samples will not begin by chance."""
_MAYBE_RAW = RAW_SUFFIXES | {"", ".bin", ".dat", ".sw", ".s16"}
_SIZES = re.compile(r"(?:data|SSND|Data Size|riff) *: (\d+) \(should be (\d+)\)")


@contextmanager
def open_sound(path: Path, raw_rate: int | None) -> Iterator[Sound]:
    """Open a local audio file. Other files or URLs that it refers to are never opened."""
    note_inputs([path])
    with naming(path), open(path, "rb", buffering=0) as file, ExitStack() as opened:
        sound = _open(path, file, raw_rate, opened)
        check_rate(path, sound.rate)
        yield sound


def _open(path: Path, file: BinaryIO, raw_rate: int | None, opened: ExitStack) -> Sound:
    head, suffix = file.read(1024), path.suffix.lower()
    if not head:
        raise InputError(f"{path}: the file is empty")
    if head.startswith(b"NIST_1A") and b"shorten" in head:
        raise InputError(
            f"{path}: shorten-compressed SPHERE cannot be decoded; "
            "convert it with `sph2pipe -f rif IN OUT.wav` or `ffmpeg -i IN OUT.wav`"
        )
    maybe_raw = suffix in _MAYBE_RAW and not _SIGNED.match(head)
    plain, spans = None, []
    if maybe_raw and suffix in RAW_SUFFIXES:
        if raw_rate is None:
            raise InputError(f"{path}: headerless audio needs its sample rate; give --raw-rate")
    else:
        spans = joined.spans(path, file)
        if any(containers.ends_early(joined.window(file, span)) for span in spans):
            raise cut_short(path)
        if len(spans) == 1 and (plain := _libsndfile(file)):
            opened.enter_context(plain)
    if plain is None and len(spans) < 2 and maybe_raw and raw_rate is not None:
        check_rate(path, raw_rate)
        layout = raw_rate, 1, "PCM_16", "LITTLE", "RAW"
        plain = opened.enter_context(soundfile.SoundFile(_descriptor(file), "r", *layout))
    if plain is not None and _is_truncated(plain, head, file):
        raise cut_short(path)
    # libsndfile stops where the header says, and guesses that place if the header does not say.
    unsized = plain is None or plain.subtype.startswith("MPEG") or not 0 < plain.frames < 2**62
    overlong = len(spans) == 1 and containers.goes_on(file, plain.frames if plain else 0)
    if plain is not None and (plain.format == "RAW" or not (unsized or overlong)):
        return Sound(plain.samplerate, plain.frames, partial(_blocks, path, plain))
    from robustasr.data.ffmpeg import open_stream  # PyAV takes a tenth of a second to import.

    return opened.enter_context(open_stream(path, file, spans, to_the_end=overlong))


def _descriptor(file: BinaryIO) -> int:
    """Make a new descriptor of the file, at its start, which libsndfile may close.

    libsndfile gets no name, because it would guess the format from the suffix.
    """
    file.seek(0)
    return os.dup(file.fileno())


def _libsndfile(file: BinaryIO) -> soundfile.SoundFile | None:
    # MP3 goes to FFmpeg, because libsndfile's decoder of it prints to the terminal.
    if containers.first_mp3_frame(file) is not None:
        return None
    try:
        return soundfile.SoundFile(_descriptor(file), "r")
    except soundfile.SoundFileError:
        return None


def _is_truncated(sound: soundfile.SoundFile, head: bytes, file: BinaryIO) -> bool:
    """Whether a file is cut off. libsndfile reads what is left, and only logs the loss."""
    if sound.format == "NIST":
        claim = re.search(rb"sample_count -i (\d+)", head)
        return claim is not None and int(claim[1]) > sound.frames
    size = os.fstat(file.fileno()).st_size
    sizes = _SIZES.findall(sound.extra_info)
    return any(containers.falls_short(int(claimed), int(held), size) for claimed, held in sizes)


def _skip(sound: soundfile.SoundFile, count: int) -> None:
    if sound.seekable():
        sound.seek(count)
        return
    # In GSM and the other telephone codecs, a sample depends on all those before it.
    step = BLOCK_VALUES // sound.channels
    while count and (done := len(sound.read(min(count, step), "int16"))):
        count -= done


def _blocks(
    path: Path, sound: soundfile.SoundFile, first: int, wanted: float
) -> Iterator[np.ndarray]:
    left = int(max(min(sound.frames - first, wanted), 0))
    try:
        if first and left:
            _skip(sound, first)
        while left:
            block = sound.read(min(left, BLOCK_VALUES // sound.channels), "float32", always_2d=True)
            if not len(block):
                raise cut_short(path)
            left -= len(block)
            yield block
    except soundfile.SoundFileError as error:
        raise cut_short(path, "decoding failed") from error
