"""No Triton binary does a user's work until it has agreed with the tensor code on that device.

Triton compiles a kernel anew for each set of constants, types and warps, so each has its trial.
"""

from collections.abc import Hashable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar

VERDICTS: dict[Hashable, bool] = {}
"""For each binary that has been tried, whether it may be used."""
_tried: ContextVar[list[Hashable] | None] = ContextVar("tried", default=None)


class UnprovenError(Exception):
    """A binary that has not passed its trial was about to run. The argument identifies it."""

    def __str__(self) -> str:
        return "no example checks it as it is compiled for these arguments"


def admit(binary: Hashable) -> None:
    """Raise `UnprovenError` unless a binary has passed its trial or is in one.

    Called at each launch.
    """
    if (tried := _tried.get()) is not None:
        tried.append(binary)
    elif not VERDICTS.get(binary):
        raise UnprovenError(binary)


@contextmanager
def trial() -> Iterator[list[Hashable]]:
    """Let any binary run in this thread, and list those that do."""
    tried: list[Hashable] = []
    token = _tried.set(tried)
    try:
        yield tried
    finally:
        _tried.reset(token)
