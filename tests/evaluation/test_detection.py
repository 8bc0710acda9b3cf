from pathlib import Path

import pytest
import soundfile
import torch

from robustasr.data import Utterance
from robustasr.evaluation import Condition
from robustasr.evaluation.degradation import Degradation
from robustasr.evaluation.detection import FalseAlarms, Rejection, Spotting, without_words


def test_misses_at_a_rate_of_false_alarms_use_a_threshold_for_each_word():
    alarms = FalseAlarms({"a": [0.9, 0.8, 0.6, 0.1], "b": [0.3]}, hours=2.5)
    found = Spotting(["a", "a", "a", "b", "b"], [0.7, 0.6, 0.2, 0.01, -1.0], alarms, 0.5)
    assert found.missed_at(1) == (3, 5)  # Two alarms each: "a" must exceed 0.6, and "b" be found.
    assert found.missed_at(0) == (5, 5)
    record = found.record()
    assert (record["missed"], record["false_alarms"], record["false_alarms_per_hour"]) == (
        60,
        3,
        1.2,
    )


def test_a_wrong_word_is_missed_at_every_threshold():
    rejection = Rejection([0.9, 0.8, 0.4, -1.0], [0.6, 0.3, 0.2, 0.1], 0.5)
    assert (rejection.right, rejection.refused) == ((2, 4), (3, 4))
    accepted, missed = rejection.curve()
    assert (accepted[0], missed[0], accepted[-1], missed[-1]) == (100, 25, 0, 100)
    assert rejection.equal_error_rate == 25


def test_background_that_holds_a_word_is_left_out():
    texts = ["MY COMPUTER.", "computers", "a smart mirror", "smart", ""]
    kept = without_words([Utterance(Path("a"), t) for t in texts], ["computer", "smart mirror"])
    assert [item.text for item in kept] == ["computers", "smart", ""]


def test_spotting_scales_noise_against_the_loudest_half_second():
    clip = torch.cat([torch.zeros(12000), torch.ones(4000) * (-1) ** torch.arange(4000)])
    degrade = Degradation(Condition("white", 10, pad=0), 8000)
    assert (degrade(clip, 0) - clip).square().mean() == pytest.approx(0.025)
    assert (degrade.against_loudest()(clip, 0) - clip).square().mean() == pytest.approx(0.1)


def test_a_room_keeps_a_quarter_second_of_its_tail(tmp_path, speech):
    soundfile.write(tmp_path / "room.wav", 0.999 ** torch.arange(8000) * 0.9, 8000)
    heard = Degradation(Condition(pad=0, channel=str(tmp_path / "room.wav")), 8000)(speech, 0)
    assert len(heard) == len(speech) + 2000
    assert heard[len(speech) :].abs().max() > 1e-3
