"""What is refused at the default thresholds, on synthetic speech and simulated sounds."""

import pytest
import torch

from robustasr.data import Noise, mix
from robustasr.evaluation import Condition, evaluate
from robustasr.frontend.voicing import voicing
from robustasr.language import Grammar

CODE = Grammar("public <code> = <d> {first} <d> <d> <d>; <d> = one | seven | zero;")


@pytest.fixture(scope="module")
def say(synthetic):
    """From a text to its samples. A comma is a pause of 0.6 s."""
    speaker = synthetic.test[0].speaker
    words = {u.text: u.read(8000) for u in synthetic.test if u.speaker == speaker}

    def say(text):
        parts = [words.get(word, torch.zeros(4800)) for word in text.split()]
        return mix(torch.cat(parts), 8000, torch.Generator().manual_seed(0), Noise("pink"), 30, 0.3)

    return say


def knock(seconds):
    sound = Noise("pink").draw(4000, torch.Generator().manual_seed(0))
    sound *= (-torch.arange(4000) / 8000 / seconds).exp()
    return mix(sound / 10, 8000, torch.Generator().manual_seed(0), Noise("white"), 30, 0.3)


def test_a_voice_is_voiced_and_noise_is_not():
    pulses = (torch.arange(8000) % 64 == 0).float()
    both = torch.stack([pulses, torch.randn(8000)])
    voice, noise = voicing(both, torch.tensor([100, 100]), 100, 8000, 80)[:, 10:-10, 0]
    assert voice.min() > 0.4 > noise.max()


def test_knocks_are_refused_and_words_are_not(trained, say):
    sounds = [knock(seconds) for seconds in (0.01, 0.03, 0.1)]
    results = trained("robust").recognize([*sounds, say("seven")])
    assert [result.text for result in results] == ["", "", "", "seven"]


@pytest.mark.parametrize("name", ["robust", "commands"])
def test_half_a_code_and_other_words_are_refused(name, trained, say):
    model = trained(name).with_language(grammar=CODE)
    texts = ["seven one zero one", "seven one , ,", "five six three eight"]
    whole, half, other = model.recognize(list(map(say, texts)))
    assert (whole.text, whole.slots) == (texts[0], {"first": "seven"})
    assert half.text == other.text == ""
    assert whole.confidence == min(word.confidence for word in whole.words)


@pytest.mark.parametrize("name", ["robust", "commands"])
def test_a_stream_waits_for_the_rest_of_a_code_but_not_for_ever(name, trained, say):
    stream = trained(name).with_language(grammar=CODE).stream()
    assert stream.push(say("seven one , ,")) == []
    assert stream.partial() == "seven one"
    assert [code.text for code in stream.push(say("zero one ,  ,"))] == ["seven one zero one"]
    assert stream.push(say("one one , , , , , , , zero zero , ,")) + stream.flush() == []


def test_a_sentence_comes_promptly_in_noise_that_is_never_steady(trained, say):
    audio = say(", seven one zero one , , ,")
    bursts = (torch.arange(len(audio)) % 2000 < 400) * torch.randn(len(audio))
    stream = trained("robust").with_language(grammar=CODE).stream(threshold=0.01)
    assert [code.text for code in stream.push(audio + 0.05 * audio.std() * bursts)] == [
        "seven one zero one"
    ]


def test_commands_refuses_as_much_with_its_own_words_as_phrases(trained, say):
    model, audio = trained("commands"), list(map(say, ["seven", "five", "three", "six"]))
    results = model.with_language(phrases=model.words).recognize(audio)
    assert [(r.text, r.confidence) for r in results] == [
        (r.text, r.confidence) for r in model.recognize(audio)
    ]
    assert [result.text for result in results] == ["seven", "", "", ""]


def test_evaluate_also_scores_what_the_threshold_lets_through(trained, small):
    clean, buried = evaluate(trained("robust"), small, [Condition(), Condition("white", -30)])
    assert clean.at_threshold.accuracy == clean.accuracy == 100
    assert buried.record()["accuracy_at_threshold"] == 0 < buried.accuracy


def test_an_offset_that_drifts_under_quiet_speech_changes_nothing(trained, small):
    quiet = [0.01 * torch.nn.functional.pad(u.read(8000), (4000, 4000)) for u in small.test[:6]]
    drifting = [x + 0.2 * torch.exp(-torch.arange(len(x)) / 64_000) for x in quiet]
    found, expected = (trained("robust").recognize(x) for x in (drifting, quiet))
    assert [r.text for r in found] == [u.text for u in small.test[:6]]
    assert [r.confidence for r in found] == pytest.approx(
        [r.confidence for r in expected], abs=0.05
    )
