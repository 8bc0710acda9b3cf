"""The ARPA format of n-gram models."""

import math
import re
from collections import Counter

from robustasr.data.spelling import clean_text
from robustasr.errors import InputError

Ngram = tuple[str, ...]
Table = dict[Ngram, tuple[float, float]]
"""The log10 probability and back-off weight of each n-gram."""
MAX_NGRAMS = 1_000_000


def parse(text: str, source: object) -> Table:
    """The n-grams in a text. Whatever comes before the line of the data mark is a comment."""
    table: Table = {}
    promised, found, order = dict[int, int](), Counter[int](), None
    for number, line in enumerate(map(str.strip, text.split("\n")), 1):
        if order is None or not line:
            order = 0 if line == "\\data\\" else order
        elif line == "\\end\\":
            break
        elif section := re.fullmatch(r"\\(\d{1,2})-grams:", line):
            order = int(section[1])
        elif not order and (count := re.fullmatch(r"ngram\s+(\d{1,2})\s*=\s*(\d{1,18})", line)):
            promised[int(count[1])] = int(count[2])
        elif order and (entry := _entry(clean_text(line).split(), order)):
            table[entry[0]] = entry[1]
            found[order] += 1
        else:
            wanted = f"a log probability and {order} word(s)" if order else "`ngram N=COUNT`"
            raise InputError(f"{source}, line {number}: expected {wanted}, not {line[:40]!r}")
        if max(len(table), sum(promised.values())) > MAX_NGRAMS:
            raise InputError(f"{source}: has over {MAX_NGRAMS} n-grams; prune it")
    else:
        cause = "cut short: it lacks \\end\\" if order is not None else "it lacks the line \\data\\"
        raise InputError(f"{source}: not a whole ARPA language model: {cause}")
    for size in sorted(promised.keys() | found.keys() | {1}):
        if found[size] != promised.get(size):
            raise InputError(
                f"{source}: has {found[size]} {size}-grams, and its header says "
                f"{promised.get(size, 'nothing of them')}"
            )
    return table


def _entry(fields: list[str], order: int) -> tuple[Ngram, tuple[float, float]] | None:
    try:
        probability, backoff = map(float, [fields[0], *(fields[order + 1 :] or ["0"])])
    except (ValueError, IndexError):
        return None
    valid = len(fields) > order and probability <= 1e-4 and backoff < math.inf
    return (tuple(fields[1 : order + 1]), (probability, backoff)) if valid else None


def write(table: Table) -> str:
    """The text of a file."""
    counts = sorted(Counter(map(len, table)).items())
    lines = ["\\data\\", *(f"ngram {order}={count}" for order, count in counts)]
    for order, _ in counts:
        lines += ["", f"\\{order}-grams:"]
        lines += [
            f"{probability:.5f}\t{' '.join(ngram)}" + f"\t{backoff:.5f}" * bool(backoff)
            for ngram, (probability, backoff) in sorted(table.items())
            if len(ngram) == order
        ]
    return "\n".join([*lines, "", "\\end\\", ""])
