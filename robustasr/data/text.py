"""Reading text files as editors, spreadsheets and compressors save them."""

import codecs
import importlib
import io
import re
import warnings
from pathlib import Path

from robustasr.data.files import read_at_most, read_small
from robustasr.errors import InputError

MAX_TEXT_BYTES = 2**28
"""The largest text file that is read, in bytes, before and after unpacking."""
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
    (codecs.BOM_UTF8, "utf-8"),
)
_PACKED = re.compile(rb"(?P<gzip>\x1f\x8b)|(?P<bz2>BZh[1-9](?:1AY&SY|\x17rE8))|(?P<lzma>\xfd7zXZ)")
"""The signatures of compressed files. Each group is named after the module that unpacks it, which
is imported only when needed, since Python may be built without it."""
_PACKED_SUFFIXES = (".gz", ".bz2", ".xz")
_ARCHIVE = re.compile(
    rb"PK\x03\x04|7z\xbc\xaf|Rar!\x1a|\x28\xb5\x2f\xfd|.{257}ustar[\0 ][0 ][0\0]", re.S
)


def read_text(path: Path, encoding: str | None = None) -> str:
    """The text of a file, which may be compressed."""
    return decode(read_bytes(path), path, encoding)


def read_bytes(path: Path) -> bytes:
    """A text file's content, unpacked if it begins as gzip, bzip2 or xz do."""
    content = read_small(path, MAX_TEXT_BYTES)
    if packed := _PACKED.match(content):
        content = _unpack(content, path, str(packed.lastgroup))
    if _ARCHIVE.match(content) or _PACKED.match(content):
        raise InputError(
            f"{path}: is an archive or a workbook, not text; unpack it, or save it as text"
        )
    return content


def _unpack(content: bytes, path: Path, module: str) -> bytes:
    try:
        with importlib.import_module(module).open(io.BytesIO(content)) as stream:
            unpacked = read_at_most(stream, MAX_TEXT_BYTES)
    except Exception as error:  # Each module has errors of its own, with no common base.
        raise InputError(f"{path}: is compressed, and cannot be unpacked: {error}") from error
    if unpacked is None:
        raise InputError(f"{path}: unpacks to more than the limit of {MAX_TEXT_BYTES // 2**20} MB")
    return unpacked


def unpacked_name(path: Path) -> Path:
    """The path without the suffix that a compressor adds."""
    return path.with_suffix("") if path.suffix.lower() in _PACKED_SUFFIXES else path


def stored_as(path: Path) -> Path:
    """The path itself, unless only a compressed file of that name exists."""
    names = (path.with_name(path.name + suffix) for suffix in ("", *_PACKED_SUFFIXES))
    return next(filter(Path.exists, names), path)


def decode(content: bytes, path: Path, encoding: str | None = None) -> str:
    """The text, with Unix line ends. A byte-order mark overrides `encoding`."""
    marked = next((name for mark, name in _MARKS if content.startswith(mark)), None)
    encoding = marked or encoding or _guess(path, content)
    try:
        text = content.decode(encoding)
    except LookupError:
        raise InputError(f"unknown text encoding {encoding!r}") from None
    except UnicodeError as error:
        raise InputError(f"{path}: not text in {encoding}; give the right --encoding") from error
    text = text.replace("\ufeff", "").replace("\0", "")  # Fixed-width exports pad with NUL.
    return text.replace("\r\n", "\n").replace("\r", "\n").rstrip("\x1a")


def _guess(path: Path, content: bytes) -> str:
    if content.count(0) > len(content) / 4:
        return "utf-16-le" if content[1::2].count(0) > content[::2].count(0) else "utf-16-be"
    try:
        content.decode("utf-8")
    except UnicodeDecodeError as error:
        line = content.count(b"\n", 0, error.start) + 1
    else:
        return "utf-8"
    if _is_mostly_utf8(content):
        raise InputError(f"{path}, line {line}: a stray byte in UTF-8 text; retype that line")
    # Western text has single accented letters among plain ones. Runs of bytes above 127 mean
    # another script.
    if re.search(rb"[\x80-\xff]{3}|(?<![A-Za-z\x80-\xff])[\x80-\xff]{2}(?![A-Za-z])", content):
        raise InputError(
            f"{path}, line {line}: not UTF-8, and its code page cannot be told from its bytes; "
            "give --encoding (cp1256 for Arabic, cp1251 for Cyrillic) or save it as UTF-8"
        )
    warnings.warn(
        f"{path}, line {line}: not UTF-8, so read as Windows-1252; give --encoding if it is not",
        stacklevel=2,
    )
    return "cp1252"


def _is_mostly_utf8(content: bytes) -> bool:
    beyond_ascii = re.findall(r"[^\x00-\x7f]", content.decode("utf-8", "replace"))
    return 2 * beyond_ascii.count("\ufffd") <= len(beyond_ascii)
