"""A recipe's tables, its verdict on each claim, and its plot."""

import shutil
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import replace
from pathlib import Path

from robustasr.evaluation import Score
from robustasr.evaluation.plots import plot_curves
from robustasr.evaluation.scores import paired_p_value
from robustasr.evaluation.tables import caption, cell, markdown, write_scores

_HEADING = "## Results\n"


def pooled(parts: Iterable[Sequence[Score]]) -> list[Score]:
    """The scores of several speakers as one for each condition."""
    return [
        replace(
            scores[0],
            references=[text for score in scores for text in score.references],
            hypotheses=[text for score in scores for text in score.hypotheses],
        )
        for scores in zip(*parts, strict=True)
    ]


def at(scores: Iterable[Score], noise: str | None, *snrs: float) -> list[Score]:
    """Those in one noise, or clean ones for None, at these SNRs or at all."""
    return [
        s for s in scores if s.condition.noise == noise and (not snrs or s.condition.snr in snrs)
    ]


def mean_accuracy(scores: Sequence[Score]) -> float:
    return sum(score.accuracy for score in scores) / len(scores)


class Report:
    """Collects the Markdown of a recipe's results."""

    def __init__(self, title: str) -> None:
        self.title = title
        self.sections: list[str] = []
        self.claims: list[list[str]] = []
        self.scores: list[Score] = []
        self.plotted: list[Score] = []

    def table(self, heading: str, note: str, rows: Sequence[Sequence[object]]) -> None:
        self.sections.append(f"### {heading}\n\n{note}\n\n{markdown(rows)}")

    def accuracies(
        self,
        heading: str,
        results: Mapping[str, Sequence[Score]],
        paper: Mapping[str, str] | None = None,
        plot: bool = False,
    ) -> None:
        """A row for each system; `paper` has the paper's figures, headed by its "column"."""
        first = next(iter(results.values()))
        names = [
            f"{s.condition.noise_name} " * bool(s.condition.noise) + s.condition.snr_name
            for s in first
        ]
        rows = [
            ["system", *names],
            *([name, *map(cell, scores)] for name, scores in results.items()),
        ]
        if paper:
            for row, key in zip(rows, ["column", *results], strict=True):
                row.append(paper.get(key, ""))
        self.table(heading, f"{caption(first)}.", rows)
        scores = [replace(score, system=name) for name, own in results.items() for score in own]
        self.scores += scores
        self.plotted += scores if plot else []

    def claim(self, text: str, better: Sequence[Score], worse: Sequence[Score]) -> None:
        """Judge that the first system is more accurate, over all the conditions given."""
        counts = [
            [sum(tries) for tries in zip(*(s.right for s in side), strict=True)]
            for side in (better, worse)
        ]
        p, ours = paired_p_value(*counts), (mean_accuracy(better), mean_accuracy(worse))
        verdict = "within noise" if p >= 0.05 else "holds" if ours[0] > ours[1] else "does not hold"
        shown = "< 0.001" if p < 0.001 else f"{p:.3f}"
        self.claims.append([text, f"{ours[0]:.1f} against {ours[1]:.1f}", shown, f"**{verdict}**"])

    def write(self, out: Path, recipe: Path | None) -> None:
        """Write results.md, CSV files and the plot to `out`, and to the `recipe`'s README."""
        write_scores(out, self.scores)
        plot_curves(out / "accuracy.png", self.plotted, self.title)
        claims = markdown([["claim", "accuracy here", "p", "verdict"], *self.claims])
        text = "\n".join(
            [
                f"{_HEADING}\nCorpus: {self.title}.\n",
                claims,
                "![Accuracy against SNR](accuracy.png)\n",
                *self.sections,
            ]
        )
        (out / "results.md").write_text(text, encoding="utf-8")
        print(f"{text}\nWrote the results and model.safetensors to {out}")
        if recipe:
            readme = recipe / "README.md"
            introduction = readme.read_text(encoding="utf-8").partition(_HEADING)[0]
            readme.write_text(introduction + text, encoding="utf-8")
            shutil.copy(out / "accuracy.png", recipe)
