"""Raw PCM or a WAV stream on standard input, as `arecord`, `sox` and `ffmpeg` write them."""

import io
import math
import os
import struct
import sys

from .errors import InputError
from .live import Blocks, LiveAudio
from .pcm import PcmDecoder, PcmFormat
from .samples import check_rate

UNKNOWN_SIZE = 0x7F000000
"""A program that writes to a pipe cannot know the size, and claims zero or about 2^31 or 2^32."""
_NAME = "standard input"
_PCM, _FLOAT, _EXTENSIBLE = 1, 3, 0xFFFE
_MOST_HEADER_BYTES = 2**24
_OTHER_FORMATS = (b"fLaC", b"OggS", b"ID3", b"FORM", b"NIST", b".snd", b"RIFX", b"\x1aE\xdf\xa3")


def open_pipe(raw_rate: int | None) -> LiveAudio:
    """Standard input: WAV if it begins so, or else 16-bit little-endian mono at `raw_rate`."""
    if sys.stdin is None or sys.stdin.isatty():
        raise InputError(f"{_NAME}: no audio is piped to it")
    head = _exactly(12)
    if not head:
        raise InputError(f"{_NAME}: holds no audio")
    if head[:4] in (b"RIFF", b"RF64") and head[8:] == b"WAVE":
        (form, size), head = _wav_header(), b""
    elif head.startswith(_OTHER_FORMATS):
        raise InputError(f"{_NAME}: is neither WAV nor raw PCM; convert it with `ffmpeg -f wav`")
    elif raw_rate is None:
        raise InputError(f"{_NAME}: is not WAV; for raw 16-bit PCM, give --raw-rate")
    else:
        form, size = PcmFormat(raw_rate), math.inf
    check_rate(_NAME, form.rate)
    return LiveAudio(_blocks(form, size, head), form.rate, _NAME, paced=False)


def _some(most: int) -> bytes:
    """Whatever has arrived. Python's own buffer would hold a lock that keeps it from exiting."""
    try:
        return os.read(sys.stdin.fileno(), most)
    except io.UnsupportedOperation:
        return sys.stdin.buffer.read(most)


def _exactly(count: int) -> bytes:
    data = b""
    while len(data) < count and (more := _some(count - len(data))):
        data += more
    return data


def _wav_header() -> tuple[PcmFormat, float]:
    description = b""
    while len(chunk := _exactly(8)) == 8:
        name, size = struct.unpack("<4sI", chunk)
        if name == b"data" and len(description) >= 16:
            kind, channels, rate, _, _, bits = struct.unpack_from("<HHIIHH", description)
            if kind == _EXTENSIBLE:
                kind = int.from_bytes(description[24:26], "little")
            if not channels or bits not in {_PCM: (8, 16, 24, 32), _FLOAT: (32, 64)}.get(kind, ()):
                raise InputError(f"{_NAME}: the WAV stream must hold integer or floating-point PCM")
            form = PcmFormat(rate, channels, bits // 8, kind == _FLOAT)
            return form, size if 0 < size < UNKNOWN_SIZE else math.inf
        if size > _MOST_HEADER_BYTES:
            break
        content = _exactly(size + size % 2)
        description = content if name == b"fmt " else description
    raise InputError(f"{_NAME}: the WAV header is damaged or cut short")


def _blocks(form: PcmFormat, left: float, head: bytes) -> Blocks:
    decode = PcmDecoder(form)
    yield decode(head)
    while left and (data := _some(int(min(2**16, left)))):
        left -= len(data)
        yield decode(data)
