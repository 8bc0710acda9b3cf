"""Lists of phrases as people type them, one on each line."""

import re

from robustasr._runtime.language.lists import without_emoji
from robustasr.errors import InputError

_COLOUR = re.compile(r"\x1b\[[0-9;]*[mK]")
"""The colour codes that stay in a list if it is copied from a terminal."""
_BULLET = re.compile(r"^\s*(?:[-*+\u2022\u2023\u25e6\u00b7\u2013]\s+)?(?:\[[ xX]\]\s+)?")
_NUMBER = re.compile(r"^\s*\(?(\d{1,6})[.):\t]\s*(?=[^\d\s])|^\s*\(?(\d{1,6})(?:[.)]\s|\t)\s*")
_NO_LISTS = {
    r"^\s*#JSGF|^\s*(public\s+)?<[^<>]+>\s*=": "is a JSGF grammar; give it as --grammar",
    r"^intents\s*:\s*$": "has templates of Home Assistant; give it as --intents",
    r"\||\{\w[^{}]*\}|\S.*\[[^][]+\]|\[[^][]+\].*\w": (
        "is a template, and a phrase is said just as it stands; "
        "put it in a grammar for --grammar, or in a file for --intents"
    ),
}
"""Regular expressions for the lines of other kinds of file, each with its error message."""


def phrases_in(text: str, source: object) -> list[str]:
    """Strip each line of its bullet, number and emoji. Blank lines stay, so line numbers hold."""
    lines = [_BULLET.sub("", line) for line in _COLOUR.sub("", text).split("\n")]
    for sign, cause in _NO_LISTS.items():
        for number, line in enumerate(lines, 1):
            if re.search(sign, line[:1000]):
                raise InputError(f"{source}, line {number}: {cause}")
    # "1. Stock" may be a phrase in German, so only a list that is mostly numbered loses numbers.
    numbered = sum(_NUMBER.match(line) is not None for line in lines)
    if 2 * numbered > sum(bool(line.strip()) for line in lines):
        lines = [_NUMBER.sub("", line, count=1) for line in lines]
    return [without_emoji(line).strip() or line.strip() for line in lines]
