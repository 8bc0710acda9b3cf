"""What recognition returns."""

from dataclasses import dataclass, field


@dataclass(frozen=True)
class Word:
    """A word, where it lies in seconds from the start of the recording, and how sure it is."""

    text: str
    start: float
    end: float
    confidence: float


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
    """Between 0 and 1. It is calibrated for single words of `commands` and `robust`."""
    words: list[Word] = field(default_factory=list)
    alternatives: list[Alternative] = field(default_factory=list)
    """The best words, best first. Word strings have them only if several are asked for."""
    tags: list[str] = field(default_factory=list)
    """Those of the grammar's parts that were said."""
    phones: list[Word] = field(default_factory=list)
    """The phones with their times, if phone models have aligned a transcript."""
