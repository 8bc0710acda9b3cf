"""Cutting files and streams into the stretches that a decoder is given."""

import math
from collections.abc import Callable
from dataclasses import replace
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from ..calibrator import NO_SPEECH, Calibrator
from ..language.grammar import BaseGrammar
from ..results import Alternative, Candidate, Event, Hypothesis, Word
from .pauses import PAUSE_SECONDS, STEP_SECONDS, Pauses

Decode = Callable[[np.ndarray, float, bool], list[Hypothesis]]
"""From samples, the time of the first, and whether the speech may go on after the last."""
_WINDOW, _SENTENCE_WINDOW = 6.0, 15.0
"""Seconds decoded at a time, each with its own estimate of the noise; with a grammar, more."""
_UNSETTLED = 1.0
"""A word that ends this close to a window's end is left to the next window."""
_MARGIN = 0.3
_JOINED = 0.25
"""Sentences with less time between them are one utterance, and stand or fall together."""
_MOST_STEPS = 16


class Timing(NamedTuple):
    """The options of a system that say how its streams are cut."""

    sample_rate: int
    frame_ms: float
    hop_ms: float
    max_pause: float
    """The longest pause within a sentence, in seconds."""
    continuation_pause: float
    """How many seconds to wait after a whole sentence that a longer one begins with."""


class Segmenter:
    """Words from the consecutive pieces of one recording, in bounded memory.

    What has been said is decoded as soon as the speaker pauses, or in windows if no pause comes.
    Each stretch gets its own estimate of the noise and the level. With a grammar, each sentence
    comes as one word, and one that is unfinished waits up to `decoding.max_pause` for its rest.
    Sentences come as events, and so does refused speech, which has no text.
    """

    def __init__(
        self,
        timing: Timing,
        decode: Decode,
        calibrator: Calibrator,
        threshold: float,
        grammar: BaseGrammar | None = None,
        free_text: Callable[[np.ndarray], str] | None = None,
    ) -> None:
        self.decode, self.calibrator, self.threshold = decode, calibrator, threshold
        self.grammar, self.free_text = grammar, free_text
        self.rate, frame_ms, hop_ms, self.max_pause, self.continuation_pause = timing
        self.pauses, self.has_grammar = Pauses(self.rate, frame_ms, hop_ms), grammar is not None
        self.window = _SENTENCE_WINDOW if self.has_grammar else _WINDOW
        self.step = round(STEP_SECONDS * self.rate)
        self.pending = np.zeros(0, np.float32)
        self.done = 0
        """How many samples came before `pending`."""
        self.examined = 0
        """How many samples of `pending` have been searched for a pause."""
        self.waiting_samples = 0
        """How many samples of `pending` hold the `waiting` words, whose rest may still come."""
        self.waiting: list[Word] = []
        self.patience = self.max_pause
        """How many seconds of silence after the pause end the waiting."""
        self.after_pause = False

    def listen_like(self, other: "Segmenter") -> None:
        """Take over another's grammar. What waits for its rest is decoded again."""
        self.decode, self.grammar, self.free_text = other.decode, other.grammar, other.free_text
        self.calibrator = other.calibrator
        self.waiting = (
            _audible(self._words(0, self.waiting_samples)) if self.waiting_samples else []
        )

    def push(self, samples: np.ndarray) -> list[Word]:
        """The words that these `(samples,)` settle."""
        self.pending, found = np.concatenate([self.pending, samples]), []
        count = (len(self.pending) - self.examined) // self.step
        fresh = self.pending[self.examined :][: count * self.step].reshape(count, self.step)
        for first in range(0, count, _MOST_STEPS):
            for energies in self.pauses.analyse(fresh[first : first + _MOST_STEPS]):
                found += self._examine(energies)
        return found

    def finish(self, samples: np.ndarray) -> list[Word]:
        """All the remaining words, if the recording ends with these `(samples,)`."""
        found = self.push(samples)
        self.examined = len(self.pending)
        return found + self._at_pause(margin=0)

    def partial(self) -> list[Word]:
        """The words that have been heard, and are not settled yet."""
        found = self.decode(self.pending, self.done / self.rate, True)
        return [word for each in found for word in self.calibrator.words(each.words)]

    def wanted(self) -> int:
        """How many more samples must come before anything can be settled."""
        return self.examined + self.step - len(self.pending)

    def _examine(self, energies: np.ndarray) -> list[Word]:
        self.examined += self.step
        since = self.examined - self.waiting_samples
        is_steady = self.pauses.ends_speech(energies, since // self.step)
        # A grammar tells when a pause was none, so it can risk them in babble and music too.
        if is_steady or (self.has_grammar and self.pauses.has_fallen()):
            found = []
            # One estimate cannot serve two noises, so a string is split where the noise rose.
            if not self.has_grammar and (ago := self.pauses.steps_since_rise()) is not None:
                rise = self.examined - round(ago * self.step)
                found = self._give(_audible(self._words(0, rise)), rise)
            return found + self._at_pause(self.step)  # The next word gets a margin too.
        has_waited = self.has_grammar and since > self.patience * self.rate
        if has_waited and (self.pauses.is_silent() or self._nothing_was_added()):
            return self._give(self.waiting, self.examined - 3 * self.step)
        # The last window takes whatever is left, so it is never too short to show the noise.
        return self._at_window() if self.examined > 1.5 * self.window * self.rate else []

    def _nothing_was_added(self) -> bool:
        """Whether a whole sentence that waits is still all there is, in unsteady noise."""
        if not all(self._merit(self.waiting)):
            return False
        words = self._words(0, self.examined)
        self.patience += 1  # If someone is speaking, decode again only after a second.
        texts = (
            [word.text for word in own if word.text] for own in (_audible(words), self.waiting)
        )
        return all(self._merit(words)) and next(texts) == next(texts)

    def _at_pause(self, margin: int) -> list[Word]:
        found, words = [], self._words(0, self.examined - margin)
        if self.waiting_samples and not all(merit := self._merit(words)):
            alone = self._words(self.waiting_samples, self.examined - margin)
            if self._merit(alone) > merit:  # What waited was a false start.
                found, words = self._give(self.waiting, self.waiting_samples), alone
        last = words[-1] if margin and words else None
        if last and (patience := self._patience_after(last)) > 0:
            self.waiting, self.waiting_samples = _audible(words), self.examined - margin
            self.patience = patience
            return found
        words = _audible(words) if margin or self.after_pause else words
        return found + self._give(words, self.examined - margin)

    def _patience_after(self, last: Word) -> float:
        """How many more seconds to wait for the rest of a sentence, now that a pause has come."""
        if last.end == math.inf:
            return self.max_pause if last.confidence > self.threshold / 10 else 0
        more = self.continuation_pause - (PAUSE_SECONDS - STEP_SECONDS)  # Waiting began a step ago.
        is_sure = last.confidence >= self.threshold
        return (
            more
            if more > 0 and is_sure and self.grammar and self.grammar.can_go_on(last.text)
            else 0
        )

    def _merit(self, words: list[Word]) -> tuple[bool, bool]:
        """Whether the last sentence is sure, and whether it is finished too."""
        is_sure = bool(words) and words[-1].confidence >= self.threshold
        return is_sure, is_sure and words[-1].end < math.inf

    def _at_window(self) -> list[Word]:
        start, size = self.done / self.rate, round(self.window * self.rate)
        words = self._words(0, size, open_end=True)
        if words and words[-1].end == math.inf and words[-1].start < start + 1:  # It fills it.
            words = [word for word in self._words(0, size) if word.end < math.inf]
        settled, resume = _settle(words, start, start + self.window)
        return self._give(settled, round((resume - start) * self.rate), after_pause=False)

    def _words(self, first: int, last: int, open_end: bool = False) -> list[Word]:
        """Each hypothesis as one word. An unfinished sentence ends at infinity."""
        found: list[Word] = []
        offset = (self.done + first) / self.rate
        for each in self.decode(self.pending[first:last], offset, open_end):
            result, spans = self.calibrator.result(each), each.words
            in_time = all(b.start - a.end <= self.max_pause for a, b in pairwise(spans))
            end = spans[-1].end if each.finished else math.inf
            word = Word(result.text, spans[0].start, end, result.confidence * in_time)
            if self.has_grammar:
                word = self._explained(word, each, in_time)
            if found and self.calibrator.weakest and word.start - found[-1].end < _JOINED:
                word = replace(word, confidence=min(word.confidence, found[-1].confidence))
                found[-1] = replace(
                    found[-1], confidence=word.confidence * (each.finished or open_end)
                )
            found.append(word)
        return found

    def _explained(self, word: Word, hypothesis: Hypothesis, in_time: bool) -> Event:
        """A sentence, with what is to be told if it is refused."""
        reason = self.calibrator.reason(hypothesis) if in_time else "unfinished"
        own = [Alternative(word.text, 1.0)] if hypothesis.finished else []
        candidates = [Candidate(each.text, each.probability) for each in hypothesis.rivals or own]
        return Event(**vars(word), reason=reason, candidates=candidates)

    def _judged(self, words: list[Word], count: int) -> list[Word]:
        """The accepted sentences of the first `count` samples, and else the best refused one."""
        accepted: list[Word] = [
            Event(word.text, word.start, word.end, word.confidence)
            for word in words
            if word.text and word.end < math.inf and word.confidence >= self.threshold
        ]
        if accepted:
            return accepted
        start, end = (round(sample / self.rate, 3) for sample in (self.done, self.done + count))
        heard = [word for word in words if isinstance(word, Event) and word.reason != NO_SPEECH]
        best = max(heard, key=lambda word: word.confidence, default=None)
        free_text = self.free_text(self.pending[:count]) if self.free_text else None
        if best is None and not free_text:
            return []
        best = best or Event("", start, end, 0.0, reason="other words")
        if free_text:  # It was made from all the samples.
            best = replace(best, start=start, end=end, free_text=free_text)
        return [replace(best, text="", end=min(best.end, end), confidence=0.0, event="refused")]

    def _give(self, words: list[Word], count: int, after_pause: bool = True) -> list[Word]:
        """The finished ones among the words of the first `count` samples, which are dropped."""
        if self.has_grammar:
            words = self._judged(words, count)
        words = [word for word in words if word.end < math.inf]
        self.pending, self.after_pause = self.pending[count:], after_pause
        self.done, self.examined = self.done + count, self.examined - count
        self.waiting, self.waiting_samples, self.patience = [], 0, self.max_pause
        return words


def _audible(words: list[Word]) -> list[Word]:
    """A stretch of a pause has no speech to set its level, and may be taken for a word."""
    return [
        word if word.confidence > 1e-3 else replace(word, text="")
        for word in words
        if word.confidence > 1e-3 or isinstance(word, Event)  # A refusal may still be told.
    ]


def _settle(words: list[Word], start: float, end: float) -> tuple[list[Word], float]:
    """The words of a window that later speech will not change, and where the next window begins.

    That is in the pause before the first word that is left over.
    """
    horizon = end - _UNSETTLED
    settled = [word for word in words if word.end <= horizon or word.start < start + 1]
    following = min([horizon, *(word.start for word in words[len(settled) :])])
    last = settled[-1].end if settled else start
    return settled, max(following - _MARGIN, (last + following) / 2, last)
