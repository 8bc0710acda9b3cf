"""Lists and phrases as people type them."""

import warnings

import pytest

from robustasr import InputError, train
from robustasr.language import Lexicon
from robustasr.language.phrase_lists import phrases_in
from robustasr.recognizer import load_system
from robustasr.synthesis import voices
from robustasr.synthesis.pronunciation import pronounce
from robustasr.synthesis.wording import warn_of_doubts
from robustasr.systems.commands.spoken import Script


@pytest.mark.parametrize(
    "form",
    [
        "{n}. {text}",
        "{n}) {text}",
        "{n}\t{text}",
        "* {text}",
        "\x1b[32m{text}\x1b[0m",
        " - [x] {text}",
        "\u2022 {text}",
        "{text} \U0001f44d\U0001f3fd",
        "{text}\u2764\ufe0f",
    ],
)
def test_a_list_gives_its_phrases_alone(form):
    phrases = ["lights on", "set 20\u00b0", "go -5", "50 \u33a1"]
    text = "\n".join(form.format(n=n, text=text) for n, text in enumerate(phrases, 1))
    assert phrases_in(text, "list") == phrases


def test_numbers_that_are_said_stay():
    phrases = ["1. Stock", "7 up", "2.5 litres", "-5 degrees"]
    assert phrases_in("\n".join(phrases), "list") == phrases


@pytest.mark.parametrize(
    ("line", "option"),
    [
        ("(carry | bring) an oily rag", "--grammar"),
        ("carry an [oily] rag", "--grammar"),
        ("turn on {name}", "--intents"),
        ("#JSGF V1.0;", "JSGF grammar; give it as --grammar"),
        ("public <a> = go | stop;", "JSGF grammar; give it as --grammar"),
        ("intents:", "give it as --intents"),
    ],
)
def test_a_file_that_is_no_list_is_sent_to_its_option(line, option, cli, tmp_path):
    (tmp_path / "list.txt").write_text(f"go\n{line}\n")
    result = cli("train", "--system", "whisper", "--phrases", "list.txt", "--out", "model")
    assert result.status == 1 and "list.txt, line 2" in result.err and option in result.err


def test_an_emoji_in_a_grammar_is_refused_since_nobody_can_say_it():
    with pytest.raises(InputError, match="cannot be spoken"):
        train(system="whisper", phrases=["lights on \U0001f4a1"])


@pytest.fixture(scope="module")
def voice():
    pytest.importorskip("piper")
    return voices.Voice(voices.DEFAULT_VOICES[0])


@pytest.mark.parametrize(
    ("typed", "meant", "warning"),
    [
        ("TURN IT UP", "turn it up", "IT is read as a word; to have it spelled, write I.T."),
        ("call IT", "call I.T.", "IT is spelled letter by letter"),
        ("CALL I.T.", "call IT", None),
        ("TV ON", "T.V. on", None),
        ("on/off \U0001f600", "on off", None),
        ("dial 100", "dial one hundred", "100 may be read otherwise"),
    ],
)
def test_a_voice_reads_a_phrase_as_a_person_would_or_warns(typed, meant, warning, voice):
    def sounds(text):
        return (
            "".join(pronounce(voice, text, None, voice.accent))
            .replace("\u02c8", "")
            .replace("\u02cc", "")
        )

    assert sounds(typed) == sounds(meant)
    with warnings.catch_warnings(record=True, action="always") as caught:
        warn_of_doubts(typed, voice, ())
    assert [warning in str(each.message) for each in caught] == ([True] if warning else [])


@pytest.mark.parametrize("phrase", ["hey-zazu", "Hey, Zazu!", "HEY ZAZU", "hey_zazu"])
def test_a_dictionarys_name_is_used_wherever_it_stands(phrase, voice):
    lexicon = Lexicon({"zazu": "Z IY1 Z OW0"})
    assert (
        pronounce(voice, phrase, lexicon, "en-us")[-1]
        == pronounce(voice, "zazu", lexicon, "en-us")[0]
    )


def test_each_line_of_a_text_to_say_is_a_phrase():
    script = Script.checked(
        ["- go\r\n\r\n- stop\n", "left"], load_system("commands"), [], None, None, None
    )
    assert script.phrases == ["go", "stop", "left"]


def test_voices_that_are_unfit_or_unfree_are_the_last_resort(monkeypatch):
    names = "de_DE-mls-medium", "de_DE-mls_1-low", "de_DE-eva-low", "tr_TR-dfki-medium"
    known = {name: {"quality": name.rpartition("-")[2], "num_speakers": 9} for name in names}
    monkeypatch.setattr(voices, "_fetch", lambda *_: None)
    monkeypatch.setattr(voices, "read_json", lambda _: known)
    assert [voices.voices_for(code) for code in ("de", "tr")] == [[names[2]], [names[3]]]
    assert voices.voices_for("en-GB") == voices.voices_for("en_us") == [*voices.DEFAULT_VOICES]
