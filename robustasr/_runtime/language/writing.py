"""The ways in which a transcriber may write a word: with or without accents, or as a numeral."""

import re
import unicodedata
from collections import defaultdict
from collections.abc import Iterable, Mapping
from functools import cache
from itertools import islice, product

_ACCENTS = re.compile("[\u0300-\u036f\u05b0-\u05c7\u0640\u064b-\u0655]")
"""The marks that writers may leave out: combining accents, Hebrew points, and Arabic's vowel marks
and elongation stroke."""
_INNER_MARK = re.compile(r"(?<=\d)\.(?=\d)|(?<=\d),(?=\d\d?(?!\d))|^-(?=\d)")
"""A decimal point, a decimal comma, or the sign of a negative number."""
JOINER = "'"
"""The character that stands for a hyphen or an apostrophe within a word, in `spellings`."""
_SIGNS = {
    "%": "percent prozent pourcent porciento percento porcento procent процентов",
    "°": "degree degrees grad degré degrés grado grados gradi graus graden градусов",
    "-": "minus moins menos meno минус",
    "+": "plus más più mais плюс",
    ".": "point punto",
    ",": "komma virgule coma virgola vírgula запятая",
}
"""For each sign, the words in several languages that a transcriber may write as that sign."""
_ENGLISH = {"%": "percent", "°": "degrees", "+": "plus", "&": "and", "$": "dollars"}
"""The English word with which each sign is read aloud."""
_PARTS = re.compile(
    r"(?:^-)?\d+(?:,\d{3}(?!\d))*(?:\.\d+)?(?:(?:st|nd|rd|th)\b)?|[^\W\d_]+|[%°+&$]"
)
"""One part of a written word that is read aloud on its own: a number with any minus sign,
thousands, decimals and ordinal ending; a run of letters; or a sign."""
_UNSPACED = re.compile(
    "[\u0e00-\u0eff\u1000-\u109f\u1780-\u17ff\u3040-\u30ff\u3400-\u9fff\U00020000-\U000323af]"
)
"""A letter of a script without spaces: Thai, Lao, Burmese, Khmer, Japanese or Chinese."""
_MOST_READINGS = 16
"""The most `readings` of one word, since the readings of its parts multiply. Raising it covers more
ways to say a word with several numbers, and gives a search more to try."""
_CARDINALS = (*range(1100), *range(1100, 10_000, 100), *range(10_000, 100_001, 1000))
"""The cardinal numbers in the table of `numerals`: every number below 1,100, the hundreds below
10,000, and the thousands up to 100,000."""
_remembered = defaultdict[str, dict[str, str]](dict)
"""For each language, the tables of `number_words` from the exported files that have been opened."""


def letters(text: str) -> str:
    """Reduce a text to lower case without spaces and punctuation. Digits and symbols stay."""
    if text.isascii() and (plain := text.strip()).isalnum():  # A fast path for most tokens.
        return plain.lower()
    text = unicodedata.normalize("NFC", text.casefold().replace("i\u0307", "i"))
    return "".join(c for c in text if c in "%#&@" or unicodedata.category(c)[0] in "LMNS")


def unaccented(text: str) -> str:
    """Remove the marks that writers of Latin, Greek, Cyrillic, Hebrew and Arabic may leave out."""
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
    """List the ways in which a transcriber may write one word, with the word's own spelling first.

    The other ways leave out accents, put a sign for its word, or write a numeral out in the words
    of the `language`. Each is reduced to its `letters`, but may keep a decimal mark, a minus sign
    or a `JOINER`.
    """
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
    # A capital whose bytes are split between two tokens cannot be put into lower case token by
    # token, so the capitalised word is listed too.
    if not own.isascii():
        found.append(own.capitalize())
    return list(filter(None, dict.fromkeys(found)))


@cache
def numerals(language: str) -> dict[str, list[str]]:
    """A table from numbers in words to their numerals, in which "twentyone" gives `["21"]`.

    The keys are unaccented `letters`. The table has the `_CARDINALS` and the ordinals up to 100.
    """
    found = defaultdict[str, list[str]](list)
    for kind, numbers in ("cardinal", _CARDINALS), ("ordinal", range(1, 101)):
        for number in map(str, numbers):
            with_ending = ""  # Such as "21st".
            if kind == "ordinal":
                with_ending = "".join(_said(number, language, "ordinal_num")[:1])
            for said in _said(number, language, kind):
                found[unaccented(said)].append(with_ending or number)
    if language == "en":
        for said in ("oh", "o"):
            found[said].append("0")
    return dict(found)


def readings(word: str, language: str) -> list[str]:
    """List the ways to read a written word aloud, each as words with spaces between them.

    Numerals become words of the `language`. In English, signs such as % become words too.
    """
    if not re.search(r"[\d%°+&$]", word):
        return [word, " ".join(re.findall(r"(?:[^\W_]|['\u2019])+", word))]
    # Other languages have a decimal comma and a point between thousands, so swap the two marks.
    if language != "en":
        word = re.sub(r"(?<=\d)[.,](?=\d)", lambda mark: ".,"[mark[0] == "."], word)
    parts = _PARTS.findall(word)
    parts = [*parts[1:], "$"] if parts[0] == "$" else parts
    ways = [_read_part(part, language) for part in parts]
    return [" ".join(each) for each in islice(product(*ways), _MOST_READINGS)]


def _read_part(part: str, language: str) -> list[str]:
    """List the ways to read one match of `_PARTS` aloud."""
    if not re.search(r"\d", part):
        return [_ENGLISH.get(part, part) if language == "en" else part]
    digits = re.sub("[a-z,]", "", part)
    if part[-1].isalpha():
        kinds = ["ordinal"]
    elif len(part) == 4:
        kinds = ["cardinal", "year"]
    else:
        kinds = ["cardinal"]
    found = [text for kind in kinds for text in _in_words(digits, language, kind)]
    if len(part) > 1 and part.isdecimal():  # A code is said digit by digit.
        found.append(" ".join(" ".join(_in_words(digit, language)[:1]) for digit in part))
    found += [text.replace("zero", "oh") for text in found if language == "en"]
    return [*dict.fromkeys(re.sub("[-,] ?", " ", text) for text in found)]


def number_words(words: Iterable[str], language: str) -> dict[str, str]:
    """Make the table of numbers in words that an exported file stores for `remember_number_words`.

    The table covers the numbers that `numerals` needs, and the numbers within a grammar's `words`.
    Each key is a kind and a numeral: "ordinal 21" gives "twenty-first" in English.
    """
    own = (n.replace(",", ".") for word in words for n in re.findall(r"-?\d+(?:[.,]\d+)?", word))
    numbers = [*map(str, range(1, 101)), *own]
    wanted = [*product(["cardinal"], [*map(str, _CARDINALS), *numbers])]
    wanted += product(["ordinal", "ordinal_num"], numbers)
    return {f"{kind} {number}": _by_num2words(number, language, kind) for kind, number in wanted}


def remember_number_words(table: Mapping[str, str], language: str) -> None:
    """Keep an exported file's table of `number_words`, so that the runtime needs no `num2words`."""
    _remembered[language].update(table)


def _in_words(number: str, language: str, kind: str = "cardinal") -> list[str]:
    """Write a numeral in words, once as it is and once without any "and".

    `kind` is one of the conversions of `num2words`: "cardinal", "ordinal", "year", or "ordinal_num"
    for a form such as "21st". The list is empty if the number cannot be written in this language.
    """
    text = _remembered[language].get(f"{kind} {number}")
    text = _by_num2words(number, language, kind) if text is None else text
    return [text, text.replace(" and ", " ")] if text else []


def _by_num2words(number: str, language: str, kind: str) -> str:
    """Ask `num2words` for a number in words, and return "" if that fails for any reason."""
    try:
        # Imported only when needed, because the import loads all of the package's languages.
        from num2words import num2words

        return str(
            num2words(float(number) if "." in number else int(number), lang=language, to=kind)
        )
    except Exception:  # The package may be missing, and each language raises its own errors.
        return ""


def _said(number: str, language: str, kind: str = "cardinal") -> list[str]:
    """The distinct results of `_in_words`, each reduced to its `letters`."""
    return list(dict.fromkeys(map(letters, _in_words(number, language, kind))))
