"""A recipe's tables, its verdict on each claim, and its plot."""

import shutil
from collections.abc import Mapping, Sequence
from dataclasses import replace
from pathlib import Path

from recipes.outcomes import mean_accuracy
from robustasr.evaluation import Score, paired_test
from robustasr.evaluation.plots import plot_curves
from robustasr.evaluation.sheets import write_csv, write_scores
from robustasr.evaluation.tables import markdown, p_text

_HEADING = "## Results\n"
Results = Mapping[str, Sequence[Score]]


def _named(results: Results) -> list[Score]:
    return [replace(each, system=name) for name, own in results.items() for each in own]


def _conditions(outcomes: Sequence[Score]) -> str:
    """The noises, SNRs and channels that a claim was tested in."""
    conditions = [each.condition for each in outcomes]
    noises = ", ".join(dict.fromkeys(each.noise_name for each in conditions if each.noise))
    snrs = ", ".join(dict.fromkeys(f"{each.snr:g}" for each in conditions if each.noise))
    channels = [name for name in dict.fromkeys(each.channel for each in conditions) if name]
    through = [f"{len(channels)} channels"] if len(channels) > 1 else channels
    return "; ".join([f"{noises} at {snrs} dB" if noises else "clean", *through])


class Report:
    """Collects the Markdown of a recipe's results."""

    def __init__(self, title: str) -> None:
        self.title = self.plot_title = title
        self.sections: list[str] = []
        self.claims: list[list[str]] = []
        self.scores: list[Score] = []
        self.plotted: list[Score] = []

    def table(self, heading: str, note: str, rows: Sequence[Sequence[object]]) -> None:
        self.sections.append(f"### {heading}\n\n{note}\n\n{markdown(rows)}")

    def keep(self, results: Results) -> None:
        """Add to results.csv, which has every figure with its interval."""
        self.scores += _named(results)

    def plot(self, results: Results) -> None:
        self.plotted += _named(results)

    def accuracies(
        self,
        heading: str,
        results: Results,
        paper: Mapping[str, str] | None = None,
        own_pad: float = 0.0,
        prefix: str = "",
    ) -> None:
        """A row for each system; `paper` has the paper's figures, headed by its "column".

        `own_pad` is the seconds of margin that the recordings had before any condition. `prefix`
        goes before the names in results.csv, to tell them from those of another table.
        """
        first = next(iter(results.values()))
        names = [
            (f"{s.condition.noise_name} " if s.condition.noise else "") + s.condition.snr_name
            for s in first
        ]
        rows = [
            ["system", *names],
            *([name, *(f"{each.accuracy:.1f}" for each in own)] for name, own in results.items()),
        ]
        if paper:
            for row, key in zip(rows, ["column", *results], strict=True):
                row.append(paper.get(key, ""))
        count, seeds, pad = first[0].count, len(first[0].seeds), first[0].condition.pad + own_pad
        runs = f", the mean of {seeds} seeds" if seeds > 1 else ""
        margins = f"margins of {pad:g} s" if pad else "no margins"
        self.table(heading, f"Accuracy in % of {count} recordings{runs}, with {margins}.", rows)
        self.keep({prefix + name: own for name, own in results.items()})

    def claim(
        self, text: str, better: Sequence[Score], worse: Sequence[Score], *, where: str = ""
    ) -> None:
        """Judge that the first system is more accurate, over all the conditions given.

        `where` names those conditions, in place of a list of them.
        """
        difference, verdict = paired_test(better, worse), "within noise"
        if difference.significant:
            verdict = "holds" if difference.gain > 0 else "does not hold"
        figures = f"{mean_accuracy(better):.1f} against {mean_accuracy(worse):.1f}"
        shown = p_text(difference.p)
        self.claims.append([text, where or _conditions(better), figures, shown, f"**{verdict}**"])

    def write(self, out: Path, recipe: Path | None) -> None:
        """Write results.md, CSV files and the plot to `out`, and to the `recipe`'s README."""
        write_scores(out, self.scores)
        plot_curves(out / "accuracy.png", self.plotted, self.plot_title)
        claims = markdown([["claim", "condition", "accuracy here", "p", "verdict"], *self.claims])
        text = "\n".join(
            [
                f"{_HEADING}\nCorpus: {self.title}. The intervals are in results.csv.\n",
                claims,
                "![Accuracy against SNR](accuracy.png)\n",
                *self.sections,
            ]
        )
        (out / "results.md").write_text(text, encoding="utf-8")
        print(f"{text}\nWrote the results to {out}")
        if recipe:
            readme = recipe / "README.md"
            introduction = readme.read_text(encoding="utf-8").partition(_HEADING)[0]
            readme.write_text(introduction + text, encoding="utf-8")
            shutil.copy(out / "accuracy.png", recipe)
            self._publish_scores(recipe / "results.csv")

    def _publish_scores(self, path: Path) -> None:
        """The few columns of the run's results.csv that are kept beside the recipe."""
        rate = "wer" if self.scores[0].connected else "accuracy"
        columns = ["system", "noise", "snr", "pad", "channel", rate, f"{rate}_low", f"{rate}_high"]
        rows = ([*map(s.record().get, columns), s.count, len(s.seeds)] for s in self.scores)
        write_csv(path, [[*columns, "count", "seeds"], *rows])
