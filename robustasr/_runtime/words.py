"""`Word`, the timed text that every stream returns."""

from dataclasses import dataclass


@dataclass(frozen=True)
class Word:
    """A recognised word, with its place in the recording and its confidence.

    Args:
        text: The word as it is written.
        start: When the word begins, in seconds from the start of the recording.
        end: When the word ends, in seconds from the start of the recording.
        confidence: How sure the recogniser is of the word, from 0 to 1.
    """

    text: str
    start: float
    end: float
    confidence: float
