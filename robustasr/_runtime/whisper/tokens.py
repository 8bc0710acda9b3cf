"""Which tokens of a text decoder may come next, if its text must be a sentence of an automaton.

Tokens and words are compared by their letters alone, so any capitals, punctuation and division into
tokens will do. A reading of a token is the letters that it may stand for, as UTF-8 bytes. The
automaton of tokens is built lazily, only at the nodes that a search reaches.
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
"""A position in the automaton of tokens: a node of the automaton of words, and a partial word.

    (node, b"")     between words, at the node
    (node, b"tur")  inside a word that leaves the node, after these letters
    (node, None)    inside `<ANY>`, on an arc that leads to the node
"""
_SIGNS = {" -": ["-"], ".": ["", "."], ",": ["", ","], "-": ["", JOINER], "'": ["", JOINER]}
"""The readings of punctuation tokens that may be part of a word, as in -5, 1.5 and wi-fi. The empty
reading treats the token as mere punctuation."""
_FINAL_NUMERAL = re.compile(rb"\d+(?:[.,]\d+)*$")
"""Matches a numeral at the end of a text, such as 20, 20.5 or 1,000."""
_NUDGE = -0.01
"""The log weight, in nats, of a slightly less natural reading, such as a word's second spelling or
a word without a space before it. It is so near zero that it only breaks ties; further from zero, it
would outweigh the network's scores."""
_ODD = -5.0
"""The log weight, in nats, of a token that has an accent which the grammar's word lacks, or that
puts a space or a hyphen inside the word. Raising it towards zero accepts such spellings more
readily."""
_ANY_WORDS = -3.0
"""The log weight, in nats, of entering `<ANY>`, so that the grammar's own words win where they fit
nearly as well. Raising it towards zero lets `<ANY>` take more of the speech."""


class Move(NamedTuple):
    """Where a token leads, at what log weight, and the labels of the words that it completes."""

    place: Place
    weight: float = 0.0
    labels: tuple[int, ...] = ()


class Alphabet:
    """The text tokens of a model, by their letters.

    Args:
        pieces: The UTF-8 bytes of each token. They may begin or end within a character.
        unspoken: The tokens that do not stand for speech, such as the brackets round "[Music]".
    """

    def __init__(self, pieces: Sequence[bytes], unspoken: Sequence[int] = ()) -> None:
        self.pieces, self.unspoken = pieces, set(unspoken)
        self.spoken = np.setdiff1d(np.arange(len(pieces)), unspoken)
        """All the tokens but the unspoken ones, in ascending order."""
        self.by_letters = defaultdict[bytes, list[int]](list)
        """The tokens that have each reading. The empty reading lists the allowed punctuation."""
        self.readings = [_readings(piece) for piece in pieces]
        """The readings of each token, the most literal first. For punctuation that is `b""`."""
        for token, readings in enumerate(self.readings):
            for reading in readings:
                if reading or token not in self.unspoken or pieces[token] == b":":
                    self.by_letters[reading].append(token)
        self._sorted = sorted(self.by_letters)
        self._ranks = {piece: token for token, piece in enumerate(pieces)}
        self.may_follow = lru_cache(2**16)(self._may_follow)

    def _may_follow(self, first: int, second: int) -> bool:
        """Whether token `second` may follow token `first`.

        Within a word, it may only if byte-pair encoding would divide their joint text into exactly
        these two tokens, since the model knows no other division.
        """
        if self.pieces[second].startswith(b" ") or not (
            self.readings[first][0] and self.readings[second][0]
        ):
            return True
        # Encode the text again: start from single bytes, and always merge the two neighbours that
        # form the token with the lowest number.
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
        """Whether any token has a reading that begins with `start`."""
        place = bisect_left(self._sorted, start)
        return place < len(self._sorted) and self._sorted[place].startswith(start)

    @cached_property
    def after_a_word(self) -> np.ndarray:
        """`(tokens,)`: whether each token leaves the previous word complete.

        Such a token begins a new word, or is punctuation.
        """
        return np.array([self.begins_word(n) or not own[0] for n, own in enumerate(self.readings)])

    def begins_word(self, token: int) -> bool:
        """Whether a token may begin a word.

        It may if it begins with a space, or with a character from U+0E00 (Thai) upwards, where the
        scripts without spaces lie.
        """
        return self.pieces[token][:1] == b" " or self.pieces[token] >= "\u0e00".encode()


def _readings(piece: bytes) -> tuple[bytes, ...]:
    """The readings of a token: its letters in lower case, and then those without their accents.

    A token that holds only part of a character is read as its bytes, without leading spaces.
    """
    try:
        text = piece.decode()
    except UnicodeDecodeError:
        return (piece.lstrip(b" "),)
    own = letters(text)
    return tuple(map(str.encode, _SIGNS.get(text) or dict.fromkeys([own, unaccented(own)])))


class _Exits(NamedTuple):
    """What can follow a node of the automaton of words."""

    next_bytes: dict[bytes, set[int]]
    """For each incomplete prefix of a word that leaves the node: the bytes that can come next."""
    words: dict[bytes, list[Move]]
    """For each complete spelling: the moves that it makes."""
    any_words: list[Move]
    """The moves into `<ANY>`."""
    final: float
    """The log weight of ending at the node."""


class TokenAutomaton:
    """An automaton of words, presented as an automaton of a model's tokens.

    Args:
        automaton: Which words may follow which.
        words: The text of each of the automaton's labels.
        alphabet: The model's tokens.
        language: The code of the language, which decides how numbers are said.
    """

    def __init__(
        self, automaton: Automaton, words: Sequence[str], alphabet: Alphabet, language: str
    ) -> None:
        self.automaton, self.words, self.alphabet = automaton, words, alphabet
        self.language = language
        # The arcs that leave node n are `_order[_first[n] : _first[n + 1]]`.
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
        """The automaton of a grammar's sentences, with the words as the grammar writes them."""
        words = grammar.written_words()
        return cls(grammar.automaton(words), words, alphabet, language)

    def final(self, place: Place) -> float:
        """The log weight of ending the text at `place`; -inf if it may not end there."""
        return -np.inf if place[1] else self._exits(place[0]).final

    def is_open(self, place: Place) -> bool:
        """Whether `place` is inside `<ANY>`, or `<ANY>` may begin there."""
        return place[1] is None or (not place[1] and bool(self._exits(place[0]).any_words))

    def tokens(self, places: Sequence[Place]) -> np.ndarray:
        """The tokens whose letters continue the grammar's words from any place, and punctuation."""
        parts = [self._tokens((node, said or b"")) for node, said in places]
        return parts[0] if len(parts) == 1 else np.unique(np.concatenate(parts))

    def moves(self, place: Place, token: int, any_words: bool = True) -> Iterator[Move]:
        """Yield every move that `token` can make from `place`.

        With `any_words`, the token may also begin or continue `<ANY>`.
        """
        (node, said), alphabet = place, self.alphabet
        readings, begins = alphabet.readings[token], alphabet.begins_word(token)
        if any_words and token not in alphabet.unspoken:
            if said is None:
                yield Move(place, _NUDGE, (self.any_label,))
            if not said and begins and readings[0]:
                yield from self._exits(node).any_words
        # After `<ANY>`, a word of the grammar must begin with a token that begins a word.
        if said is None and readings[0] and not begins:
            return
        for rank, reading in enumerate(readings):
            if not reading and said and JOINER.encode() not in readings:
                continue  # Only a hyphen or apostrophe is ignored in a word: 1.5 is not 15.
            # The reading is odd if it drops an accent, or if it lies inside a word and the token
            # begins with a space (byte 32) or is ignored punctuation.
            is_odd = (rank and readings[0]) or (
                said and (alphabet.pieces[token][0] == 32 or not reading)
            )
            if is_odd:
                weight = _ODD
            elif said or begins:
                weight = 0.0
            else:
                weight = _NUDGE
            moves = [Move((node, said or b""), weight)]
            for byte in reading:
                moves = [after for move in moves for after in self._after(move, byte)]
            yield from moves

    def misreads_numeral(self, tokens: Sequence[int], words: Sequence[tuple[int, int]]) -> bool:
        """Whether the tokens end in a numeral that was matched to words that nobody says for it.

        Matched piece by piece, "20.5" and "205" would both pass for "twenty five". `words` has the
        label and the index of the last token of each word so far.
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
        """The label of `<ANY>`, or `NO_WORD` if it is not among the words."""
        return self.words.index(ANY) if ANY in self.words else NO_WORD

    def _after(self, move: Move, byte: int) -> Iterator[Move]:
        """Extend a move by one byte: further into a word, or to the end of a word, or both."""
        (node, said), weight, labels = move
        exits, said = self._exits(node), (said or b"") + bytes([byte])
        if said in exits.next_bytes:
            yield Move((node, said), weight, labels)
        for word in exits.words.get(said, ()):
            yield Move(word.place, weight + word.weight, labels + word.labels)

    def _tokens_of(self, start: Place) -> np.ndarray:
        """The sorted tokens that can follow a place, punctuation included.

        It walks the automaton byte by byte, for as long as some token begins with the bytes so far.
        """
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
        """The label, target and log weight of each word from a node, and the log weight of ending.

        Arcs without a word are followed first, and their weights are included.
        """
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
        """Index every spelling of the words that leave a node, numerals included."""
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
        """Yield each numeral that stands for one or more consecutive words, with its move.

        The words "twenty" and "one" give "21", for example. `move` covers the words taken so far,
        and `said` is their letters.
        """
        for label, target, weight in self._arcs(move.place[0])[0]:
            own = unaccented("".join(self._spellings(label)[:1]))
            if own and said + own in self._number_starts:
                longer = Move((target, b""), move.weight + weight + _NUDGE, (*move.labels, label))
                yield from ((numeral, longer) for numeral in self._numerals.get(said + own, ()))
                yield from self._as_numerals(longer, said + own)
