"""JSON objects from lines or an array, with checked fields and their places in the file."""

import json
import re
import warnings
from collections import defaultdict
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from robustasr.errors import InputError, listed

_SPACE = re.compile(r"\s*")
_NO_TEXT = re.compile(r"[\0\ud800-\udfff]")
"""NUL and lone surrogates. JSON can spell them, but neither a path nor a word can hold them."""


class Number(str):
    """A JSON number as it is written, so that the label 1.50 keeps its zero."""


def _without_repeats(pairs: list[tuple[str, Any]]) -> dict[str, Any]:
    if len(fields := dict(pairs)) < len(pairs):
        raise ValueError("a key occurs twice in one object")
    return fields


_DECODER = json.JSONDecoder(
    parse_int=Number, parse_float=Number, object_pairs_hook=_without_repeats
)


@dataclass(frozen=True)
class Record:
    """A JSON object. A field that is null counts as missing."""

    path: Path
    place: str
    fields: dict[str, Any]

    def error(self, cause: str) -> InputError:
        return InputError(f"{self.path}, {self.place}: {cause}")

    def has(self, name: str) -> bool:
        return self.fields.get(name) is not None

    def text(self, *names: str) -> str:
        """The first of these fields that is not blank, or else an empty text."""
        for name in filter(self.has, names):
            value = self.fields[name]
            if not isinstance(value, str) or _NO_TEXT.search(value):
                raise self.error(f"{name} must be a text or a number")
            if value.strip():
                return str(value)
        return ""

    def required(self, *names: str) -> str:
        if not (value := self.text(*names)):
            raise self.error(f"{names[0]} is missing")
        return value

    def number(self, name: str, default: float | None = None, signed: bool = False) -> float:
        if not self.has(name):
            if default is None:
                raise self.error(f"{name} is missing")
            return default
        value = self.fields[name]
        if not isinstance(value, Number) or abs(float(value)) >= 1e9:
            raise self.error(f"{name} must be a number below 10^9, without quotes")
        if float(value) < 0 and not signed:
            raise self.error(f"{name} is negative")
        return float(value)

    def indices(self, name: str) -> list[int]:
        """Read a field that is one whole number or a list of them.

        A missing field gives no numbers.
        """
        value = self.fields[name] if self.has(name) else []
        values = value if isinstance(value, list) else [value]
        if not all(isinstance(n, Number) and n.isdigit() and len(n) < 10 for n in values):
            raise self.error(f"{name} must be a whole number from zero, or a list of them")
        return [int(n) for n in values]

    def child(self, name: str) -> "Record":
        if not isinstance(value := self.fields.get(name), dict):
            raise self.error(f"{name} must be an object")
        return Record(self.path, self.place, value)

    def children(self, name: str) -> list["Record"]:
        values = self.fields[name] if self.has(name) else []
        if not isinstance(values, list) or not all(isinstance(each, dict) for each in values):
            raise self.error(f"{name} must be a list of objects")
        return [Record(self.path, self.place, each) for each in values]


def records(path: Path, text: str) -> Iterator[Record]:
    """The objects that follow one another in a file's text, or those of its one array."""

    def after_space(index: int) -> int:
        return space.end() if (space := _SPACE.match(text, index)) else index

    def damaged(cause: str) -> InputError:
        number = line + text.count("\n", counted, at)
        return InputError(f"{path}, line {number}: damaged JSON: {cause}")

    at, counted, line, on_line = after_space(0), 0, 1, 0
    if in_array := text.startswith("[", at):
        at = after_space(at + 1)
    while at < len(text) and not (in_array and text[at] == "]"):
        breaks = text.count("\n", counted, at)
        counted, line, on_line = at, line + breaks, 1 if breaks else on_line + 1
        try:
            fields, end = _DECODER.raw_decode(text, at)
        except RecursionError:
            raise damaged("it is nested too deeply") from None
        except ValueError as error:
            raise damaged(str(error)) from None
        place = f"line {line} (entry {on_line})" if on_line > 1 else f"line {line}"
        if not isinstance(fields, dict):
            raise InputError(f"{path}, {place}: expected a JSON object, in curly brackets")
        yield Record(path, place, fields)
        at = after_space(end)
        if in_array and text.startswith(",", at):
            at = after_space(at + 1)
    if in_array and text[at:].rstrip() != "]":
        raise damaged("the array is not closed, or something follows it")


class UnusableError(Exception):
    """A row is valid in its format, but its audio or its text cannot be read as it was meant."""


class Omissions:
    """The unusable rows of a manifest, by cause."""

    def __init__(self) -> None:
        self.places = defaultdict[tuple[Path, str], list[str]](list)

    @contextmanager
    def noting(self, record: Record) -> Iterator[None]:
        try:
            yield
        except UnusableError as cause:
            self.places[record.path, str(cause)].append(record.place)

    def report(self, others_are_fine: bool) -> None:
        """Warn once for each cause, or raise if no row is left."""
        messages = [
            f"{path}, {listed(places)}: {cause}" for (path, cause), places in self.places.items()
        ]
        if messages and not others_are_fine:
            raise InputError("; ".join(messages))
        for message in messages:
            warnings.warn(f"{message}, so it is left out", stacklevel=2)
