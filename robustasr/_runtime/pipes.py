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
"""A WAV header that claims this many bytes of audio or more does not know the real size. A program
that writes to a pipe cannot know it, and claims zero or about 2^31 or 2^32."""
_NAME = "standard input"
"""What messages call this source."""
_PCM, _FLOAT, _EXTENSIBLE = 1, 3, 0xFFFE
"""WAV's format codes for integer samples, for floating-point samples, and for an extended header
that gives the real code further on."""
_MOST_HEADER_BYTES = 2**24
"""The largest chunk that may come before the audio in a WAV stream. A larger one is taken for
damage. Each such chunk is read whole, so raising this allows more memory to be taken."""
_OTHER_FORMATS = (b"fLaC", b"OggS", b"ID3", b"FORM", b"NIST", b".snd", b"RIFX", b"\x1aE\xdf\xa3")
"""The first bytes of formats that must not be taken for raw PCM: FLAC, Ogg, MP3 with an ID3 tag,
AIFF, NIST SPHERE, Sun AU, big-endian WAV and Matroska."""


def open_pipe(raw_rate: int | None) -> LiveAudio:
    """Open standard input as WAV if it has a WAV header, and otherwise as raw PCM.

    Raw PCM is 16-bit little-endian mono at `raw_rate` Hz.

    Raises:
        InputError: If nothing is piped in, the audio has another format or a damaged header, its
            rate is out of range, or it is not WAV and `raw_rate` is None.
    """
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
    """Read up to `most` bytes from standard input, as soon as any have arrived.

    The file descriptor is read directly where there is one. A thread that waited in Python's
    buffered reader would hold a lock that keeps the interpreter from exiting.
    """
    try:
        return os.read(sys.stdin.fileno(), most)
    except io.UnsupportedOperation:
        return sys.stdin.buffer.read(most)


def _exactly(count: int) -> bytes:
    """Read `count` bytes from standard input, or fewer if the input ends first."""
    data = b""
    while len(data) < count and (more := _some(count - len(data))):
        data += more
    return data


def _wav_header() -> tuple[PcmFormat, float]:
    """Read the chunks of a WAV stream, from after its first 12 bytes to the start of the samples.

    Returns:
        The format of the samples, and their size in bytes, which is infinite if it is not known.
    """
    description = b""
    while len(chunk := _exactly(8)) == 8:
        name, size = struct.unpack("<4sI", chunk)
        if name == b"data" and len(description) >= 16:
            # The chunk "fmt ": format code, channels, rate, bytes per second, bytes per frame, and
            # bits per sample. An extended header has the real format code at byte 24.
            kind, channels, rate, _, _, bits = struct.unpack_from("<HHIIHH", description)
            if kind == _EXTENSIBLE:
                kind = int.from_bytes(description[24:26], "little")
            if not channels or bits not in {_PCM: (8, 16, 24, 32), _FLOAT: (32, 64)}.get(kind, ()):
                raise InputError(f"{_NAME}: the WAV stream must hold integer or floating-point PCM")
            form = PcmFormat(rate, channels, bits // 8, kind == _FLOAT)
            return form, size if 0 < size < UNKNOWN_SIZE else math.inf
        if size > _MOST_HEADER_BYTES:
            break
        content = _exactly(size + size % 2)  # Chunks are padded to an even size.
        description = content if name == b"fmt " else description
    raise InputError(f"{_NAME}: the WAV header is damaged or cut short")


def _blocks(form: PcmFormat, left: float, head: bytes) -> Blocks:
    """Decode the bytes `head`, which were read already, and then up to `left` more bytes."""
    decode = PcmDecoder(form)
    yield decode(head)
    while left and (data := _some(int(min(2**16, left)))):
        left -= len(data)
        yield decode(data)
