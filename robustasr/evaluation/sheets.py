"""Scores as CSV files, which a spreadsheet opens without changing any label."""

import csv
import io
import re
from collections import Counter
from collections.abc import Iterable, Sequence
from dataclasses import astuple, fields
from itertools import product
from pathlib import Path

from robustasr.data.files import write_atomically
from robustasr.evaluation.scores import Score
from robustasr.evaluation.summary import Average, Difference, Summary

_CONVERTED = re.compile(
    r"(?i)[=+\-@'].*|true|false|[\d\s.,:/%e$]*\d[\d\s.,:/%e$-]*|[a-z]{3,9}[ -]\d+"
)
"""What a spreadsheet would take for a formula, a truth value, a number or a date."""
_PLACE = ("system", "noise", "snr")
"""The first columns that say which score a row belongs to."""
_SETTING = ("pad", "channel", "speech_level")
"""The further columns that say which score a row belongs to: its condition, less the noise."""


def as_text(label: str) -> str:
    """A label that a spreadsheet shows as it is: 007 is written ="007"."""
    plain = re.fullmatch(r"0|[1-9]\d{0,9}", label) or not _CONVERTED.fullmatch(label)
    return label if plain else '="' + label.replace('"', '""') + '"'


def write_csv(path: Path, rows: Iterable[Iterable[object]]) -> None:
    """UTF-8, with the byte-order mark that spreadsheets need if there is more than ASCII."""
    buffer = io.StringIO()
    csv.writer(buffer).writerows(
        [as_text(x) if isinstance(x, str) else x for x in row] for row in rows
    )
    text = buffer.getvalue()
    write_atomically(path, text.encode("ascii" if text.isascii() else "utf-8-sig", "replace"))


def write_scores(folder: Path, scores: Sequence[Score]) -> None:
    """Write results.csv and confusions.csv.

    The first has a row for each score. The second counts how often each reference was recognised as
    each hypothesis.
    """
    records = [score.record() for score in scores]
    columns = list(dict.fromkeys(key for record in records for key in record))
    write_csv(folder / "results.csv", [columns, *(map(row.get, columns) for row in records)])
    rows: list[list[object]] = [[*_PLACE, "said", "heard", "count", *_SETTING]]
    for score, record in zip(scores, records, strict=True):
        pairs = Counter(zip(score.references, score.hypotheses, strict=True))
        place, setting = ([record[key] for key in keys] for keys in (_PLACE, _SETTING))
        rows += [[*place, *pair, count, *setting] for pair, count in sorted(pairs.items())]
    write_csv(folder / "confusions.csv", rows)


def write_hypotheses(folder: Path, scores: Sequence[Score]) -> None:
    """hypotheses.csv, with a row for each system, condition, seed and recording."""

    def rows(score: Score) -> Iterable[Sequence[object]]:
        record, unknown = score.record(), [None] * score.count
        where = [record[key] for key in (*_PLACE, *_SETTING)]
        names = zip(score.recordings or unknown, score.speakers or unknown, strict=True)
        texts = zip(score.references, score.hypotheses, score.at_threshold.hypotheses, strict=True)
        tries = zip(product(score.seeds, names), texts, score.errors.flat, strict=True)
        return ([*where, seed, *name, *text, errors] for (seed, name), text, errors in tries)

    header = ("seed", "recording", "speaker", "said", "heard", "heard_at_threshold", "errors")
    every_row = (row for score in scores for row in rows(score))
    write_csv(folder / "hypotheses.csv", [[*_PLACE, *_SETTING, *header], *every_row])


def write_summary(folder: Path, summary: Summary) -> None:
    """summary.csv with a row for each system, and pairs.csv with one for each pair of them."""

    def rounded(values: Sequence[object]) -> list[object]:
        return [round(value, 2) if isinstance(value, float) else value for value in values]

    write_csv(folder / "summary.csv", [Average._fields, *map(rounded, summary.systems)])
    rows: list[list[object]] = [[*(each.name for each in fields(Difference)), "significant"]]
    for pair in summary.pairs:
        p_values = (float(f"{p:.3g}") for p in (pair.p, pair.corrected_p))
        rows.append([*rounded(astuple(pair)[:-2]), *p_values, "yes" if pair.significant else "no"])
    write_csv(folder / "pairs.csv", rows)
