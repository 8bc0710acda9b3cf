"""The error that bad input raises, and the wording of its messages."""

from collections.abc import Iterable, Sequence
from difflib import get_close_matches


class InputError(ValueError):
    """A file, option or tensor cannot be used. The message names it and the cause."""

    @classmethod
    def lacks_extra(cls, what: str, extra: str) -> "InputError":
        """Make the error which says that the feature `what` needs the optional `extra`."""
        folder = "./runtime" if __name__.startswith("robustasr_runtime") else "."
        command = f'`pip install "{folder}[{extra}]"` in a clone of robustasr'
        return cls(f"{what} needs the extra `{extra}`: {command}")


def check_choice(kind: str, value: object, choices: Iterable[object]) -> None:
    """Raise `InputError` for a value that is not among `choices`.

    The message calls the value an unknown `kind`, suggests the closest choice and lists them all.
    """
    choices = list(choices)
    if value not in choices:
        names = [str(choice) for choice in choices]
        close = get_close_matches(str(value), names, n=1)
        hint = f" (did you mean {close[0]!r}?)" if close else ""
        raise InputError(f"unknown {kind} {value!r}{hint}; choose from {', '.join(names)}")


def check_range(name: str, value: float, low: float, high: float) -> None:
    """Raise `InputError` if the option `name` is NaN, or outside `low` to `high` inclusive."""
    if not low <= value <= high:
        raise InputError(f"{name} is {value:g}; it must lie between {low:g} and {high:g}")


def counted(count: int, noun: str) -> str:
    """A count with its noun in the singular or the plural, such as "1 word" or "2 words"."""
    return f"{count} {noun}" if count == 1 else f"{count} {noun}s"


def listed(names: Sequence[object], most: int = 5) -> str:
    """The first `most` names, joined by commas for a message, and how many more there are."""
    more = f" and {len(names) - most} more" if len(names) > most else ""
    return ", ".join(map(str, names[:most])) + more
