"""Raw PCM or a WAV stream on standard input, as `arecord`, `sox` and `ffmpeg` write them."""

import io
import math
import os
import struct
import sys
from typing import NamedTuple

import numpy as np

from robustasr._samples import Downmix
from robustasr.data.containers import UNKNOWN_SIZE
from robustasr.data.live import Blocks, LiveAudio
from robustasr.data.sound import check_rate
from robustasr.errors import InputError

_NAME = "standard input"
_PCM, _FLOAT, _EXTENSIBLE = 1, 3, 0xFFFE
_MOST_HEADER_BYTES = 2**24
_OTHER_FORMATS = (b"fLaC", b"OggS", b"ID3", b"FORM", b"NIST", b".snd", b"RIFX", b"\x1aE\xdf\xa3")


class _Format(NamedTuple):
    rate: int
    channels: int = 1
    width: int = 2
    floating: bool = False
    size: float = math.inf

    def decode(self, data: bytes) -> np.ndarray:
        if self.floating:
            values = np.frombuffer(data, f"<f{self.width}")
        elif self.width == 2:
            values = np.frombuffer(data, "<i2") / np.float32(2**15)
        elif self.width == 1:
            values = np.frombuffer(data, np.uint8) / 128 - 1
        else:  # Samples of any width become the upper bytes of 32-bit ones.
            wide = np.zeros((len(data) // self.width, 4), np.uint8)
            wide[:, 4 - self.width :] = np.frombuffer(data, np.uint8).reshape(-1, self.width)
            values = wide.view("<i4") / 2**31
        return values.reshape(-1, self.channels).astype(np.float32)


def open_pipe(raw_rate: int | None) -> LiveAudio:
    """Standard input: WAV if it begins so, or else 16-bit little-endian mono at `raw_rate`."""
    if sys.stdin is None or sys.stdin.isatty():
        raise InputError(f"{_NAME}: no audio is piped to it")
    head = _exactly(12)
    if not head:
        raise InputError(f"{_NAME}: holds no audio")
    if head[:4] in (b"RIFF", b"RF64") and head[8:] == b"WAVE":
        form, head = _wav_header(), b""
    elif head.startswith(_OTHER_FORMATS):
        raise InputError(f"{_NAME}: is neither WAV nor raw PCM; convert it with `ffmpeg -f wav`")
    elif raw_rate is None:
        raise InputError(f"{_NAME}: is not WAV; for raw 16-bit PCM, give --raw-rate")
    else:
        form = _Format(raw_rate)
    check_rate(_NAME, form.rate)
    return LiveAudio(_blocks(form, head), form.rate, _NAME, paced=False)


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


def _wav_header() -> _Format:
    description = b""
    while len(chunk := _exactly(8)) == 8:
        name, size = struct.unpack("<4sI", chunk)
        if name == b"data" and len(description) >= 16:
            kind, channels, rate, _, _, bits = struct.unpack_from("<HHIIHH", description)
            if kind == _EXTENSIBLE:
                kind = int.from_bytes(description[24:26], "little")
            if not channels or bits not in {_PCM: (8, 16, 24, 32), _FLOAT: (32, 64)}.get(kind, ()):
                raise InputError(f"{_NAME}: the WAV stream must hold integer or floating-point PCM")
            size = size if 0 < size < UNKNOWN_SIZE else math.inf
            return _Format(rate, channels, bits // 8, kind == _FLOAT, size)
        if size > _MOST_HEADER_BYTES:
            break
        content = _exactly(size + size % 2)
        description = content if name == b"fmt " else description
    raise InputError(f"{_NAME}: the WAV header is damaged or cut short")


def _blocks(form: _Format, data: bytes) -> Blocks:
    left, frame, downmix = form.size, form.width * form.channels, Downmix()
    while True:
        more = _some(int(min(2**16, left))) if left else b""
        data, left = data + more, left - len(more)
        whole = len(data) // frame * frame
        yield downmix(form.decode(data[:whole]))
        data = data[whole:]
        if not more:
            return
