"""Where a grammar's sentence differs from the free reading: Whisper's text without a grammar.

A free reading has errors of its own, above all in noise, so a difference is only evidence against
the sentence. Its weight is a likelihood ratio: how much better the free words score than the
sentence's words at that place. In the code, "our" is the sentence and "their" the free reading.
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
"""Matches a filled pause, such as "uh", "erm" or "hmm", in several languages."""
_WORD = re.compile(r"\d+(?:st|nd|rd|th)?|[%°+]|(?:[^\s\d%°+.,\u2026\u2014-])+")
"""Matches a word: digits with an optional ordinal ending, one of the signs %, ° and +, or a run of
other characters up to a space, digit, sign, full stop, comma, ellipsis, hyphen or dash."""
_LIKE_A_NAME = 0.7
"""Words count as an ignored phrase, such as a wake word, if the similarity of their letters to it
(`SequenceMatcher.ratio`, from 0 to 1) exceeds this. Raising it demands a closer spelling."""
_PRIOR_WEIGHT = 0.3
"""The fraction of each token's log probability in silence that is subtracted before two texts are
compared. Raising it discounts more of the network's mere preference for common wording."""


class Written(NamedTuple):
    """A word that a network wrote, or one character of a script without spaces."""

    text: str
    """The digits, or the letters in lower case without accents. A word such as "percent" is
    replaced by its sign."""
    first: int
    """The index of the word's first token."""
    end: int
    """The index after the word's last token."""


class Reading(NamedTuple):
    """A text that a search found, with its scores in silence."""

    found: Found
    prior: Sequence[float]
    """The log probability of each token, and of the end, when the network is given silence."""


class Difference(NamedTuple):
    """The measures of one place at which the sentence and the free reading have different words.

    Calibrations refer to the fields by name. The defaults, all zero, stand for no difference.
    `ratio`, `surprise` and `sure_here` also cover the word that follows, or the end of the text.
    """

    ratio: float = 0.0
    """The log likelihood ratio of the free words to the sentence's words, in nats. Higher is worse
    for the sentence."""
    surprise: float = 0.0
    """Minus the log probability of the sentence's words here, in nats."""
    sure_here: float = 0.0
    """How sure the free reading is here: the geometric mean of its tokens' probabilities."""
    extra: float = 0.0
    """How many more letters the free reading has here than the sentence, with numerals written out.
    Zero if it has fewer."""
    inserted: float = 0.0
    """1 if the sentence has no word at all here, and otherwise 0."""
    changed: float = 0.0
    """How many of the sentence's letters are replaced by others."""
    other_number: float = 0.0
    """1 if the two texts have different numbers here, and otherwise 0."""


def written_words(tokens: Sequence[int], pieces: Sequence[bytes]) -> list[Written]:
    """The words that some tokens write, without filled pauses such as "uh".

    `pieces` has the UTF-8 bytes of every token of the vocabulary.
    """
    # `owners` has, for each byte of the text, the index of the token that wrote it.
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


def _without_copies(words: list[Written], wanted: int) -> list[Written]:
    """Remove the copies of a text that a network writes when it misses the end of a recording.

    `wanted` is the number of words in the grammar's sentence. If `words` repeat a phrase, as many
    copies are kept as come closest to that number, and at least one.
    """
    texts = [word.text for word in words]
    for size in range(1, len(texts) // 2 + 1):
        # A repeated single character may be a code that was really said. It is taken for copies
        # only if the sentence has at most one word and the character came five times or more.
        is_digit = size == 1 and len(texts[0]) == 1 and (wanted > 1 or len(texts) < 5)
        # After a whole second copy the network may write anything, so the rest need not match.
        begins_again = size >= max(wanted, 2) and texts[size : 2 * size] == texts[:size]
        if begins_again or (texts[size:] == texts[:-size] and not is_digit):
            return words[: size * max(round(wanted / size), 1)]
    return words


def runs_on(sentence: Found, free: Found, pieces: Sequence[bytes]) -> bool:
    """Whether the free reading is longer than the sentence and repeats itself.

    Plain copies are removed first. What remains is a sign that the network missed the end of the
    recording, which is then decoded again with the whole window.
    """
    wanted = len(written_words(sentence.tokens, pieces))
    texts = [word.text for word in _without_copies(written_words(free.tokens, pieces), wanted)]
    if len(texts) > wanted and len(set(texts)) == 1:
        return True  # One digit again and again may be a code, or copies.
    return len(texts) > wanted + 1 and len(set(pairwise(texts))) < len(texts) - 1


def ignored_tokens(tokens: Sequence[int], pieces: Sequence[bytes], ignored: Sequence[str]) -> int:
    """How many tokens at the start of a text are filled pauses, or one of the `ignored` phrases.

    A recording may begin in the middle of a wake word, so the last words of a phrase also count. At
    least one word of the text is always left.
    """
    words = written_words(tokens, pieces)
    endings = [text.split()[n:] for text in ignored for n in range(len(text.split()))]
    best, count = _LIKE_A_NAME, 0
    for ending in (unaccented(letters("".join(each))) for each in endings):
        for size in range(1, min(len(words), len(ending) + 1)):
            beginning = "".join(word.text for word in words[:size])
            if (likeness := SequenceMatcher(None, beginning, ending).ratio()) > best:
                best, count = likeness, size
    return words[count].first if words else 0


def differences(
    sentence: Reading, free: Reading, pieces: Sequence[bytes], language: str
) -> Iterator[tuple[int, Difference]]:
    """Yield each place at which the sentence and the free reading have different words.

    Args:
        sentence: The best sentence of the grammar. Its lead is left out of both texts.
        free: The free reading of the same recording.
        pieces: The UTF-8 bytes of every token of the vocabulary.
        language: The code of the language, by which numbers in words are read.

    Yields:
        The index of the sentence's token at which a difference begins, and its measures.
    """
    lead = sentence.found.lead
    ours, everything = (
        [word for word in written_words(each.found.tokens, pieces) if word.first >= lead]
        for each in (sentence, free)
    )
    theirs = _without_copies(everything, len(ours))
    our_scores, their_scores = (
        np.array([own for own, _ in each.found.log_probabilities]) for each in (sentence, free)
    )
    our_evidence = our_scores - _PRIOR_WEIGHT * np.array(sentence.prior)
    their_evidence = their_scores - _PRIOR_WEIGHT * np.array(free.prior)
    end = everything[len(theirs)].first if len(theirs) < len(everything) else len(their_scores)
    texts = [[word.text for word in words] for words in (ours, theirs)]
    for kind, a, a_end, b, b_end in SequenceMatcher(None, texts[0], texts[1], False).get_opcodes():
        our_words, their_words = (
            as_numerals(x, language) for x in (texts[0][a:a_end], texts[1][b:b_end])
        )
        if kind == "equal" or letters("".join(our_words)) == letters("".join(their_words)):
            continue  # The words are the same, or differ only in spelling.
        our_part = _token_range(ours, a, a_end, lead, len(our_scores))
        their_part = _token_range(theirs, b, b_end, lead, end)
        ratio = their_evidence[their_part].sum() - our_evidence[our_part].sum()
        sure_here = math.exp(their_scores[their_part].sum() / max(len(their_scores[their_part]), 1))
        # A digit that only one text has, beside a number, also makes a different number.
        is_in_number = not (our_words and their_words) and _digits(
            as_numerals(texts[0][max(a - 1, 0) : a_end + 1], language)
        )
        digits = _digits(our_words), _digits(their_words)
        is_other_number = digits[0] != digits[1] and bool(all(digits) or is_in_number)
        measures = *_compared(our_words, their_words, language), is_other_number
        surprise = -float(our_scores[our_part].sum())
        yield our_part.start, Difference(float(ratio), surprise, sure_here, *measures)


def _token_range(words: Sequence[Written], first: int, end: int, least: int, most: int) -> slice:
    """The tokens of `words[first:end]`, of the punctuation before them, and of the next word.

    If no word comes before, the range begins at token `least`. If none follows, it ends at `most`.
    """
    return slice(
        words[first - 1].end if first else least, words[end].end if end < len(words) else most
    )


def _compared(ours: list[str], theirs: list[str], language: str) -> tuple[int, bool, int]:
    """The measures `extra`, `inserted` and `changed` of a `Difference`."""
    our_letters, their_letters = (
        letters("".join(way for word in words for way in readings(word, language)[:1]))
        for words in (ours, theirs)
    )
    common = sum(
        each.size
        for each in SequenceMatcher(None, our_letters, their_letters, False).get_matching_blocks()
    )
    changed = min(len(our_letters), len(their_letters)) - common
    return max(len(their_letters) - len(our_letters), 0), not ours, changed


def _digits(words: Sequence[str]) -> str:
    return re.sub(r"\D", "", "".join(words))
