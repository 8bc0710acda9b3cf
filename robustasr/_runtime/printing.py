"""Formatting words, sentences and events for `robustasr` and `robustasr-runtime` to print."""

from dataclasses import asdict
from typing import Any

from .results import Event, Result, Sentence
from .words import Word


def columns(word: Word) -> list[str]:
    """A word's text, start, end and confidence as four columns, the numbers with two decimals."""
    return [word.text, *(f"{value:.2f}" for value in (word.start, word.end, word.confidence))]


def meaning(found: Result | Sentence) -> list[str]:
    """One column with a refusal's free text or else the tags; no column if there is neither."""
    if found.free_text:
        return [f"refused: {found.free_text}"]
    tags = ["{" + " ".join(tag.split()) + "}" for tag in found.tags]
    return [" ".join(tags)] if tags else []


def as_line(word: Word) -> str:
    """A word, sentence or event from a stream as one line, with tabs between the columns."""
    more = meaning(word) if isinstance(word, Sentence) else []
    if isinstance(word, Event):
        more = [word.event, *filter(None, [word.wake_word, word.reason]), *more]
    return "\t".join([*columns(word), *more])


def as_record(word: Word) -> dict[str, Any]:
    """The fields of a word, sentence or event for JSON, without the fields that are None."""
    return {name: value for name, value in asdict(word).items() if value is not None}
