"""Everything that a comparison leaves on disk."""

from collections.abc import Sequence
from pathlib import Path

from robustasr.evaluation.scores import Score
from robustasr.evaluation.tables import write_scores


def write_report(folder: str | Path, scores: Sequence[Score], title: str) -> None:
    """Write results.csv, confusions.csv, accuracy.png and each system's confusion-SYSTEM.png.

    If impostors or background were tested, detection.png has their curves.
    """
    from robustasr.evaluation import plots  # Matplotlib is slow to import.

    write_scores(Path(folder), scores)
    plots.plot_curves(Path(folder, "accuracy.png"), scores, title)
    if scores[0].rejection or scores[0].spotting:
        plots.plot_detection(Path(folder, "detection.png"), scores, title)
    plots.plot_confusions(Path(folder), scores, title)
