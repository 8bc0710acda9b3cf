import pytest

from robustasr import InputError
from robustasr.language import Lexicon

WANTED = {"read": [("R", "IY", "D"), ("R", "EH", "D")], "a": [("AH",)]}
FILES = {
    "cmudict": ";;; # CMUdict\nREAD  R IY1 D\nREAD(1)  R EH1 D\nA  AH0\nA(1)  AH1\nA.  EY1\n",
    "cmudict, newer": "read R IY1 D\nread(2) R EH1 D # past tense\na AH0\n",
    "sphinx": "## words\n\nREAD         R IY D\nREAD(2)\tR EH D\nA            AH  \n",
    "kaldi": "<unk> SPN\nread\tR IY D\nread\tR EH D #1\na AH\n",
    "kaldi, with probabilities": "read 1 R IY D\nread 0.5 R EH D\na\t1.0\tAH\n",
}


@pytest.mark.parametrize("text", FILES.values(), ids=FILES)
@pytest.mark.parametrize("encoding", ["utf-8", "utf-16"])
def test_every_dialect_gives_the_same_pronunciations(text, encoding, tmp_path):
    (tmp_path / "d").write_bytes(text.replace("\n", "\r\n").encode(encoding))
    lexicon = Lexicon.read(tmp_path / "d")
    assert {word: lexicon[word] for word in WANTED} == WANTED


def test_tones_and_digits_are_phones_but_stress_marks_are_not(tmp_path):
    (tmp_path / "d").write_text("妈 m a1\n好 h ao3\n熬 ao2\nŒuf 9 f\nпапа ˈp a p ə\n", "utf-8")
    lexicon = Lexicon.read(tmp_path / "d")
    found = [" ".join(lexicon[word][0]) for word in ("妈", "熬", "œuf", "ПАПА")]
    assert found == ["m a1", "ao2", "9 f", "p a p ə"]
    assert Lexicon({"a": "AH0", "the": "DH IY1", "[cough]": "NSN2"})["a"] == [("AH",)]


def test_letters_serve_in_any_script():
    words = ["Don't", "صفر", "한", "नाम", "+"]
    assert [len(Lexicon.of_letters(words)[word][0]) for word in words] == [4, 3, 3, 3, 1]


@pytest.mark.parametrize(
    ("text", "message"),
    [("GO G OW\nSTOP\n", "d, line 2: 'STOP' has no phones"), (";;; nothing\n", "d: holds no")],
)
def test_a_fault_is_named(text, message, tmp_path):
    (tmp_path / "d").write_text(text)
    with pytest.raises(InputError, match=message):
        Lexicon.read(tmp_path / "d")
