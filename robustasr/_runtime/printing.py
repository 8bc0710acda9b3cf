"""Words, sentences and events as both command lines print them."""

from dataclasses import asdict
from typing import Any

from .results import Event, Result, Sentence
from .words import Word


def columns(word: Word) -> list[str]:
    """The text, the times and the confidence."""
    return [word.text, *(f"{value:.2f}" for value in (word.start, word.end, word.confidence))]


def meaning(found: Result | Sentence) -> list[str]:
    """The tags or the free text as a column, or no column."""
    if found.free_text:
        return [f"refused: {found.free_text}"]
    tags = ["{" + " ".join(tag.split()) + "}" for tag in found.tags]
    return [" ".join(tags)] if tags else []


def as_line(word: Word) -> str:
    """All that a stream has given, with tabs between."""
    more = meaning(word) if isinstance(word, Sentence) else []
    if isinstance(word, Event):
        more = [word.event, *filter(None, [word.wake_word, word.reason]), *more]
    return "\t".join([*columns(word), *more])


def as_record(word: Word) -> dict[str, Any]:
    """The same for JSON."""
    return {name: value for name, value in asdict(word).items() if value is not None}
