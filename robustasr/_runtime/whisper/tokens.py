"""Which tokens of a text decoder may come next, if its text must be a sentence of an automaton.

Tokens and words are compared by their letters alone, so any capitals, punctuation and division
into tokens will do. The automaton is written out only where a search gets to.
"""

import re
from bisect import bisect_left
from collections import defaultdict
from collections.abc import Iterator, Sequence
from functools import cache, cached_property, lru_cache
from itertools import accumulate, pairwise
from typing import NamedTuple, Self

import numpy as np

from ..language.automaton import NO_WORD, Automaton
from ..language.grammar import BaseGrammar
from ..language.labelling import ANY
from ..language.numbers import could_be_said
from ..language.writing import JOINER, letters, numerals, spellings, unaccented

Place = tuple[int, bytes | None]
"""A node, and the letters of a word that has left it; or None within `<ANY>`, which leads to it."""
_SIGNS = {" -": ["-"], ".": ["", "."], ",": ["", ","], "-": ["", JOINER], "'": ["", JOINER]}
"""Punctuation that may be part of a word, as in -5, 1.5 and wi-fi."""
_FINAL_NUMERAL = re.compile(rb"\d+(?:[.,]\d+)*$")
_NUDGE = -0.01
"""The log weight of a reading that is a little less natural. It only breaks ties."""
_ODD = -5.0
"""That of an accent that the word lacks, or of a space or a hyphen within it."""
_ANY_WORDS = -3.0
"""That of entering `<ANY>`, so that the grammar's own words win where they fit nearly as well."""


class Move(NamedTuple):
    """Where a token leads, at what log weight, and the labels of the words that it completes."""

    place: Place
    weight: float = 0.0
    labels: tuple[int, ...] = ()


class Alphabet:
    """The text tokens of a model, by their letters.

    Args:
        pieces: The UTF-8 bytes of each token. They may begin or end within a character.
        unspoken: The tokens that are no part of speech, such as the brackets round "[Music]".
    """

    def __init__(self, pieces: Sequence[bytes], unspoken: Sequence[int] = ()) -> None:
        self.pieces, self.unspoken = pieces, set(unspoken)
        self.spoken = np.setdiff1d(np.arange(len(pieces)), unspoken)
        self.by_letters = defaultdict[bytes, list[int]](list)
        self.readings = [_readings(piece) for piece in pieces]
        """The letters of each, the plainest reading first. Punctuation has none."""
        for token, readings in enumerate(self.readings):
            for reading in readings:
                if reading or token not in self.unspoken or pieces[token] == b":":
                    self.by_letters[reading].append(token)
        self._sorted = sorted(self.by_letters)
        self._ranks = {piece: token for token, piece in enumerate(pieces)}
        self.may_follow = lru_cache(2**16)(self._may_follow)

    def _may_follow(self, first: int, second: int) -> bool:
        """Whether byte-pair encoding would divide their text so. The model knows no other way."""
        if self.pieces[second].startswith(b" ") or not (
            self.readings[first][0] and self.readings[second][0]
        ):
            return True
        parts = [bytes([byte]) for byte in self.pieces[first] + self.pieces[second]]
        while merges := [
            (self._ranks[a + b], n)
            for n, (a, b) in enumerate(pairwise(parts))
            if a + b in self._ranks
        ]:
            place = min(merges)[1]
            parts[place : place + 2] = [parts[place] + parts[place + 1]]
        return parts == [self.pieces[first], self.pieces[second]]

    def can_begin(self, start: bytes) -> bool:
        """Whether the letters of any token begin so."""
        place = bisect_left(self._sorted, start)
        return place < len(self._sorted) and self._sorted[place].startswith(start)

    @cached_property
    def after_a_word(self) -> np.ndarray:
        """Whether each token can follow a word without making it a longer one."""
        return np.array([self.begins_word(n) or not own[0] for n, own in enumerate(self.readings)])

    def begins_word(self, token: int) -> bool:
        """Whether it follows a space, or is in one of the scripts from Thai on that need none."""
        return self.pieces[token][:1] == b" " or self.pieces[token] >= "\u0e00".encode()


def _readings(piece: bytes) -> tuple[bytes, ...]:
    try:
        text = piece.decode()
    except UnicodeDecodeError:
        return (piece.lstrip(b" "),)
    own = letters(text)
    return tuple(map(str.encode, _SIGNS.get(text) or dict.fromkeys([own, unaccented(own)])))


class _Exits(NamedTuple):
    """What can follow a node."""

    next_bytes: dict[bytes, set[int]]
    words: dict[bytes, list[Move]]
    any_words: list[Move]
    final: float


class TokenAutomaton:
    """An automaton of `words` in a `language`, as one of tokens."""

    def __init__(
        self, automaton: Automaton, words: Sequence[str], alphabet: Alphabet, language: str
    ) -> None:
        self.automaton, self.words, self.alphabet = automaton, words, alphabet
        self.language = language
        self._order = np.argsort(automaton.sources, kind="stable")
        self._first = np.searchsorted(
            automaton.sources[self._order], range(len(automaton.final) + 1)
        )
        self._numerals = numerals(language)
        self._number_starts = {said[:n] for said in self._numerals for n in range(1, len(said) + 1)}
        self._spellings = cache(lambda label: spellings(words[label], language))
        self._arcs, self._exits = lru_cache(2**16)(self._arcs_of), lru_cache(2**16)(self._exits_of)
        self._tokens = lru_cache(2**16)(self._tokens_of)

    @classmethod
    def of(cls, grammar: BaseGrammar, alphabet: Alphabet, language: str) -> Self:
        """The sentences of a grammar, in its own spellings."""
        words = grammar.written_words()
        return cls(grammar.automaton(words), words, alphabet, language)

    def final(self, place: Place) -> float:
        """The log weight of ending there."""
        return -np.inf if place[1] else self._exits(place[0]).final

    def is_open(self, place: Place) -> bool:
        """Whether any words may follow."""
        return place[1] is None or (not place[1] and bool(self._exits(place[0]).any_words))

    def tokens(self, places: Sequence[Place]) -> np.ndarray:
        """Those whose letters go on from any of the places, and punctuation."""
        parts = [self._tokens((node, said or b"")) for node, said in places]
        return parts[0] if len(parts) == 1 else np.unique(np.concatenate(parts))

    def moves(self, place: Place, token: int, any_words: bool = True) -> Iterator[Move]:
        """All the readings of a token from a place; with `any_words`, also as part of `<ANY>`."""
        (node, said), alphabet = place, self.alphabet
        readings, begins = alphabet.readings[token], alphabet.begins_word(token)
        if any_words and token not in alphabet.unspoken:
            if said is None:
                yield Move(place, _NUDGE, (self.any_label,))
            if not said and begins and readings[0]:
                yield from self._exits(node).any_words
        if said is None and readings[0] and not begins:
            return
        for rank, reading in enumerate(readings):
            if not reading and said and JOINER.encode() not in readings:
                continue  # No other mark may lie within a word: 1.5 is not 15.
            is_odd = (rank and readings[0]) or (
                said and (alphabet.pieces[token][0] == 32 or not reading)
            )
            moves = [Move((node, said or b""), _ODD if is_odd else _NUDGE * (not (said or begins)))]
            for byte in reading:
                moves = [after for move in moves for after in self._after(move, byte)]
            yield from moves

    def misreads_numeral(self, tokens: Sequence[int], words: Sequence[tuple[int, int]]) -> bool:
        """Whether the tokens end in a numeral that nobody says in the words that it was read as.

        Letter by letter, "20.5" and "205" both spell twenty and then five. `words` has the label
        and the last token of each word so far.
        """
        pieces = [self.alphabet.pieces[token] for token in tokens]
        if not (numeral := _FINAL_NUMERAL.search(b"".join(pieces))):
            return False
        ends = list(accumulate(map(len, pieces)))
        labels = [label for label, last in words if ends[last] > numeral.start()]
        if self.any_label in labels or (len(labels) == 1 and numeral[0].isdigit()):
            return False
        said = [self.words[label] for label in labels]
        return not could_be_said(numeral[0].decode(), said, self.language)

    @cached_property
    def any_label(self) -> int:
        return self.words.index(ANY) if ANY in self.words else NO_WORD

    def _after(self, move: Move, byte: int) -> Iterator[Move]:
        (node, said), weight, labels = move
        exits, said = self._exits(node), (said or b"") + bytes([byte])
        if said in exits.next_bytes:
            yield Move((node, said), weight, labels)
        for word in exits.words.get(said, ()):
            yield Move(word.place, weight + word.weight, labels + word.labels)

    def _tokens_of(self, start: Place) -> np.ndarray:
        found, pending = set(self.alphabet.by_letters[b""]), [(start, b"")]
        seen = set(pending)
        while pending:
            place, reading = pending.pop()
            for byte in self._exits(place[0]).next_bytes.get(place[1] or b"", ()):
                if self.alphabet.can_begin(longer := reading + bytes([byte])):
                    found.update(self.alphabet.by_letters.get(longer, ()))
                    new = {(move.place, longer) for move in self._after(Move(place), byte)} - seen
                    pending += new
                    seen |= new
        return np.array(sorted(found), np.int64)

    def _arcs_of(self, start: int) -> tuple[list[tuple[int, int, float]], float]:
        """The label, target and weight of each word from a node, and the weight of ending."""
        _, targets, labels, weights, final = self.automaton
        best, pending, words = {start: 0.0}, [start], dict[tuple[int, int], float]()
        for node in pending:
            arcs = self._order[self._first[node] : self._first[node + 1]]
            columns = (
                labels[arcs].tolist(),
                targets[arcs].tolist(),
                (weights[arcs] + best[node]).tolist(),
            )
            for label, target, weight in zip(*columns, strict=True):
                if label != NO_WORD:
                    words[label, target] = max(weight, words.get((label, target), weight))
                elif weight > best.get(target, -np.inf):
                    best[target] = weight
                    pending.append(target)
        ending = max(float(final[node]) + weight for node, weight in best.items())
        return [(*pair, weight) for pair, weight in words.items()], ending

    def _exits_of(self, node: int) -> _Exits:
        arcs, final = self._arcs(node)
        exits = _Exits(defaultdict(set), defaultdict(list), [], final)
        written = list(self._as_numerals(Move((node, b"")), ""))
        for label, target, weight in arcs:
            if label == self.any_label:
                exits.any_words.append(Move((target, None), weight + _ANY_WORDS, (label,)))
                continue
            for rank, text in enumerate(self._spellings(label)):
                written.append((text, Move((target, b""), weight + _NUDGE * (1 + rank), (label,))))
        for text, move in written:
            exits.words[spelling := text.encode()].append(move)
            for size, byte in enumerate(spelling):
                exits.next_bytes[spelling[:size]].add(byte)
        return exits

    def _as_numerals(self, move: Move, said: str) -> Iterator[tuple[str, Move]]:
        """Each numeral that stands for one or more words from a node on."""
        for label, target, weight in self._arcs(move.place[0])[0]:
            own = unaccented("".join(self._spellings(label)[:1]))
            if own and said + own in self._number_starts:
                longer = Move((target, b""), move.weight + weight + _NUDGE, (*move.labels, label))
                yield from ((numeral, longer) for numeral in self._numerals.get(said + own, ()))
                yield from self._as_numerals(longer, said + own)
