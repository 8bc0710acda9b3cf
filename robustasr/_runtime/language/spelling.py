"""Telling when two spellings are one word: "Seven," is "seven", but "C++" is not "C"."""

import re
import unicodedata
from collections import Counter, defaultdict
from collections.abc import Iterable, Mapping
from functools import cached_property

from ..errors import InputError, listed

_MARKS_IN_WORDS = "#%&@*/\\_"
"""Characters that Unicode counts as punctuation, but that belong to labels such as C# or 5%."""
_BREAKS = re.compile(
    r"[\u2014\u2026\u3001\u3002\uff01\uff0c\uff1a\uff1b\uff1f\u060c]|(?<!\d)[,;]|[,;](?!\d)"
)
"""The marks that separate words even without a space: em dashes, ellipses, full-width marks, and
commas and semicolons that do not stand between two digits."""
_HYPHENS = re.compile(r"(?<=[^-])(?:--?|[\u2010-\u2013\u05be])(?=[^-])")
"""A hyphen within a word: one or two ASCII hyphens, a Unicode hyphen or short dash such as the en
dash, or Hebrew's maqaf."""
_ALIKE = str.maketrans({"\u2019": "'", "\u2010": "-", "\u2011": "-", "\xad": None})
"""Maps the typographic apostrophe and hyphens to their ASCII forms, and removes soft hyphens."""
_AS_IT_IS = re.compile(r"<.+>|\[.+\]")
"""Tokens such as <unk> and [noise], which keep their brackets."""


def clean_text(text: str) -> str:
    """Make texts that look alike equal: compose accents, and leave single spaces between words."""
    return " ".join(unicodedata.normalize("NFC", text).replace("\u200b", "").split())


def split_words(text: str) -> list[str]:
    """Split a text into words without the punctuation around them.

    A text that is all punctuation is only split at its spaces, so that it does not vanish.

    >>> split_words("«Seven», don't use C++ - or -5.")
    ['Seven', "don't", 'use', 'C++', 'or', '-5']
    """
    return bare_words(text) or clean_text(text).split()


def bare_words(text: str) -> list[str]:
    """Split a text into words without the punctuation around them; none if it has nothing else."""
    return list(filter(None, map(_stripped, _BREAKS.sub(" ", clean_text(text)).split())))


def _stripped(token: str) -> str:
    """Remove the punctuation from both ends of a token that has no spaces."""
    if token.isalnum():
        return token
    if _AS_IT_IS.fullmatch(token.rstrip(".!?")):
        return token.rstrip(".!?")
    kept = [n for n, letter in enumerate(token) if not _is_punctuation(letter)]
    if not kept:
        return ""
    start = kept[0]
    if re.fullmatch(r"-\d|\.\w", token[max(start - 1, 0) : start + 1]) and ".." not in token:
        start -= 1  # Keep a minus sign, a decimal point, or the dot of a name such as .NET.
    return token[start : kept[-1] + 1]


def _is_punctuation(letter: str) -> bool:
    kind = unicodedata.category(letter)
    return (kind.startswith("P") and letter not in _MARKS_IN_WORDS) or letter in "\0\u200e\u200f"


def has_hyphen(word: str) -> bool:
    """Whether a hyphen joins parts of a word. The minus sign of -5 does not count."""
    return _HYPHENS.search(word) is not None


def key(text: str) -> str:
    """The normal form that all the spellings of a word or a phrase share.

    It is in lower case, without the punctuation around words, and with ASCII apostrophes and
    hyphens.
    """
    if text.isascii() and text.isalnum():
        return text.lower()
    lower = " ".join(split_words(text)).lower()
    return lower.translate(_ALIKE).replace("i\u0307", "i")


class Spellings:
    """Looks up texts in a vocabulary, ignoring case and the punctuation around words.

    Args:
        known: The entries of the vocabulary: words, or phrases of several words. The position of an
            entry is its label.
    """

    def __init__(self, known: Iterable[str]) -> None:
        self._known = {text: index for index, text in enumerate(known)}
        """The label of each entry."""
        plainest_last = sorted(self._known, key=lambda text: (text == key(text), -len(text), text))
        self._by_key = {key(text): text for text in plainest_last}
        """The plainest entry for each `key`: the one that equals the key, or else the shortest."""
        self._by_capitals = {each.upper(): text for each, text in self._by_key.items()}
        """The entries of `_by_key`, under their keys in capitals."""

        self._longest = max((each.count(" ") for each in self._by_key), default=0) + 1
        """The number of words in the longest entry."""

    def find(self, text: str) -> str | None:
        """The entry that a text means, or None. An entry with exactly this spelling wins."""
        return text if text in self._known else self.plainest(text)

    def labels(self, text: str) -> list[int]:
        """The label of each word of a text, where a known phrase counts as one word.

        Raises:
            InputError: If the text has words that are not known. The message lists them.
        """
        labels, unknown = self.sort_out(text)
        if unknown:
            names = listed([repr(word) for word in dict.fromkeys(unknown)], 100)
            subject = f"the words {names} are" if len(set(unknown)) > 1 else f"the word {names} is"
            raise InputError(f"{subject} not in the model's vocabulary")
        return labels

    def sort_out(self, text: str) -> tuple[list[int], list[str]]:
        """Split a text into the labels of its known words and phrases, and its unknown words.

        At each place, the longest entry that fits is taken.
        """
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
        """Replace the hyphens by spaces in each unknown word whose parts are all known.

        >>> Spellings(["seven", "three", "x-ray"]).without_hyphens("Seven-three, x-ray-three no-go")
        'Seven three x-ray three no-go'
        """
        return " ".join(map(self._divided, clean_text(text).split()))

    def _divided(self, token: str) -> str:
        """Do the work of `without_hyphens` for one token that has no spaces."""
        if not has_hyphen(token) or self.find(token):
            return token
        words = bare_words(token)
        parts = [part for word in words for part in self._parts(word)]
        return token if parts == words else " ".join(parts)

    def _parts(self, word: str) -> list[str]:
        """Split a word at hyphens into the longest known parts, unless some part is unknown."""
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
        """A vocabulary of single words, including those that are known only within a phrase."""
        return self if self._longest == 1 else Spellings(" ".join(self._by_key).split())

    @cached_property
    def _most_pieces(self) -> int:
        """The most hyphen-separated pieces that any entry has."""
        return max((each.count("-") for each in self._by_key), default=0) + 1

    def plainest(self, text: str) -> str | None:
        """The entry that a text means, or None. Of several spellings, the plainest is returned.

        Unlike `find`, this gives the same entry whichever of those spellings the text has.
        """
        found = self._by_key.get(key(text))
        # Capitals merge letters that differ in lower case: German ß and ss, or the two Turkish i.
        # So a text that has capitals is also compared in capitals.
        return found or (None if text.islower() else self._by_capitals.get(key(text).upper()))


def one_spelling(counts: Mapping[str, int]) -> dict[str, str]:
    """Map each spelling to the one spelling that is chosen to stand for its word.

    `counts` says how often each spelling occurs. The spelling in lower case without punctuation is
    chosen if it occurs, and otherwise the most common one.
    """
    small, groups = Spellings(filter(str.islower, counts)), defaultdict[str, Counter[str]](Counter)
    for text, count in counts.items():
        groups[key(small.plainest(text) or text)][text] = count
    chosen: dict[str, str] = {}
    for name, group in groups.items():
        best = max(group, key=lambda text: (text == name, group[text], text))
        chosen |= dict.fromkeys(group, best)
    return chosen
