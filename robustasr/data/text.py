"""Decoding text files as editors and spreadsheets save them."""

import codecs
import re
import warnings
from pathlib import Path

from robustasr.data.files import read_small
from robustasr.errors import InputError

MAX_TEXT_BYTES = 2**28
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
    (codecs.BOM_UTF8, "utf-8"),
)


def read_text(path: Path, encoding: str | None = None) -> str:
    """A file's text, with Unix line ends. A byte-order mark overrides `encoding`."""
    content = read_small(path, MAX_TEXT_BYTES)
    marked = next((name for mark, name in _MARKS if content.startswith(mark)), None)
    encoding = marked or encoding or _guess(path, content)
    try:
        text = content.decode(encoding)
    except LookupError:
        raise InputError(f"unknown text encoding {encoding!r}") from None
    except UnicodeError as error:
        raise InputError(f"{path}: not text in {encoding}; give the right --encoding") from error
    return text.replace("\ufeff", "").replace("\r\n", "\n").replace("\r", "\n").rstrip("\x1a\0")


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
    # Western text has accents among plain letters; whole words of other bytes are another script.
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
