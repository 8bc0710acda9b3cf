"""The ARPA format of n-gram models."""

import re
import unicodedata
from array import array
from collections import Counter, defaultdict
from typing import NamedTuple

import numpy as np

from robustasr.errors import InputError
from robustasr.language.tables import Level

Ngram = tuple[str, ...]
Table = dict[Ngram, tuple[float, float]]
"""The log10 probability and back-off weight of each n-gram."""
MAX_NGRAMS = 1_000_000
"""The most n-grams in a model. Raising it lets a model take more time and memory to load."""
START, END = "<s>", "</s>"
NO_WORDS = (START, END, "<unk>")
_MOST_LOG = 1e30
"""A back-off weight must lie below this, which rules out infinity and NaN."""
_ODD_SPACE = re.compile(r"[^\S \t\r\n]")
_FIELD = re.compile(r"[^ \t\r]+")
_SECTION = re.compile(r"\\(\d{1,2})-grams:")
_COUNT = re.compile(r"ngram\s+(\d{1,2})\s*=\s*(\d{1,18})")


class Parsed(NamedTuple):
    """The content of an ARPA file, and its text without the comments before and after it."""

    numbers: dict[str, int]
    """The number of each word, in rising order. The markers of `NO_WORDS` come first."""
    levels: list[Level]
    """The n-grams of each length, from length zero up."""
    text: str

    def table(self) -> Table:
        words = list(self.numbers)
        return {
            tuple(words[number] for number in row): (probability, backoff)
            for level in self.levels
            for row, probability, backoff in zip(
                level.ngrams.rows.tolist(), level.probabilities, level.backoffs, strict=True
            )
        }


class _Numbering(dict[str, int]):
    """Numbers words as they are met. All the Unicode encodings of one word share its number."""

    def __init__(self) -> None:
        self.words = {mark: number for number, mark in enumerate(NO_WORDS)}
        super().__init__({mark.upper(): number for mark, number in self.words.items()})

    def __missing__(self, written: str) -> int:
        word = unicodedata.normalize("NFC", written.replace("\u200b", "")) or written
        self[written] = self.words.setdefault(word, len(self.words))
        return self[written]


_latest: list[Parsed] = []
"""The model that was parsed last. A recogniser stores only a model's text and soon parses it again,
which this cache makes free."""


def parse(text: str, source: object) -> Parsed:
    """Parse the text of an ARPA file.

    Whatever precedes the line that opens the data is a comment.
    """
    for parsed in _latest[:]:
        if parsed.text == text:
            return parsed
    _latest[:] = [parsed := _parse(text, source)]
    return parsed


def _parse(text: str, source: object) -> Parsed:
    numbering, has_odd_spaces = _Numbering(), _ODD_SPACE.search(text) is not None
    words = defaultdict[int, "array[int]"](lambda: array("i"))
    values = defaultdict[int, "array[float]"](lambda: array("d"))
    promised, order, start, total = dict[int, int](), None, 0, 0
    for match in re.finditer(r"[^\n]+", text):
        # As in KenLM, only spaces and tabs separate words. Other white space does so only if the
        # line makes no sense otherwise.
        fields = _FIELD.findall(match[0]) if has_odd_spaces else match[0].split()
        if order and (pair := _pair(fields, order) or _pair(fields := match[0].split(), order)):
            words[order].extend(map(numbering.__getitem__, fields[1 : order + 1]))
            values[order].extend(pair)
            total += 1
        elif not (line := match[0].strip()):
            continue
        elif order is None:
            order, start = 0 if line == "\\data\\" else None, match.start()
        elif line == "\\end\\":
            break
        elif section := _SECTION.fullmatch(line):
            order = int(section[1])
        elif not order and (count := _COUNT.fullmatch(line)):
            promised[int(count[1])] = int(count[2])
        else:
            number = text.count("\n", 0, match.start()) + 1
            wanted = f"a log probability and {order} word(s)" if order else "`ngram N=COUNT`"
            raise InputError(f"{source}, line {number}: expected {wanted}, not {line[:40]!r}")
        if (total if order else sum(promised.values())) > MAX_NGRAMS:
            raise InputError(f"{source}: has over {MAX_NGRAMS} n-grams; prune it")
    else:
        cause = "cut short: it lacks \\end\\" if order is not None else "it lacks the line \\data\\"
        raise InputError(f"{source}: not a whole ARPA language model: {cause}")
    found = {size: len(pairs) // 2 for size, pairs in values.items()}
    for size in sorted(promised.keys() | found.keys() | {1}):
        if found.get(size, 0) != promised.get(size):
            raise InputError(
                f"{source}: has {found.get(size, 0)} {size}-grams, and its header says "
                f"{promised.get(size, 'nothing of them')}"
            )
    levels = [
        Level.of(
            np.asarray(words[size]).reshape(found.get(size, 0), size),
            np.asarray(values[size]).reshape(-1, 2),
        )
        for size in range(max(found, default=1) + 1)
    ]
    return Parsed(numbering.words, levels, text[start : match.end() + 1])


def _pair(fields: list[str], order: int) -> tuple[float, float] | None:
    """The probability and the back-off weight, if these are the fields of an n-gram."""
    if not order < len(fields) <= order + 2:
        return None
    try:
        probability = float(fields[0])
        backoff = float(fields[-1]) if len(fields) > order + 1 else 0.0
    except ValueError:
        return None
    return (probability, backoff) if probability <= 1e-4 and backoff < _MOST_LOG else None


def write(table: Table) -> str:
    """Write a table of n-grams as the text of an ARPA file."""
    counts = sorted(Counter(map(len, table)).items())
    lines = ["\\data\\", *(f"ngram {order}={count}" for order, count in counts)]
    for order, _ in counts:
        lines += ["", f"\\{order}-grams:"]
        lines += [
            f"{probability:.5f}\t{' '.join(ngram)}" + (f"\t{backoff:.5f}" if backoff else "")
            for ngram, (probability, backoff) in sorted(table.items())
            if len(ngram) == order
        ]
    return "\n".join([*lines, "", "\\end\\", ""])
