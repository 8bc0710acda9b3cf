"""Finding the files that `cat` has joined into one. A decoder stops, or fails, after the first."""

import io
import os
import re
from collections.abc import Iterator
from functools import lru_cache
from itertools import pairwise
from pathlib import Path
from typing import Any, BinaryIO

from robustasr.data import containers

Span = tuple[int, int]
_SIGNATURE = re.compile(rb"fLaC[\0\x80]\0\0\x22|\x30\x26\xb2\x75\x8e\x66\xcf\x11\xa6\xd9")
"""The bytes with which a FLAC or an ASF file begins. They are too long to occur by chance."""
_CHUNKED = re.compile(rb"(?s)RIFF....WAVE|FORM....AIF[FC]")
_MP3_START = re.compile(rb"ID3[\x02-\x04]|\xff[\xe2\xe3\xf2\xf3\xfa\xfb]")
_MP3_TAGS = (b"ID3", b"TAG", b"APETAGEX", b"LYRICSBEGIN")
_XING = re.compile(rb"(?:Xing|Info)\0\0\0")
_LARGE_BYTES, _STEP_BYTES = 2**22, 2**16
"""The size in bytes from which a file's spans are cached, and how many bytes are searched at a
time."""


class _Window(io.RawIOBase):
    """A read-only view of a span of a file, with a position of its own."""

    def __init__(self, file: BinaryIO, start: int, end: int) -> None:
        self._file, self._start, self._size, self._position = file, start, end - start, 0

    def readable(self) -> bool:
        return True

    def seekable(self) -> bool:
        return True

    def seek(self, offset: int, whence: int = os.SEEK_SET) -> int:
        if not 0 <= (position := (0, self._position, self._size)[whence] + offset) < 2**63:
            raise OSError("outside the file")
        self._position = position
        return position

    def readinto(self, buffer: Any) -> int:
        if (count := min(len(buffer), self._size - self._position)) <= 0:
            return 0
        self._file.seek(self._start + self._position)
        content = self._file.read(count)
        buffer[: len(content)] = content
        self._position += len(content)
        return len(content)


def window(file: BinaryIO, span: Span) -> BinaryIO:
    """Make a span of a file readable as if it were a whole file."""
    return io.BufferedReader(_Window(file, *span))


def spans(path: Path, file: BinaryIO) -> list[Span]:
    """Where each of the joined files lies. An ordinary file has one span, which is all of it."""
    status = os.fstat(file.fileno())
    if status.st_size < _LARGE_BYTES:
        return _spans(file, status.st_size)
    return _remembered(path, status.st_size, status.st_ino, status.st_mtime_ns)


@lru_cache(64)
def _remembered(path: Path, size: int, *version: int) -> list[Span]:
    """Cache the spans of a large file, which is opened again for each of its segments.

    `size` and `version` are part of the key, so a changed file is searched anew.
    """
    with open(path, "rb") as file:
        return _spans(file, size)


def _spans(file: BinaryIO, size: int) -> list[Span]:
    file = window(file, (0, size))
    head, starts = file.read(12), []
    if _CHUNKED.match(head):
        starts = list(_chunked_starts(file))
    elif head[4:8] == b"ftyp":
        starts = [start for name, start, _ in containers.mp4_boxes(file) if name == b"ftyp"]
    elif _SIGNATURE.match(head):
        starts = list(_occurrences(file, _SIGNATURE, 0))
    found = list(pairwise([*starts, size])) or list(_mp3_spans(file, size))
    return found if len(found) > 1 else [(0, size)]


def _chunked_starts(file: BinaryIO) -> Iterator[int]:
    end = 0
    # A byte of padding may precede the next file.
    while header := _CHUNKED.search(containers.at(file, end, 13)):
        yield (start := end + header.start())
        end = (
            start + 8 + int.from_bytes(header[0][4:8], "little" if b"WAVE" in header[0] else "big")
        )


def _occurrences(file: BinaryIO, pattern: re.Pattern[bytes], start: int) -> Iterator[int]:
    while block := containers.at(file, start, _STEP_BYTES + 16):
        places = (match.start() for match in pattern.finditer(block))
        yield from (start + place for place in places if place < _STEP_BYTES)
        start += _STEP_BYTES


def _mp3_spans(file: BinaryIO, size: int) -> Iterator[Span]:
    """Yield the spans of joined MP3 files.

    A file ends at a tag, or where the next file's Xing frame, which holds the encoder's counts,
    begins.
    """
    if (first := containers.first_mp3_frame(file)) is None:
        return
    start, end = 0, first
    while True:
        file.seek(end)
        head = file.read(48)
        if frame := containers.mp3_frame_size(head[:4]):
            if end > first and _XING.search(head):
                yield start, end
                start = first = end
            end += frame
        elif (following := _next_mp3(file, end)) is None:
            yield start, size
            return
        elif head.startswith(_MP3_TAGS) or following[0] < following[1]:
            yield start, end
            start, first = following
            end = first
        else:  # Padding or damage, which is the decoder's to judge.
            end = following[1]


def _next_mp3(file: BinaryIO, position: int) -> Span | None:
    """Find the next MP3 data from `position` on: its start, with any tag, and its first frame."""
    for start in _occurrences(file, _MP3_START, position):
        if (first := containers.first_mp3_frame(file, start)) is not None:
            return start, first
    return None
