"""Reading number words as numerals, and checking a numeral against the words that were said."""

import re
from collections.abc import Sequence
from itertools import pairwise

from .writing import letters, numerals, sign_of, unaccented

_MOST_WORDS = 8
"""The most consecutive words that are looked up as one entry of the table of `numerals`. Raising it
finds numbers with longer names, and takes more look-ups."""
_THOUSANDS = re.compile(r"\d{1,3}(?:[.,]\d{3})+")
"""A numeral whose digits are grouped in threes by commas or points, such as 1,500 or 1.500."""
_TIME_OR_PRICE = re.compile(r"\d+[.,]\d\d")
"""A numeral with two digits after its point or comma. This is the one form whose mark people leave
unsaid: 7.30 is "seven thirty"."""


def as_numerals(words: Sequence[str], language: str) -> list[str]:
    """Replace each run of words that says one whole number by its numeral, and keep the others.

    >>> as_numerals("room two thousand twenty four".split(), "en")
    ['room', '2024']
    >>> as_numerals("twenty twenty four".split(), "en")
    ['20', '24']
    """
    table, spelled = numerals(language), [unaccented(letters(word)) for word in words]
    found: list[str] = []
    # `zeros` counts the trailing zeros of the number just found, which a smaller number may fill.
    place = zeros = 0
    while place < len(words):
        ends = range(min(place + _MOST_WORDS, len(words)), place, -1)
        end = next((end for end in ends if "".join(spelled[place:end]) in table), None)
        if (
            end is None
            and zeros >= 2
            and spelled[place] == "and"
            and "".join(spelled[place + 1 : place + 2]) in table
        ):
            place += 1  # Skip the "and" of "two thousand and five".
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
    if [word.lower() for word in words] in (["o"], ["oh"]):  # Alone, this is a letter and not zero.
        return None
    text = " ".join(sign_of(word) or word for word in as_numerals(words, language))
    if language == "en":
        text = re.sub(r"(?<=\d),(?=\d{3}\b)", "", text)
    elif _THOUSANDS.fullmatch(text):  # Ambiguous: the mark may group thousands or begin decimals.
        return None
    found = re.fullmatch(r"(- ?)?(0|[1-9]\d{0,14})(?: ?[.,] ?(\d[\d ]*))?", text, re.ASCII)
    if not found:
        return None
    sign, whole, decimals = found.groups()
    value = float(f"{whole}.{decimals.replace(' ', '')}") if decimals else int(whole)
    return -value if sign else value


def could_be_said(numeral: str, words: Sequence[str], language: str) -> bool:
    """Whether someone who said these words could have meant the numeral that was written.

    The caller must already know that the words account for the numeral's digits, in order. This
    function checks how the digits are grouped, and where the points and commas stand.

    Args:
        numeral: Digits, with any points and commas, as a transcriber wrote them.
        words: The words that the numeral is supposed to stand for.
        language: The code of the language of the words.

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
        # "Twenty" directly before "five" means 25, so the words cannot stand for 20 and then 5,
        # unless the numeral is a time or a price with its mark between the two.
        runs_together = re.fullmatch(r"[1-9]\d*0", before) and re.fullmatch("[1-9]", part)
        if _TIME_OR_PRICE.fullmatch(numeral):
            pattern += "[.,]" if runs_together else "[.,]?"
        elif runs_together:
            return False
        pattern += re.sub("[.,]", "[.,]", part)
    return re.fullmatch(pattern, numeral) is not None
