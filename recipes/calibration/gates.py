"""Fitting a calibrator: logistic gates that are multiplied, and the weakest word of each case."""

from collections import Counter
from collections.abc import Callable, Sequence
from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import logsigmoid

from robustasr._runtime.calibrator import Regression, log_odds

_FLOOR = 0.002
"""Some recordings are mislabelled, so no one case may cost without bound."""
_DECAY = 1e-4


class Case(NamedTuple):
    """What a decoder made of one recording."""

    truth: str
    """"right", "right order", "wrong", or what was there in place of a sentence of the grammar."""
    condition: str
    words: list[dict[str, float]]
    """The measures of each."""


class Gates(NamedTuple):
    """What is fitted for one use of some systems."""

    systems: Sequence[str]
    use: str
    how_many: int
    terms: Sequence[str]
    shares: dict[str, float]
    """The weight of all the cases of one truth together. It sets what is risked."""
    fixed: Sequence[str] = ("audible",)
    """The regressions that are not fitted. One refuses silence whatever the others make of it."""
    own_terms: Sequence[Sequence[str]] = ()
    """The terms of further gates, each of which asks one question and so can name a reason."""


def log1p(measures: str) -> list[str]:
    return [f"log1p {name}" for name in measures.split()]


def minimize(loss: Callable[[Tensor], Tensor], start: Tensor, steps: int = 1000) -> Tensor:
    weights = start.double().requires_grad_()
    optimizer = torch.optim.LBFGS([weights], max_iter=steps, line_search_fn="strong_wolfe")

    def step() -> Tensor:
        optimizer.zero_grad()
        (value := loss(weights)).backward()
        return value

    optimizer.step(step)
    return weights.detach().float()


def fit_gates(
    cases: Sequence[Case],
    terms: Sequence[str],
    shares: dict[str, float],
    fixed: Sequence[Regression],
    gates: int,
    own_terms: Sequence[Sequence[str]] = (),
) -> list[Regression]:
    """Regressions on `terms` that, times the `fixed` ones, give the probability of "right".

    All the cases of one truth together have the weight that `shares` gives it.
    """
    cases, of_gates = [case for case in cases if case.words], [*[terms] * gates, *own_terms]
    terms = list(dict.fromkeys(term for own in of_gates for term in own))
    is_used = torch.tensor([[term in own for own in of_gates] for term in terms])
    words, counts = [w for case in cases for w in case.words], Counter(c.truth for c in cases)
    rows = torch.tensor([[log_odds({term: 1}, w) for term in terms] for w in words]).double()
    known = torch.tensor([[log_odds(each, w) for each in fixed] for w in words]).double()
    owner = torch.tensor([n for n, case in enumerate(cases) for _ in case.words])
    is_right = torch.tensor([case.truth.startswith("right") for case in cases])
    weight = torch.tensor([shares[case.truth] / counts[case.truth] for case in cases])
    (deviation, mean), known = torch.std_mean(rows, 0), logsigmoid(known).sum(1)
    # A term that never varies, as in the trials of a single model, gets a weight of zero.
    deviation = deviation.where(deviation > 1e-9, torch.inf)
    scaled = (rows - mean) / deviation

    def loss(weights: Tensor) -> Tensor:
        by_word = known + logsigmoid(weights[0] + scaled @ (weights[1:] * is_used)).sum(1)
        weakest = by_word.new_zeros(len(cases)).scatter_reduce(0, owner, by_word, "amin").exp()
        fit = (_FLOOR + torch.where(is_right, weakest, 1 - weakest)).log()
        return _DECAY * weights[1:].square().sum() - (weight * fit).sum() / weight.sum()

    starts = 0.3 * torch.randn(
        8, len(terms) + 1, len(of_gates), generator=torch.Generator().manual_seed(0)
    )
    starts[:, 0] = 2
    best = min((minimize(loss, start, 200).double() for start in starts), key=loss)
    slopes = best[1:] * is_used / deviation[:, None]
    columns = torch.cat([best[:1] - mean @ slopes, slopes]).T.tolist()
    return [
        {t: round(w, 4) for t, w in zip(["1", *terms], column, strict=True) if t in ("1", *own)}
        for column, own in zip(columns, of_gates, strict=True)
    ]
