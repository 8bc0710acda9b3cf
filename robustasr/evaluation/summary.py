"""Each system's mean over the conditions, and whether one system is better than another."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from itertools import combinations
from typing import NamedTuple

import numpy as np

from robustasr.errors import InputError, counted
from robustasr.evaluation.conditions import Condition
from robustasr.evaluation.sampling import SIGNIFICANCE, count_speakers, rate, rate_interval
from robustasr.evaluation.scores import Score, error_interval

_FEW_SPEAKERS = 5
"""With fewer test speakers than this, a summary notes that Student's t makes its intervals too wide
to be of much use. Raising it adds that note to more summaries, and changes no figure."""


@dataclass(frozen=True)
class Difference:
    """By how many points of accuracy the system `first` leads `second`, and how sure that is.

    Args:
        first: The name of one system.
        second: The name of the system that it is set against.
        gain: The mean accuracy of `first` minus the mean accuracy of `second`, in percentage
            points.
        low: The lower end of the gain's 95 % interval, which is not corrected for the number of
            pairs.
        high: The upper end of that interval.
        p: The two-sided p-value of `paired_test`, for the hypothesis that the systems do not
            differ.
        corrected_p: The p-value corrected by Holm's method for the number of pairs in a summary.
            For a pair alone, it equals `p`.
    """

    first: str
    second: str
    gain: float
    low: float
    high: float
    p: float
    corrected_p: float

    @property
    def significant(self) -> bool:
        """Whether `corrected_p` is below 0.05."""
        return self.corrected_p < SIGNIFICANCE


class Average(NamedTuple):
    """One system's mean accuracy in percent, with its 95 % interval."""

    system: str
    accuracy: float
    low: float
    high: float
    error_reduction: float | None
    """How many percent fewer errors this system makes than the first system of the summary. It is
    None if the first system made no errors."""
    training: str
    """How the system was trained, as in `Score`."""


@dataclass(frozen=True)
class Summary:
    """The mean accuracy of each system, and the tests between systems, from `summarize`.

    Args:
        systems: For each system: its name as `system`, its mean `accuracy` in percent, the ends
            `low` and `high` of the 95 % interval, its `error_reduction` in percent of the first
            system's errors, and its `training`.
        pairs: The difference of each system from each system before it.
        caption: A line that says which measure was averaged, and over how many conditions.
        notes: Sentences on which sources of variation the intervals count, and which they leave
            out.
    """

    systems: list[Average]
    pairs: list[Difference]
    caption: str
    notes: list[str]


def sign_test(gains: np.ndarray) -> float:
    """The exact two-sided p-value that gains are as often above zero as below.

    With one try at each recording, this is McNemar's test.
    """
    wins, losses = int((gains > 0).sum()), int((gains < 0).sum())
    tail = sum(math.comb(wins + losses, k) for k in range(min(wins, losses) + 1))
    return min(1.0, 2 * tail / 2 ** (wins + losses))


def holm(p_values: Sequence[float]) -> list[float]:
    """The p-values corrected for their number, by Holm's step-down method."""
    corrected, highest = [1.0] * len(p_values), 0.0
    for rank, index in enumerate(np.argsort(p_values)):
        highest = max(highest, (len(p_values) - rank) * p_values[index])
        corrected[index] = min(highest, 1.0)
    return corrected


def paired_test(first: Sequence[Score], second: Sequence[Score]) -> Difference:
    """Test whether two systems differ in their mean accuracy over some conditions.

    A difference must pass two tests, and its `p` is the larger of their p-values. A sign test asks
    whether one system is better on more recordings. A t-test, with speakers and seeds as random
    effects, asks whether other speakers and another training would show the difference too.

    Args:
        first: One system's score in each condition, as `compare` or `evaluate` gives them.
        second: The other system's scores, in the same conditions and on the same recordings. They
            must have as many seeds, but the seeds may be different ones.

    Returns:
        The gain of the first system over the second, with its interval and p-value.

    Raises:
        InputError: If there are no scores, or the two systems differ in their conditions, their
            recordings, their number of seeds, or in whether they decoded word strings.
    """
    if not first or [each.condition for each in first] != [each.condition for each in second]:
        raise InputError("a paired test needs both systems' scores in the same conditions")
    _check_alike([*first, *second])
    (own, words), (other, _) = _errors(first), _errors(second)
    gains, speakers = other - own, first[0].speakers
    estimate, by_recording = rate(gains, words, speakers), gains.sum(0)
    p = max(sign_test(by_recording), estimate.p)
    if np.sign(np.sign(by_recording).sum()) != np.sign(gains.sum()):
        p = 1.0  # One system wins more often, and the other by more.
    interval = rate_interval(gains, words, speakers)
    return Difference(first[0].system, second[0].system, estimate.mean, *interval, p, p)


def summarize(scores: Sequence[Score]) -> Summary:
    """Average each system's scores over the noisy conditions, and test each pair of systems.

    Results of any confidence count. For word strings, the accuracy is 100 less the word error rate.
    If no condition has noise, the means are over all the conditions.

    Args:
        scores: The scores of each system in each condition, such as `compare` gives. The reduction
            of errors is measured against the first system.

    Raises:
        InputError: If a system has two different scores for one condition, or the systems differ in
            their conditions, their recordings, their number of seeds, or in whether they decoded
            word strings.
    """
    sides = _by_system(scores)
    pairs = [paired_test(later, earlier) for earlier, later in combinations(sides, 2)]
    corrected = holm([pair.p for pair in pairs])
    return Summary(
        [_average(side, sides[0]) for side in sides],
        [replace(pair, corrected_p=p) for pair, p in zip(pairs, corrected, strict=True)],
        _caption(sides[0]),
        _notes(sides[0][0]),
    )


def can_be_summarized(scores: Sequence[Score]) -> bool:
    """Whether the systems were tested alike, as `summarize` needs."""
    try:
        _by_system(scores)
    except InputError:
        return False
    return True


def _by_system(scores: Sequence[Score]) -> list[list[Score]]:
    """For each system, its scores in the conditions that are averaged, all in the same order.

    Those are the noisy conditions, or all the conditions if none has noise.
    """
    systems: dict[str, dict[Condition, Score]] = {}
    for score in [each for each in scores if each.condition.noise] or scores:
        if systems.setdefault(score.system, {}).setdefault(score.condition, score) != score:
            raise InputError(f"{score.system} has two different scores for {score.condition.name}")
    if len({frozenset(own) for own in systems.values()}) != 1:
        raise InputError("a summary needs a score of every system in the same conditions")
    _check_alike([score for own in systems.values() for score in own.values()])
    conditions = list(next(iter(systems.values())))
    return [[own[condition] for condition in conditions] for own in systems.values()]


def _check_alike(scores: Sequence[Score]) -> None:
    if len({(s.count, len(s.seeds), s.connected, *(s.recordings or ())) for s in scores}) > 1:
        raise InputError(
            "these scores cannot be paired: they differ in their recordings, their number of "
            "seeds, or in being of single words or of word strings"
        )


def _errors(scores: Sequence[Score]) -> tuple[np.ndarray, np.ndarray]:
    """The `(seeds, recordings)` errors and the `(recordings,)` words, summed over conditions."""
    return np.sum([s.errors for s in scores], 0), np.sum([s.words for s in scores], 0)


def _average(scores: Sequence[Score], baseline: Sequence[Score]) -> Average:
    first, (errors, words) = scores[0], _errors(scores)
    low, high = error_interval(errors, words, first.speakers, first.connected)
    to_save = _errors(baseline)[0].sum()
    reduction = float(100 * (1 - errors.sum() / to_save)) if to_save else None
    accuracy = 100 - rate(errors, words).mean
    return Average(first.system, accuracy, 100 - high, 100 - low, reduction, first.training)


def _caption(scores: Sequence[Score]) -> str:
    measure = "word accuracy" if scores[0].connected else "accuracy"
    conditions = "noisy condition" if scores[0].condition.noise else "noiseless condition"
    plural = "s" if len(scores) > 1 else ""
    return (
        f"Mean {measure} in % over {len(scores)} {conditions}{plural} (95 % interval), "
        "with nothing refused"
    )


def _notes(score: Score) -> list[str]:
    seeds, speakers, notes = len(score.seeds), count_speakers(score.speakers), []
    if seeds == 1:
        notes.append(
            "One seed: every interval and test leaves out the variation of training, and the "
            "interval of a single condition also leaves out that of speakers. "
            "A comparison with three seeds or more (--seeds 3) counts both."
        )
    elif speakers > 1:
        notes.append(
            f"The intervals and tests count the variation of {seeds} seeds, "
            f"{counted(speakers, 'test speaker')} and {counted(score.count, 'recording')}."
        )
    if speakers < 2:
        cause = "names only one speaker" if speakers else "names no speakers"
        notes.append(
            f"Too few test speakers: the test part {cause}, so the intervals and tests leave "
            "out the variation of speakers, and hold for these voices only."
        )
    elif speakers < _FEW_SPEAKERS:
        notes.append(
            f"Too few test speakers for a useful interval: with only {speakers}, intervals that "
            f"count speakers are very wide. Test on {_FEW_SPEAKERS} or more."
        )
    return notes
