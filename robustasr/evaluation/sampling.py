"""How far a mean would move with other speakers, other recordings and other seeds."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

SIGNIFICANCE = 0.05
"""A p-value below this is significant. Intervals miss the truth this often."""
Speakers = Sequence[str | None] | None
"""Who spoke each recording, as far as that is known."""


class Estimate(NamedTuple):
    """A mean with its standard error, whose ratio follows Student's t distribution."""

    mean: float
    error: float
    """The standard error of the mean."""
    freedom: float
    """The degrees of freedom of the t distribution, which need not be a whole number."""

    @property
    def p(self) -> float:
        """The two-sided p-value of a true mean of zero."""
        if self.error == 0:
            return float(self.mean == 0)
        return _student_tails(math.atan2(abs(self.mean), self._scale), self.freedom)

    @property
    def margin(self) -> float:
        """Half the width of the 95 % interval."""
        low, high = 0.0, math.pi / 2
        for _ in range(30):  # Bisection, for the angle whose tails have that probability.
            middle = (low + high) / 2
            is_inside = _student_tails(middle, self.freedom) > SIGNIFICANCE
            low, high = (middle, high) if is_inside else (low, middle)
        return self._scale * math.tan(high)

    @property
    def _scale(self) -> float:
        return self.error * math.sqrt(self.freedom)


def _student_tails(angle: float, freedom: float) -> float:
    """The probability that |t| exceeds sqrt(freedom) tan(angle).

    As a function of that angle, Student's density is a power of the cosine.
    """

    def area(start: float) -> float:
        edges = np.linspace(start, math.pi / 2, 2001)
        return float(np.diff(edges) @ np.cos((edges[1:] + edges[:-1]) / 2) ** (freedom - 1))

    return area(angle) / area(0.0)


def crossed_mean(cells: np.ndarray) -> Estimate:
    """The mean of `(seeds, groups)`, if both the seeds and the groups are random samples.

    Its variance is that of the analysis of variance with two random effects, with Satterthwaite's
    degrees of freedom. With one seed, that gives the plain t-test over the groups.
    """
    (seeds, groups), mean = cells.shape, float(cells.mean())
    parts = [  # Each has a share of the variance, and its degrees of freedom.
        (cells.mean(axis).var(ddof=1) / count, count - 1)
        for axis, count in ((0, groups), (1, seeds))
        if count > 1
    ]
    if len(parts) == 2:  # Both hold the residual variance, which must count only once.
        residuals = cells - cells.mean(0) - cells.mean(1, keepdims=True) + mean
        freedom = (seeds - 1) * (groups - 1)
        shared = min(np.square(residuals).sum() / freedom / cells.size, *(v for v, _ in parts))
        parts.append((-shared, freedom))
    if (variance := sum(part for part, _ in parts)) <= 1e-24:
        return Estimate(mean, 0.0, 1.0)
    freedom = variance**2 / sum(part**2 / count for part, count in parts)
    return Estimate(mean, math.sqrt(variance), min(max(freedom, 1), parts[0][1]))


def count_speakers(speakers: Speakers) -> int:
    """How many speakers are named."""
    return len(set(speakers or ()) - {None})


def rate(counts: np.ndarray, sizes: np.ndarray, speakers: Speakers = None) -> Estimate:
    """Estimate the ratio of summed counts to summed sizes, such as errors to words, in percent.

    One speaker's recordings are alike, so they are summed and count as one sample. A recording
    counts by itself if its speaker is not named, or if fewer than two speakers are.

    Args:
        counts: `(seeds, recordings)`, such as the errors in each recording with each seed.
        sizes: `(recordings,)`, such as the words in each recording.
        speakers: Who spoke each recording.
    """
    if speakers is not None and count_speakers(speakers) > 1:
        numbers: dict[str | int, int] = {}
        groups = [numbers.setdefault(name or n, len(numbers)) for n, name in enumerate(speakers)]
        counts = np.stack([np.bincount(groups, row) for row in counts])
        sizes = np.bincount(groups, sizes)
    ratio = counts.sum() / len(counts) / sizes.sum()
    # A group moves the ratio by how far its count exceeds what the ratio predicts for its size,
    # so a large group weighs more than a small one.
    estimate = crossed_mean(100 * (counts - ratio * sizes) / sizes.mean())
    return estimate._replace(mean=float(100 * ratio))


def rate_interval(counts: np.ndarray, sizes: np.ndarray, speakers: Speakers) -> tuple[float, float]:
    """The 95 % interval of `rate`, in percent.

    A few speakers may agree by luck, so the interval is never narrower than it would be if every
    recording counted by itself.
    """
    by_speaker, by_recording = rate(counts, sizes, speakers), rate(counts, sizes)
    margin = max(by_speaker.margin, by_recording.margin)
    return by_speaker.mean - margin, by_speaker.mean + margin
