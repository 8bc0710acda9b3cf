"""Turning a decoder's measures of a word into a confidence, by logistic regressions."""

import math
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import replace
from functools import cache
from typing import Any

from .language.grammar import BaseGrammar
from .results import Hypothesis, Result, Span, Word

Regression = dict[str, float]
"""A logistic regression, as the weight of each of its terms.

The term "1" is the intercept. Any other term is one or more factors joined by "*". A factor is the
name of a measure, which may follow a function from `_FUNCTIONS` and a space. So the term "snr*log1p
gop" stands for `snr * log1p(gop)`.
"""
Calibration = dict[str, list[Regression]]
"""For each use, such as "word", "string" or "sentence", the logistic regressions whose
probabilities are multiplied to give a confidence."""

NO_SPEECH = "no speech"
"""The reason for a refusal when nothing rises above the noise."""
_REASONS = {"extra": "extra words", "other_number": "other words", "share": "ambiguous"}
"""Maps the name of a measure to the reason that is reported if the regression which doubts a word
the most uses that measure. The first entry that applies is taken."""

_AUDIBLE_DB = 5.5
"""The frame SNR in decibels at which `audibility` is one half. Steady noise does not rise this far
above its own level. Raising it takes more faint speech for noise."""
_TINY = 1e-30
"""The floor under the argument of a logarithm, which keeps the result finite."""
_FUNCTIONS: dict[str, Callable[[Any], Any]] = {
    "": lambda x: x,
    "log": lambda x: math.log(max(x, _TINY)),
    "log1p": lambda x: math.log1p(max(x, 0)),
    "logit": lambda x: math.log(max(x, _TINY) / max(1 - x, _TINY)),
}
"""The functions that a term of a `Regression` may apply to a measure, by name."""


def audibility(snr: float) -> float:
    """How surely a sound stands out of the noise, from 0 to 1, given its peak frame SNR in dB."""
    return (1 + math.tanh(snr - _AUDIBLE_DB)) / 2


def log_odds(regression: Regression, measures: Mapping[str, Any]) -> Any:
    """Evaluate a regression on named measures, as the weighted sum of its terms.

    A measure may be a tensor if no term applies a function to it. The result is then a tensor too.
    """
    return sum(
        math.prod((function(measures[name]) for function, name in _factors(term)), start=weight)
        for term, weight in regression.items()
    )


@cache
def _factors(term: str) -> list[tuple[Callable[[Any], Any], str]]:
    """Parse a term into its factors, each as a function and the name of a measure."""
    parts = (factor.rpartition(" ") for factor in term.split("*") if factor != "1")
    return [(_FUNCTIONS[function], name) for function, _, name in parts]


def _measures_of(regression: Regression) -> set[str]:
    """The names of the measures that a regression uses."""
    return {name for term in regression for _, name in _factors(term)}


class Calibrator:
    """Computes confidences with the regressions that a model file holds.

    Args:
        regressions: The regressions for one use: a word alone, a word in a string, or a word in a
            sentence. A word's confidence is the product of their probabilities.
        weakest: Whether a hypothesis gets the lowest confidence of its words, and not their mean.
        **constants: Measures of the model itself, such as its number of words, which are added to
            the measures of every word.
    """

    def __init__(
        self, regressions: Sequence[Regression], weakest: bool = False, **constants: float
    ) -> None:
        self.regressions, self.weakest, self.constants = regressions, weakest, constants

    def weighs(self, *measures: str) -> bool:
        """Whether a regression uses any of these measures. Unused measures need not be computed."""
        return any(_measures_of(regression) & {*measures} for regression in self.regressions)

    def reason(self, hypothesis: Hypothesis) -> str:
        """The `Result.reason` to report if the hypothesis is refused.

        The reason is "no speech" if a regression on the SNR alone gives any word less than even
        odds. Failing that, it is "unfinished" for the mere beginning of a sentence. Otherwise it is
        named after the regression that gives the lowest odds to any word.
        """
        odds = [
            (log_odds(regression, self.constants | word.measures), _measures_of(regression))
            for regression in self.regressions
            for word in hypothesis.words
        ]
        if not odds:
            return "unsure"
        if any(value < 0 and measures == {"snr"} for value, measures in odds):
            return NO_SPEECH
        _, used = min(odds, key=lambda pair: pair[0])
        named = next((reason for name, reason in _REASONS.items() if name in used), "unsure")
        return named if hypothesis.finished else "unfinished"

    def confidence(self, measures: Mapping[str, float]) -> float:
        """The confidence of a word with these measures, from 0 to 1. It is 0 in place of NaN."""
        known = {**self.constants, **measures}
        odds = (log_odds(regression, known) for regression in self.regressions)
        # (1 + tanh(x / 2)) / 2 is the logistic function, in a form that cannot overflow.
        product = math.prod((1 + math.tanh(each / 2)) / 2 for each in odds)
        return product if math.isfinite(product) else 0.0

    def words(self, spans: Iterable[Span]) -> list[Word]:
        """Turn each span into a `Word` with its confidence."""
        return [Word(*span[:3], self.confidence(span.measures)) for span in spans]

    def result(self, hypothesis: Hypothesis) -> Result:
        """Turn a hypothesis into a `Result` with confidences, without applying any threshold."""
        found = sentence(self.words(hypothesis.words))
        least = min((word.confidence for word in found.words), default=0.0)
        confidence = least if self.weakest else found.confidence
        return replace(found, confidence=confidence, alternatives=list(hypothesis.alternatives))

    def judged(
        self, hypothesis: Hypothesis, threshold: float, grammar: BaseGrammar | None, language: str
    ) -> Result:
        """Accept or refuse a hypothesis.

        Args:
            hypothesis: What a decoder found in one recording.
            threshold: The lowest confidence that is accepted.
            grammar: The grammar that the decoder followed, if any.
            language: The code of the language in which number words are read.

        Returns:
            The result, without text and words if it is refused. With a grammar, an accepted result
            has its tags, slots, intent and values, and a refused result has its reason.
        """
        result = self.result(hypothesis)
        if result.confidence < threshold or not result.text:
            reason = self.reason(hypothesis) if grammar else None
            return replace(result, text="", words=[], reason=reason)
        if grammar is None:
            return result
        return replace(result, **grammar.meaning(result.text, language)._asdict())


def sentence(words: list[Word]) -> Result:
    """Join consecutive words into one result, whose confidence is the mean of their confidences."""
    confidence = sum(word.confidence for word in words) / max(len(words), 1)
    return Result(" ".join(word.text for word in words), confidence, words)
