"""From number words to numerals, and whether a numeral could have been said in some words."""

import re
from collections.abc import Sequence
from itertools import pairwise

from .writing import letters, numerals, sign_of, unaccented

_MOST_WORDS = 8
"""The most words that one entry of the table of numerals is sought in."""
_THOUSANDS = re.compile(r"\d{1,3}(?:[.,]\d{3})+")
_TIME_OR_PRICE = re.compile(r"\d+[.,]\d\d")
"""The one form of numeral whose mark people leave unsaid: 7.30 is "seven thirty"."""


def as_numerals(words: Sequence[str], language: str) -> list[str]:
    """The words, with a numeral in place of each run that says one whole number.

    >>> as_numerals("room two thousand twenty four".split(), "en")
    ['room', '2024']
    >>> as_numerals("twenty twenty four".split(), "en")
    ['20', '24']
    """
    table, spelled = numerals(language), [unaccented(letters(word)) for word in words]
    found: list[str] = []
    place = zeros = 0  # `zeros` counts the places that the last number has left open.
    while place < len(words):
        ends = range(min(place + _MOST_WORDS, len(words)), place, -1)
        end = next((end for end in ends if "".join(spelled[place:end]) in table), None)
        if (
            end is None
            and zeros >= 2
            and spelled[place] == "and"
            and "".join(spelled[place + 1 : place + 2]) in table
        ):
            place += 1  # "Two thousand and five".
            continue
        if end is None:
            found.append(words[place])
            place, zeros = place + 1, 0
            continue
        numeral = table["".join(spelled[place:end])][0]
        if zeros >= max(len(numeral), 2) and numeral.isdecimal() and numeral != "0":
            numeral = str(int(found.pop()) + int(numeral))  # "Two thousand", then "twenty four".
        found.append(numeral)
        place, zeros = end, len(numeral) - len(numeral.rstrip("0"))
    return found


def number_of(words: Sequence[str], language: str) -> int | float | None:
    """The number that these words say, or None unless they say exactly one and nothing else.

    >>> number_of("minus twenty point five".split(), "en"), number_of(["seven", "thirty"], "en")
    (-20.5, None)
    """
    if [word.lower() for word in words] in (["o"], ["oh"]):  # Alone, it is a letter.
        return None
    text = " ".join(sign_of(word) or word for word in as_numerals(words, language))
    if language == "en":
        text = re.sub(r"(?<=\d),(?=\d{3}\b)", "", text)
    elif _THOUSANDS.fullmatch(text):  # Some languages mark thousands, and some decimals, with it.
        return None
    found = re.fullmatch(r"(- ?)?(0|[1-9]\d{0,14})(?: ?[.,] ?(\d[\d ]*))?", text, re.ASCII)
    if not found:
        return None
    sign, whole, decimals = found.groups()
    value = float(f"{whole}.{decimals.replace(' ', '')}") if decimals else int(whole)
    return -value if sign else value


def could_be_said(numeral: str, words: Sequence[str], language: str) -> bool:
    """Whether someone who said these words could have meant the numeral that was written.

    It is taken as known that the words account for the numeral's digits, one after another.

    >>> [could_be_said(text, ["twenty", "five"], "en") for text in ("25", "20.5", "205")]
    [True, False, False]
    """
    said = (sign_of(word) or word for word in as_numerals(words, language))
    parts = [part for word in said if (part := re.sub(r"[^\d.,]|(?<=\d)\.$", "", word))]
    digits = re.sub("[.,]", "", numeral)
    if len(parts) == 1 and re.sub("[.,]", "", parts[0]) == digits:
        forms = (numeral, parts[0])
        if all(form.isdecimal() or _THOUSANDS.fullmatch(form) for form in forms):
            return True
    pattern = ""
    for before, part in pairwise(["", *parts]):
        # With no mark between them, 20 and 5 would be heard as 25.
        runs_together = re.fullmatch(r"[1-9]\d*0", before) and re.fullmatch("[1-9]", part)
        if _TIME_OR_PRICE.fullmatch(numeral):
            pattern += "[.,]" if runs_together else "[.,]?"
        elif runs_together:
            return False
        pattern += re.sub("[.,]", "[.,]", part)
    return re.fullmatch(pattern, numeral) is not None
