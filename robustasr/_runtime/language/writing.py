"""The ways in which a transcriber may write a word: with or without accents, or as a numeral."""

import re
import unicodedata
from collections import defaultdict
from collections.abc import Iterable, Mapping
from functools import cache
from itertools import islice, product

_ACCENTS = re.compile("[\u0300-\u036f\u05b0-\u05c7\u0640\u064b-\u0655]")
_INNER_MARK = re.compile(r"(?<=\d)\.(?=\d)|(?<=\d),(?=\d\d?(?!\d))|^-(?=\d)")
"""A decimal point, a decimal comma, or the sign of a negative number."""
JOINER = "'"
"""Stands for a hyphen or an apostrophe within a word."""
_SIGNS = {
    "%": "percent prozent pourcent porciento percento porcento procent процентов",
    "°": "degree degrees grad degré degrés grado grados gradi graus graden градусов",
    "-": "minus moins menos meno минус",
    "+": "plus más più mais плюс",
    ".": "point punto",
    ",": "komma virgule coma virgola vírgula запятая",
}
"""The words that each sign may stand for."""
_ENGLISH = {"%": "percent", "°": "degrees", "+": "plus", "&": "and", "$": "dollars"}
_PARTS = re.compile(
    r"(?:^-)?\d+(?:,\d{3}(?!\d))*(?:\.\d+)?(?:(?:st|nd|rd|th)\b)?|[^\W\d_]+|[%°+&$]"
)
_UNSPACED = re.compile(
    "[\u0e00-\u0eff\u1000-\u109f\u1780-\u17ff\u3040-\u30ff\u3400-\u9fff\U00020000-\U000323af]"
)
"""The letters of Thai, Lao, Burmese, Khmer, Japanese and Chinese."""
_MOST_READINGS = 16
_CARDINALS = (*range(1100), *range(1100, 10_000, 100), *range(10_000, 100_001, 1000))
_remembered = defaultdict[str, dict[str, str]](dict)
"""For each language, the numbers in words that exported files have brought."""


def letters(text: str) -> str:
    """What is left of a text without its case, spaces and punctuation."""
    if text.isascii() and (plain := text.strip()).isalnum():  # As most of a network's tokens are.
        return plain.lower()
    text = unicodedata.normalize("NFC", text.casefold().replace("i\u0307", "i"))
    return "".join(c for c in text if c in "%#&@" or unicodedata.category(c)[0] in "LMNS")


def unaccented(text: str) -> str:
    """Without the marks that writers of Latin, Greek, Cyrillic, Hebrew and Arabic may leave out."""
    if text.isascii():
        return text
    bare = _ACCENTS.sub("", unicodedata.normalize("NFD", text))
    return unicodedata.normalize("NFC", bare).replace("\u0629", "\u0647")


def is_unspaced(text: str) -> bool:
    """Whether a text is in a script that has no spaces between its words."""
    return _UNSPACED.search(text) is not None


def sign_of(word: str) -> str | None:
    """The sign that is written for a word, such as % for "percent", if there is one."""
    own = letters(word)
    return next((sign for sign, words in _SIGNS.items() if own in words.split()), None)


def spellings(word: str, language: str) -> list[str]:
    """The `letters` of each way to write one word, its own way first."""
    marks, parts = _INNER_MARK.findall(word), _INNER_MARK.split(word)
    own = "".join(letters(part) + mark for part, mark in zip(parts, [*marks, ""], strict=True))
    found = [own, unaccented(own), sign_of(word) or ""]
    with_point = own.replace(",", ".")
    if not marks:
        found.append(JOINER.join(map(letters, re.split(r"(?<=\w)[-'\u2019](?=\w)", word))))
    elif language != "en":  # Most other languages write a decimal comma.
        found += [with_point, own.replace(".", ",")]
    if number := re.fullmatch(r"(-?\d{1,9}(?:\.\d{1,3})?)(st|nd|rd|th|%)?", with_point):
        kind, sign = ("cardinal", "%") if number[2] == "%" else ("ordinal", "")
        found += [
            said + sign for said in _said(number[1], language, kind if number[2] else "cardinal")
        ]
    if len(own) > 1 and own.isdecimal():  # A code is said digit by digit.
        found.append("".join("".join(_said(digit, language)[:1]) for digit in own))
    if not own.isascii():  # A capital that is split between two tokens cannot be made small.
        found.append(own.capitalize())
    return list(filter(None, dict.fromkeys(found)))


@cache
def numerals(language: str) -> dict[str, list[str]]:
    """For the unaccented letters of numbers in words, their numerals: "twentyone" has "21"."""
    found = defaultdict[str, list[str]](list)
    for kind, numbers in ("cardinal", _CARDINALS), ("ordinal", range(1, 101)):
        for number in map(str, numbers):
            ending = "".join(_said(number, language, "ordinal_num")[:1]) * (kind == "ordinal")
            for said in _said(number, language, kind):
                found[unaccented(said)].append(ending or number)
    for said in ("oh", "o") * (language == "en"):
        found[said].append("0")
    return dict(found)


def readings(word: str, language: str) -> list[str]:
    """The ways to read a word aloud, with spaces. Numerals become words, as do signs in English."""
    if not re.search(r"[\d%°+&$]", word):
        return [word, " ".join(re.findall(r"(?:[^\W_]|['\u2019])+", word))]
    if language != "en":  # Others have a decimal comma, and a point between thousands.
        word = re.sub(r"(?<=\d)[.,](?=\d)", lambda mark: ".,"[mark[0] == "."], word)
    parts = _PARTS.findall(word)
    parts = [*parts[1:], "$"] if parts[0] == "$" else parts
    ways = [_read_part(part, language) for part in parts]
    return [" ".join(each) for each in islice(product(*ways), _MOST_READINGS)]


def _read_part(part: str, language: str) -> list[str]:
    if not re.search(r"\d", part):
        return [_ENGLISH.get(part, part) if language == "en" else part]
    digits, kinds = re.sub("[a-z,]", "", part), ["cardinal", *["year"] * (len(part) == 4)]
    kinds = ["ordinal"] if part[-1].isalpha() else kinds
    found = [text for kind in kinds for text in _in_words(digits, language, kind)]
    if len(part) > 1 and part.isdecimal():  # A code is said digit by digit.
        found.append(" ".join(" ".join(_in_words(digit, language)[:1]) for digit in part))
    found += [text.replace("zero", "oh") for text in found if language == "en"]
    return [*dict.fromkeys(re.sub("[-,] ?", " ", text) for text in found)]


def number_words(words: Iterable[str], language: str) -> dict[str, str]:
    """The numbers in words that a grammar needs, for `remember_number_words` to take.

    They are those of `numerals`, and those that its `words` hold.
    """
    own = (n.replace(",", ".") for word in words for n in re.findall(r"-?\d+(?:[.,]\d+)?", word))
    numbers = [*map(str, range(1, 101)), *own]
    wanted = [*product(["cardinal"], [*map(str, _CARDINALS), *numbers])]
    wanted += product(["ordinal", "ordinal_num"], numbers)
    return {f"{kind} {number}": _by_num2words(number, language, kind) for kind, number in wanted}


def remember_number_words(table: Mapping[str, str], language: str) -> None:
    """Take the table of an exported file, by which the runtime does without `num2words`."""
    _remembered[language].update(table)


def _in_words(number: str, language: str, kind: str = "cardinal") -> list[str]:
    """A number in words; none if the language is not known."""
    text = _remembered[language].get(f"{kind} {number}")
    text = _by_num2words(number, language, kind) if text is None else text
    return [text, text.replace(" and ", " ")] if text else []


def _by_num2words(number: str, language: str, kind: str) -> str:
    try:
        from num2words import num2words  # It loads all its languages, so only when it is needed.

        return str(
            num2words(float(number) if "." in number else int(number), lang=language, to=kind)
        )
    except Exception:  # The runtime may lack it, and each language has errors of its own.
        return ""


def _said(number: str, language: str, kind: str = "cardinal") -> list[str]:
    """The letters of a number in words."""
    return list(dict.fromkeys(map(letters, _in_words(number, language, kind))))
