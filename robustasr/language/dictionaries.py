"""The rows of a pronunciation dictionary, as CMUdict, Sphinx, HTK, Kaldi and MFA write them.

Numbers are the difficulty. A "1" after a word may be a probability, a phone of SAMPA or the end of
the word "channel 1", so a row is read in the light of the others.
"""

import re
from collections.abc import Iterator
from itertools import dropwhile, takewhile
from typing import NamedTuple

from robustasr._runtime.language.spelling import clean_text
from robustasr.errors import InputError

_COMMENT = re.compile(r"^\s*(;;|##|#\s|#$).*|\s#.*")
_VARIANT = re.compile(r"(?<=.)\(\d+\)$")
_NUMBER = re.compile(r"[-+]?(?:[0-9]+(?:[.,][0-9]*)?|\.[0-9]+)(?:[eE][-+]?[0-9]+)?")
_SILENCE_NUMBERS = 3
"""How many numbers may follow a pronunciation's probability in Kaldi and MFA: the probability of a
pause after the word, and two corrections for a pause before it."""


class _Row(NamedTuple):
    line: int
    head: list[str]
    """The fields that may be the word. The last of them may turn out to be numbers or a phone."""
    tail: list[str]
    has_column: bool = False
    """Whether a tab follows the head."""
    in_columns: bool = False
    """Whether the first field of the tail stands between tabs, while the phones do not."""


class _Habits(NamedTuple):
    """What the file as a whole shows about its format, which decides the doubtful rows."""

    phones: set[str]
    """The fields that can only be phones, wherever they occur in the file."""
    all_numbered: bool
    some_numbered: bool
    """Whether probabilities stand before a tab, as Kaldi's do."""
    odd_spaces: bool
    """Whether most words are set off by a no-break or ideographic space."""


def parse(text: str, source: object) -> Iterator[tuple[str, str]]:
    """Yield a word and its phones for each row. Comments and probabilities are dropped."""
    rows = [row for n, line in enumerate(text.split("\n"), 1) if (row := _row(n, line))]
    habits = _habits(rows)
    for row in rows:
        size = _word_size(row, habits)
        word, rest = " ".join(row.head[:size]), row.head[size:] + row.tail
        if len(rest) > 1 and rest[0].casefold() in ("[]", f"[{word.casefold()}]"):
            rest = rest[1:]  # HTK puts an output symbol in square brackets after the word.
        is_set_off = row.in_columns or (row.has_column and size < len(row.head))
        rest = rest[_numbers(rest, is_set_off, habits) :]
        if not (phones := [field for field in rest if not _is_fraction(field)]):
            raise InputError(f"{source}, line {row.line}: {word[:40]!r} has no phones after it")
        yield _VARIANT.sub("", word), " ".join(phones)


def _habits(rows: list[_Row]) -> _Habits:
    phones = {phone for row in rows for phone in dropwhile(_NUMBER.fullmatch, row.tail)}
    fields = ([*row.head[1:], *row.tail] for row in rows)
    has_names = not all(map(str.isdigit, phones))  # Otherwise the phones are numbers too.
    all_numbered = has_names and all(
        len(each) > 1 and _NUMBER.fullmatch(each[0]) for each in fields
    )
    divided = [row for row in rows if len(row.head) > 1]
    fractions = filter(_is_fraction, (row.head[-1] for row in divided))
    some_numbered = all_numbered or any(map(_is_probability, fractions))
    odd_spaces = 2 * sum(not row.has_column for row in divided) > len(rows)
    return _Habits(phones, all_numbered, some_numbered, odd_spaces)


def _row(number: int, line: str) -> _Row | None:
    line = _COMMENT.sub("", line).strip()
    head, gap, tail = line.partition("\t" if "\t" in line else " ")
    words, fields = clean_text(head).split(), clean_text(tail).split()
    if not words:
        return _Row(number, fields[:1], fields[1:]) if fields else None
    first, *others = tail.strip().split("\t")
    in_columns = (
        bool(others) and " " not in first.strip() and (len(others) == 1 or " " in others[-1])
    )
    return _Row(number, words, fields, gap == "\t", in_columns)


def _word_size(row: _Row, habits: _Habits) -> int:
    """How many fields at the start of a row's head make up its word."""
    head = row.head
    if not row.has_column:
        ends_there = habits.odd_spaces or not row.tail or habits.phones.issuperset(head[1:])
        return 1 if ends_there else len(head)
    # Kaldi puts a space before the probability and a tab after it, but "route 66" is a word.
    for count in (1 + _SILENCE_NUMBERS, 1) if habits.some_numbered else (1 + _SILENCE_NUMBERS,):
        numbers = head[1:][-count:]
        if (
            len(numbers) == count
            and _is_probability(numbers[0])
            and all(map(_NUMBER.fullmatch, numbers))
        ):
            return len(head) - count
    return len(head)


def _numbers(fields: list[str], is_set_off: bool, habits: _Habits) -> int:
    """How many of the fields after a word are probabilities or counts, and not phones."""
    numbers = list(takewhile(_NUMBER.fullmatch, fields))
    if not numbers or not _is_probability(numbers[0]):
        return int(bool(numbers) and habits.all_numbered)
    if min(len(numbers), len(fields) - 1) > _SILENCE_NUMBERS and _is_probability(numbers[1]):
        return 1 + _SILENCE_NUMBERS
    is_no_phone = numbers[0] not in habits.phones and len(numbers) < len(fields)
    return int(is_set_off or is_no_phone or habits.all_numbered)


def _is_probability(field: str) -> bool:
    return bool(_NUMBER.fullmatch(field)) and 0 <= float(field.replace(",", ".")) <= 1


def _is_fraction(field: str) -> bool:
    """Whether a field is a number with a fraction, sign or exponent, which cannot name a phone."""
    return not field[0].isalpha() and not field.isdigit() and bool(_NUMBER.fullmatch(field))
