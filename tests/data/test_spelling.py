from dataclasses import replace
from pathlib import Path

import pytest
from torch.testing import assert_close

from robustasr import InputError, adapt, train
from robustasr._runtime.language.spelling import Spellings
from robustasr.data import Utterance
from robustasr.data.clips import Clips, without_hyphens
from robustasr.data.utterance import respelled
from robustasr.evaluation import Condition, evaluate

LABELS = ["007", "7", "C", "C++", "C#", ".NET", "don't", "-5", "5", "5%", "3.5", "<unk>", "_no_"]


def texts(written, is_label=False):
    return [
        u.text for u in respelled([Utterance(Path(), t, is_label=is_label) for t in written], True)
    ]


@pytest.mark.parametrize(
    ("written", "word"),
    [
        ("“Seven!”", "seven"),
        ("¿Sí?", "sí"),
        ("(СЕМЬ)…", "семь"),
        ("ΟΔΟΣ;", "οδος"),
        ("سبعة،", "سبعة"),
        ("सात।", "सात"),
        ("「七」。", "七"),
        ("DON’T.", "don't"),
        ("STRASSE", "straße"),
        ("İki", "iki"),
        ("ALTI", "altı"),
    ],
)
def test_a_word_is_found_whatever_its_case_and_punctuation(written, word):
    assert texts([written, written, word]) == [word] * 3
    assert Spellings(["other", word]).labels(f"{written} - other") == [1, 0]


@pytest.mark.parametrize("is_label", [False, True])
def test_labels_stay_what_they_are(is_label):
    kept = [*LABELS, "maße", "masse", "kır", "kir", "ENTER", "?"]
    assert texts(kept, is_label) == kept
    assert Spellings(kept).labels(" ".join(kept)) == list(range(len(kept)))
    assert Spellings(kept).labels(", ".join(LABELS) + ".") == list(range(len(LABELS)))


def test_labels_that_are_one_word_are_joined_and_named():
    with pytest.warns(UserWarning, match="'Yes' as 'yes'"):
        assert texts(["Yes", "yes", "What?"], is_label=True) == ["yes", "yes", "What?"]


def test_a_stored_vocabulary_keeps_its_spellings_and_its_phrases():
    spellings = Spellings(["Seven", "seven.", "seven", "Lights on!", "七", "三"])
    assert spellings.labels("Seven seven. SEVEN lights, on 七，三。") == [0, 1, 2, 3, 4, 5]
    with pytest.raises(InputError, match="'eight' is not in"):
        spellings.labels("eight.")


@pytest.mark.parametrize("hyphen", ["-", "--", "\u2010", "\u2011", "\u2013", "\u05be"])
def test_a_hyphen_parts_known_words_unless_the_whole_is_known(hyphen):
    spellings = Spellings(["seven", "three", "x-ray", "x", "ray", "lights on", "-5", "सात", "नौ"])
    text = "“Seven-three,” X-ray-seven lights-on नौ-सात".replace("-", hyphen)
    assert spellings.labels(f"{text} -5") == [0, 1, 2, 0, 5, 8, 7, 6]
    assert spellings.sort_out(f"seven{hyphen}eight") == ([], [f"seven{hyphen}eight"])


def test_a_hyphenated_transcript_is_aligned_and_adapted_to(trained, speech):
    model, twice = trained("robust"), speech.repeat(2)
    assert [word.text for word in model.align(twice, "Seven-seven").words] == ["seven"] * 2
    adapted = (adapt(model, [twice], texts=[text]) for text in ("Seven-seven", "seven seven"))
    assert_close(*(each.state_dict() for each in adapted))


@pytest.mark.parametrize(
    ("known", "expected"),
    [(None, "seven three x ray"), (["SEVEN", "THREE", "X-RAY"], "seven three x-ray")],
)
def test_training_divides_by_the_dictionary_or_else_by_the_other_texts(known, expected, small):
    written = ["Seven-three x-ray", "seven three x ray", "no-go"]
    clips = Clips([Utterance(small.train[0].path, text) for text in written], 8000)
    assert [u.text for u in without_hyphens(clips, known).utterances][::2] == [expected, "no-go"]
    assert [u.text for u in clips.utterances] == written


def test_hyphenated_transcripts_are_trained_on_and_scored_as_their_parts(small):
    texts = ["one seven", "Seven-one", "zero-one seven", "one zero"]
    items = [
        replace(item, text=text, is_label=False)
        for item, text in zip(small.train, texts, strict=False)
    ]
    corpus = replace(small, train=items, test=items[1:2])
    model = train(corpus, {"base": "mfcc", "units": "words", "model.num_mixtures": 1})
    assert model.words == ["one", "seven", "zero"]
    assert evaluate(model, corpus, [Condition()])[0].references == ["seven one"]
