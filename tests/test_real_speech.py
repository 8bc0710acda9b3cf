"""Floors of accuracy on real speech, well under the figures in the docs."""

from dataclasses import replace

import pytest

from robustasr.data import load_corpus
from robustasr.evaluation import Condition, compare, grid

pytestmark = pytest.mark.slow


@pytest.mark.parametrize(
    ("corpus", "system", "pad", "floors"),
    [
        ("fsdd", "mfcc", 0, {None: 99, 20: 96}),
        pytest.param("fsdd", "robust", 0.25, {None: 99.3, 0: 85}, marks=pytest.mark.long),
        pytest.param("fsdd", "mfcc", 0.25, {None: 99, 0: 42}, marks=pytest.mark.long),
        pytest.param("arabic-digits", "robust", 0.25, {None: 96.5, 0: 88}, marks=pytest.mark.long),
    ],
)
def test_accuracy_in_white_noise(real, corpus, system, pad, floors):
    scores = compare([system], load_corpus(real / corpus), grid(["white"], list(floors), pad))
    assert [score.accuracy >= floors[score.condition.snr] for score in scores] == [True] * len(
        floors
    )


def few(corpus, every):
    """Five recordings of each word, and a part of the validation data to test on."""
    words = sorted({item.text for item in corpus.train})
    train = [u for word in words for u in [u for u in corpus.train if u.text == word][::20][:5]]
    return replace(corpus, train=train, test=corpus.val[::every])


@pytest.mark.long
def test_commands_knows_other_voices_and_refuses_other_words(real):
    others = load_corpus(real / "speech-commands/other/val.csv").train[::3]
    corpus = few(load_corpus(real / "speech-commands"), every=2)
    (score,) = compare(["commands"], corpus, [Condition()], impostors=others)
    assert score.accuracy > 85
    assert score.rejection.right.percent > 70
    assert score.rejection.refused.percent > 80


@pytest.mark.long
def test_commands_spots_wake_words_and_is_silent_about_talk(real):
    talk = load_corpus(real / "speechocean").train[::20]
    corpus = few(load_corpus(real / "wake-words"), every=3)
    (score,) = compare(["commands"], corpus, [Condition()], background=talk)
    assert score.spotting.missed.percent < 15
    assert score.spotting.record()["false_alarms"] <= 1
