"""Intents and values, replaced lists, and Home Assistant's templates against `hassil` itself."""

import json

import pytest
import yaml

from robustasr import InputError
from robustasr._runtime.language.numbers import could_be_said, number_of
from robustasr.language import Grammar
from robustasr.recognizer import load_system
from robustasr.recognizer.storage import ModelConfig

HOUSE = Grammar("""
    public <set> = (heating {device=heat} | fan {device=air}) to <n> {level} [softly] {soft=true};
    public <buy> = buy <thing> {item} (and <thing> {item})*;
    public <note> = note <ANY> {text} [loudly] {volume} (<NULL> {list="1"} | twice {list=2});
    <n> = twenty [one | point five] | minus three | (16..18) | warm {:=24} | oh seven;
    <thing> = milk | eggs;
""")


@pytest.mark.parametrize(
    ("text", "intent", "values"),
    [
        ("heating to twenty one", "set", {"device": "heat", "level": 21}),
        ("fan to twenty point five softly", "set", {"device": "air", "level": 20.5, "soft": True}),
        ("fan to minus three", "set", {"device": "air", "level": -3}),
        ("fan to 17", "set", {"device": "air", "level": 17}),
        ("fan to warm", "set", {"device": "air", "level": 24}),
        ("fan to oh seven", "set", {"device": "air", "level": "oh seven"}),
        ("buy milk and eggs", "buy", {"item": ["milk", "eggs"]}),
        ("buy milk", "buy", {"item": ["milk"]}),
        ("note 7", "note", {"text": "7", "list": "1"}),
    ],
)
def test_a_sentence_gives_its_intent_and_values(text, intent, values):
    meaning = HOUSE.meaning(text)
    assert (meaning.intent, repr(meaning.values)) == (intent, repr(values))


def test_slots_keep_the_words():
    assert HOUSE.slots("fan to warm") == {"device=air": "fan", "level": "warm"}


@pytest.mark.parametrize("language", ["en", "de", "fr", "es", "ru"])
def test_numbers_come_back_from_the_words_of_num2words(language):
    from num2words import num2words

    for number in 0, 7, 21, 99, 115, 1000, 2024 if language == "en" else 2000:
        assert number_of(num2words(number, lang=language).split(), language) == number


@pytest.mark.parametrize(
    ("numeral", "words", "expected"),
    [
        ("20.5", "twenty point five", True),
        ("20.5", "twenty five", False),
        ("2.5", "two five", False),
        ("7.30", "seven thirty", True),
        ("4071", "four oh seven one", True),
        ("105", "ten five", False),
    ],
)
def test_a_numeral_is_read_only_as_a_person_says_it(numeral, words, expected):
    assert could_be_said(numeral, words.split(), "en") == expected


def test_a_sentence_knows_whether_it_can_go_on():
    texts = "fan to twenty", "fan to twenty softly", "buy milk", "note it twice"
    assert [HOUSE.can_go_on(text) for text in texts] == [True, False, True, True]


@pytest.mark.parametrize("limits", ["30..16", "1..9,0", "0..99999999"])
def test_a_range_that_is_empty_or_huge_is_refused(limits):
    with pytest.raises(InputError, match="line 1: the range"):
        Grammar(f"public <a> = ({limits});")


def test_a_stored_model_keeps_a_range_as_the_one_word_that_it_was():
    config = ModelConfig(system=load_system("whisper"), words=["go", "1..3"], num_states=[])
    stored = config.model_dump(mode="json") | {"grammar": "public <a> = go [(1..3)];"}
    opened = ModelConfig.stored(json.dumps(stored), "old")
    assert list(Grammar(opened.grammar).sentences(9)) == ["go 1..3", "go"]


@pytest.mark.parametrize(
    ("name", "said"),
    [
        ("John Smith / Acme", "John Smith Acme"),
        ("Mum \u2764\ufe0f", "Mum"),
        ('Al "Big" {B\\}; <ANY> | (x)*', "Al Big B ANY x"),
        ("007", "007"),
    ],
)
def test_a_list_takes_any_text_and_gives_it_back(name, said):
    grammar = Grammar("public <call> = call <who> {who}; <who> = home /* ; */ | work; // ;")
    replaced = grammar.with_list("who", [name])
    assert list(replaced.sentences(9)) == [f"call {said}"]
    assert replaced.meaning(f"call {said}")[::3] == (["who"], {"who": name})


def test_a_list_names_what_is_wrong_with_it():
    with pytest.raises(InputError, match="has no rule <things>"):
        HOUSE.with_list("things", ["tea"])
    with pytest.raises(InputError, match="cannot be said; give it a spelling"):
        HOUSE.with_list("thing", ["\U0001f600"])
    with pytest.warns(UserWarning, match="'tea!' like 'Tea'"):
        HOUSE.with_list("thing", ["Tea", "tea!"])


TEMPLATES = """
language: en
intents:
  TurnOn:
    data:
      - sentences: ["<turn> on [the ]{area} light[s]"]
        slots: {domain: light}
      - sentences: ["(now;switch {name}) on"]
        requires_context: {domain: light}
      - sentences: ["(re|un)lock {area:place}"]
  Dim:
    data:
      - sentences: ["dim to {level}[ percent]", "heat to {degrees}"]
  Play:
    data:
      - sentences: ["play {song} now"]
expansion_rules:
  turn: "(turn|switch)"
lists:
  area:
    values: [hall, {in: "(living|sitting) room", out: lounge}]
  name:
    values:
      - {in: lamp, out: light.lamp, context: {domain: light}}
      - {in: oven, out: switch.oven, context: {domain: switch}}
  level:
    range: {from: 0, to: 100, step: 50, multiplier: 0.01}
  degrees:
    range: {from: 19, to: 20, fractions: halves}
  song:
    wildcard: true
"""


def read(text, folder):
    pytest.importorskip("hassil")
    (folder / "home.yaml").write_text(text)
    return Grammar.read_intents(folder / "home.yaml")


def test_a_copy_with_another_list_keeps_its_language():
    grammar = Grammar("public <call> = ruf <contact> an; <contact> = Mama;")
    grammar.language = "de"
    assert grammar.with_list("contact", ["Papa"]).language == "de"


def test_every_sentence_of_some_templates_means_what_hassil_says(tmp_path):
    grammar = read(TEMPLATES, tmp_path)
    import hassil

    intents = hassil.Intents.from_dict(yaml.safe_load(TEMPLATES))
    sentences = [text.replace("<ANY>", "any song") for text in grammar.sentences(200)]
    assert len(sentences) == 24 + 2 + 6 + 6 + 3 + 1
    for text in sentences:
        theirs, ours = hassil.recognize(text, intents), grammar.meaning(text)
        assert theirs, text
        values = {name: entity.value for name, entity in theirs.entities.items()}
        assert (ours.intent, ours.values) == (theirs.intent.name, values), text


def test_a_list_that_the_house_supplies_is_named_and_can_be_given(tmp_path):
    with pytest.warns(UserWarning, match="no values for the lists floor"):
        grammar = read(TEMPLATES.replace("{area:place}", "{floor}"), tmp_path)
    assert grammar.with_list("floor", ["Attic"]).meaning("unlock attic").values == {
        "floor": "Attic"
    }


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("intents:", "intent:", "has no `intents`"),
        ("<turn> on", "<spin> on", "the rule <spin> is not defined"),
        ('"(turn|switch)"', '"<turn> it"', "refers to itself"),
        ("[hall,", "[on,", "in quotes"),
        ("to: 100", "to: 1000000000", "the range"),
        ("lists:", "lists: [", "is no file of templates"),
    ],
)
def test_faulty_templates_get_their_cause(old, new, message, tmp_path):
    with pytest.raises(InputError, match=f"home.yaml: .*{message}"):
        read(TEMPLATES.replace(old, new), tmp_path)
