"""N-grams in arrays, which take a tenth of the memory of tuples and are searched in bulk."""

from typing import NamedTuple, Self

import numpy as np

ABSENT = -1
"""The index that stands for a row which is not in a table."""


class Rows:
    """Rows of word numbers, of one length, each once. Of equal rows the last counts.

    Args:
        rows: `(count, length)`.
    """

    def __init__(self, rows: np.ndarray) -> None:
        self._keys, places = np.unique(_keys(rows[::-1]), return_index=True)
        self.chosen = len(rows) - 1 - places
        """For each kept row, its index among the rows that were given."""
        self.rows = rows[self.chosen]

    def find(self, rows: np.ndarray) -> np.ndarray:
        """The index of each given row in this table, or `ABSENT`."""
        if not len(self._keys):
            return np.full(len(rows), ABSENT)
        keys = _keys(rows)
        places = self._keys.searchsorted(keys).clip(max=len(self._keys) - 1)
        return np.where(self._keys[places] == keys, places, ABSENT)


def _keys(rows: np.ndarray) -> np.ndarray:
    """Turn each row into a string of bytes that can be sorted.

    An extra column keeps it non-empty.
    """
    padded = np.ones((len(rows), rows.shape[1] + 1), ">i4")
    padded[:, :-1] = rows
    return padded.view(f"S{4 * padded.shape[1]}")[:, 0]


class Level(NamedTuple):
    """The n-grams of one length, with their log10 probabilities and back-off weights."""

    ngrams: Rows
    probabilities: np.ndarray
    backoffs: np.ndarray

    @classmethod
    def of(cls, rows: np.ndarray, values: np.ndarray) -> Self:
        """Make a level from `(count, length)` words and their `(count, 2)` weights."""
        ngrams = Rows(rows)
        return cls(ngrams, *values[ngrams.chosen].T)

    def probability(self, rows: np.ndarray, default: float) -> np.ndarray:
        return self._values(self.probabilities, rows, default)

    def backoff(self, rows: np.ndarray) -> np.ndarray:
        return self._values(self.backoffs, rows, 0.0)

    def _values(self, column: np.ndarray, rows: np.ndarray, default: float) -> np.ndarray:
        places, values = self.ngrams.find(rows), np.full(len(rows), default)
        values[places != ABSENT] = column[places[places != ABSENT]]
        return values
