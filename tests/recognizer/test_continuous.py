import random
import re

import pytest
import soundfile
import torch

import robustasr
from robustasr import InputError, data
from robustasr.evaluation import Condition, evaluate


def string(items, gap=0.2):
    """The recordings in a row, and the time of each one's centre."""
    parts, centres = [], []
    for item in items:
        word = item.read(8000)
        centres.append((sum(map(len, parts)) + len(word) / 2) / 8000)
        parts += [word, torch.zeros(round(gap * 8000))]
    return torch.cat(parts), centres


def test_a_long_recording_is_the_same_in_any_blocks_and_follows_the_noise(trained, small):
    audio, centres = string(small.test)
    audio += torch.randn(len(audio)) * torch.logspace(-3.5, -1.7, len(audio))
    result = trained("robust").transcribe(audio)
    assert len(audio) > 20 * 8000
    assert result.text.split() == [item.text for item in small.test]
    assert all(
        word.start < time < word.end for word, time in zip(result.words, centres, strict=True)
    )
    assert trained("robust").transcribe(iter(audio.split(7001))) == result


@pytest.mark.parametrize("audio", [torch.zeros(100_000), torch.zeros(0), torch.ones(10)])
def test_a_recording_without_speech_has_no_words(trained, audio):
    assert trained("robust").transcribe(audio).text == ""
    assert trained("robust").transcribe(audio + torch.randn_like(audio)).text == ""


@pytest.mark.parametrize("name", ["robust", "dhmm", "neural"])
def test_phrases_and_alignment(name, trained, small):
    model, (audio, centres) = trained(name), string(small.test[:3], gap=0.05)
    phrases = ["zero one seven", "one seven", "one seven zero"]
    assert model.transcribe(audio, phrases=phrases).text == "zero one seven"
    assert model.transcribe(audio, phrases=phrases[1:], threshold=0).text in phrases[1:]
    words = model.align(audio, "zero one seven").words
    assert all(word.start < time < word.end for word, time in zip(words, centres, strict=True))


def test_impossible_requests_say_why(trained, speech):
    with pytest.raises(InputError, match="'eleven' is not in the model's vocabulary"):
        trained("robust").align(speech, "one eleven")
    with pytest.raises(InputError, match="too long for"):
        trained("robust").align(speech, "one " * 30)
    with pytest.raises(InputError, match="isolated words only"):
        trained("dtw").transcribe(speech)


def test_training_from_transcripts_names_a_wrong_one_and_goes_on(small, tmp_path):
    chance, parts = random.Random(0), []
    for name, items, count in (("train", small.train, 30), ("test", small.test, 6)):
        parts.append([])
        for number in range(count):
            chosen, path = (
                chance.sample(items, chance.randint(2, 4)),
                tmp_path / f"{name}{number}.wav",
            )
            soundfile.write(path, string(chosen, chance.choice([0, 0.15]))[0], 8000)
            parts[-1].append(data.Utterance(path, " ".join(item.text for item in chosen)))
    parts[0].append(data.Utterance(small.train[0].path, "one seven " * 9 + "zero"))
    corpus, errors = data.Corpus("strings", *parts), []
    model = robustasr.train(corpus, on_error=errors.append)
    assert [str(error) for error in errors] == [
        f"{small.train[0].path}: the transcript of 19 word(s) is too long for its audio"
    ]
    assert model.words == ["one", "seven", "zero"]
    assert evaluate(model, corpus, [Condition()])[0].word_error_rate < 12


def test_words_survive_a_sudden_rise_of_the_noise_in_a_short_pause(trained, small):
    quiet, loud = (string(items)[0] for items in (small.test[:4], small.test[4:8]))
    quiet, loud = (torch.nn.functional.pad(x, (3000, n)) for x, n in ((quiet, 2000), (loud, 9000)))
    audio = torch.cat(
        [x + level * torch.randn(len(x)) for x, level in ((quiet, 1e-3), (loud, 0.04))]
    )
    assert trained("robust").transcribe(audio).text.split() == [u.text for u in small.test[:8]]


def test_case_and_punctuation_change_neither_training_nor_scores(small, tmp_path):
    chance, plain, written = random.Random(0), [], []
    for number in range(12):
        chosen, path = chance.sample(small.train, 3), tmp_path / f"{number}.wav"
        soundfile.write(path, string(chosen)[0], 8000)
        plain.append(data.Utterance(path, " ".join(item.text for item in chosen)))
        written.append(
            data.Utterance(path, plain[-1].text.capitalize().replace(" ", ", ", 1) + ".")
        )
    system = {"base": "mfcc", "string_speeds": [], "model": {"iterations": 1}}
    corpora = [data.Corpus("", items) for items in (plain, written)]
    models = [robustasr.train(corpus, system) for corpus in corpora]
    assert models[1].words == ["one", "seven", "zero"]
    torch.testing.assert_close(*(model.state_dict() for model in models))
    first, second = (evaluate(models[0], corpus, [Condition()]) for corpus in corpora)
    assert first == second


@pytest.mark.parametrize(
    ("text", "doubt"),
    [
        ("«Zero», ONE - seven.", None),
        ("one seven zero", 'does not fit "one" .*"seven" .*"zero"'),
        ("zero zero seven", r'does not fit "zero" \(0.\d+ s\)$'),
        ("zero seven", 'lacks speech like "one"'),
    ],
)
def test_alignment_names_the_words_that_do_not_fit(text, doubt, trained, small, recwarn):
    result = trained("robust").align(string(small.test[:3])[0], text)
    if doubt is None:
        assert (result.text, recwarn.list) == ("zero one seven", [])
    else:
        assert re.search(doubt, str(recwarn.pop().message))


def test_align_names_a_file_of_hiss(model_file, cli):
    soundfile.write("hiss.wav", 0.01 * torch.randn(16000), 8000)
    result = cli("align", model_file, "hiss.wav", "--text", "Seven,", "--out", "out", "--json")
    assert result.err.startswith(
        'warning: hiss.wav: doubtful alignment: nothing is heard at "seven"'
    )
    assert result.rows[0]["doubt"] in result.err
