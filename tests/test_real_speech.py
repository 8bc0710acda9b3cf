"""Floors of accuracy on real speech, well under the figures in the docs."""

import pytest

from robustasr.data import load_corpus
from robustasr.evaluation import compare, grid


@pytest.mark.parametrize(
    ("corpus", "system", "pad", "floors"),
    [
        ("fsdd", "mfcc", 0, {None: 99, 20: 96}),
        ("fsdd", "robust", 0.25, {None: 99.3, 0: 85}),
        ("arabic-digits", "robust", 0.25, {None: 96.5, 0: 88}),
    ],
)
def test_accuracy_in_white_noise(real, corpus, system, pad, floors):
    scores = compare([system], load_corpus(real / corpus), grid(["white"], list(floors), pad))
    assert [score.accuracy >= floors[score.condition.snr] for score in scores] == [True] * len(
        floors
    )
