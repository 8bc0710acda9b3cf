import runpy
import sys
from pathlib import Path

import pytest

from recipes.report import Report
from robustasr.evaluation import Condition, Score

RECIPES = sorted(
    path.parent.name for path in Path(__file__).parents[1].glob("recipes/*/config.yaml")
)


@pytest.mark.parametrize("name", RECIPES)
def test_quick_mode_ends_with_verdicts_and_a_model(name, cli, synthetic, monkeypatch):
    monkeypatch.setattr(sys, "argv", [name, "--quick", "--out", "run"])
    runpy.run_module(f"recipes.{name}", run_name="__main__")
    results = Path("run/results.md").read_text()
    assert "Synthetic speech" in results
    assert "| verdict |" in results
    result = cli(
        "recognize", "run/model.safetensors", synthetic.test[0].path, "--threshold", 0, "--json"
    )
    assert result.rows[0]["text"] in {item.text for item in synthetic.train}


def test_verdicts_follow_the_paired_test():
    def score(errors):
        return [Score("", Condition(), ["a"] * 50, ["b"] * errors + ["a"] * (50 - errors))]

    report = Report("")
    for errors in ((0, 6), (0, 5), (6, 0)):
        report.claim("", *map(score, errors))
    assert [row[-1] for row in report.claims] == [
        "**holds**",
        "**within noise**",
        "**does not hold**",
    ]
