"""Comparing a sentence with a free reading, on texts whose scores are given."""

import pytest

from robustasr._runtime.whisper.differences import Reading, differences, ignored_tokens, runs_on
from robustasr._runtime.whisper.token_search import Found


def compare(sentence, free, language="en"):
    """Tokens are parted by bars. Each of the sentence's costs 2 nats, and the free ones nothing."""
    pieces = [piece.encode() for piece in f"{sentence}|{free}".split("|")]
    size = sentence.count("|") + 1
    readings = [
        Reading(Found(0, (*row,), ((cost, 0),) * (len(row) + 1), (), True), [0] * (len(row) + 1))
        for row, cost in ((range(size), -2), (range(size, len(pieces)), 0))
    ]
    return list(differences(*readings, pieces, language))


@pytest.mark.parametrize(
    ("sentence", "free"),
    [
        (" Lights| on|.", " lights|,| on|!"),
        (" a| double| shot", " A| double|-|shot"),
        (" twenty| five| percent", " 25|%"),
        (" go| left", " Um|,| go|,| uh|,| left"),
        (" go| left", " Go| left|.| Go| left|."),
        (" zero", " 0| 0| 0| 0| 0"),
    ],
)
def test_another_spelling_a_hesitation_and_a_copy_are_no_difference(sentence, free):
    assert compare(sentence, free) == []


@pytest.mark.parametrize(("free", "expected"), [((0, 0), True), ((0, 1), False), ((0,), False)])
def test_a_digit_that_comes_again_is_heard_once_more_with_the_whole_window(free, expected):
    texts = (Found(0, tokens, (), (), True) for tokens in ((0,), free))
    assert runs_on(*texts, [b" 1", b" 2"]) == expected


@pytest.mark.parametrize(
    ("sentence", "free", "language", "token", "expected"),
    [
        (" open| it", " Do| not| open| it", "en", 0, {"ratio": 2, "extra": 5, "inserted": 1}),
        (" Licht| an", " Licht| nicht| an", "de", 1, {"ratio": 2, "extra": 5, "inserted": 1}),
        ("开|灯", "别|开|灯", "zh", 0, {"inserted": 1}),
        (" to| 17| degrees", " to| 15| degrees", "en", 1, {"ratio": 4, "other_number": 1}),
        (" dial| 5|5|5", " dial| 5|5|5|5", "en", 1, {"other_number": 1}),
        (" the| bath|room", " the| basement", "en", 1, {"ratio": 6, "other_number": 0}),
    ],
)
def test_other_words_are_found_with_their_ratio(sentence, free, language, token, expected):
    ((place, difference),) = compare(sentence, free, language)
    assert place == token
    assert {name: getattr(difference, name) for name in expected} == expected


@pytest.mark.parametrize(
    ("free", "count"),
    [
        (" Hey|,| Z|az|oo|,| lights| on", 6),
        (" Zazu| lights| on", 1),
        (" Um|,| lights| on", 2),
        (" Don|'t| turn| on", 0),
        (" Hey| Zazu| don|'t| turn| on", 2),
    ],
)
def test_only_a_wake_word_or_a_hesitation_is_passed_over(free, count):
    pieces = [piece.encode() for piece in free.split("|")]
    assert ignored_tokens(range(len(pieces)), pieces, ["hey zazu"]) == count
