"""Follows each tutorial in an empty folder. test_docs.py has the conventions for the blocks."""

import re
import sys
from pathlib import Path

import pytest

from robustasr import _runtime
from tests.test_docs import ROOT, TUTORIALS, blocks, run_page

EXTRAS = {"listener": ("transformers", "onnxscript", "onnxruntime")}
"""The modules that a tutorial needs beyond the package's own dependencies."""


@pytest.fixture
def readers_imports(tmp_path, monkeypatch):
    """Makes the working folder and the runtime importable, as they are for a reader.

    The modules that a tutorial writes to that folder are forgotten after the test.
    """
    monkeypatch.syspath_prepend(tmp_path)
    monkeypatch.setitem(sys.modules, "robustasr_runtime", _runtime)
    yield
    for file in tmp_path.glob("*.py"):
        sys.modules.pop(file.stem, None)


@pytest.mark.long
@pytest.mark.usefixtures("own_registry", "readers_imports")
@pytest.mark.parametrize("page", TUTORIALS, ids=lambda page: page.name)
def test_it_runs_in_an_empty_folder_and_prints_what_it_says(page, cli, capsys):
    for module in EXTRAS.get(page.stem, ()):
        pytest.importorskip(module)
    assert blocks(page) and not list(Path().iterdir())
    run_page(page, cli, capsys)


def test_the_glossary_has_every_measure_that_a_calibration_weighs():
    glossary = (ROOT / "docs/glossary.md").read_text(encoding="utf-8")
    terms = {
        term
        for file in ROOT.glob("robustasr/**/*calibration.json")
        for term in re.findall(r'"([^"]+)": -?\d', file.read_text(encoding="utf-8"))
    }
    measures = {factor.split()[-1] for term in terms for factor in term.split("*")}
    assert "misfit" in measures
    assert sorted(name for name in measures if f"`{name}`" not in glossary) == []
