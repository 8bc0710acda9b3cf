"""Where a grammar's sentence differs from what a network writes when nothing holds it.

A free reading has errors of its own, above all in noise, so a difference is only evidence. Its
weight is a likelihood ratio: how much better the free words score than the sentence's words there.
"""

import math
import re
from collections.abc import Iterator, Sequence
from difflib import SequenceMatcher
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from ..language.numbers import as_numerals
from ..language.writing import is_unspaced, letters, readings, sign_of, unaccented
from .token_search import Found

_HESITATION = re.compile("u+[hm]+|[ae]+h+m*|e+r+m*|h+m+|m+h+m+|m{2,}|euh+|[эе]+м*|[嗯呃]|えー+と?")
_WORD = re.compile(r"\d+(?:st|nd|rd|th)?|[%°+]|(?:[^\s\d%°+.,\u2026\u2014-])+")
_LIKE_A_NAME = 0.7
"""Words are taken for an ignored one, such as a wake word, if this share of the letters agree."""
_PRIOR_WEIGHT = 0.3
"""This share of the ratio that the two texts have in silence is taken off, as mere habit."""


class Written(NamedTuple):
    """A word that a network wrote, or one character of a script without spaces."""

    text: str
    """Its plain letters or digits."""
    first: int
    end: int
    """Its first token, and the token after its last."""


class Reading(NamedTuple):
    """A text that a search found."""

    found: Found
    prior: Sequence[float]
    """The log probability of each token, and of the end, when nothing is heard."""


class Difference(NamedTuple):
    """The measures of a place at which the two texts have other words. All are zero for none."""

    ratio: float = 0.0
    """The log likelihood ratio, in nats. More is worse for the sentence."""
    surprise: float = 0.0
    """Minus the log probability of the sentence's words here, whatever the other words are."""
    sure_here: float = 0.0
    """The geometric mean of the free reading's probabilities here."""
    extra: float = 0.0
    """How many more letters the free reading has here, with numerals written out."""
    inserted: float = 0.0
    """One if the sentence has no word at all here."""
    changed: float = 0.0
    """How many of the sentence's letters are replaced by others."""
    other_number: float = 0.0
    """One if both have a number here, and not the same."""


def written_words(tokens: Sequence[int], pieces: Sequence[bytes]) -> list[Written]:
    """The words of a row of tokens, without hesitations."""
    owners = [place for place, token in enumerate(tokens) for _ in pieces[token]]
    text = b"".join(pieces[token] for token in tokens).decode(errors="surrogateescape")
    found = []
    for word in _WORD.finditer(text):
        parts = list(word[0]) if is_unspaced(word[0]) else [word[0]]
        end = len(text[: word.start()].encode(errors="surrogateescape"))
        for part in parts:
            start, end = end, end + len(part.encode(errors="surrogateescape"))
            plain = part if part[0].isdigit() else unaccented(letters(part))
            if plain and not _HESITATION.fullmatch(plain):
                found.append(Written(sign_of(plain) or plain, owners[start], owners[end - 1] + 1))
    return found


def _once(words: list[Written], wanted: int) -> list[Written]:
    """Without the copies that a network writes when it misses the end of a short recording."""
    texts = [word.text for word in words]
    for size in range(1, len(texts) // 2 + 1):
        # A code may repeat a digit, but that is unlikely where one digit is wanted and five came.
        is_digit = size == 1 and len(texts[0]) == 1 and (wanted > 1 or len(texts) < 5)
        # Once it has begun again, it may go on to anything.
        begins_again = size >= max(wanted, 2) and texts[size : 2 * size] == texts[:size]
        if begins_again or (texts[size:] == texts[:-size] and not is_digit):
            return words[: size * max(round(wanted / size), 1)]
    return words


def runs_on(sentence: Found, free: Found, pieces: Sequence[bytes]) -> bool:
    """Whether the free reading is the longer and repeats itself, though not as a plain copy."""
    wanted = len(written_words(sentence.tokens, pieces))
    texts = [word.text for word in _once(written_words(free.tokens, pieces), wanted)]
    if len(texts) > wanted and len(set(texts)) == 1:
        return True  # One digit again and again may be a code, or copies.
    return len(texts) > wanted + 1 and len(set(pairwise(texts))) < len(texts) - 1


def ignored_tokens(tokens: Sequence[int], pieces: Sequence[bytes], ignored: Sequence[str]) -> int:
    """How many tokens at the start of a text are hesitations, or one of the `ignored` phrases.

    A recording may begin within a wake word, so the last words of a phrase will do.
    """
    words = written_words(tokens, pieces)
    endings = [text.split()[n:] for text in ignored for n in range(len(text.split()))]
    best, count = _LIKE_A_NAME, 0
    for ending in (unaccented(letters("".join(each))) for each in endings):
        for size in range(1, min(len(words), len(ending) + 1)):
            heard = "".join(word.text for word in words[:size])
            if (likeness := SequenceMatcher(None, heard, ending).ratio()) > best:
                best, count = likeness, size
    return words[count].first if words else 0


def differences(
    sentence: Reading, free: Reading, pieces: Sequence[bytes], language: str
) -> Iterator[tuple[int, Difference]]:
    """Each place at which the two say something else, after the sentence's first token there."""
    lead = sentence.found.lead
    ours, everything = (
        [word for word in written_words(each.found.tokens, pieces) if word.first >= lead]
        for each in (sentence, free)
    )
    theirs = _once(everything, len(ours))
    our_scores, their_scores = (
        np.array([own for own, _ in each.found.log_probabilities]) for each in (sentence, free)
    )
    our_evidence = our_scores - _PRIOR_WEIGHT * np.array(sentence.prior)
    their_evidence = their_scores - _PRIOR_WEIGHT * np.array(free.prior)
    end = everything[len(theirs)].first if len(theirs) < len(everything) else len(their_scores)
    texts = [[word.text for word in words] for words in (ours, theirs)]
    for kind, a, a_end, b, b_end in SequenceMatcher(None, texts[0], texts[1], False).get_opcodes():
        said, heard = (as_numerals(x, language) for x in (texts[0][a:a_end], texts[1][b:b_end]))
        if kind == "equal" or letters("".join(said)) == letters("".join(heard)):
            continue  # It is the same in another spelling.
        our_part = _around(ours, a, a_end, lead, len(our_scores))
        their_part = _around(theirs, b, b_end, lead, end)
        ratio = their_evidence[their_part].sum() - our_evidence[our_part].sum()
        sure_here = math.exp(their_scores[their_part].sum() / max(len(their_scores[their_part]), 1))
        # A digit too many is another number, though the sentence has nothing in its place.
        is_in_number = not (said and heard) and _digits(
            as_numerals(texts[0][max(a - 1, 0) : a_end + 1], language)
        )
        digits = _digits(said), _digits(heard)
        is_other_number = digits[0] != digits[1] and bool(all(digits) or is_in_number)
        measures = *_compared(said, heard, language), is_other_number
        surprise = -float(our_scores[our_part].sum())
        yield our_part.start, Difference(float(ratio), surprise, sure_here, *measures)


def _around(words: Sequence[Written], first: int, end: int, least: int, most: int) -> slice:
    """The tokens of some words, the marks before them, and the word or the end that follows."""
    return slice(
        words[first - 1].end if first else least, words[end].end if end < len(words) else most
    )


def _compared(ours: list[str], theirs: list[str], language: str) -> tuple[int, bool, int]:
    """The measures `extra`, `inserted` and `changed` of a `Difference`."""
    said, heard = (
        letters("".join(way for word in words for way in readings(word, language)[:1]))
        for words in (ours, theirs)
    )
    common = sum(
        each.size for each in SequenceMatcher(None, said, heard, False).get_matching_blocks()
    )
    changed = min(len(said), len(heard)) - common
    return max(len(heard) - len(said), 0), not ours, changed


def _digits(words: Sequence[str]) -> str:
    return re.sub(r"\D", "", "".join(words))
