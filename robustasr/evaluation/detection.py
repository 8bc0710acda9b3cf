"""How well words are told from everything else: impostors refused, and false alarms an hour."""

from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from torch import Tensor

from robustasr._runtime.language.spelling import key
from robustasr._runtime.results import Word
from robustasr.data import Utterance
from robustasr.data.audio import MAX_SECONDS
from robustasr.data.clips import OnError, report
from robustasr.errors import InputError
from robustasr.evaluation.intervals import Share

Spot = Callable[[Iterable[Tensor]], list[Word]]
"""Finds the words in the blocks of one recording, however doubtful they are."""


@dataclass(frozen=True)
class Rejection:
    """The confidences of single recordings, of the vocabulary's words and of impostors."""

    true: list[float]
    """Minus one where the wrong word was chosen."""
    impostors: list[float]
    threshold: float

    @property
    def right(self) -> Share:
        """The true words that are chosen rightly and accepted, at the threshold."""
        return Share.of([confidence >= self.threshold for confidence in self.true])

    @property
    def refused(self) -> Share:
        """The impostors that are refused at the threshold."""
        return Share.of([confidence < self.threshold for confidence in self.impostors])

    def curve(self) -> tuple[np.ndarray, np.ndarray]:
        """The percentages of impostors accepted and of words missed, as the threshold rises."""
        true, impostors = np.sort(self.true), np.sort(self.impostors)
        thresholds = np.unique(np.r_[true[true >= 0], impostors, np.inf])
        accepted = 1 - np.searchsorted(impostors, thresholds) / len(impostors)
        return 100 * accepted, 100 * np.searchsorted(true, thresholds) / len(true)

    @property
    def equal_error_rate(self) -> float:
        return float(np.maximum(*self.curve()).min())

    def record(self) -> dict[str, Any]:
        return {
            "threshold": self.threshold,
            **self.right.record("accepted_right"),
            "impostors": len(self.impostors),
            **self.refused.record("impostors_refused"),
            "equal_error_rate": round(self.equal_error_rate, 2),
        }


@dataclass(frozen=True)
class FalseAlarms:
    """What was spotted in audio that holds none of the words."""

    confidences: dict[str, list[float]]
    """For each word of the vocabulary, in falling order."""
    hours: float

    def counts(self, threshold: float) -> dict[str, int]:
        return {w: sum(c >= threshold for c in found) for w, found in self.confidences.items()}

    def bar(self, word: str, per_hour: float) -> float:
        """The confidence that a word must exceed for it to raise at most so many alarms."""
        found, allowed = self.confidences.get(word, []), int(per_hour * self.hours + 1e-9)
        return found[allowed] if allowed < len(found) else -1.0


@dataclass(frozen=True)
class Spotting:
    """The words that were found in test recordings, against the false alarms elsewhere."""

    words: list[str]
    confidences: list[float]
    """With which each recording's word was found in it; minus one if it was not."""
    alarms: FalseAlarms
    threshold: float

    @property
    def missed(self) -> Share:
        """At the threshold."""
        return Share.of([confidence < self.threshold for confidence in self.confidences])

    def missed_at(self, per_hour: float) -> Share:
        """With a threshold for each word that gives it at most so many false alarms an hour."""
        bars = {word: self.alarms.bar(word, per_hour) for word in set(self.words)}
        return Share.of([c <= bars[w] for w, c in zip(self.words, self.confidences, strict=True)])

    def record(self) -> dict[str, Any]:
        counts, hours = self.alarms.counts(self.threshold).values(), self.alarms.hours
        return {
            "threshold": self.threshold,
            **self.missed.record("missed"),
            "background_hours": round(hours, 4),
            "false_alarms": sum(counts),
            "false_alarms_per_hour": round(sum(counts) / hours, 2),
            "worst_word_false_alarms_per_hour": round(max(counts) / hours, 2),
            **self.missed_at(1).record("missed_at_1_per_hour"),
        }


def without_words(items: Sequence[Utterance], words: Sequence[str]) -> list[Utterance]:
    """The recordings whose text, if they have one, holds none of the words."""
    phrases = [f" {key(word)} " for word in words]
    return [item for item in items if not any(p in f" {key(item.text)} " for p in phrases)]


def false_alarms(
    spot: Spot,
    words: Sequence[str],
    background: Iterable[Utterance],
    sample_rate: int,
    on_error: OnError = None,
) -> FalseAlarms:
    """Spot in recordings of any length, as they are."""
    confidences: dict[str, list[float]] = {word: [] for word in words}
    total = 0
    for item in background:
        sizes: list[int] = []
        try:
            found = spot(_measured_blocks(item, sample_rate, sizes))
        except InputError as error:
            report(error, on_error)
            continue
        total += sum(sizes)
        for word in found:
            confidences.setdefault(word.text, []).append(word.confidence)
    if not total:
        raise InputError("the background has no recording that can be read and lacks the words")
    ranked = {word: sorted(found, reverse=True) for word, found in confidences.items()}
    return FalseAlarms(ranked, total / sample_rate / 3600)


def _measured_blocks(item: Utterance, sample_rate: int, sizes: list[int]) -> Iterator[Tensor]:
    for block in replace(item.reading(warns=False), max_seconds=MAX_SECONDS).blocks(sample_rate):
        sizes.append(len(block))
        yield block


def spotting(
    spot: Spot, tests: Iterable[tuple[Tensor, str]], alarms: FalseAlarms, threshold: float
) -> Spotting:
    """Spot in recordings of known words. One is missed unless its word is found in it."""
    words, confidences = [], []
    for waveform, text in tests:
        found = [word.confidence for word in spot([waveform]) if word.text == text]
        words.append(text)
        confidences.append(max(found, default=-1.0))
    return Spotting(words, confidences, alarms, threshold)
