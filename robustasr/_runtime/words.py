"""What every stream gives."""

from dataclasses import dataclass


@dataclass(frozen=True)
class Word:
    """A word, where it lies in seconds from the start of the recording, and how sure it is."""

    text: str
    start: float
    end: float
    confidence: float
