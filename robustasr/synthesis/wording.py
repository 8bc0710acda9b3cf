"""Rewriting typed phrases so that a synthetic voice reads them as a person would."""

import re
import warnings
from collections.abc import Container

from robustasr._runtime.language.lists import spoken_form
from robustasr.synthesis.voices import Voice

_HYPHEN = re.compile(r"(?<=\w)[-\u2010-\u2013](?=\w)")
"""Matches a hyphen or a short dash inside a word."""
_UNCERTAIN = re.compile(r"\d{3}|\d[-:/]\d|#|^(?=[IVX]{2})X{0,3}(IX|IV|V?I{0,3})$")
"""Matches what people read aloud in several ways, such as 911, 24/7, # and Roman numerals."""


def words_to_say(phrase: str, known: Container[str]) -> list[str]:
    """Split a phrase into the words for a voice to read, without emoji and unspoken marks.

    `known` holds the entries of the user's pronunciation dictionary, which are kept as they are
    typed. A word with hyphens is split if only its parts have entries. A phrase that is all in
    capitals is put in small letters, because capitals make espeak-ng spell some words out.
    """
    if phrase in known:
        return [phrase]
    words: list[str] = []
    for typed in phrase.replace("_", " ").split():
        for word in [typed] if typed in known else spoken_form(typed).split():
            parts = _HYPHEN.split(word)
            has_entry_inside = word not in known and any(part in known for part in parts)
            words += parts if has_entry_inside else [word]
    return [word.lower() if phrase.isupper() and word not in known else word for word in words]


def warn_of_doubts(phrase: str, voice: Voice, known: Container[str]) -> None:
    """Warn of each word that the voice may misread, unless it is `known` to the dictionary."""
    typed = [] if phrase in known else [word for word in phrase.split() if word not in known]
    for word in typed:
        if _UNCERTAIN.search(word):
            advice = "may be read otherwise than you say it; write it out in words"
        elif word.isupper() and len(word) > 1 and _depends_on_case(word, voice):
            advice = "is spelled letter by letter; for the word, use small letters"
            if phrase.isupper():
                advice = f"is read as a word; to have it spelled, write {'.'.join(word)}."
        else:
            continue
        warnings.warn(f"{phrase!r}: {word} {advice}", stacklevel=2)


def _depends_on_case(word: str, voice: Voice) -> bool:
    return voice.pronounce(word) != voice.pronounce(word.lower())
