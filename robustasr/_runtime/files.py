"""Reading and checking the ONNX files that `robustasr export` writes."""

import json
import os
import zlib
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any, Self

from .errors import InputError

SPOTTER, VERIFIED_SPOTTER = "robustasr-spotter", "robustasr-verified-spotter"
LISTENER = "robustasr-listener"
FORMATS = {SPOTTER: 1, VERIFIED_SPOTTER: 1, LISTENER: 1}
"""The newest version of each format."""
MAX_BYTES = 2**30
_CHECKSUM_DIGITS = 8
_GRAPH, _METADATA = 7, 14
"""The numbers of these fields in ONNX's protocol buffer."""


class ExportedFile:
    """A file's metadata and its graph, once its format, version and checksum have been checked.

    The metadata are read without ONNX Runtime, which would call a newer file's graph damaged.
    """

    def __init__(self, content: bytes, name: object) -> None:
        self.name = name
        self.metadata: dict[str, str] = {}
        others: list[tuple[int, memoryview]] = []
        try:
            for number, value, whole in _fields(memoryview(content)):
                if number == _METADATA:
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
        """The file without its metadata."""

    @classmethod
    def read(cls, path: str | os.PathLike[str]) -> Self:
        try:
            if Path(path).stat().st_size > MAX_BYTES:
                raise InputError(f"{path}: larger than the limit of {MAX_BYTES // 2**20} MB")
            return cls(Path(path).read_bytes(), path)
        except OSError as error:
            raise InputError(f"{path}: {error.strerror or error}") from error

    def value(self, key: str) -> Any:
        """An entry of the metadata that is written in JSON."""
        return json.loads(self.metadata[key])

    @contextmanager
    def reading_metadata(self) -> Iterator[None]:
        """Name the file in any error that its metadata cause."""
        try:
            yield
        except (AttributeError, LookupError, RecursionError, TypeError, ValueError) as error:
            if str(error).startswith(f"{self.name}: "):
                raise
            raise InputError(f"{self.name}: its metadata are damaged ({error})") from error

    def _checked_format(self) -> str:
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
    """A file ends with its metadata `crc32`, which covers all that comes before that value."""
    return b"%08x" % zlib.crc32(memoryview(content)[:-_CHECKSUM_DIGITS])


def new_session(graph: bytes, name: object) -> Any:
    """An `InferenceSession` on one core. Any number of threads can share it."""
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
    except Exception as error:  # Those of ONNX Runtime have no common base.
        cause = " ".join(str(error).split())[:160]
        raise InputError(f"{name}: damaged, or too new for this ONNX Runtime ({cause})") from error
    session.disable_fallback()
    session._model_bytes = None  # It keeps this copy of the weights only to fall back with.
    return session


def _unreadable(content: bytes, name: object) -> InputError:
    header = content[8 : 8 + int.from_bytes(content[:8], "little")]  # Of safetensors.
    if header.startswith(b"{") and b'"format":"robustasr"' in header:
        return InputError(
            f"{name}: is a model file, which needs PyTorch; make a file for the runtime from it "
            "with `robustasr export`"
        )
    return InputError(f"{name}: damaged, or not a file that `robustasr export` has written")


def _fields(message: memoryview) -> Iterator[tuple[int, memoryview, memoryview]]:
    """The number, the value and all the bytes of each field of a protocol buffer.

    A field begins with 8 times its number plus its type. An integer, of type 0, follows at once;
    bytes, of type 2, follow after their count. ONNX's outermost messages have no other types.
    """
    end = 0
    for _ in range(10_000):  # Far more than a real file has.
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
    """A number of seven bits to a byte, of which all but the last have the top bit; and its end."""
    value = 0
    for place in range(10):
        value += (message[start + place] & 127) << 7 * place
        if message[start + place] < 128:
            return value, start + place + 1
    raise ValueError("not a protocol buffer")
