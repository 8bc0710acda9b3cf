"""Hearing a sentence only after a wake word."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from ..results import Event, Word
from ..stream import BaseStream, Finder

AWAKE_SECONDS = 5.0
"""A sentence must begin so soon after the wake word."""
_OVERLAP = 0.1
"""The sentence is sought from this long before the wake word's end, which is not known exactly."""
_KEPT_SECONDS = 30
"""The latest that any system gives a word."""


class AfterWakeWord:
    """Runs the `wake` stream always, and a `new` finder from each of its words on.

    A wake word is given some time after its end, so the audio since then is kept. Each wake word
    gives the event "woke". Then comes a sentence, the next wake word, or "timed_out".
    """

    def __init__(
        self, wake: BaseStream, new: Callable[[], Finder], rate: int, threshold: float
    ) -> None:
        self.wake, self.new, self.rate, self.threshold = wake, new, rate, threshold
        self.awake: Finder | None = None
        self.kept, self.done = np.zeros(0, np.float32), 0
        self.start = self.given = 0
        """The sample at which the finder began, and the next that it is to get."""

    def push(self, samples: np.ndarray) -> list[Word]:
        """The sentences that these `(samples,)` settle."""
        return self._hear(samples, self.wake.push(samples))

    def finish(self, samples: np.ndarray) -> list[Word]:
        """All the remaining sentences, if the recording ends with these `(samples,)`."""
        found = self._hear(samples, self.wake.push(samples) + self.wake.flush())
        found += self._first(self.awake.finish(samples[:0]) if self.awake else [])
        return found + self._time_out()

    def partial(self) -> list[Word]:
        """The words that have been heard since the wake word."""
        return self.awake.partial() if self.awake else []

    def wanted(self) -> int:
        """The wake word's stream gathers for itself."""
        return self.rate // 16

    def _hear(self, samples: np.ndarray, wake_words: list[Word]) -> list[Word]:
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
        """A step at a time, so that where it falls asleep does not depend on the pieces."""
        found: list[Word] = []
        while (awake := self.awake) and self.given < end:
            piece = self.kept[self.given - self.done : end - self.done][: max(awake.wanted(), 1)]
            self.given += len(piece)
            found += self._first(awake.push(piece))
            if awake.done > AWAKE_SECONDS * self.rate:
                found += self._time_out()
        return found

    def _time_out(self) -> list[Word]:
        """Go to sleep without a sentence, unless it sleeps already."""
        was_awake, self.awake, now = self.awake, None, round(self.given / self.rate, 3)
        return [Event("", now, now, 0.0, event="timed_out")] if was_awake else []

    def _first(self, words: list[Word]) -> list[Word]:
        """The first sentence that is given in time, after which it sleeps, and refusals before it.

        A refusal that has a free text counts as a sentence.
        """
        late, found = self.start / self.rate, []
        for word in words:
            if word.start >= AWAKE_SECONDS or (word.text and word.confidence < self.threshold):
                continue
            if (
                isinstance(word, Event)
                and word.reason == "unfinished"
                and word.start < _OVERLAP
                and not word.free_text
            ):
                continue  # It may be just the end of the wake word.
            times = round(word.start + late, 3), round(word.end + late, 3)
            found.append(replace(word, start=times[0], end=times[1]))
            if word.text:
                self.awake = None
                break
            if isinstance(word, Event) and word.free_text:
                return found + self._time_out()
        return found
