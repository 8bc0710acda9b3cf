"""Recognising a sentence only after a wake word."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from ..results import Event, Word
from ..stream import BaseStream, Finder

AWAKE_SECONDS = 5.0
"""A sentence must begin within this many seconds after the wake word. Raising it gives the speaker
more time, and gives other talk more time to be taken for a command."""
_OVERLAP = 0.1
"""The search for a sentence begins this many seconds before the wake word's end, which is not known
exactly. Raising it cuts off fewer first words, and includes more of the wake word."""
_KEPT_SECONDS = 30
"""How many seconds of past audio are kept, which covers the longest that any system takes to report
a word. Raising it takes more memory."""


class AfterWakeWord:
    """A `Finder` that always listens for wake words, and for one sentence after each of them.

    A wake word is reported some time after its end, so recent audio is kept for the sentence's
    finder to catch up on. Each wake word gives the event "woke". Refusals may follow, and then
    comes a sentence, the next wake word, or the event "timed_out".

    Args:
        wake: The stream that spots the wake words, in audio at `rate`.
        new: Makes a finder of sentences. Each wake word gets a new one.
        rate: The sample rate of the audio, in Hz.
        threshold: The lowest confidence at which a sentence is accepted.
    """

    def __init__(
        self, wake: BaseStream, new: Callable[[], Finder], rate: int, threshold: float
    ) -> None:
        self.wake, self.new, self.rate, self.threshold = wake, new, rate, threshold
        self.awake: Finder | None = None
        """The finder that is looking for a sentence, or None while asleep."""
        self.kept = np.zeros(0, np.float32)
        """The most recent audio."""
        self.done = 0
        """How many samples of the recording came before `kept`."""
        self.start = 0
        """The index in the recording of the first sample that the `awake` finder got."""
        self.given = 0
        """The index in the recording of the next sample that the `awake` finder is to get."""

    def push(self, samples: np.ndarray) -> list[Word]:
        """Take the next `(samples,)`, and return the newly settled sentences and events."""
        return self._advance(samples, self.wake.push(samples))

    def finish(self, samples: np.ndarray) -> list[Word]:
        """Take the last `(samples,)` of the recording, and return the remaining results."""
        found = self._advance(samples, self.wake.push(samples) + self.wake.flush())
        found += self._first(self.awake.finish(samples[:0]) if self.awake else [])
        return found + self._time_out()

    def partial(self) -> list[Word]:
        """The unsettled words since the wake word; none while asleep."""
        return self.awake.partial() if self.awake else []

    def wanted(self) -> int:
        """Always 1/16 s in samples, since the `wake` stream gathers its own audio."""
        return self.rate // 16

    def _advance(self, samples: np.ndarray, wake_words: list[Word]) -> list[Word]:
        """Keep the new samples, start a finder at each new wake word, and return what is settled.

        A finder that is still awake gets the audio up to the start of the next wake word.
        """
        dropped = max(len(self.kept) - _KEPT_SECONDS * self.rate, 0)
        self.kept = np.concatenate([self.kept[dropped:], samples])
        self.done += dropped
        total, found = self.done + len(self.kept), []
        for word in wake_words:
            found += self._feed(min(round(word.start * self.rate), total))
            start = max(round((word.end - _OVERLAP) * self.rate), self.done)
            self.awake, self.start, self.given = self.new(), start, start
            found.append(
                Event("", word.start, word.end, word.confidence, event="woke", wake_word=word.text)
            )
        return found + self._feed(total)

    def _feed(self, end: int) -> list[Word]:
        """Give the awake finder the audio up to the sample index `end`, and return what is settled.

        The finder gets only as much at a time as it asks for. So the moment of a time-out does not
        depend on the size of the pieces that were pushed.
        """
        found: list[Word] = []
        while (awake := self.awake) and self.given < end:
            piece = self.kept[self.given - self.done : end - self.done][: max(awake.wanted(), 1)]
            self.given += len(piece)
            found += self._first(awake.push(piece))
            if awake.done > AWAKE_SECONDS * self.rate:
                found += self._time_out()
        return found

    def _time_out(self) -> list[Word]:
        """Go to sleep, and return the event "timed_out" unless already asleep."""
        was_awake, self.awake, now = self.awake, None, round(self.given / self.rate, 3)
        return [Event("", now, now, 0.0, event="timed_out")] if was_awake else []

    def _first(self, words: list[Word]) -> list[Word]:
        """Pick the first accepted sentence that began in time, and any refusals before it.

        That sentence ends the listening until the next wake word. A refusal that has a free text
        ends the listening too, and is followed by "timed_out". The times of `words` count from the
        finder's start, and the returned times count from the recording's start.
        """
        offset, found = self.start / self.rate, []
        for word in words:
            if word.start >= AWAKE_SECONDS or (word.text and word.confidence < self.threshold):
                continue
            if (
                isinstance(word, Event)
                and word.reason == "unfinished"
                and word.start < _OVERLAP
                and not word.free_text
            ):
                continue  # This "unfinished sentence" may be just the end of the wake word.
            times = round(word.start + offset, 3), round(word.end + offset, 3)
            found.append(replace(word, start=times[0], end=times[1]))
            if word.text:
                self.awake = None
                break
            if isinstance(word, Event) and word.free_text:
                return found + self._time_out()
        return found
