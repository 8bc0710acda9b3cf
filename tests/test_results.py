"""Every table in docs/results.md takes its figures from a file that its section links to."""

import re
from pathlib import Path

import pytest

DOCS = Path(__file__).parents[1] / "docs"
PAGE = (DOCS / "results.md").read_text(encoding="utf-8")
SECTIONS = {text.partition("\n")[0]: text for text in re.split(r"^#+ ", PAGE, flags=re.M)[1:]}


def rounds_to(number, figure):
    decimals = len(figure.partition(".")[2])
    return abs(number - float(figure)) < 0.501 * 10**-decimals


def unsupported(section):
    """The decimal figures in the section's tables to which no number in its linked files rounds."""
    files = re.findall(r"\]\((results/[^)]+)\)", section)
    printed = "\n".join((DOCS / file).read_text(encoding="utf-8") for file in files)
    numbers = [float(number) for number in re.findall(r"\d+(?:\.\d+)?", printed)]
    # A row's first cell names it, and may hold a version or a length that was not measured.
    cells = " ".join(re.findall(r"^\|[^|]*\|(.*)", section, re.M))
    figures = re.findall(r"\d+\.\d+", cells)
    return [figure for figure in figures if not any(rounds_to(x, figure) for x in numbers)]


@pytest.mark.parametrize("title", [title for title in SECTIONS if "\n| " in SECTIONS[title]])
def test_a_table_links_to_the_file_that_has_its_figures(title):
    assert "](results/" in SECTIONS[title]
    assert unsupported(SECTIONS[title]) == []


def test_a_figure_that_the_file_lacks_is_found():
    assert unsupported(SECTIONS["Word strings"] + "| any | 77.77 |\n") == ["77.77"]


def test_every_file_of_results_is_linked_to():
    pages = "".join(page.read_text(encoding="utf-8") for page in DOCS.glob("*.md"))
    files = [f"results/{file.name}" for file in (DOCS / "results").iterdir()]
    assert files and [file for file in files if f"]({file})" not in pages] == []
