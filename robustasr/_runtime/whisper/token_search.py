"""A beam search for decoders that go token by token, held to the sentences of an automaton."""

import math
from collections.abc import Callable, Iterator, Sequence
from itertools import chain
from typing import Any, NamedTuple, Protocol

import numpy as np

from .tokens import Alphabet, Place, TokenAutomaton

Step = Callable[[dict[int, list[tuple[int, ...]]]], dict[int, np.ndarray]]
"""From each item's rows of tokens, to the `(rows, tokens + 1)` log probabilities of the next.

The last column is the end of the text. A row is a row of the last call with one more token.
"""
_UNFINISHED = -3.0
"""The log weight of stopping within a sentence, where that is allowed."""
_UNWILLING = 3
"""The end of an unfinished text counts so many times, so that only a willing one competes."""
_MOST_MARKS = 2
"""Of punctuation in a row."""


class SearchLimits(NamedTuple):
    """How much is searched."""

    width: int
    """The most rows that an item keeps."""
    beam: float
    """A row is dropped once its score lies this far below the best."""
    unfinished: bool = False
    """Whether the text may end after any word."""
    patience: int = 1
    """Nothing is found once the best row repeats itself so many times as often as people do."""


class Row(NamedTuple):
    """Some tokens, and where in the automaton they can have led."""

    score: float
    tokens: tuple[int, ...]
    log_probabilities: tuple[tuple[float, float], ...]
    """Of each token, and of the one that the model would have chosen there."""
    places: dict[Place, tuple[float, Any]]
    """The log weight of the way to each, and its labels with the number of their last token."""

    @property
    def own_score(self) -> float:
        """Each token costs only what it lies below the best, or noise would favour short texts."""
        return sum(own - top for own, top in self.log_probabilities)


class Found(NamedTuple):
    """A text with its end, which is the last of `log_probabilities`."""

    score: float
    tokens: tuple[int, ...]
    log_probabilities: tuple[tuple[float, float], ...]
    words: tuple[tuple[int, int], ...]
    """The label and the last token of each. `<ANY>` has an entry for each of its tokens."""
    finished: bool
    shortfall: float = 0.0
    """How much better the mere beginning of a sentence scored than this whole one."""
    lead: int = 0
    """How many of the tokens come before the sentence, such as those of a wake word."""


class TokenSearch(Protocol):
    """A search for the text of one recording, which is given the scores of one token at a time."""

    def texts(self) -> list[tuple[int, ...]]:
        """The rows of tokens whose next token it wants scored; none once it has finished."""

    def advance(self, scores: np.ndarray) -> None:
        """Take the `(rows, tokens + 1)` log probabilities of what follows its `texts`."""


def run_searches(step: Step, searches: Sequence[Sequence[TokenSearch]]) -> None:
    """Run the searches of each item of a batch to their ends.

    They go in step, and a row that several searches of an item want is scored once.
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
    """What the model writes when no grammar holds it: its favourite token at every step."""

    def __init__(self, alphabet: Alphabet, most_tokens: int) -> None:
        self.alphabet, self.most_tokens = alphabet, most_tokens
        self.found = Found(0.0, (), (), (), finished=False)
        """The text so far. It has no words, since it follows no automaton."""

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

    Every text begins with the tokens of `lead`, which the automaton does not see.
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
        self.best_unfinished = -math.inf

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
            # Another spelling of the same words has much the same future, so it gets less room.
            same = frozenset(row.places), self._text(row, max(row.places.values())[1])
            if row.score >= best - self.limits.beam / (8 if same in seen else 1):
                kept.append(row)
            seen.add(same)
        self.rows = kept[: self.limits.width]

    def _end(self, row: Row, score: float, top: float) -> None:
        for place, (weight, words) in row.places.items():
            final = self.automaton.final(place)
            finished = final > -math.inf
            if not (finished or place[1]):
                total = row.own_score + weight + _UNWILLING * (score - top)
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
        readings, free = self.automaton.alphabet.readings, self.automaton.any_label
        parts = (readings[row.tokens[n]][0] if label == free else label for label, n in words)
        return tuple(part for part in parts if part != b"")

    def _longer(self, row: Row, scores: np.ndarray, top: float) -> Iterator[Row]:
        """The best `width` rows that have one more token, and as many that are in `<ANY>`."""
        automaton, alphabet = self.automaton, self.automaton.alphabet
        width, beam = self.limits.width, self.limits.beam
        if len(row.tokens) >= self.most_tokens:
            return
        # Any words go on only while the model has something new to say.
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
    """Whether a text ends in a few tokens that are repeated more than people repeat themselves."""
    repeats = ((size, patience * (2 if size > 3 else 5)) for size in range(1, len(tokens) // 2 + 1))
    return any(tokens[-size * times :] == tokens[-size:] * times for size, times in repeats)
