"""The pronunciations of words."""

import re
import unicodedata
from collections.abc import Iterable, Iterator, Mapping
from functools import cached_property
from pathlib import Path
from typing import Self

from robustasr._runtime.language.spelling import Spellings, key
from robustasr.data.text import read_text
from robustasr.errors import InputError, listed
from robustasr.language import dictionaries

Pronunciation = tuple[str, ...]
MAX_PHONES, MAX_PRONUNCIATIONS = 200, 64
"""The most phones in a pronunciation, and the most pronunciations of one word."""
_STRESSED = re.compile(r"(A[AEHOWXY]R?|E[HRY]|I[HXY]|O[WY]|U[HWX])[012]", re.IGNORECASE)
_IPA_STRESS = str.maketrans("", "", "\u02c8\u02cc")


class Lexicon(Mapping[str, list[Pronunciation]]):
    """The pronunciations of some words. A word is found whatever its case and punctuation.

    Args:
        entries: For each word, one pronunciation or a list of them, with spaces between phones.
        source: What error messages call the dictionary, such as the name of its file.

    Raises:
        InputError: If there are no entries, a word has no pronunciation or over 64, or a
            pronunciation has no phones or over 200.

    Examples:
        >>> lexicon = Lexicon({"ZERO": ["Z IH1 R OW0", "Z IY1 R OW0"], "ONE": "W AH1 N"})
        >>> lexicon["one"]
        [('W', 'AH', 'N')]
    """

    def __init__(
        self, entries: Mapping[str, str | Iterable[str]], source: object = "the dictionary"
    ) -> None:
        self.source = source
        self._written = spoken = {
            word: [tuple(each.split()) for each in ([given] if isinstance(given, str) else given)]
            for word, given in entries.items()
        }
        plain = _without_stress(
            {phone for ways in spoken.values() for way in ways for phone in way}
        )
        self._entries: dict[str, list[Pronunciation]] = {}
        for word, ways in spoken.items():
            unique = list(dict.fromkeys(tuple(filter(None, map(plain.get, way))) for way in ways))
            if not unique or not all(0 < len(way) <= MAX_PHONES for way in unique):
                raise InputError(f"{source}: {word!r} must have 1 to {MAX_PHONES} phones")
            if len(unique) > MAX_PRONUNCIATIONS:
                raise InputError(f"{source}: {word!r} has over {MAX_PRONUNCIATIONS} pronunciations")
            self._entries[word] = unique
        if not self._entries:
            raise InputError(f"{source}: holds no pronunciation")

    @classmethod
    def read(cls, path: str | Path, encoding: str | None = None) -> Self:
        """Read a file with a word and its phones on each line.

        Further pronunciations repeat the word, with or without a number in brackets. Comments,
        stress marks and the probabilities of Kaldi and the Montreal Forced Aligner are dropped.

        Raises:
            InputError: If the file cannot be read, is too large, or is not text in the encoding; if
                it has no entries; or if a word has no phones, or too many phones or pronunciations.
        """
        entries: dict[str, list[str]] = {}
        for word, way in dictionaries.parse(read_text(Path(path), encoding), path):
            entries.setdefault(word, []).append(way)
        return cls(entries, path)

    @classmethod
    def of_letters(cls, words: Iterable[str]) -> Self:
        """Spell each word out, so that letters serve in place of phones.

        Raises:
            InputError: If there are no words, or a word is empty or has over 200 letters.
        """
        return cls({word: " ".join(_letters(word)) for word in words}, "the spelling")

    def __getitem__(self, word: str) -> list[Pronunciation]:
        return self._entries[self._spellings.find(word) or word]

    def as_written(self, word: str) -> list[Pronunciation]:
        """The pronunciations of a word with their marks of stress, which a synthesiser needs."""
        return self._written[self._spellings.find(word) or word]

    def __iter__(self) -> Iterator[str]:
        return iter(self._entries)

    def __len__(self) -> int:
        return len(self._entries)

    @cached_property
    def _spellings(self) -> Spellings:
        return Spellings(self._entries)

    def without_hyphens(self, text: str) -> str:
        """Split a word such as "seven-three" in the text if the dictionary has only its parts."""
        return self._spellings.without_hyphens(text)

    def check_covers(self, words: Iterable[str]) -> None:
        """Refuse words that have no pronunciation here, and list them together."""
        if missing := sorted({word for word in words if word not in self}):
            raise InputError(
                f"{self.source}: lacks {len(missing)} word(s): {listed(missing, 1000)}"
            )


def _without_stress(phones: set[str]) -> dict[str, str]:
    """Map each phone to its form without a mark of stress.

    Digits are dropped only if most of them stand on ARPAbet's vowels; otherwise they may be tones.
    """
    numbered = {phone for phone in phones if phone[-1].isdigit()}
    vowels = set(filter(_STRESSED.fullmatch, numbered))
    stressed = vowels if 2 * len(vowels) > len(numbered) else set()
    return {
        phone: phone[:-1] if phone in stressed else phone.translate(_IPA_STRESS) for phone in phones
    }


def _letters(word: str) -> list[str]:
    # A Korean syllable is one character, and its letters are found by decomposing it.
    text = re.sub(
        "[\uac00-\ud7a3]", lambda match: unicodedata.normalize("NFD", match[0]), key(word)
    )
    return [c for c in text if unicodedata.category(c)[0] in "LMN"] or list(text.replace(" ", ""))
