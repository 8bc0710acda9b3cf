"""How long work reports its progress."""

from collections.abc import Callable, Iterable, Sequence
from typing import Any

Track = Callable[[Sequence[Any], str], Iterable[Any]]
"""Wraps a sequence of work, with its description, in a progress display."""


def untracked(items: Sequence[Any], description: str) -> Iterable[Any]:
    """A `Track` that shows nothing."""
    return items
