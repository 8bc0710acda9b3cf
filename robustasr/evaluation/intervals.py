"""Proportions with their 95 % intervals."""

import math
from collections.abc import Sequence
from typing import NamedTuple, Self


def wilson_interval(correct: float, count: int) -> tuple[float, float]:
    """Wilson's 95 % interval, in percent, for `correct` successes among `count` trials."""
    z = 1.959964
    centre = correct + z * z / 2
    half = z * math.sqrt(correct * (count - correct) / count + z * z / 4)
    return max(100 * (centre - half) / (count + z * z), 0), min(
        100 * (centre + half) / (count + z * z), 100
    )


class Share(NamedTuple):
    """A number of `hits` among a `total`, printed as a percentage with its 95 % interval.

    >>> str(Share.of([True] * 9 + [False]))
    '90.0 (59.6-98.2)'
    """

    hits: int
    total: int

    @classmethod
    def of(cls, outcomes: Sequence[bool]) -> Self:
        return cls(sum(outcomes), len(outcomes))

    @property
    def percent(self) -> float:
        return 100 * self.hits / self.total

    def record(self, name: str) -> dict[str, float]:
        """The percentage and the ends of its interval, as columns that begin with `name`."""
        values = self.percent, *wilson_interval(*self)
        ends = ("", "_low", "_high")
        return {name + end: round(value, 2) for end, value in zip(ends, values, strict=True)}

    def __str__(self) -> str:
        return "{:.1f} ({:.1f}-{:.1f})".format(self.percent, *wilson_interval(*self))
