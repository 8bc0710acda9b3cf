from pathlib import Path

import pytest

from robustasr import InputError
from robustasr.data import Utterance
from robustasr.data.spelling import Spellings
from robustasr.data.utterance import respelled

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
