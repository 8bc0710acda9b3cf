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
"""Finds the words in the blocks of one recording, however low their confidence is."""


@dataclass(frozen=True)
class Rejection:
    """The confidences of single recordings, of the vocabulary's words and of impostors."""

    true: list[float]
    """The confidence of each recording of a vocabulary word; -1 where the wrong word was chosen."""
    impostors: list[float]
    """The confidence of each recording that should be refused."""
    threshold: float
    """The system's own threshold. A confidence below it is refused."""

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
        """The least, over all thresholds, of the greater of the two error rates, in percent."""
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
    """For each word of the vocabulary, the confidences of its false alarms, highest first."""
    hours: float
    """The length of the audio that was searched."""

    def counts(self, threshold: float) -> dict[str, int]:
        """The number of each word's false alarms whose confidence reaches the threshold."""
        return {w: sum(c >= threshold for c in found) for w, found in self.confidences.items()}

    def bar(self, word: str, per_hour: float) -> float:
        """The confidence to exceed if a word is to raise at most `per_hour` alarms an hour."""
        found, allowed = self.confidences.get(word, []), int(per_hour * self.hours + 1e-9)
        return found[allowed] if allowed < len(found) else -1.0


@dataclass(frozen=True)
class Spotting:
    """The words that were found in test recordings, against the false alarms elsewhere."""

    words: list[str]
    """The word that is said in each test recording."""
    confidences: list[float]
    """The confidence with which each recording's word was found in it; -1 if it was not found."""
    alarms: FalseAlarms
    threshold: float
    """The system's own threshold for spotting."""

    @property
    def missed(self) -> Share:
        """The test recordings whose word is missed at the system's threshold."""
        return Share.of([confidence < self.threshold for confidence in self.confidences])

    def missed_at(self, per_hour: float) -> Share:
        """The misses if each word's threshold allows it at most `per_hour` false alarms an hour."""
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
    """Spot words in background recordings, to which no noise is added. Each find is an alarm."""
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
    """Read a recording in blocks, and append each block's number of samples to `sizes`."""
    for block in replace(item.reading(warns=False), max_seconds=MAX_SECONDS).blocks(sample_rate):
        sizes.append(len(block))
        yield block


def spotting(
    spot: Spot, tests: Iterable[tuple[Tensor, str]], alarms: FalseAlarms, threshold: float
) -> Spotting:
    """Spot in `tests`, which are pairs of a waveform and the word that is said in it.

    A recording counts as missed unless its own word is found in it.
    """
    words, confidences = [], []
    for waveform, text in tests:
        found = [word.confidence for word in spot([waveform]) if word.text == text]
        words.append(text)
        confidences.append(max(found, default=-1.0))
    return Spotting(words, confidences, alarms, threshold)
