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
"""Decodes one stretch of audio into hypotheses, in order of time.

The arguments are the `(samples,)`, the time of the first sample in seconds from the start of the
recording, and whether the speech may go on after the last sample.
"""
_WINDOW = 6.0
"""The seconds that are decoded at a time when no pause comes and there is no grammar. Each window
gets its own estimate of the noise. Raising it reports words later, and follows changing noise more
slowly."""
_SENTENCE_WINDOW = 15.0
"""The seconds that are decoded at a time when no pause comes and there is a grammar. A sentence
must fit into one window, so raising this allows longer sentences."""
_UNSETTLED = 1.0
"""A word that ends within this many seconds of a window's end is left to the next window. Raising
it gives such words more context, and decodes more audio twice."""
_MARGIN = 0.3
"""The next window begins up to this many seconds before the first word that was left to it. Raising
it gives that word more of the pause before it."""
_JOINED = 0.25
"""Sentences with fewer seconds than this between them count as one utterance, and both get the
lower of their confidences. Raising it refuses more sentences that lie next to other talk."""
_MOST_STEPS = 16
"""The most steps whose band energies are computed in one call. Raising it takes fewer calls and
more memory for a long piece, and changes no result."""


class Timing(NamedTuple):
    """The options of a system that say how its streams are cut."""

    sample_rate: int
    """The sample rate of the model, in Hz."""
    frame_ms: float
    """The length of the frames in which pauses are sought, in milliseconds."""
    hop_ms: float
    """The time from one such frame to the next, in milliseconds."""
    max_pause: float
    """The longest pause within a sentence, in seconds."""
    continuation_pause: float
    """The pause, in seconds, that must follow a whole sentence before it is reported, if a longer
    sentence of the grammar begins with the same words."""


class Segmenter:
    """A `Finder` that cuts one recording into stretches and decodes each, in bounded memory.

    Speech is decoded as soon as the speaker pauses, or in windows if no pause comes. Each stretch
    gets its own estimate of the noise and the level.

    With a grammar, each accepted sentence is returned as one `Event`, and refused speech as an
    `Event` without text. An unfinished sentence waits up to `timing.max_pause` seconds for its
    rest. Within this module, a sentence is held as one `Word`, whose `end` is infinite if the
    sentence is unfinished.

    Args:
        timing: The sample rate, the framing and the lengths of pauses.
        decode: Finds the hypotheses in one stretch.
        calibrator: Gives each hypothesis its confidence.
        threshold: The lowest confidence at which a sentence is accepted.
        grammar: The grammar that `decode` follows, if any.
        free_text: Transcribes the `(samples,)` of refused speech without the grammar, if given.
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
        """The seconds that are decoded at a time when no pause comes."""
        self.step = round(STEP_SECONDS * self.rate)
        """The number of samples in one step of the search for pauses."""
        # The recording, with the counters that divide it:
        #
        #     | dropped  | pending                                                      |
        #     |<- done ->|<- waiting_samples ->|                 | not yet examined     |
        #                |<-------------- examined ------------->|
        self.pending = np.zeros(0, np.float32)
        """The audio whose words have not been returned yet."""
        self.done = 0
        """How many samples came before `pending`."""
        self.examined = 0
        """How many samples of `pending` have been searched for a pause."""
        self.waiting_samples = 0
        """How many samples of `pending` hold the `waiting` words, whose rest may still come."""
        self.waiting: list[Word] = []
        """The words that were decoded at a pause and are held back, since their sentence may go
        on."""
        self.patience = self.max_pause
        """How many seconds of audio may follow the `waiting_samples` before the waiting ends."""
        self.after_pause = False
        """Whether `pending` begins in a pause, and not at the recording's start or a window's
        end."""

    def listen_like(self, other: "Segmenter") -> None:
        """Switch to another segmenter's grammar and decoder, and decode any waiting words again."""
        self.decode, self.grammar, self.free_text = other.decode, other.grammar, other.free_text
        self.calibrator = other.calibrator
        self.waiting = (
            _audible(self._words(0, self.waiting_samples)) if self.waiting_samples else []
        )

    def push(self, samples: np.ndarray) -> list[Word]:
        """Take the next `(samples,)`, and return the words that are newly settled."""
        self.pending, found = np.concatenate([self.pending, samples]), []
        count = (len(self.pending) - self.examined) // self.step
        fresh = self.pending[self.examined :][: count * self.step].reshape(count, self.step)
        for first in range(0, count, _MOST_STEPS):
            for energies in self.pauses.analyse(fresh[first : first + _MOST_STEPS]):
                found += self._examine(energies)
        return found

    def finish(self, samples: np.ndarray) -> list[Word]:
        """Take the last `(samples,)` of the recording, and return all the remaining words."""
        found = self.push(samples)
        self.examined = len(self.pending)
        return found + self._at_pause(margin=0)

    def partial(self) -> list[Word]:
        """Decode the pending audio, and return its words without settling them."""
        found = self.decode(self.pending, self.done / self.rate, True)
        return [word for each in found for word in self.calibrator.words(each.words)]

    def wanted(self) -> int:
        """How many more samples must come before anything can be settled."""
        return self.examined + self.step - len(self.pending)

    def _examine(self, energies: np.ndarray) -> list[Word]:
        """Advance by one step with these `(frames, bands)` energies, and return any settled words.

        Words are settled at a pause, when the waiting for the rest of a sentence ends, or when the
        pending audio has grown to one and a half windows.
        """
        self.examined += self.step
        since = self.examined - self.waiting_samples
        is_steady = self.pauses.ends_speech(energies, since // self.step)
        # With a grammar, a false pause does little harm, since an unfinished sentence waits for its
        # rest. So a mere fall in level counts too, which finds pauses in babble and music.
        if is_steady or (self.has_grammar and self.pauses.has_fallen()):
            found = []
            # One estimate of the noise cannot fit two levels, so split where the noise rose.
            if not self.has_grammar and (ago := self.pauses.steps_since_rise()) is not None:
                rise = self.examined - round(ago * self.step)
                found = self._release(_audible(self._words(0, rise)), rise)
            # The last step of the pause stays pending, as a margin before the next word.
            return found + self._at_pause(self.step)
        has_waited = self.has_grammar and since > self.patience * self.rate
        if has_waited and (self.pauses.is_silent() or self._nothing_was_added()):
            return self._release(self.waiting, self.examined - 3 * self.step)
        # Waiting for half a window more leaves a last stretch long enough to show the noise.
        return self._at_window() if self.examined > 1.5 * self.window * self.rate else []

    def _nothing_was_added(self) -> bool:
        """Whether decoding all the examined audio still gives just the whole sentence that waits.

        This ends the waiting in unsteady noise, where `Pauses.is_silent` cannot tell that the
        speaker has stopped.
        """
        if not all(self._sure_and_finished(self.waiting)):
            return False
        words = self._words(0, self.examined)
        self.patience += 1  # If someone is speaking, decode again only after a second.
        texts = (
            [word.text for word in own if word.text] for own in (_audible(words), self.waiting)
        )
        return all(self._sure_and_finished(words)) and next(texts) == next(texts)

    def _at_pause(self, margin: int) -> list[Word]:
        """Decode the audio up to a pause, and return its words unless their sentence may go on.

        Args:
            margin: How many of the last examined samples are left for the next stretch. Zero means
                that the recording has ended, so that nothing can wait.
        """
        found, words = [], self._words(0, self.examined - margin)
        if self.waiting_samples and not all(joined := self._sure_and_finished(words)):
            alone = self._words(self.waiting_samples, self.examined - margin)
            # If the new speech does better without the waiting words, they were a false start.
            if self._sure_and_finished(alone) > joined:
                found, words = self._release(self.waiting, self.waiting_samples), alone
        last = words[-1] if margin and words else None
        if last and (patience := self._patience_after(last)) > 0:
            self.waiting, self.waiting_samples = _audible(words), self.examined - margin
            self.patience = patience
            return found
        words = _audible(words) if margin or self.after_pause else words
        return found + self._release(words, self.examined - margin)

    def _patience_after(self, last: Word) -> float:
        """How many more seconds to wait at a pause for the sentence `last` to go on; 0 for no wait.

        An unfinished sentence waits unless its confidence is very low. A whole sentence waits only
        if it is accepted and a longer sentence of the grammar begins with it.
        """
        if last.end == math.inf:
            return self.max_pause if last.confidence > self.threshold / 10 else 0
        # The wait is counted from one step ago, when all but one step of the pause had passed.
        more = self.continuation_pause - (PAUSE_SECONDS - STEP_SECONDS)
        is_sure = last.confidence >= self.threshold
        return (
            more
            if more > 0 and is_sure and self.grammar and self.grammar.can_go_on(last.text)
            else 0
        )

    def _sure_and_finished(self, words: list[Word]) -> tuple[bool, bool]:
        """Whether the last sentence reaches the threshold, and whether it is also finished.

        The pairs can be compared: the greater pair belongs to the better decoding.
        """
        is_sure = bool(words) and words[-1].confidence >= self.threshold
        return is_sure, is_sure and words[-1].end < math.inf

    def _at_window(self) -> list[Word]:
        """Decode one window of speech that has no pause, and return the window's settled words."""
        start, size = self.done / self.rate, round(self.window * self.rate)
        words = self._words(0, size, open_end=True)
        # An unfinished sentence that fills the window cannot be left to the next window. So decode
        # again as if the speech ended here, and keep only whole sentences.
        if words and words[-1].end == math.inf and words[-1].start < start + 1:
            words = [word for word in self._words(0, size) if word.end < math.inf]
        settled, resume = _settle(words, start, start + self.window)
        return self._release(settled, round((resume - start) * self.rate), after_pause=False)

    def _words(self, first: int, last: int, open_end: bool = False) -> list[Word]:
        """Decode `pending[first:last]`, and return each hypothesis as one `Word`.

        An unfinished sentence ends at infinity. A hypothesis with a pause longer than `max_pause`
        in it gets a confidence of zero. `open_end` says that the speech may go on after `last`.
        """
        found: list[Word] = []
        offset = (self.done + first) / self.rate
        for each in self.decode(self.pending[first:last], offset, open_end):
            result, spans = self.calibrator.result(each), each.words
            in_time = all(b.start - a.end <= self.max_pause for a, b in pairwise(spans))
            end = spans[-1].end if each.finished else math.inf
            word = Word(result.text, spans[0].start, end, result.confidence if in_time else 0.0)
            if self.has_grammar:
                word = self._explained(word, each, in_time)
            if found and self.calibrator.weakest and word.start - found[-1].end < _JOINED:
                word = replace(word, confidence=min(word.confidence, found[-1].confidence))
                # A sentence is refused if it runs straight into one that is never finished.
                confidence = word.confidence if each.finished or open_end else 0.0
                found[-1] = replace(found[-1], confidence=confidence)
            found.append(word)
        return found

    def _explained(self, word: Word, hypothesis: Hypothesis, in_time: bool) -> Event:
        """Add to a sentence the reason and the candidates to report in case it is refused.

        `in_time` is False if the sentence has a pause longer than `max_pause` in it.
        """
        reason = self.calibrator.reason(hypothesis) if in_time else "unfinished"
        own = [Alternative(word.text, 1.0)] if hypothesis.finished else []
        candidates = [Candidate(each.text, each.probability) for each in hypothesis.rivals or own]
        return Event(**vars(word), reason=reason, candidates=candidates)

    def _judged(self, words: list[Word], count: int) -> list[Word]:
        """Return an event for each accepted sentence, or one refusal if none is accepted.

        `words` are the sentences in the first `count` pending samples. The refusal describes the
        most confident of them. There is no refusal if the samples seem to hold no speech.
        """
        accepted: list[Word] = [
            Event(word.text, word.start, word.end, word.confidence)
            for word in words
            if word.text and word.end < math.inf and word.confidence >= self.threshold
        ]
        if accepted:
            return accepted
        start, end = (round(sample / self.rate, 3) for sample in (self.done, self.done + count))
        spoken = [word for word in words if isinstance(word, Event) and word.reason != NO_SPEECH]
        best = max(spoken, key=lambda word: word.confidence, default=None)
        free_text = self.free_text(self.pending[:count]) if self.free_text else None
        if best is None and not free_text:
            return []
        best = best or Event("", start, end, 0.0, reason="other words")
        if free_text:  # The free text covers the whole stretch, so the event takes its times.
            best = replace(best, start=start, end=end, free_text=free_text)
        return [replace(best, text="", end=min(best.end, end), confidence=0.0, event="refused")]

    def _release(self, words: list[Word], count: int, after_pause: bool = True) -> list[Word]:
        """Drop the first `count` pending samples, end any waiting, and return what to report.

        Args:
            words: The words or sentences that were decoded from those samples. Unfinished ones are
                left out, and with a grammar the rest are accepted or refused.
            count: How many samples to drop.
            after_pause: Whether the cut lies in a pause, and not at the end of a window.
        """
        if self.has_grammar:
            words = self._judged(words, count)
        words = [word for word in words if word.end < math.inf]
        self.pending, self.after_pause = self.pending[count:], after_pause
        self.done, self.examined = self.done + count, self.examined - count
        self.waiting, self.waiting_samples, self.patience = [], 0, self.max_pause
        return words


def _audible(words: list[Word]) -> list[Word]:
    """Remove the words whose confidence is close to zero.

    A stretch that holds only a pause has no speech to set its level, and may be decoded as a word.
    An `Event` loses only its text, so that it can still be reported as a refusal.
    """
    return [
        word if word.confidence > 1e-3 else replace(word, text="")
        for word in words
        if word.confidence > 1e-3 or isinstance(word, Event)
    ]


def _settle(words: list[Word], start: float, end: float) -> tuple[list[Word], float]:
    """Choose the words of a window that later speech will not change.

    A word that begins in the window's first second always counts as settled.

    Args:
        words: The words that were decoded in the window, in order.
        start: The time at which the window begins, in seconds.
        end: The time at which the window ends, in seconds.

    Returns:
        The settled words, and the time at which the next window begins. That time lies in the gap
        before the first word that is left over.
    """
    horizon = end - _UNSETTLED
    settled = [word for word in words if word.end <= horizon or word.start < start + 1]
    following = min([horizon, *(word.start for word in words[len(settled) :])])
    last = settled[-1].end if settled else start
    return settled, max(following - _MARGIN, (last + following) / 2, last)
