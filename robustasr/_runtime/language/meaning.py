"""What a sentence of a grammar means: its intent, and the values of its tags."""

import json
import math
from collections.abc import Collection, Iterable
from typing import Any, NamedTuple

from .numbers import number_of

GIVES_VALUE = ":="
"""The prefix of a tag that gives its value to the tag around it, as in
`(warm {:=24}) {degrees}`."""


class Meaning(NamedTuple):
    """What a sentence means to a program. `Result` has the same four fields, and explains them."""

    tags: list[str]
    slots: dict[str, str]
    intent: str
    values: dict[str, Any]


class Tagged(NamedTuple):
    """A part of a sentence, and the tag that follows it in the grammar."""

    tag: str
    words: list[str]
    """The words that were said for the part."""
    inner: list["Tagged"]
    """The tagged parts that lie within this part, at any depth."""
    is_free: bool = False
    """Whether `<ANY>` took some of the part's words, which are then never read as a number."""
    is_left_out: bool = False
    """Whether the part is optional and was not said."""


def name_of(tag: str) -> str:
    """The name of a tag, which is its text before any "=", and its key in `Meaning.values`."""
    return tag.partition("=")[0].strip()


def meaning_of(
    intent: str, parts: Iterable[Tagged], repeated: Collection[str], language: str
) -> Meaning:
    """Collect the tags, slots and values of one sentence.

    Args:
        intent: The name of the public rule that the sentence belongs to.
        parts: The sentence's tagged parts, in the order in which they end.
        repeated: The tag names whose values are lists, even if they occur only once here.
        language: The code of the language in which number words are read.
    """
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
    """The value of a tagged part.

    In order of preference, it is the value after "=" in the part's own tag, the value of its only
    inner `{:=value}` tag, the number that its words say, or the words themselves.
    """
    given = [inner.tag for inner in part.inner if inner.tag.startswith(GIVES_VALUE)]
    if "=" in part.tag or len(given) == 1:
        return _literal((part.tag if "=" in part.tag else given[0]).partition("=")[2].strip())
    number = None if part.is_free else number_of(part.words, language)
    return " ".join(part.words) if number is None else number


def _literal(text: str) -> Any:
    """Parse a text as JSON. Return the text itself if it is not JSON, or is NaN or infinite."""
    try:
        value = json.loads(text)
    except (ValueError, RecursionError):
        return text
    return text if isinstance(value, float) and not math.isfinite(value) else value
