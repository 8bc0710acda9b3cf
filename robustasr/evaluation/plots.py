"""Accuracy curves, differences between systems, and confusion matrices."""

import io
import math
import re
from collections.abc import Iterable, Iterator, Sequence
from contextlib import contextmanager
from itertools import product
from pathlib import Path
from typing import Any

import matplotlib
import numpy as np
from matplotlib import font_manager
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from robustasr.data.files import write_atomically
from robustasr.evaluation.conditions import curves, full_names, setting_names
from robustasr.evaluation.scores import Score
from robustasr.evaluation.summary import Summary

_MOST_PAIRS = 28
"""The most pairs of systems that are all drawn, which is as many as eight systems make. With more,
only the pairs against the first system are drawn. Raising it allows a taller plot."""
_MOST_MATRICES = 24
"""A system's confusion matrices are drawn for this many conditions. confusions.csv has them all."""


def _fonts_for(texts: Iterable[str]) -> list[str]:
    """Matplotlib's own font, then installed ones for the characters that it lacks."""
    families: list[str] = []
    missing = {ord(character) for text in texts for character in text}
    fonts = sorted(font_manager.fontManager.ttflist, key=lambda font: font.name != "DejaVu Sans")
    for font in fonts:
        if families and not missing:
            break
        if "Last Resort" not in font.name:
            covered = missing & set(font_manager.get_font(font.fname).get_charmap())
            if covered or not families:
                families, missing = [*families, font.name], missing - covered
    return families


@contextmanager
def panels(
    path: Path,
    count: int,
    title: str,
    size: tuple[float, float] = (4.6, 3.6),
    columns: int = 3,
    texts: Iterable[str] = (),
) -> Iterator[list[Axes]]:
    """Give a grid of axes to draw on, and save the figure as a PNG when the context ends.

    Args:
        path: The file to write.
        count: The number of panels.
        title: The heading of the whole figure.
        size: The width and the height of a panel, in inches.
        columns: The most panels in a row.
        texts: The labels that will be drawn, so that fonts with their characters can be chosen.
    """
    style: Any = {
        "text.parse_math": False,
        "font.family": _fonts_for([title, *texts]),
        "font.size": 9,
    }
    with matplotlib.rc_context(style):
        columns = min(count, columns)
        rows = math.ceil(count / columns)
        figure = Figure((max(size[0] * columns, 6.5), size[1] * rows + 0.4), layout="constrained")
        figure.suptitle(title)
        yield [figure.add_subplot(rows, columns, n + 1) for n in range(count)]
        image = io.BytesIO()
        figure.savefig(image, format="png", dpi=100)
    write_atomically(path, image.getvalue())


def plot_curves(path: Path, scores: Sequence[Score], title: str) -> None:
    """Accuracy, or word error rate, against SNR, with a line for each system.

    There is a panel for each noise, and for each channel that it was tested through.
    """
    conditions = [score.condition for score in scores]
    groups, settings = curves(conditions), setting_names(conditions)
    headings = [
        f"noise: {Path(noise).stem}; {settings[each]}".strip("; ") for each, noise in groups
    ]
    systems = list(dict.fromkeys(score.system for score in scores))
    order = sorted(scores, key=lambda s: -math.inf if s.condition.snr is None else -s.condition.snr)
    ticks = list(dict.fromkeys(score.condition.snr_name for score in order))
    size, columns = (4.6, max(3.6, 0.19 * len(systems))), 2 if len(groups) == 4 else 3
    with panels(path, len(groups), title, size, columns, [*headings, *systems]) as grid:
        for axes, heading, shown in zip(grid, headings, groups.values(), strict=True):
            lines = []
            for n, system in enumerate(systems):
                own = [s for s in order if s.system == system and s.condition in shown]
                x = [ticks.index(score.condition.snr_name) for score in own]
                y = [s.word_error_rate if s.connected else s.accuracy for s in own]
                style = ("o-", "s--", "^:")[n // 10 % 3]
                lines += axes.plot(x, y, style, color=f"C{n}", markersize=4)
                if own and len(systems) <= 6:
                    bounds = [s.word_error_interval if s.connected else s.interval for s in own]
                    low, high = np.transpose(bounds)
                    axes.fill_between(x, low, high, color=f"C{n}", alpha=0.15, lw=0)
            axes.set_xticks(range(len(ticks)), ticks)
            measure = "word error rate" if scores[0].connected else "accuracy"
            axes.set(title=heading, xlabel="SNR", ylabel=f"{measure} (%)")
            axes.grid(alpha=0.3)
        grid[0].figure.legend(lines, systems, loc="outside right center", frameon=False)


def plot_differences(path: Path, summary: Summary, title: str) -> None:
    """The gain of each pair of systems with its interval, filled in if it is significant."""
    pairs = summary.pairs
    if len(pairs) > _MOST_PAIRS:
        pairs = [pair for pair in pairs if pair.second == summary.systems[0].system]
    labels = [f"{pair.first}  \N{MINUS SIGN}  {pair.second}" for pair in pairs]
    with panels(path, 1, title, (7.5, 1.3 + 0.28 * len(pairs)), texts=labels) as (axes,):
        for row, pair in enumerate(pairs):
            colour, face = ("C0", "C0") if pair.significant else ("0.4", "white")
            axes.plot([pair.low, pair.high], [row, row], color=colour)
            axes.plot(pair.gain, row, "o", color=colour, markerfacecolor=face)
        axes.axvline(0, color="black", linewidth=0.8)
        axes.set_yticks(range(len(pairs)), labels)
        axes.set_ylim(len(pairs) - 0.5, -0.5)
        axes.set_xlabel(
            "gain in mean accuracy (points), with its 95 % interval\n"
            f"filled: significant, after correcting for {len(summary.pairs)} pair(s)"
        )
        axes.grid(axis="x", alpha=0.3)


def plot_detection(path: Path, scores: Sequence[Score], title: str) -> None:
    """Words missed against false alarms an hour, and against impostors accepted.

    There is a panel for each system and kind of test, and a line for each condition.
    """
    systems = list(dict.fromkeys(score.system for score in scores))
    draws = [_draw_spotting] if scores[0].spotting else []
    if scores[0].rejection:
        draws.append(_draw_rejection)
    names = full_names([score.condition for score in scores])
    texts = [*systems, *names.values()]
    count, columns = len(systems) * len(draws), max(min(len(systems), 3), 2)
    with panels(path, count, title, columns=columns, texts=texts) as grid:
        for axes, (draw, system) in zip(grid, product(draws, systems), strict=True):
            for score in scores:
                if score.system == system:
                    draw(axes, score, names[score.condition])
            axes.set_yscale("symlog", linthresh=2, linscale=0.5)
            ticks = [0, 1, 2, 5, 10, 20, 50, 100]
            axes.set_yticks(ticks, map(str, ticks))
            axes.set(title=system, ylabel="words missed (%)", ylim=(-0.1, 110))
            axes.grid(alpha=0.3)
            axes.legend(frameon=False)


def _draw_spotting(axes: Axes, score: Score, label: str) -> None:
    assert score.spotting is not None
    hours = score.spotting.alarms.hours
    # Below one alarm in all the background, nothing can be told.
    rates = np.unique(np.geomspace(1, max(30 * hours, 10), 60).round()) / hours
    missed = [score.spotting.missed_at(rate).percent for rate in rates]
    axes.step(rates, missed, where="post", label=label)
    axes.set(xscale="log", xlabel="false alarms an hour, for each word")
    axes.xaxis.set_major_formatter("{x:g}")


def _draw_rejection(axes: Axes, score: Score, label: str) -> None:
    assert score.rejection is not None
    (line,) = axes.plot(*score.rejection.curve(), label=label)
    point = 100 - score.rejection.refused.percent, 100 - score.rejection.right.percent
    axes.plot(*point, "o", color=line.get_color())
    axes.set(xlabel="impostors accepted (%); the dot is the system's threshold", xlim=(-1, 101))


def plot_confusions(folder: Path, scores: Sequence[Score], title: str) -> None:
    """A picture for each system, with a confusion matrix of isolated words for each condition."""
    names = full_names([score.condition for score in scores])
    for system in dict.fromkeys(
        score.system for score in scores if not (score.connected or score.surplus)
    ):
        own = [score for score in scores if score.system == system][:_MOST_MATRICES]
        words = sorted({word for score in own for word in score.references + score.hypotheses})
        index = {word: n for n, word in enumerate(words)}
        path = folder / ("confusion-" + re.sub(r"[^\w+-]", "_", system) + ".png")
        side = min(max(3.6, 0.2 * len(words)), 9)
        with panels(path, len(own), f"{title}: {system}", (side, side), 4, words) as grid:
            for axes, score in zip(grid, own, strict=True):
                counts = np.zeros((len(words), len(words)), dtype=int)
                for reference, hypothesis in zip(score.references, score.hypotheses, strict=True):
                    counts[index[reference], index[hypothesis]] += 1
                _draw_confusions(axes, counts, words)
                axes.set_title(f"{names[score.condition]}: {score.accuracy:.1f} %")


def _draw_confusions(axes: Axes, counts: np.ndarray, words: list[str]) -> None:
    axes.imshow(counts, cmap="Blues")
    axes.set(xlabel="heard", ylabel="said")
    if len(words) <= 60:
        axes.set_xticks(range(len(words)), words, rotation=90)
        axes.set_yticks(range(len(words)), words)
    for row, column in zip(*counts.nonzero(), strict=True) if len(words) <= 20 else ():
        colour = "white" if counts[row, column] > counts.max() / 2 else "black"
        axes.text(column, row, counts[row, column], ha="center", va="center", color=colour, size=7)
