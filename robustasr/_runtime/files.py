"""Reading and checking the ONNX files that `robustasr export` writes."""

import json
import os
import zlib
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any, Self

from .errors import InputError

SPOTTER = "robustasr-spotter"
"""The metadata entry `format` of a file of wake words."""
VERIFIED_SPOTTER = "robustasr-verified-spotter"
"""The `format` of a file of wake words that also holds Whisper, to check each spotted word."""
LISTENER = "robustasr-listener"
"""The `format` of a file that holds Whisper and a grammar of sentences."""
FORMATS = {SPOTTER: 1, VERIFIED_SPOTTER: 1, LISTENER: 1}
"""The version of each format that this release writes and reads."""
MAX_BYTES = 2**30
"""The size of the largest file that is read. A file is read whole, so raising this allows more
memory to be taken."""
_CHECKSUM_DIGITS = 8
"""The length of the CRC-32, in hexadecimal digits, with which an exported file ends."""
_GRAPH, _METADATA = 7, 14
"""The field numbers of the graph and of a metadata entry in ONNX's protocol buffer for a model."""


class ExportedFile:
    """A file's metadata and its graph, once its format, version and checksum have been checked.

    The metadata are read without ONNX Runtime, which would call a newer file's graph damaged.

    Args:
        content: All the bytes of the file.
        name: What error messages call the file.

    Raises:
        InputError: If the file is damaged, is too new, or was not written by `robustasr export`.
    """

    def __init__(self, content: bytes, name: object) -> None:
        self.name = name
        self.metadata: dict[str, str] = {}
        others: list[tuple[int, memoryview]] = []
        try:
            for number, value, whole in _fields(memoryview(content)):
                if number == _METADATA:
                    # An entry is a message of its own: field 1 is the key, and field 2 the value.
                    entry = {part: str(text, "utf-8") for part, text, _ in _fields(value)}
                    self.metadata[entry.get(1, "")] = entry.get(2, "")
                else:
                    others.append((number, whole))
        except (ValueError, IndexError) as error:
            raise _unreadable(content, name) from error
        if all(number != _GRAPH for number, _ in others):
            raise _unreadable(content, name)
        self.format = self._checked_format()
        if "crc32" in self.metadata and checksum(content) != content[-_CHECKSUM_DIGITS:]:
            raise InputError(f"{name}: its graph or its metadata are damaged, by its checksum")
        self.graph = b"".join(whole for _, whole in others)
        """The bytes of the ONNX model without its metadata, for `new_session`."""

    @classmethod
    def read(cls, path: str | os.PathLike[str]) -> Self:
        """Read and check the file at a path. Any failure to read it raises `InputError`."""
        try:
            if Path(path).stat().st_size > MAX_BYTES:
                raise InputError(f"{path}: larger than the limit of {MAX_BYTES // 2**20} MB")
            return cls(Path(path).read_bytes(), path)
        except OSError as error:
            raise InputError(f"{path}: {error.strerror or error}") from error

    def value(self, key: str) -> Any:
        """Parse the metadata entry `key`, which must be written in JSON."""
        return json.loads(self.metadata[key])

    @contextmanager
    def reading_metadata(self) -> Iterator[None]:
        """Turn errors that bad metadata cause in the block into an `InputError` naming the file."""
        try:
            yield
        except (AttributeError, LookupError, RecursionError, TypeError, ValueError) as error:
            if str(error).startswith(f"{self.name}: "):
                raise
            raise InputError(f"{self.name}: its metadata are damaged ({error})") from error

    def _checked_format(self) -> str:
        """Return the name of the file's format, if this release reads that format and version."""
        if (name := self.metadata.get("format", "")) not in FORMATS:
            if name.startswith("robustasr-"):
                raise InputError(f"{self.name}: has a format that this release lacks; upgrade it")
            raise InputError(
                f"{self.name}: an ONNX file, but not one that `robustasr export` has written whole"
            )
        if (version := self.metadata.get("format_version")) != str(FORMATS[name]):
            raise InputError(
                f"{self.name}: has format version {version}, and this release reads up to version "
                f"{FORMATS[name]}; upgrade it"
            )
        return name


def checksum(content: bytes) -> bytes:
    """The CRC-32 of all but the last eight bytes of a file, as eight hexadecimal digits.

    An exported file ends with the value of its metadata entry `crc32`. So the checksum of an intact
    file equals the file's last eight bytes.
    """
    return b"%08x" % zlib.crc32(memoryview(content)[:-_CHECKSUM_DIGITS])


def new_session(graph: bytes, name: object) -> Any:
    """Open an ONNX graph in an `InferenceSession` that computes on one CPU core.

    Any number of threads can share the session. `name` is what error messages call the file.
    """
    try:
        import onnxruntime
    except ImportError:
        raise InputError.lacks_extra("an exported model", "export") from None
    options = onnxruntime.SessionOptions()
    options.intra_op_num_threads = options.inter_op_num_threads = 1
    options.log_severity_level = 4
    options.enable_mem_pattern = options.enable_cpu_mem_arena = False  # They only cost memory.
    try:
        session = onnxruntime.InferenceSession(graph, options, ["CPUExecutionProvider"])
    except Exception as error:  # ONNX Runtime's exceptions have no base class of their own.
        cause = " ".join(str(error).split())[:160]
        raise InputError(f"{name}: damaged, or too new for this ONNX Runtime ({cause})") from error
    session.disable_fallback()
    # The session keeps this copy of the weights only for the fallback, which is disabled.
    session._model_bytes = None
    return session


def _unreadable(content: bytes, name: object) -> InputError:
    """Make the error for a file that is not ONNX, with advice if it is a robustasr model file."""
    # A safetensors file begins with the length of its JSON header, in 8 bytes, and that header.
    header = content[8 : 8 + int.from_bytes(content[:8], "little")]
    if header.startswith(b"{") and b'"format":"robustasr"' in header:
        return InputError(
            f"{name}: is a model file, which needs PyTorch; make a file for the runtime from it "
            "with `robustasr export`"
        )
    return InputError(f"{name}: damaged, or not a file that `robustasr export` has written")


def _fields(message: memoryview) -> Iterator[tuple[int, memoryview, memoryview]]:
    """Yield the number, the payload and the whole bytes of each field of a protocol buffer.

    A field begins with a key, which is 8 times the field's number plus its type. ONNX's outermost
    messages have only two types, and anything else raises `ValueError`:

        type 0, an integer:  | key | integer |           (the payload is yielded as empty)
        type 2, bytes:       | key | size | payload |
    """
    end = 0
    for _ in range(10_000):  # Far more fields than a real file has.
        if (start := end) == len(message):
            return
        key, after_key = _integer(message, start)
        size, first = _integer(message, after_key)
        end = first + size if key % 8 == 2 else first
        if key % 8 not in (0, 2) or end > len(message):
            break
        yield key // 8, message[first:end], message[start:end]
    raise ValueError("not a protocol buffer")


def _integer(message: memoryview, start: int) -> tuple[int, int]:
    """Read the variable-length integer at `start`, and return it with the index of its end.

    Each byte holds seven bits, the lowest first. Every byte but the last has its top bit set.
    """
    value = 0
    for place in range(10):
        value += (message[start + place] & 127) << 7 * place
        if message[start + place] < 128:
            return value, start + place + 1
    raise ValueError("not a protocol buffer")
