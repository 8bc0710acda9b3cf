"""The one way from a decoder's measures to a confidence."""

import math
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import replace
from functools import cache
from typing import Any

from .language.grammar import BaseGrammar
from .results import Hypothesis, Result, Span, Word

Regression = dict[str, float]
"""The weight of each term. A term is "1", or factors such as "snr*log1p gop"."""
Calibration = dict[str, list[Regression]]
"""For each use, the logistic regressions whose probabilities are multiplied."""

NO_SPEECH = "no speech"
_REASONS = {"extra": "extra words", "other_number": "other words", "share": "ambiguous"}
"""The reason for a refusal by a regression that weighs such a measure."""

_AUDIBLE_DB = 5.5
"""Steady noise does not rise this far above itself."""
_TINY = 1e-30
_FUNCTIONS: dict[str, Callable[[Any], Any]] = {
    "": lambda x: x,
    "log": lambda x: math.log(max(x, _TINY)),
    "log1p": lambda x: math.log1p(max(x, 0)),
    "logit": lambda x: math.log(max(x, _TINY) / max(1 - x, _TINY)),
}


def audibility(snr: float) -> float:
    """Whether anything stands out of the noise, from the greatest frame SNR in decibels."""
    return (1 + math.tanh(snr - _AUDIBLE_DB)) / 2


def log_odds(regression: Regression, measures: Mapping[str, Any]) -> Any:
    """The weighted sum of the terms. Measures that no function is applied to may be tensors."""
    return sum(
        math.prod((function(measures[name]) for function, name in _factors(term)), start=weight)
        for term, weight in regression.items()
    )


@cache
def _factors(term: str) -> list[tuple[Callable[[Any], Any], str]]:
    parts = (factor.rpartition(" ") for factor in term.split("*") if factor != "1")
    return [(_FUNCTIONS[function], name) for function, _, name in parts]


def _measures_of(regression: Regression) -> set[str]:
    return {name for term in regression for _, name in _factors(term)}


class Calibrator:
    """Gives confidences by the weights that a model file holds.

    Args:
        regressions: Those for one use: a word alone, a word in a string, or in a sentence.
        weakest: Whether a hypothesis is as doubtful as its weakest word, and not as their mean.
        constants: Measures of the model itself, which hold for all its words.
    """

    def __init__(
        self, regressions: Sequence[Regression], weakest: bool = False, **constants: float
    ) -> None:
        self.regressions, self.weakest, self.constants = regressions, weakest, constants

    def weighs(self, *measures: str) -> bool:
        """Whether any of these measures counts. One that does not need not be measured."""
        return any(_measures_of(regression) & {*measures} for regression in self.regressions)

    def reason(self, hypothesis: Hypothesis) -> str:
        """Why the hypothesis would be refused, from the regression that doubts a word the most."""
        odds = [
            (log_odds(regression, self.constants | word.measures), _measures_of(regression))
            for regression in self.regressions
            for word in hypothesis.words
        ]
        if not odds:
            return "unsure"
        if any(value < 0 and measures == {"snr"} for value, measures in odds):
            return NO_SPEECH
        _, weakest = min(odds, key=lambda pair: pair[0])
        named = next((reason for name, reason in _REASONS.items() if name in weakest), "unsure")
        return named if hypothesis.finished else "unfinished"

    def confidence(self, measures: Mapping[str, float]) -> float:
        """Between 0 and 1."""
        known = {**self.constants, **measures}
        odds = (log_odds(regression, known) for regression in self.regressions)
        product = math.prod((1 + math.tanh(each / 2)) / 2 for each in odds)
        return product if math.isfinite(product) else 0.0

    def words(self, spans: Iterable[Span]) -> list[Word]:
        return [Word(*span[:3], self.confidence(span.measures)) for span in spans]

    def result(self, hypothesis: Hypothesis) -> Result:
        """The hypothesis with its confidences, however low they are."""
        found = sentence(self.words(hypothesis.words))
        least = min((word.confidence for word in found.words), default=0.0)
        confidence = least if self.weakest else found.confidence
        return replace(found, confidence=confidence, alternatives=list(hypothesis.alternatives))

    def judged(
        self, hypothesis: Hypothesis, threshold: float, grammar: BaseGrammar | None, language: str
    ) -> Result:
        """The result with its meaning if it is accepted, and otherwise without its words."""
        result = self.result(hypothesis)
        if result.confidence < threshold or not result.text:
            reason = self.reason(hypothesis) if grammar else None
            return replace(result, text="", words=[], reason=reason)
        if grammar is None:
            return result
        return replace(result, **grammar.meaning(result.text, language)._asdict())


def sentence(words: list[Word]) -> Result:
    """Words in a row as one result, with the mean of their confidences."""
    confidence = sum(word.confidence for word in words) / max(len(words), 1)
    return Result(" ".join(word.text for word in words), confidence, words)
