"""The files that an evaluation or a comparison leaves."""

from collections.abc import Sequence
from pathlib import Path

from robustasr.data.files import write_atomically
from robustasr.evaluation import sheets, tables
from robustasr.evaluation.scores import Score
from robustasr.evaluation.summary import can_be_summarized, summarize


def write_report(folder: str | Path, scores: Sequence[Score], title: str) -> None:
    """Write scores as CSV files, as tables in Markdown and LaTeX, and as plots.

    The manual's page on comparing systems describes each file. The summary is left out unless
    every system was tested in the same conditions and on the same recordings.

    Args:
        folder: Where to write the files. It is made if it does not exist.
        scores: The result of `compare` or `evaluate`.
        title: The heading of the tables and plots, such as the corpus's name.

    Raises:
        InputError: If a file cannot be written.
    """
    from robustasr.evaluation import plots  # Matplotlib is slow to import.

    folder, summary = Path(folder), summarize(scores) if can_be_summarized(scores) else None
    sheets.write_scores(folder, scores)
    sheets.write_hypotheses(folder, scores)
    shown = [(tables.caption(scores), tables.pivot(scores, with_edits=False))]  # To fit a page.
    if summary:
        sheets.write_summary(folder, summary)
        shown += tables.summary_tables(summary)
    notes = [*tables.simulations(scores), *(summary.notes if summary else ())]
    for name, document in (("table.md", tables.markdown_page), ("table.tex", tables.latex_page)):
        write_atomically(folder / name, document(title, shown, notes).encode("utf-8", "replace"))

    plots.plot_curves(folder / "accuracy.png", scores, title)
    if summary and summary.pairs:
        plots.plot_differences(folder / "differences.png", summary, title)
    else:  # An earlier comparison's plot would pass for this one's.
        (folder / "differences.png").unlink(missing_ok=True)
    if scores[0].rejection or scores[0].spotting:
        plots.plot_detection(folder / "detection.png", scores, title)
    plots.plot_confusions(folder, scores, title)
