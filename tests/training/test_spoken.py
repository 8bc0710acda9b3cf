"""Training `commands` on typed phrases, which Piper's voices say."""

import json
import random
import shutil
import sys
from collections import Counter
from dataclasses import replace
from pathlib import Path

import pytest
import scipy.signal
import torch

import robustasr
from robustasr import InputError, Recognizer
from robustasr._runtime.exported import Spotter
from robustasr.data.clips import Clips, Extended
from robustasr.data.resampling import resample
from robustasr.data.utterance import Spoken
from robustasr.language import Lexicon
from robustasr.recognizer import load_system
from robustasr.synthesis import pronunciation, takes, voices
from robustasr.systems.commands import spoken
from robustasr.systems.commands.copies import MARGIN_SECONDS, AugmentedClips, with_talk_after
from robustasr.systems.commands.rivals import rivals_of

QUICK = ["--set", "embedding.examples=32", "--set", "model.iterations=2"]
TWO = voices.DEFAULT_VOICES[:2]


@pytest.fixture(scope="module")
def voice():
    pytest.importorskip("piper")
    return voices.Voice("en_US-john-medium")


@pytest.fixture
def few_takes(monkeypatch, voice):
    monkeypatch.setattr(takes, "_TAKES", 8)
    monkeypatch.setattr(takes, "_RHYMES", 2)
    monkeypatch.setattr(takes, "_BABBLES", 2)


@pytest.mark.slow
def test_typed_words_are_spotted_in_other_voices(few_takes, talk, cli, monkeypatch):
    Path("mine.dic").write_text("NOUGHT Z IH1 R OW0\n")
    say = ["--say", "seven", "nought", "Seven", "--lexicon", "mine.dic", "--voices", *TWO]
    result = cli("train", *say, "--keep-takes", "takes", "--out", "model", *QUICK)
    assert (result.status, result.err) == (0, "")
    assert "on synthetic speech of 2 words" in result.out
    assert f"The voices were {', '.join(TWO)}" in result.out
    assert '"nought" was said as /zˈɪɹoʊ/' in result.out
    assert Counter(path.parent.name for path in Path("takes").rglob("*.wav")) == {
        "seven": 8,
        "nought": 8,
    }
    monkeypatch.setitem(sys.modules, "piper", None)
    surest = sorted(Recognizer.load("model").spot(talk[0], threshold=0), key=lambda w: w.confidence)
    found = [word.text for word in sorted(surest[-3:], key=lambda word: word.start)]
    assert found == [text.replace("zero", "nought") for text in talk[1] if text != "one"]
    refused = cli("train", "--say", "seven", "takes", "--out", "other")
    assert "warning: takes is said as a phrase" in refused.err
    assert (refused.status, 'pip install ".[voices]"' in refused.err) == (1, True)


@pytest.mark.long
def test_recordings_and_takes_of_a_word_train_together(few_takes, small):
    sevens = [replace(u, text="Lucky_Seven") for u in small.train if u.text == "seven"][:2]
    system = load_system("commands", {"embedding.examples": 8, "model.iterations": 1})
    model = robustasr.train(
        replace(small, train=sevens), system, say=["lucky seven", "stop"], voices=TWO[1]
    )
    assert model.words == [*model.config.pronunciations] == ["Lucky_Seven", "stop"]
    assert model.embedded.recordings.tolist() == pytest.approx([2 + 8 / 6, 8 / 6], abs=0.4)


@pytest.mark.parametrize(
    ("phrase", "rivals"),
    [("hey jarvis", ["jarvis"]), ("lights on", []), ("hey Seven", []), ("oh my goodness", [])],
)
def test_a_second_word_that_is_most_of_its_phrase_and_no_word_yet_is_a_rival(phrase, rivals):
    assert rivals_of([phrase, phrase.upper()], [phrase, "seven"]) == rivals


@pytest.mark.long
def test_most_of_a_phrase_does_not_wake_it(few_takes, voice, tmp_path):
    system = load_system("commands", {"embedding.examples": 32, "model.iterations": 2})
    robustasr.train(system=system, say=["hey computer"], voices=TWO).save(tmp_path / "model")
    model = Recognizer.load(tmp_path / "model")
    assert (model.words, model.config.rivals) == (["hey computer"], ["computer"])
    model.export(tmp_path / "wake.onnx")
    for text, expected in (("hey computer", ["hey computer"]), ("computer", [])):
        said = voice.say(voice.pronounce(text) + ".", 0, 1.1, 1.0)
        audio = torch.nn.functional.pad(resample(said, voice.sample_rate, 8000), (4000, 4000))
        small = Spotter(tmp_path / "wake.onnx")
        assert [word.text for word in model.spot(audio)] == expected
        assert [word.text for word in small.push(audio.numpy()) + small.flush()] == expected
        assert model.recognize(audio, threshold=0)[0].text == "hey computer"


def test_talk_follows_some_copies_and_leaves_their_words_alone():
    margin, lengths = round(MARGIN_SECONDS * 8000), torch.tensor([9000, 12_000] * 20)
    talk, generator = [torch.randn(16_000)], torch.Generator().manual_seed(0)
    added = with_talk_after(torch.zeros(40, 12_000), lengths, talk, 8000, generator)
    assert 15 < added.any(1).sum() < 33
    for row, length in zip(added, lengths, strict=True):
        assert not row[: length - margin].any() and not row[length:].any()


def test_a_few_recordings_weigh_as_much_as_many_takes(small, speech):
    real = Clips(small.train[:1] * 3, 8000)
    clips = Extended(real, [(Spoken(Path("voice"), real.utterances[0].text), speech)] * 24, 8000)
    kinds = Counter(type(item) for item in AugmentedClips(clips, 120, seed=0).utterances)
    assert [*kinds.values()] == [120, 120]


def with_takes(monkeypatch, tmp_path, recordings):
    """The takes that are kept, if each voice says these recordings."""
    said = [
        takes.Rendering("a/word", name, 0, "", "phrase", item.read(takes.RATE))
        for name, own in recordings.items()
        for item in own
    ]
    monkeypatch.setattr(spoken, "speak", lambda *_: said)
    script = spoken.Script(["a/word"], [], None, tmp_path)
    return spoken.with_takes(None, script, load_system("commands"), 0, lambda items, _: items)[0]


@pytest.mark.filterwarnings("error")
def test_a_bad_take_is_dropped_and_a_voice_that_disagrees_is_named(small, tmp_path, monkeypatch):
    sevens, ones = ([u for u in small.train if u.text == word] for word in ("seven", "one"))
    kept = with_takes(monkeypatch, tmp_path, {"ann": sevens[:4], "bob": [*sevens[4:8], ones[0]]})
    assert len(kept) == 8
    assert [path.name for path in (tmp_path / ".dropped/a_word").iterdir()] == ["bob-001.wav"]
    with pytest.warns(UserWarning, match=r"disagree on 'a/word' \(cy\)"):
        with_takes(monkeypatch, tmp_path, {"ann": sevens[:4], "bob": sevens[4:8], "cy": ones[:3]})


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"say": ["?!"]}, "1 to 100 letters"),
        ({"say": ["a" * 101]}, "1 to 100 letters"),
        ({"say": [f"word {n}" for n in range(201)]}, "at most 200 phrases"),
        ({"say": ["noise"]}, "a label for background"),
        ({"say": ["go"], "system": "robust"}, "use the system commands"),
        ({"say": ["go"], "system": "whisper"}, "use the system commands"),
        ({"say": ["go"], "voices": TWO, "language": "de"}, "give voices or a language"),
        ({"say": ["go"], "keep_takes": __file__}, "is not a folder"),
        ({"corpus": "synthetic", "voices": TWO}, "need phrases to say"),
    ],
)
def test_what_cannot_be_said_is_refused_before_any_voice_is_loaded(arguments, message, monkeypatch):
    monkeypatch.setitem(sys.modules, "piper", None)
    with pytest.raises(InputError, match=message):
        robustasr.train(**{"system": "commands"} | arguments)


def test_a_voice_may_be_a_file_and_a_bad_one_is_named(voice, tmp_path):
    stored, mine = voices.locate(voice.name), tmp_path / "mine.onnx"
    shutil.copy(f"{stored}.json", f"{mine}.json")
    mine.write_bytes(b"no network")
    with pytest.raises(InputError, match="mine.onnx: is not a voice of Piper"):
        voices.Voice(mine)
    with pytest.raises(InputError, match="john: is neither a file nor a voice's name"):
        voices.Voice("john")
    mine.unlink()
    mine.symlink_to(stored)
    assert voices.Voice(mine).pronounce("go") == voice.pronounce("go") != ""


def test_a_language_gets_different_people_and_prefers_many_speakers(tmp_path, monkeypatch):
    sizes = {"de_DE-a-low": 1, "de_DE-b-high": 1, "de_DE-b-medium": 1, "de_AT-c-medium": 9}
    known = {k: {"num_speakers": n, "quality": k.rpartition("-")[2]} for k, n in sizes.items()}
    (tmp_path / "voices.json").write_text(json.dumps(known))
    monkeypatch.setattr(voices, "_fetch", lambda _, file: tmp_path / file)
    assert voices.voices_for("de") == ["de_AT-c-medium", "de_DE-b-medium", "de_DE-a-low"]
    assert voices.voices_for("de-at") == ["de_AT-c-medium"]
    with pytest.raises(InputError, match="no voice for 'xx'; it has de"):
        voices.voices_for("xx")


def test_takes_differ_in_accent_stress_pauses_and_speaker(voice, monkeypatch):
    monkeypatch.setattr(voice, "speakers", 50)
    kinds = ["phrase"] * 12 + ["rhyme"] * 4
    scripts = [*takes._scripts(voice, "smart_car", None, kinds, random.Random(0))]
    said, rhymes = ([each.phonemes[:-1] for each in part] for part in (scripts[:12], scripts[12:]))
    assert {"ɹ" in each for each in said} == {"," in each for each in said} == {True, False}
    assert {each.count(pronunciation.STRESS) for each in said} == {1, 2}
    assert len({each.speaker for each in scripts}) == 16
    assert all(each.startswith("sm") != (" k" in each) for each in rhymes)


def test_a_dictionary_gives_ipa_or_arpabet_and_only_sounds_that_the_voice_has(voice):
    lexicon = Lexicon({"siobhan": ["SH IH0 V AO1 N", "ʃ ə ˈv ɔː n"], "odd": "a 字"})
    ways = [pronunciation.pronounce(voice, "hey Siobhan", lexicon, "en-us", n) for n in (0, 1)]
    assert ways == [["hˈeɪ", "ʃɪvˈɔːn"], ["hˈeɪ", "ʃəvˈɔːn"]]
    with pytest.raises(InputError, match="'odd': .* has no sound for 字"):
        pronunciation.pronounce(voice, "odd", lexicon, "en-us")
    with pytest.warns(UserWarning, match="is not English"):
        spoken._warn_of_other_scripts(spoken.Script(["привет"], [], None, None), [voice])


def test_a_shorter_vocal_tract_moves_the_formant_and_keeps_the_pitch():
    pulses = (torch.arange(16000) % 128 == 0).double().numpy()
    vowel = scipy.signal.lfilter(*scipy.signal.iirpeak(2000, 3, 16000), pulses)
    for factor in (0.8, 1.0, 1.2):
        shifted = takes.shift_formants(torch.tensor(vowel).float(), 16000, factor)
        power = torch.fft.rfft(shifted).abs().square()
        median = int((power.cumsum(0) < power.sum() / 2).sum())
        assert median == pytest.approx(2100 * factor, abs=160)
        assert power[::125].sum() > 0.95 * power.sum()
