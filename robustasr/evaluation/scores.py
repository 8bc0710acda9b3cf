"""Accuracy and word error rate with their intervals."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from pathlib import Path
from typing import Any

import jiwer
import numpy as np

from robustasr.evaluation.conditions import Condition
from robustasr.evaluation.detection import Rejection, Spotting
from robustasr.evaluation.intervals import wilson_interval
from robustasr.evaluation.sampling import Speakers, rate_interval


def error_interval(
    errors: np.ndarray, words: np.ndarray, speakers: Speakers, connected: bool = False
) -> tuple[float, float]:
    """The 95 % interval of an error rate in percent, over seeds, speakers and recordings.

    `errors` are `(seeds, recordings)` and `words` are `(recordings,)`. Only the rate of
    `connected` words can pass 100, through insertions.
    """
    low, high = rate_interval(errors, words, speakers)
    if (mean_errors := errors.sum() / len(errors)) <= words.sum():
        # With hardly any errors, or hardly anything else, the sample shows too little spread.
        least = wilson_interval(float(mean_errors), int(words.sum()))
        low, high = min(low, least[0]), max(high, least[1])
    return max(low, 0.0), high if connected else min(high, 100.0)


@dataclass(frozen=True)
class Score:
    """What one system made of every test recording in one condition. Rates are in percent.

    With several `seeds`, the lists of texts hold all the recordings for each seed in turn, and the
    rates are means over the seeds.

    Args:
        system: The name of the system.
        condition: The condition that the recordings were tested in.
        references: What was said in each recording.
        hypotheses: What was recognised in each recording, with nothing refused.
        connected: Whether the recordings were decoded as word strings.
        rejection: The confidences of words and of impostors, if impostors were tested too.
        spotting: The misses and the false alarms of spotting, if background audio was tested too.
        accepted: The hypotheses as a user gets them, without what the default threshold refuses.
        surplus: If slots were scored in place of texts: whether each result has a slot that the
            recording is not labelled with.
        seeds: The seeds of the runs that the score holds.
        recordings: The name of each recording. It is listed once, however many seeds there are.
        speakers: Who spoke each recording, also listed once. None stands for an unknown speaker.
        training: How the system was trained, such as "clean", "in noise" or "pretrained".
        training_seconds: The processor time that a comparison took to train the system, with the
            first seed.
        real_time_factor: The processor time of recognition divided by the length of the audio, with
            the first seed.
    """

    system: str
    condition: Condition
    references: list[str]
    hypotheses: list[str]
    connected: bool = False
    rejection: Rejection | None = None
    spotting: Spotting | None = None
    accepted: list[str] | None = None
    surplus: list[bool] | None = None
    seeds: tuple[int, ...] = (0,)
    recordings: list[str] | None = None
    speakers: list[str | None] | None = None
    training: str = ""
    training_seconds: float | None = field(default=None, compare=False)
    real_time_factor: float | None = field(default=None, compare=False)

    @property
    def count(self) -> int:
        """The number of recordings."""
        return len(self.references) // len(self.seeds)

    @property
    def at_threshold(self) -> "Score":
        """The score of the `accepted` hypotheses. What was refused is an error."""
        return replace(self, hypotheses=self.accepted or self.hypotheses)

    @property
    def right(self) -> list[bool]:
        """Whether each hypothesis equals its reference."""
        return [a == b for a, b in zip(self.references, self.hypotheses, strict=True)]

    @property
    def accuracy(self) -> float:
        """The percentage of recordings that are wholly right."""
        return 100 * sum(self.right) / len(self.references)

    @cached_property
    def interval(self) -> tuple[float, float]:
        """The 95 % interval of the accuracy.

        With one seed it is Wilson's, and counts only the choice of recordings. With several, it
        also counts the variation of training and of speakers.
        """
        if len(self.seeds) == 1:
            return wilson_interval(sum(self.right), self.count)
        wrong = 1 - np.reshape(self.right, (len(self.seeds), -1))
        low, high = error_interval(wrong, np.ones(self.count), self.speakers)
        return 100 - high, 100 - low

    @cached_property
    def _edits(self) -> np.ndarray:
        """`(seeds * recordings, 4)` counts of words, substitutions, deletions and insertions."""
        if not self.connected:
            return np.array([(1, not right, 0, 0) for right in self.right])
        pairs = zip(self.references, self.hypotheses, strict=True)
        aligned = [jiwer.process_words(reference, hypothesis) for reference, hypothesis in pairs]
        return np.array(
            [
                (a.hits + a.substitutions + a.deletions, a.substitutions, a.deletions, a.insertions)
                for a in aligned
            ]
        )

    @property
    def errors(self) -> np.ndarray:
        """The number of word errors, as `(seeds, recordings)`."""
        return self._edits[:, 1:].sum(1).reshape(len(self.seeds), -1)

    @property
    def words(self) -> np.ndarray:
        """The number of words that were said, as `(recordings,)`."""
        return self._edits[: self.count, 0]

    @property
    def word_error_rate(self) -> float:
        """The substitutions, deletions and insertions, in percent of the words that were said."""
        return float(100 * self._edits[:, 1:].sum() / self._edits[:, 0].sum())

    @cached_property
    def word_error_interval(self) -> tuple[float, float]:
        """The 95 % interval of the word error rate.

        For single words it mirrors `interval`. For word strings with one seed, it comes from a
        bootstrap over the recordings. With several seeds it also counts the variation of training
        and of speakers.
        """
        if not self.connected:
            return 100 - self.interval[1], 100 - self.interval[0]
        if len(self.seeds) > 1:
            return error_interval(self.errors, self.words, self.speakers, connected=True)
        words, errors = self.words, self.errors[0]
        if not errors.any():  # Resampling would find no spread at all.
            return wilson_interval(0, int(words.sum()))
        draws = np.random.default_rng(0).integers(len(words), size=(1000, len(words)))
        low, high = np.percentile(100 * errors[draws].sum(1) / words[draws].sum(1), [2.5, 97.5])
        return float(low), float(high)

    def record(self) -> dict[str, Any]:
        """The figures as one row of a CSV file or one JSON object. Counts add up the seeds."""
        condition = self.condition
        counts = ("words", "substitutions", "deletions", "insertions")
        rates = {"accuracy": self.accuracy, "wer": self.word_error_rate}
        rates |= dict(zip(("accuracy_low", "accuracy_high"), self.interval, strict=True))
        rates |= dict(zip(("wer_low", "wer_high"), self.word_error_interval, strict=True))
        return {
            "system": self.system,
            "noise": condition.noise_name,
            "snr": "clean" if condition.snr is None else condition.snr,
            "pad": condition.pad,
            "channel": Path(condition.channel or "none").stem,
            "correct": sum(self.right),
            "count": len(self.references),
            **{name: round(rate, 2) for name, rate in sorted(rates.items())},
            **dict(zip(counts, self._edits.sum(0).tolist(), strict=True)),
            **(self._threshold_record() if self.accepted else {}),
            **({"slot_too_many": sum(self.surplus)} if self.surplus else {}),
            **(self.rejection.record() if self.rejection else {}),
            **(self.spotting.record() if self.spotting else {}),
            "speech_level": condition.speech_level,
            "seeds": len(self.seeds),
        }

    def _threshold_record(self) -> dict[str, float]:
        own = Score.record(replace(self.at_threshold, accepted=None))
        names = "accuracy", "accuracy_low", "accuracy_high", "wer"
        return {f"{name}_at_threshold": own[name] for name in names}


def joined(scores: Sequence[Score]) -> Score:
    """A copy of the first score, whose lists of texts hold those of all the scores in turn."""

    def in_turn(name: str) -> Any:
        parts = [getattr(each, name) for each in scores]
        return None if None in parts else [value for part in parts for value in part]

    texts = ("references", "hypotheses", "accepted", "surplus")
    return replace(scores[0], **{name: in_turn(name) for name in texts})


def over_seeds(runs: Iterable[Sequence[Score]]) -> list[Score]:
    """The scores of several runs on the same recordings, as one score for each condition."""
    return [
        replace(joined(own), seeds=tuple(seed for each in own for seed in each.seeds))
        for own in zip(*runs, strict=True)
    ]
