"""Checking a file's length against what its container states.

Decoders say nothing if a file is cut short, or if it goes on past its stated end.
"""

import os
import re
from collections.abc import Iterator
from functools import lru_cache, reduce
from typing import BinaryIO

from robustasr._runtime.pipes import UNKNOWN_SIZE

_TAIL_BYTES, _HEADER_BYTES, _TRANSPORT_PACKET = 2**16, 128, 188
"""In bytes: how much of a file's end is searched, how far a stated size may be off, and the size of
a packet of an MPEG transport stream."""
_RIFFS, _ASF = (b"RIFF", b"RF64"), b"\x30\x26\xb2\x75"
_SEGMENT, _CLUSTER = b"\x18\x53\x80\x67", b"\x1f\x43\xb6\x75"
_MP3_KILOBITS = (
    (0, 8, 16, 24, 32, 40, 48, 56, 64, 80, 96, 112, 128, 144, 160),
    (0, 32, 40, 48, 56, 64, 80, 96, 112, 128, 160, 192, 224, 256, 320),
)
"""The bit rates of layer III in kbit/s, by their index in a frame's header: first for MPEG-2, and
then for MPEG-1."""


def ends_early(file: BinaryIO) -> bool:
    """Whether a file is cut off inside a chunk, box or frame. An unknown container gives False."""
    head = at(file, 0, 12)
    if head[:4] in _RIFFS:
        start, claimed = _riff_samples(file)
        return falls_short(claimed, _size(file) - start, _size(file))
    if head.startswith(b"FORM") and head[8:11] == b"AIF":
        return falls_short(int.from_bytes(head[4:8]), _size(file) - 8, _size(file))
    if head[4:8] == b"ftyp":
        return any(end > _size(file) for _, _, end in mp4_boxes(file))
    if head.startswith(b"\x1aE\xdf\xa3"):
        return _matroska_end(file) > _size(file)
    if head.startswith(_ASF):  # In ASF, the samples are the object after the header.
        start = int.from_bytes(at(file, 16, 8), "little")
        return start + int.from_bytes(at(file, start + 16, 8), "little") > _size(file)
    if head.startswith(b"caff"):
        return _caf_end(file) > _size(file)
    if head.startswith(b"OggS"):
        page = _last_ogg_page(file)
        return len(page) < 27 or len(page) < 27 + page[26] + sum(page[27 : 27 + page[26]])
    if at(file, 0, 3 * _TRANSPORT_PACKET)[::_TRANSPORT_PACKET] == b"GGG":
        return _size(file) % _TRANSPORT_PACKET > 0
    first = first_mp3_frame(file)
    return first is not None and _mp3_ends_early(file, first)


def falls_short(claimed: int, held: int, file_size: int) -> bool:
    """Whether a file has fewer bytes of samples (`held`) than its header states (`claimed`).

    A small shortfall is allowed, because careless writers count the header among the samples.
    """
    return held + _HEADER_BYTES < claimed < UNKNOWN_SIZE and claimed != file_size


def goes_on(file: BinaryIO, samples: int) -> bool:
    """Whether a WAV, FLAC or Ogg file holds more than the `samples` that its header states."""
    head = at(file, 0, 18)
    if head[:4] in _RIFFS and head[8:12] == b"WAVE":
        return _wav_goes_on(file)
    # Joined Ogg files are chained streams, each with its own serial number.
    if head.startswith(b"OggS"):
        return _last_ogg_page(file)[14:18] != head[14:18]
    if head.startswith(b"fLaC"):
        return any(start >= samples for start in _last_flac_frames(file, head))
    return False


def first_mp3_frame(file: BinaryIO, start: int = 0) -> int | None:
    """The position of the first frame, if an MP3 file begins at byte `start`; otherwise None."""
    if (tag := at(file, start, 10)).startswith(b"ID3"):
        start += 10 + reduce(lambda size, byte: size << 7 | byte, tag[6:], 0)
    size = mp3_frame_size(at(file, start, 4))
    return start if size and mp3_frame_size(at(file, start + size, 4)) else None


def _size(file: BinaryIO) -> int:
    before, size = file.tell(), file.seek(0, os.SEEK_END)
    file.seek(before)
    return size


def at(file: BinaryIO, position: int, count: int) -> bytes:
    """Read `count` bytes at `position`. The file keeps its place, which a decoder may rely on."""
    before = file.tell()
    file.seek(min(max(position, 0), _size(file)))
    content = file.read(count)
    file.seek(before)
    return content


def _is_name(name: bytes) -> bool:
    return re.fullmatch(rb"[ -~]{4}", name) is not None


def mp4_boxes(file: BinaryIO) -> Iterator[tuple[bytes, int, int]]:
    """The name, start and stated end of each outermost box."""
    end = 0
    while len(box := at(file, end, 16)) >= 8 and _is_name(box[4:8]):
        size = int.from_bytes(box[:4])
        size = int.from_bytes(box[8:]) if size == 1 else size
        if size < 8:  # This box runs to the end of the file.
            break
        yield box[4:8], end, end + size
        end += size


def _caf_end(file: BinaryIO) -> int:
    end = 8
    while len(chunk := at(file, end, 12)) == 12 and _is_name(chunk[:4]):
        if (size := int.from_bytes(chunk[4:], signed=True)) < 0:
            break
        end += 12 + size
    return end


def _matroska_end(file: BinaryIO) -> int:
    """Find where a Matroska file's last element should end.

    A browser writes the segment and its clusters without a size, so their children are followed
    instead.
    """
    end = 0
    while (element := at(file, end, 12)) and element[0] >= 0x10:
        name = 9 - element[0].bit_length()
        width = 9 - element[name].bit_length() if len(element) > name else 1
        size = int.from_bytes(element[name : name + width]) & (unknown := (1 << 7 * width) - 1)
        unsized = element[:4] in (_SEGMENT, _CLUSTER) and size == unknown
        end += name + width + (0 if unsized else size)
    return end


def _last_ogg_page(file: BinaryIO) -> bytes:
    tail = at(file, _size(file) - _TAIL_BYTES, _TAIL_BYTES)
    return tail[tail.rfind(b"OggS\0") :]


@lru_cache(1024)
def mp3_frame_size(header: bytes) -> int:
    """The size in bytes of the MP3 frame with this four-byte header, or 0 if it is no header."""
    if len(header) < 4 or header[0] != 0xFF or header[1] & 0xE6 != 0xE2:
        return 0
    version, bits, rate = header[1] >> 3 & 3, header[2] >> 4, header[2] >> 2 & 3
    if version == 1 or bits in (0, 15) or rate == 3:
        return 0
    hertz = (44100, 48000, 32000)[rate] // {3: 1, 2: 2, 0: 4}[version]
    per_kilobit = 144_000 if version == 3 else 72_000
    return per_kilobit * _MP3_KILOBITS[version == 3][bits] // hertz + (header[2] >> 1 & 1)


def _mp3_ends_early(file: BinaryIO, first: int) -> bool:
    """Whether an MP3 file is cut off.

    The byte count that encoders put in the first frame decides. Without one, the last frame must be
    whole.
    """
    if xing := re.search(rb"(?s)(?:Xing|Info)\0\0\0[\3\7\13\17]....(....)", at(file, first, 60)):
        missing = int.from_bytes(xing[1]) - _size(file) - _HEADER_BYTES
        # Within this range, the answer would depend on whether the encoder counted the ID3 tag.
        if not -first < missing <= 0:
            return missing > 0
    tail = at(file, max(_size(file) - 8192, first), 8192)
    for start in range(len(tail)):
        end, frames = start, 0
        while size := mp3_frame_size(tail[end : end + 4]):
            end, frames = end + size, frames + 1
        if frames > 2:
            return end > len(tail)
    return False


def _riff_samples(file: BinaryIO) -> tuple[int, int]:
    """Where the samples of a WAV file or the frames of an AVI file begin, and their stated size."""
    end, long_size = 12, None
    while len(chunk := at(file, end, 24)) >= 8 and _is_name(chunk[:4]):
        size = int.from_bytes(chunk[4:8], "little")
        if chunk.startswith(b"ds64"):
            long_size = int.from_bytes(chunk[16:], "little")
        if chunk.startswith(b"data") or chunk[8:12] == b"movi":
            return end + 8, size if long_size is None else long_size
        end += 8 + size + size % 2
    return _size(file), 0


def _wav_goes_on(file: BinaryIO) -> bool:
    """Whether a WAV file has samples after its stated end, as when a recorder has crashed."""
    start, size = _riff_samples(file)
    left = _size(file) - start - size
    following = (at(file, start + size + pad, 8) for pad in {0, size % 2})
    return left > _HEADER_BYTES and not any(_is_metadata(chunk, left) for chunk in following)


def _is_metadata(chunk: bytes, room: int) -> bool:
    fits = _is_name(chunk[:4]) and int.from_bytes(chunk[4:], "little") <= room
    return fits or chunk.startswith((b"ID3", b"APETAGEX"))


def _last_flac_frames(file: BinaryIO, head: bytes) -> Iterator[int]:
    """Yield the first sample of each FLAC frame near the end whose two predecessors are there."""
    tail = at(file, _size(file) - _TAIL_BYTES, _TAIL_BYTES)
    numbers = set()
    for sync in re.finditer(rb"\xff\xf8", tail):
        # A frame's number is coded as in UTF-8. A sync code can occur by chance, but three
        # consecutive numbers hardly can.
        if text := tail[sync.end() + 2 : sync.end() + 6].decode("utf-8", "replace"):
            if (number := ord(text[0])) - 1 in numbers and number - 2 in numbers:
                yield number * int.from_bytes(head[10:12])
            numbers.add(number)
