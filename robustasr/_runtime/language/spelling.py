"""Telling when two spellings are one word: "Seven," is "seven", but "C++" is not "C"."""

import re
import unicodedata
from collections import Counter, defaultdict
from collections.abc import Iterable, Mapping
from functools import cached_property

from ..errors import InputError, listed

_MARKS_IN_WORDS = "#%&@*/\\_"
"""Punctuation to Unicode, but part of labels such as C# or 5%."""
_BREAKS = re.compile(
    r"[\u2014\u2026\u3001\u3002\uff01\uff0c\uff1a\uff1b\uff1f\u060c]|(?<!\d)[,;]|[,;](?!\d)"
)
"""Dashes, ellipses, commas and the full-width marks part words even without a space."""
_HYPHENS = re.compile(r"(?<=[^-])(?:--?|[\u2010-\u2013\u05be])(?=[^-])")
"""With the en dash, and Hebrew's maqaf."""
_ALIKE = str.maketrans({"\u2019": "'", "\u2010": "-", "\u2011": "-", "\xad": None})
_AS_IT_IS = re.compile(r"<.+>|\[.+\]")
"""Tags such as <unk> and [noise]."""


def clean_text(text: str) -> str:
    """One spelling for what looks the same: composed accents, single spaces, none at the ends."""
    return " ".join(unicodedata.normalize("NFC", text).replace("\u200b", "").split())


def split_words(text: str) -> list[str]:
    """The words of a text without the punctuation around them, unless it has nothing else.

    >>> split_words("«Seven», don't use C++ - or -5.")
    ['Seven', "don't", 'use', 'C++', 'or', '-5']
    """
    return bare_words(text) or clean_text(text).split()


def bare_words(text: str) -> list[str]:
    """The same, but none for a text that is all punctuation."""
    return list(filter(None, map(_stripped, _BREAKS.sub(" ", clean_text(text)).split())))


def _stripped(token: str) -> str:
    if token.isalnum():
        return token
    if _AS_IT_IS.fullmatch(token.rstrip(".!?")):
        return token.rstrip(".!?")
    kept = [n for n, letter in enumerate(token) if not _is_punctuation(letter)]
    if not kept:
        return ""
    start = kept[0]
    if re.fullmatch(r"-\d|\.\w", token[max(start - 1, 0) : start + 1]) and ".." not in token:
        start -= 1  # A sign, a decimal point, or a name such as .NET.
    return token[start : kept[-1] + 1]


def _is_punctuation(letter: str) -> bool:
    kind = unicodedata.category(letter)
    return (kind.startswith("P") and letter not in _MARKS_IN_WORDS) or letter in "\0\u200e\u200f"


def has_hyphen(word: str) -> bool:
    """Whether a hyphen joins parts of a word, which the sign of -5 does not."""
    return _HYPHENS.search(word) is not None


def key(text: str) -> str:
    """What all the spellings of a word or a phrase share."""
    if text.isascii() and text.isalnum():
        return text.lower()
    lower = " ".join(split_words(text)).lower()
    return lower.translate(_ALIKE).replace("i\u0307", "i")


class Spellings:
    """Finds which of some known words or labels a text means."""

    def __init__(self, known: Iterable[str]) -> None:
        self._known = {text: index for index, text in enumerate(known)}
        plainest_last = sorted(self._known, key=lambda text: (text == key(text), -len(text), text))
        self._by_key = {key(text): text for text in plainest_last}
        self._by_capitals = {each.upper(): text for each, text in self._by_key.items()}

        self._longest = max((each.count(" ") for each in self._by_key), default=0) + 1

    def find(self, text: str) -> str | None:
        """The known spelling, if there is one."""
        return text if text in self._known else self.plainest(text)

    def labels(self, text: str) -> list[int]:
        """The index of each word of a text, where a known phrase counts as one word."""
        labels, unknown = self.sort_out(text)
        if unknown:
            names = listed([repr(word) for word in dict.fromkeys(unknown)], 100)
            subject = f"the words {names} are" if len(set(unknown)) > 1 else f"the word {names} is"
            raise InputError(f"{subject} not in the model's vocabulary")
        return labels

    def sort_out(self, text: str) -> tuple[list[int], list[str]]:
        """The `labels` of the known words of a text, and its other words."""
        tokens, labels, unknown, place = self.without_hyphens(text).split(), [], [], 0
        words = [
            w for token in tokens for w in ([token] if token in self._known else bare_words(token))
        ]
        while place < len(words):
            spans = range(min(self._longest, len(words) - place), 0, -1)
            found = ((n, self.find(" ".join(words[place : place + n]))) for n in spans)
            count, word = next((span for span in found if span[1]), (1, None))
            if word is None:
                unknown.append(words[place])
            else:
                labels.append(self._known[word])
            place += count
        return labels, unknown

    def without_hyphens(self, text: str) -> str:
        """The text with spaces for the hyphens of each unknown word whose parts are all known.

        >>> Spellings(["seven", "three", "x-ray"]).without_hyphens("Seven-three, x-ray-three no-go")
        'Seven three x-ray three no-go'
        """
        return " ".join(map(self._divided, clean_text(text).split()))

    def _divided(self, token: str) -> str:
        if not has_hyphen(token) or self.find(token):
            return token
        words = bare_words(token)
        parts = [part for word in words for part in self._parts(word)]
        return token if parts == words else " ".join(parts)

    def _parts(self, word: str) -> list[str]:
        """The longest known pieces of a word, or the word itself if some piece is unknown."""
        pieces, parts, place = _HYPHENS.split(word), [], 0
        while place < len(pieces):
            for end in range(min(place + self._most_pieces, len(pieces)), place, -1):
                if self._words.find(part := "-".join(pieces[place:end])):
                    break
            else:
                return [word]
            parts.append(part)
            place = end
        return parts

    @cached_property
    def _words(self) -> "Spellings":
        """Of single words, including those that are known only within a phrase."""
        return self if self._longest == 1 else Spellings(" ".join(self._by_key).split())

    @cached_property
    def _most_pieces(self) -> int:
        return max((each.count("-") for each in self._by_key), default=0) + 1

    def plainest(self, text: str) -> str | None:
        """The same, but one spelling for all if several of a word are known."""
        found = self._by_key.get(key(text))
        # Capitals lose what small letters keep apart: German ß and ss, or the two Turkish i.
        return found or (None if text.islower() else self._by_capitals.get(key(text).upper()))


def one_spelling(counts: Mapping[str, int]) -> dict[str, str]:
    """For each spelling that was counted, the one that stands for its word.

    That is the one in small letters without punctuation if it occurs, and else the most common.
    """
    small, groups = Spellings(filter(str.islower, counts)), defaultdict[str, Counter[str]](Counter)
    for text, count in counts.items():
        groups[key(small.plainest(text) or text)][text] = count
    chosen: dict[str, str] = {}
    for name, group in groups.items():
        best = max(group, key=lambda text: (text == name, group[text], text))
        chosen |= dict.fromkeys(group, best)
    return chosen
