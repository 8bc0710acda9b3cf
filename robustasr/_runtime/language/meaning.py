"""What a sentence of a grammar means: its intent, and the values of its tags."""

import json
import math
from collections.abc import Collection, Iterable
from typing import Any, NamedTuple

from .numbers import number_of

GIVES_VALUE = ":="
"""Begins a tag that gives its value to the tag around it, as in `(warm {:=24}) {degrees}`."""


class Meaning(NamedTuple):
    """All that a sentence tells a program. The fields are those of `Result`."""

    tags: list[str]
    slots: dict[str, str]
    intent: str
    values: dict[str, Any]


class Tagged(NamedTuple):
    """A part of a sentence, and the tag that follows it in the grammar."""

    tag: str
    words: list[str]
    inner: list["Tagged"]
    """The tagged parts within it."""
    is_free: bool = False
    """Whether `<ANY>` took some of its words."""
    is_left_out: bool = False
    """Whether it is optional, and was not said."""


def name_of(tag: str) -> str:
    """The key that a tag has among the values."""
    return tag.partition("=")[0].strip()


def meaning_of(
    intent: str, parts: Iterable[Tagged], repeated: Collection[str], language: str
) -> Meaning:
    """From the tagged parts, in the order in which they end. `repeated` names get lists."""
    found = Meaning([], {}, intent, {})
    for part in parts:
        if part.tag.startswith(GIVES_VALUE):
            continue
        found.tags.append(part.tag)
        if part.words:
            found.slots[part.tag] = " ".join([found.slots.get(part.tag, ""), *part.words]).lstrip()
        if part.is_left_out or not (part.words or "=" in part.tag):
            continue
        name, value = name_of(part.tag), _value(part, language)
        found.values[name] = [*found.values.get(name, []), value] if name in repeated else value
    return found


def _value(part: Tagged, language: str) -> Any:
    given = [inner.tag for inner in part.inner if inner.tag.startswith(GIVES_VALUE)]
    if "=" in part.tag or len(given) == 1:
        return _literal((part.tag if "=" in part.tag else given[0]).partition("=")[2].strip())
    number = None if part.is_free else number_of(part.words, language)
    return " ".join(part.words) if number is None else number


def _literal(text: str) -> Any:
    """What the text means in JSON, or else the text itself."""
    try:
        value = json.loads(text)
    except (ValueError, RecursionError):
        return text
    return text if isinstance(value, float) and not math.isfinite(value) else value
