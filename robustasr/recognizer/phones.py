"""The part of a model file's configuration that describes phone models."""

from typing import Literal, Self

from pydantic import Field, model_validator

from robustasr.recognizer.part_options import Options

MAX_UNITS = 300
"""The largest number of different phones, or letters, that a model may have."""


class Phones(Options):
    """The part of a model's configuration that only phone models have.

    Their bank of HMMs holds a one-state model for each tied state, and a word is a sequence of
    those models. The first `roots` states are the states without context, phone by phone. Each
    split of the decision tree then adds one more state.
    """

    units: list[str] = Field(min_length=1, max_length=MAX_UNITS)
    """The names of the phones."""
    size: int = Field(ge=2, le=200)
    """The number of states of each phone."""
    pronunciations: list[list[str]]
    """For each word, its pronunciations, each a string with spaces between the phones."""
    splits: list[tuple[int, Literal[0, 1], list[int]]] = Field(default_factory=list)
    """The decision tree, as `(state, side, phones)` for each split. The new state takes over those
    contexts of `state` whose neighbour on the `side` (0 left, 1 right) is among `phones`. These are
    indices into `units`, with -1 for the edge of a word."""
    letters: bool = False
    """Whether the units are letters, so that any word can be spelled out."""

    @model_validator(mode="after")
    def _is_whole(self) -> Self:
        known = set(self.units)
        by_word = [[way.split() for way in ways] for ways in self.pronunciations]
        if not all(ways and all(way and known.issuperset(way) for way in ways) for ways in by_word):
            raise ValueError("every word needs a pronunciation in the model's phones")
        if not all(0 <= split[0] < new for new, split in enumerate(self.splits, self.roots)):
            raise ValueError("a split must divide an earlier state")
        return self

    @property
    def roots(self) -> int:
        """The number of states without context."""
        return len(self.units) * self.size

    @property
    def num_states(self) -> int:
        """The number of tied states."""
        return self.roots + len(self.splits)
