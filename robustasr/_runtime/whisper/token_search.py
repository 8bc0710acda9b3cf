"""A beam search for a decoder that writes token by token, within the sentences of an automaton."""

import math
from collections.abc import Callable, Iterator, Sequence
from itertools import chain
from typing import Any, NamedTuple, Protocol

import numpy as np

from .tokens import Alphabet, Place, TokenAutomaton

Step = Callable[[dict[int, list[tuple[int, ...]]]], dict[int, np.ndarray]]
"""Takes each item's rows of tokens, and gives the log probabilities of the next token.

An item's result is `(rows, tokens + 1)`, and its last column is the end of the text. Each row is a
row of the previous call with one more token.
"""
_UNFINISHED = -3.0
"""The log weight, in nats, of stopping in the middle of a sentence where that is allowed. Raising
it towards zero makes an incomplete sentence win more often."""
_PREFIX_END_FACTOR = 3
"""Multiplies the end-of-text penalty of an incomplete sentence when `Found.shortfall` is measured,
so that a prefix competes only if Whisper clearly wanted to stop there. Raising it lowers the
shortfall."""
_MOST_MARKS = 2
"""The most punctuation tokens that may follow each other. Raising it allows longer runs."""


class SearchLimits(NamedTuple):
    """How much a beam search keeps, and when it may stop."""

    width: int
    """The most rows that are kept after each token."""
    beam: float
    """A row is dropped once its score lies this many nats below the best."""
    unfinished: bool = False
    """Whether the text may end after any word, and not only after a whole sentence."""
    patience: int = 1
    """Multiplies the number of repetitions that `_loops` takes for a loop. If the best row loops,
    the search gives up and finds nothing. Raising it tolerates more repetition."""


class Row(NamedTuple):
    """A partial text in the beam, and the places in the automaton that its tokens can lead to."""

    score: float
    """`own_score` plus the automaton's log weight for the best of the `places`."""
    tokens: tuple[int, ...]
    log_probabilities: tuple[tuple[float, float], ...]
    """For each token: its log probability, and the highest of any token at that step."""
    places: dict[Place, tuple[float, Any]]
    """For each place: the log weight of the best way there, and the words completed on that way, in
    the form of `Found.words`."""

    @property
    def own_score(self) -> float:
        """The network's score of the tokens, in nats; zero if each was its best choice.

        A token costs only the amount by which it lies below the best token. With plain log
        probabilities, noise would favour short texts.
        """
        return sum(own - top for own, top in self.log_probabilities)


class Found(NamedTuple):
    """A text that a search found."""

    score: float
    """As `Row.score`, including the end of the text. It is zero for a free reading."""
    tokens: tuple[int, ...]
    """The tokens, including the lead, but without the prompt and the end."""
    log_probabilities: tuple[tuple[float, float], ...]
    """As in `Row`, with one more pair for the end of the text."""
    words: tuple[tuple[int, int], ...]
    """Each word's label and the index of its last token. `<ANY>` has an entry for each token."""
    finished: bool
    """Whether the text is a whole sentence. For a free reading: whether it has ended."""
    shortfall: float = 0.0
    """By how many nats the best incomplete sentence scored above this whole one. It is zero if none
    did, or if this text is itself incomplete."""
    lead: int = 0
    """How many of the tokens come before the sentence, such as those of a wake word."""


class TokenSearch(Protocol):
    """A search for the text of one recording, which is given the scores of one token at a time."""

    def texts(self) -> list[tuple[int, ...]]:
        """The rows whose next token the search wants scored; empty once it has finished."""

    def advance(self, scores: np.ndarray) -> None:
        """Take the `(rows, tokens + 1)` log probabilities of the token after each of `texts()`."""


def run_searches(step: Step, searches: Sequence[Sequence[TokenSearch]]) -> None:
    """Run searches until all have finished. `searches[n]` holds those for item n of the batch.

    They advance together, one token at a time, and a row that several searches of an item want is
    scored once.
    """
    while True:
        wanted = [[search.texts() for search in own] for own in searches]
        rows = {n: [*dict.fromkeys(chain(*own))] for n, own in enumerate(wanted) if any(own)}
        if not rows:
            return
        for item, scores in step(rows).items():
            for search, texts in zip(searches[item], wanted[item], strict=True):
                if texts:
                    search.advance(scores[[*map(rows[item].index, texts)]])


class FreeSearch:
    """The free reading: greedy decoding without a grammar, among the tokens that stand for speech.

    It stops when the network prefers to end, after `most_tokens` tokens, or when the text loops.
    """

    def __init__(self, alphabet: Alphabet, most_tokens: int) -> None:
        self.alphabet, self.most_tokens = alphabet, most_tokens
        self.found = Found(0.0, (), (), (), finished=False)
        """The text so far. Its `words` stay empty, since it follows no automaton."""

    def texts(self) -> list[tuple[int, ...]]:
        return [] if self.found.finished else [self.found.tokens]

    def advance(self, scores: np.ndarray) -> None:
        (scores,), tokens, spoken = scores, self.found.tokens, self.alphabet.spoken
        token = int(spoken[scores[spoken].argmax()])
        ends = scores[-1] >= scores[token] or len(tokens) >= self.most_tokens or _loops(tokens)
        own = float(scores[-1 if ends else token])
        pairs = *self.found.log_probabilities, (own, float(scores.max()))
        self.found = Found(0.0, tokens if ends else (*tokens, token), pairs, (), bool(ends))


class BeamSearch:
    """Finds the sentences of an automaton that the model scores best.

    Args:
        automaton: The sentences that may be found.
        limits: How much is kept, and whether a sentence may be incomplete.
        most_tokens: The length in tokens of the longest text, including the lead.
        lead: Tokens that every text begins with. They cost nothing, and the automaton does not see
            them.
    """

    def __init__(
        self,
        automaton: TokenAutomaton,
        limits: SearchLimits,
        most_tokens: int,
        lead: Sequence[int] = (),
    ) -> None:
        self.lead = lead
        self.automaton, self.limits, self.most_tokens = automaton, limits, most_tokens
        self.rows = [Row(0.0, (), (), {(0, b""): (0.0, ())})]
        self.found: dict[object, Found] = {}
        """The best text that has ended, for each pair of `_text` and `Found.finished`."""
        self.best_unfinished = -math.inf
        """The best score of stopping after a word in mid-sentence, for `Found.shortfall`."""

    def texts(self) -> list[tuple[int, ...]]:
        return [row.tokens for row in self.rows]

    def results(self) -> list[Found]:
        """The best spelling of each sentence that was found, best first."""
        return [
            each._replace(shortfall=max(self.best_unfinished - each.score, 0) * each.finished)
            for each in sorted(self.found.values(), key=lambda each: -each.score)
        ]

    def advance(self, scores: np.ndarray) -> None:
        """Take the next tokens' scores for each row, and keep the best continuations."""
        tops = scores.max(1).tolist()
        if (done := len(self.rows[0].tokens)) < len(self.lead):
            (row,), token = self.rows, self.lead[done]
            free = *row.log_probabilities, (tops[0], tops[0])
            self.rows = [row._replace(tokens=(*row.tokens, token), log_probabilities=free)]
            return
        for row, own, top in zip(self.rows, scores, tops, strict=True):
            self._end(row, float(own[-1]), top)
        best = max((each.score for each in self.found.values()), default=-math.inf)
        rows = [
            new for each in zip(self.rows, scores, tops, strict=True) for new in self._longer(*each)
        ]
        rows.sort(key=lambda row: -row.score)
        if rows and _loops(rows[0].tokens, self.limits.patience):
            rows, self.found = [], {}
        best, kept, seen = max([best, *(row.score for row in rows[:1])]), [], set()
        for row in rows:
            # A worse spelling of the same words, at the same places, would go on in much the same
            # way as the better one. So it gets only an eighth of the beam.
            same = frozenset(row.places), self._text(row, max(row.places.values())[1])
            if row.score >= best - self.limits.beam / (8 if same in seen else 1):
                kept.append(row)
            seen.add(same)
        self.rows = kept[: self.limits.width]

    def _end(self, row: Row, score: float, top: float) -> None:
        """Record the texts that result if `row` ends here.

        `score` is the log probability of the end, and `top` is the highest of any token or the end.
        """
        for place, (weight, words) in row.places.items():
            # `place[1]` holds the letters of a partly written word. No text may end inside one.
            final = self.automaton.final(place)
            finished = final > -math.inf
            if not (finished or place[1]):
                total = row.own_score + weight + _PREFIX_END_FACTOR * (score - top)
                self.best_unfinished = max(self.best_unfinished, total)
            if finished or (self.limits.unfinished and not place[1]):
                total = row.own_score + score - top + weight + (final if finished else _UNFINISHED)
                key = self._text(row, words), finished
                if key not in self.found or total > self.found[key].score:
                    scores = *row.log_probabilities, (score, top)
                    self.found[key] = Found(
                        total, row.tokens, scores, words, finished, lead=len(self.lead)
                    )

    def _text(self, row: Row, words: Sequence[tuple[int, int]]) -> tuple[object, ...]:
        """A key that is equal for different spellings of the same words.

        It has the label of each of the grammar's words, and the letters of each token in `<ANY>`.
        """
        readings, free = self.automaton.alphabet.readings, self.automaton.any_label
        parts = (readings[row.tokens[n]][0] if label == free else label for label, n in words)
        return tuple(part for part in parts if part != b"")

    def _longer(self, row: Row, scores: np.ndarray, top: float) -> Iterator[Row]:
        """Yield the best continuations of `row` by one token.

        Up to `width` of them take a token that the grammar's words allow, and up to `width` more
        take a token that only `<ANY>` allows. `scores` has the `(tokens + 1,)` log probabilities of
        the next token, and `top` is their maximum.
        """
        automaton, alphabet = self.automaton, self.automaton.alphabet
        width, beam = self.limits.width, self.limits.beam
        if len(row.tokens) >= self.most_tokens:
            return
        # `<ANY>` takes more tokens only while the model neither prefers to end nor loops.
        is_open = (
            any(map(automaton.is_open, row.places)) and scores[-1] < top and not _loops(row.tokens)
        )
        recent = [alphabet.readings[token][0] for token in row.tokens[-_MOST_MARKS:]]
        needs_letters = len(recent) == _MOST_MARKS and not any(recent)
        groups = [automaton.tokens(list(row.places))]
        if is_open:
            free = alphabet.spoken[np.argsort(-scores[alphabet.spoken])[: 4 * width]]
            groups.append(np.setdiff1d(free, groups[0]))
        for tokens in groups:
            count, least = 0, -math.inf
            for token in tokens[np.argsort(-scores[tokens], kind="stable")].tolist():
                if count == width or scores[token] < least:
                    break
                if needs_letters and not alphabet.readings[token][0]:
                    continue
                if row.tokens and not alphabet.may_follow(row.tokens[-1], token):
                    continue
                if places := self._places(row, token, is_open):
                    own, weight = float(scores[token]), max(places.values())[0]
                    count, least = count + 1, max(least, own + weight - beam)
                    pairs = *row.log_probabilities, (own, top)
                    yield Row(
                        row.own_score + own - top + weight, (*row.tokens, token), pairs, places
                    )

    def _places(self, row: Row, token: int, is_open: bool) -> dict[Place, tuple[float, Any]]:
        """`Row.places` after `token` is added to `row`; empty if the automaton rejects the token.

        With `is_open`, the token may also be read as part of `<ANY>`.
        """
        places: dict[Place, tuple[float, Any]] = {}
        for start, (weight, words) in row.places.items():
            for place, more, labels in self.automaton.moves(start, token, is_open):
                if place in places and weight + more <= places[place][0]:
                    continue
                longer = *words, *((label, len(row.tokens)) for label in labels)
                ends_word = labels and not place[1]
                if ends_word and self.automaton.misreads_numeral((*row.tokens, token), longer):
                    continue
                places[place] = weight + more, longer
        return places


def _loops(tokens: tuple[int, ...], patience: int = 1) -> bool:
    """Whether a text ends in more repetitions than people say, so that the decoder seems stuck.

    That is five copies of a phrase of up to three tokens, or two copies of a longer phrase.
    `patience` multiplies both counts.
    """
    repeats = ((size, patience * (2 if size > 3 else 5)) for size in range(1, len(tokens) // 2 + 1))
    return any(tokens[-size * times :] == tokens[-size:] * times for size, times in repeats)
