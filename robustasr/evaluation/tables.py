"""Scores as tables: for a terminal, in Markdown and in LaTeX."""

import re
from collections.abc import Sequence
from pathlib import Path

from robustasr.data.channels import CABINS
from robustasr.errors import counted
from robustasr.evaluation.conditions import curves, full_names, setting_names
from robustasr.evaluation.scores import Score
from robustasr.evaluation.summary import Summary

Table = tuple[str, list[list[str]]]
"""A caption, and rows of which the first is the header."""
_LATEX = {character: "\\" + character for character in "#$%&_{}"} | {
    "\\": r"\textbackslash{}",
    "~": r"\textasciitilde{}",
    "^": r"\textasciicircum{}",
    "<": r"\textless{}",
    ">": r"\textgreater{}",
    "|": r"\textbar{}",
    "[": "{[}",  # At the start of a row, these two would belong to the line break before them.
    "*": "{*}",
}
"""What to write in LaTeX for each character that would not be printed as it is."""


def cell(score: Score) -> str:
    """The accuracy, or the word error rate of word strings, with its interval."""
    if score.connected:
        rate, (low, high) = score.word_error_rate, score.word_error_interval
    else:
        rate, (low, high) = score.accuracy, score.interval
    return f"{rate:.1f} ({low:.1f}-{high:.1f})"


def caption(scores: Sequence[Score]) -> str:
    """A caption for the table of `pivot`: what its cells measure, and what all of them share."""
    first, conditions = scores[0], [score.condition for score in scores]
    what = f"Accuracy in % of {counted(first.count, 'recording')}"
    if first.connected:
        words = counted(int(first.words.sum()), "word")
        what = f"Word error rate in % of {words} in {counted(first.count, 'recording')}"
    if first.surplus:
        what = f"Every labelled slot right, in % of {counted(first.count, 'recording')}"
    parts, condition = [f"{what} (95 % interval)"], first.condition
    if len(first.seeds) > 1:
        parts.append(f"mean of the seeds {first.seeds[0]} to {first.seeds[-1]}")
    if all(each.pad == condition.pad for each in conditions):
        parts.append(f"margins of {condition.pad:g} s" if condition.pad else "no margins")
    if condition.channel and all(each.channel == condition.channel for each in conditions):
        parts.append(f"channel {condition.channel_name}")
    if all(each.speech_level == "active" for each in conditions):
        parts.append("SNR against active speech")
    return ", ".join(parts)


def simulations(scores: Sequence[Score]) -> list[str]:
    """A sentence for each kind of condition that is simulated, though its name does not say so."""
    sentences = []
    if any(score.condition.noise == "car" for score in scores):
        sentences.append("The noise `car` is a simulated cabin.")
    if any(score.condition.channel in CABINS for score in scores):
        sentences.append("The channels `cabin-` are simulated.")
    return sentences


def pivot(scores: Sequence[Score], with_edits: bool = True) -> list[list[str]]:
    """A header, then a row for each channel, noise and system, with a column for each SNR.

    If `with_edits` is true, a cell of word strings also counts substitutions, deletions and
    insertions.
    """
    conditions, cells = [score.condition for score in scores], {}
    for score in scores:
        text = cell(score)
        if score.connected and with_edits:
            text += " S {substitutions} D {deletions} I {insertions}".format(**score.record())
        if score.surplus:
            text += f" {sum(score.surplus)} with a slot too many"
        cells[score.system, score.condition] = text
    columns = {each.snr: each.snr_name for each in conditions}
    settings = setting_names(conditions)
    rows = [["system", "channel", "noise", *columns.values()]]
    for (setting, noise), own in curves(conditions).items():
        for system in dict.fromkeys(score.system for score in scores):
            found = {each.snr: cells.get((system, each), "") for each in own}
            figures = (found.get(snr, "") for snr in columns)
            rows.append([system, settings[setting], Path(noise).stem, *figures])
    return rows if len(settings) > 1 else [[row[0], *row[2:]] for row in rows]


def summary_tables(summary: Summary) -> list[Table]:
    """The table of each system's mean, and that of the pairs if there are any."""
    baseline = summary.systems[0].system
    rows = [["system", "training", "accuracy", f"fewer errors than {baseline}, %"]]
    for each in summary.systems:
        accuracy = f"{each.accuracy:.1f} ({each.low:.1f} to {each.high:.1f})"
        saved = "" if each.error_reduction is None else f"{each.error_reduction:.1f}"
        rows.append([each.system, each.training, accuracy, saved])
    if not summary.pairs:
        return [(summary.caption, [row[:-1] for row in rows])]
    pairs = [["system", "against", "gain", "corrected p", "significant"]]
    for pair in summary.pairs:
        gain = f"{pair.gain:+.1f} ({pair.low:+.1f} to {pair.high:+.1f})"
        verdict = "yes" if pair.significant else "no"
        pairs.append([pair.first, pair.second, gain, p_text(pair.corrected_p), verdict])
    text = "Gain of each pair in points (95 % interval); p is corrected for their number (Holm)"
    return [(summary.caption, rows), (text, pairs)]


def p_text(p: float) -> str:
    """A p-value as a table shows it."""
    return "< 0.001" if p < 0.001 else f"{p:.3f}"


def detection_tables(scores: Sequence[Score]) -> list[Table]:
    """A caption and a table for the impostors, and for the background, if they were tested."""
    first, tables = scores[0], []
    names = full_names([score.condition for score in scores])
    seed = f", with the seed {first.seeds[0]} alone" if len(first.seeds) > 1 else ""
    if first.rejection:
        rows = [["system", "noise", "threshold", "words right", "impostors refused", "equal error"]]
        for score in scores:
            if r := score.rejection:
                figures = f"{r.threshold:g}", str(r.right), str(r.refused)
                equal_error = f"{r.equal_error_rate:.1f}"
                rows.append([score.system, names[score.condition], *figures, equal_error])
        impostors = counted(len(first.rejection.impostors), "impostor")
        counts = f"{counted(first.count, 'word')} and {impostors}{seed}"
        tables.append((f"At the system's threshold, in % of {counts}", rows))
    if first.spotting:
        alarms = ["false alarms an hour", "worst word", "missed at 1 an hour"]
        rows = [["system", "noise", "threshold", "missed", *alarms]]
        for score in scores:
            if s := score.spotting:
                counts_of, hours = s.alarms.counts(s.threshold).values(), s.alarms.hours
                rates = (f"{n / hours:.2f} ({n})" for n in (sum(counts_of), max(counts_of)))
                where = score.system, names[score.condition], f"{s.threshold:g}"
                rows.append([*where, str(s.missed), *rates, str(s.missed_at(1))])
        counts = f"{counted(first.count, 'word')}{seed}, and false alarms (their count) in"
        hours = first.spotting.alarms.hours
        text = (
            f"Spotting: misses in % of {counts} {hours:.3g} hours; SNR of the loudest half second"
        )
        tables.append((text, rows))
    return tables


def markdown(rows: Sequence[Sequence[object]]) -> str:
    """A table whose first row is its header."""
    lines = [rows[0], ["---"] * len(rows[0]), *rows[1:]]
    return "".join("| " + " | ".join(map(str, line)) + " |\n" for line in lines)


def markdown_page(title: str, tables: Sequence[Table], notes: Sequence[str]) -> str:
    """Each table under its caption, and then the notes."""

    def escaped(text: str) -> str:
        return re.sub(r"[\\|*_<\[]", r"\\\g<0>", text)

    parts = [f"# {escaped(title)}\n"]
    for text, rows in tables:
        parts += [f"{escaped(text)}\n", markdown([[*map(escaped, row)] for row in rows])]
    return "\n".join([*parts, *(f"{note}\n" for note in notes)])


def latex_page(title: str, tables: Sequence[Table], notes: Sequence[str]) -> str:
    """A `table` environment for each table, which needs no package. The notes are comments."""
    lines = [f"% {note}" for note in notes]
    for text, rows in tables:
        header, *body = (" & ".join(map(_latex, row)) + r" \\" for row in rows)
        lines += [
            r"\begin{table}",
            r"\centering\small",
            rf"\caption{{{_latex(title)}. {_latex(text)}.}}",
            rf"\begin{{tabular}}{{{'l' * len(rows[0])}}}",
            *(r"\hline", header, r"\hline", *body, r"\hline"),
            r"\end{tabular}",
            r"\end{table}",
            "",
        ]
    return "\n".join(lines)


def _latex(text: str) -> str:
    """Text that LaTeX prints as it is."""
    return "".join(_LATEX.get(character, character) for character in text)
