"""What a decoder finds, and what recognition makes of it."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any, NamedTuple

from .words import Word


class Span(NamedTuple):
    """A word that a decoder found, its times in seconds, and named measures of how well it fits."""

    text: str
    start: float
    end: float
    measures: dict[str, float]


class Hypothesis(NamedTuple):
    """Words that are accepted or refused together."""

    words: Sequence[Span]
    alternatives: Sequence["Alternative"] = ()
    finished: bool = True
    """False for the beginning of a sentence, whose rest may be still to come."""
    rivals: Sequence["Alternative"] = ()
    """Its best whole sentences, even if no alternatives were asked for."""


@dataclass(frozen=True)
class Sentence(Word):
    """A whole sentence of a grammar, as a stream gives it. The other fields are as in `Result`."""

    tags: list[str] = field(default_factory=list, hash=False)
    slots: dict[str, str] = field(default_factory=dict, hash=False)
    free_text: str | None = None
    intent: str | None = None
    values: dict[str, Any] = field(default_factory=dict, hash=False)


@dataclass(frozen=True)
class Candidate:
    """A sentence that a refused speaker may have meant. Ask before you act on it."""

    sentence: str
    probability: float
    """Its share among the candidates, and no measure of whether any of them was said."""
    intent: str | None = None
    values: dict[str, Any] = field(default_factory=dict, hash=False)


@dataclass(frozen=True)
class Event(Sentence):
    """What happened in a stream. Only an accepted word or sentence has a `text`."""

    event: str = "accepted"
    """"woke", "accepted", "refused" or "timed_out"."""
    wake_word: str | None = None
    """For "woke"."""
    reason: str | None = None
    """For "refused"; see `Result.reason`."""
    candidates: list[Candidate] = field(default_factory=list, hash=False)
    """For "refused", best first."""


@dataclass(frozen=True)
class Alternative:
    """A word of the vocabulary, and its probability given that one of them was said.

    For a word string, the probability is its share among the strings that are listed.
    """

    text: str
    probability: float


@dataclass(frozen=True)
class Result:
    """The text of a recording; empty if it was refused."""

    text: str
    confidence: float
    """Between 0 and 1. It is calibrated for a grammar's sentences, and for single words of
    `commands` and `robust`."""
    words: list[Word] = field(default_factory=list)
    alternatives: list[Alternative] = field(default_factory=list)
    """The best words, best first. Word strings have them only if several are asked for."""
    tags: list[str] = field(default_factory=list)
    """Those of the grammar's parts that were said."""
    phones: list[Word] = field(default_factory=list)
    """The phones with their times, if phone models have aligned a transcript."""
    slots: dict[str, str] = field(default_factory=dict)
    """For each tag, the words that were said for the part before it."""
    free_text: str | None = None
    """If it was asked for, what `whisper` makes of a refused recording without its grammar."""
    intent: str | None = None
    """The name of the grammar's public rule that was said."""
    values: dict[str, Any] = field(default_factory=dict)
    """For each tag's name: the value that the tag gives, or the number, or else the words."""
    reason: str | None = None
    """Why a grammar's sentence was refused: "no speech", "unfinished", "extra words",
    "other words", "ambiguous" or "unsure". Only `whisper` tells the last four apart."""
