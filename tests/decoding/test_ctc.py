"""Decoding and aligning CTC's scores, against enumeration and on scores that are made from text."""

import itertools
import math
import random

import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st

from robustasr import InputError
from robustasr._runtime.language.writing import readings
from robustasr.decoding import CTCDecoder, loose_alignment
from robustasr.decoding.boundaries import refined
from robustasr.decoding.ctc_tokens import CTCTokens
from robustasr.decoding.loose_alignment import align_loosely
from robustasr.language import Grammar, LanguageModel, Lexicon

TOKENS = ["-", "|", *"abcdefghijklmnopqrstuvwxyz"]


def spoken(frames, strength=8.0):
    """`(T, C)` log probabilities in which each character of a text is the best of its frame."""
    return (strength * torch.eye(len(TOKENS))[[*map(TOKENS.index, frames)]]).log_softmax(1)


@given(seed=st.integers(0, 999), use_ngrams=st.booleans())
def test_the_best_strings_are_those_of_enumeration(seed, use_ngrams):
    tokens, words = ["-", "|", "a", "b"], ["a", "ab", "bb"]
    log_probs = torch.randn(6, 4, generator=torch.Generator().manual_seed(seed)).log_softmax(1)
    ngrams = LanguageModel.estimate(["a ab", "bb a a", "ab"], order=1)
    best, table = {}, log_probs.tolist()
    for path in itertools.product(range(4), repeat=6):
        text = "".join(tokens[token] for token, _ in itertools.groupby(path) if token)
        if all(word in words for word in text.replace("|", " ").split()):
            text = " ".join(text.replace("|", " ").split())
            score = sum(row[token] for row, token in zip(table, path, strict=True))
            best[text] = max(best.get(text, -math.inf), score)
    for text in best:
        best[text] -= 0.5 * len(text.split()) - use_ngrams * 2 * ngrams.log_probability(text)
    language = {"language_model": ngrams} if use_ngrams else {"lexicon": Lexicon.of_letters(words)}
    decoder = CTCDecoder(tokens, **language, language_weight=2, insertion_penalty=0.5)
    (result,) = decoder(log_probs[None], n_best=4)
    texts = sorted(best, key=best.get, reverse=True)[:4]
    assert [result.text, *(each.text for each in result.alternatives)] == [texts[0], *texts]
    shares = torch.tensor([best[text] for text in texts]).softmax(0).tolist()
    assert [each.probability for each in result.alternatives] == pytest.approx(shares, abs=1e-4)


def test_a_grammar_gives_its_own_spelling_with_slots_and_times_in_a_padded_batch():
    grammar = Grammar("public <a> = Turn (on | off) {state} [the café-light];")
    rows = [spoken("-turn|-of-f"), spoken("turm|oon|the|cafe|light|--"), spoken("t")]
    batch = torch.nn.utils.rnn.pad_sequence(rows, True, torch.nan)
    first, second, third = CTCDecoder(TOKENS, grammar=grammar)(batch, torch.tensor([11, 26, 1]))
    assert (first.text, first.slots, third.text) == ("Turn off", {"state": "off"}, "")
    assert [(w.start, w.end) for w in first.words] == [(0.02, 0.1), (0.14, 0.22)]
    assert second.text == "Turn on the café-light"
    assert second.words[0].confidence < 0.2 < 0.9 < second.words[1].confidence


def test_without_a_language_the_best_tokens_are_read():
    (result,) = CTCDecoder(TOKENS, frame_ms=10)(spoken("|hhel-lo||-you")[None])
    assert [(w.text, w.start, w.end) for w in result.words] == [
        ("hello", 0.01, 0.08),
        ("you", 0.11, 0.14),
    ]


def test_a_dictionary_gives_phones_and_tokens_need_no_separator():
    lexicon = Lexicon({"two": "T UW1", "toot": "T UW1 T", "tea": ["T IY1", "T EY1"]})
    decoder = CTCDecoder(["T", "UW", "EY", "IY", "<blank>"], lexicon=lexicon, blank=4)
    log_probs = (8 * torch.eye(5)[None, [0, 1, 0, 4, 0, 2, 2, 4, 0, 1]]).log_softmax(2)
    assert decoder(log_probs)[0].text == "toot tea two"


def sure_of(tokens, frames):
    return (8 * torch.eye(len(tokens))[None, [*map(tokens.index, frames)]]).log_softmax(2)


@pytest.mark.parametrize(
    ("others", "frames"),
    [
        *(([space], [*"no", space, *"table"]) for space in ("|", " ", "<space>", "▁")),
        (["|", " "], [*"no table"]),
        (["▁", "▁no", "▁not", "▁t", "able", "|"], ["▁no", "▁no", "▁t", "able"]),
        (["▁", "▁no", "▁table", "table"], ["▁", "n", "o", "▁", "table"]),
        ([" no", " tab", "le", "tab"], [" no", " tab", "le"]),
        (["no", "tab", "##tab", "##le"], ["no", "tab", "##le"]),
        (["no", "no@@", "tab@@", "le"], ["no", "tab@@", "le"]),
        (["no</w>", "le</w>"], ["no</w>", *"tab", "le</w>"]),
    ],
)
def test_every_way_to_mark_words_gives_the_text_that_the_frames_spell(others, frames):
    tokens = ["_", *others, *"notable"]
    ngrams = LanguageModel.estimate(["notable", "notable", "no table", "no no"], order=1)
    for language in {}, {"language_model": ngrams}, {"phrases": ["notable", "no table"]}:
        (result,) = CTCDecoder(tokens, **language)(sure_of(tokens, frames))
        assert result.text == "no table"
        assert result.confidence > 0.9


@pytest.mark.parametrize("others", [[], ["|"], ["▁", "▁a"]])
@pytest.mark.parametrize(
    ("frames", "text"),
    [("你好", "你 好"), ("你你好好好", "你 好"), ("好_好你", "好 好 你"), ("世界你", "世界 你")],
)
def test_chinese_words_need_nothing_between_them_and_a_held_token_is_one(others, frames, text):
    tokens = ["_", *"你好世界", *others]
    ngrams = LanguageModel.estimate(["你 好 世界"], order=1)
    decoder = CTCDecoder(tokens, language_model=ngrams, insertion_penalty=-2)
    assert decoder(sure_of(tokens, frames))[0].text == text


def test_bytes_stand_in_for_a_letter_that_has_no_token():
    tokens = ["<blk>", "▁caf", "<0xC3>", "<0xA9>", "e"]
    for language in {}, {"phrases": ["cafe", "café"]}:
        assert CTCDecoder(tokens, **language)(sure_of(tokens, tokens[1:4]))[0].text == "café"


def test_tokens_may_be_a_dictionary_and_scores_an_array():
    columns = {token: TOKENS.index(token) for token in sorted(TOKENS, reverse=True)}
    scores = spoken("on|of-f-x")[None].numpy()
    for tokens in columns, {column: token for token, column in columns.items()}:
        assert CTCDecoder(tokens)(scores, np.array([8]))[0].text == "on off"
    tokens = ["-", "/", "a"]
    assert CTCDecoder(tokens, separator="/")(sure_of(tokens, "a/a"))[0].text == "a a"


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: CTCDecoder(TOKENS, phrases=["go 4", "да"]), "cannot spell '4', 'да'"),
        (lambda: CTCDecoder(TOKENS, phrases="go"), "a list of texts"),
        (lambda: CTCDecoder(["-", "Ġthe", "a"]), "byte-level BPE"),
        (lambda: CTCDecoder(["-", "▁a", "##b"], phrases=["ab"]), "more than one way"),
        (lambda: CTCDecoder({"-": 0, "a": 2}), "columns must be 0 to 1"),
        (lambda: CTCDecoder(["a", "|", "[PAD]"]), "give blank=2"),
        (lambda: CTCDecoder(TOKENS, separator="/"), "none of the tokens"),
        (lambda: CTCDecoder(TOKENS)("text"), "a tensor or an array"),
        (lambda: CTCDecoder(["-"]), "at least one other"),
        (lambda: CTCDecoder(TOKENS)(torch.zeros(1, 4, 3)), r"must be \(B, T, 28\)"),
        (lambda: CTCDecoder(TOKENS)(spoken("a")[None], n_best=2), "alternatives need"),
        (lambda: CTCDecoder(TOKENS)(spoken("a")[None] * torch.nan), "item 0 hold NaN"),
    ],
)
def test_bad_input_is_named(call, message):
    with pytest.raises(InputError, match=message):
        call()


@pytest.mark.parametrize("most_cells", [2**24, 2**21])
def test_alignment_keeps_its_place_past_missing_and_extra_passages(most_cells, monkeypatch):
    monkeypatch.setattr(loose_alignment, "_MOST_CELLS", most_cells)
    chance, tokens = random.Random(0), CTCTokens(TOKENS)
    vocabulary = ["".join(chance.sample(TOKENS[2:], chance.randint(3, 7))) for _ in range(30)]
    text, others = chance.choices(vocabulary, k=900), ["mumble", "rhubarb"] * 60
    said = [*enumerate(text[:200]), *((None, word) for word in others)]
    said += [pair for pair in [*enumerate(text)][200:] if not 500 <= pair[0] < 620]
    frames, starts = "", {}
    for number, word in said:
        starts[number], heard = len(frames), word[:-1] + "x" if chance.random() < 0.2 else word
        frames += "-".join(heard) + "|-"
    placed, extra = align_loosely(tokens, spoken(frames), [*map(tokens.spellings, text)])
    assert sum(placed[n].start == starts[n] for n in range(900) if n in starts) >= 776
    assert sum(word.start == word.end for word in placed[500:620]) >= 118
    assert 118 <= sum(word[:4] in ("mumb", "rhub") for word, *_ in extra) >= len(extra) - 2


@pytest.mark.parametrize("count", [10, 400])
def test_a_passage_is_found_in_a_book_and_only_its_surroundings_are_searched(count, monkeypatch):
    chance, tokens, searched = random.Random(1), CTCTokens(TOKENS), []
    vocabulary = ["".join(chance.sample(TOKENS[2:], chance.randint(3, 7))) for _ in range(300)]
    book, frames, starts = chance.choices(vocabulary, k=30_000), "", []
    for number, word in enumerate(book[20_000 : 20_000 + count]):
        starts.append(len(frames))
        frames += "-".join(word[:-1] + "x" if number % 7 == 1 else word) + "|-"
    graph = loose_alignment._graph
    monkeypatch.setattr(loose_alignment, "_graph", lambda *a: searched.extend(a[1]) or graph(*a))
    ways = {word: tokens.spellings(word) for word in vocabulary}
    placed = align_loosely(tokens, spoken(frames, 12), [ways[word] for word in book]).words
    assert [word.start for word in placed[20_000 : 20_000 + count]] == starts
    assert sum(word.end > word.start for word in placed) == count
    assert len(searched) < count + 1000


def test_a_transcript_that_has_nothing_to_do_with_the_audio_is_not_forced_on_it(monkeypatch):
    monkeypatch.setattr(loose_alignment, "_MOST_CELLS", 2**12)
    tokens = CTCTokens(TOKENS)
    for frames in ("-", "-" * 300, "z-z|" * 80):
        placed = align_loosely(
            tokens, spoken(frames, 15), [tokens.spellings("hello"), []] * 40
        ).words
        assert (len(placed), max(word.confidence for word in placed) < 0.01) == (80, True)


def test_edges_move_out_to_a_pause_and_meet_where_there_is_none():
    levels = np.repeat([0.0, 9, 0, 9, 0], [30, 60, 50, 30, 30])
    times = refined([(0.36, 0.5), (0.58, 0.8), (1.46, 1.6)], levels)
    assert np.ravel(times) == pytest.approx([0.3, 0.53, 0.53, 0.9, 1.4, 1.7], abs=0.011)


@pytest.mark.parametrize(
    ("word", "language", "reading"),
    [
        ("1969", "en", "nineteen sixty nine"),
        ("1,200", "en", "one thousand two hundred"),
        ("21st", "en", "twenty first"),
        ("007", "en", "oh oh seven"),
        ("$5", "en", "five dollars"),
        ("-2.5%", "en", "minus two point five percent"),
        ("1.000,5", "de", "eintausend Komma fünf"),
        ("a.m", "en", "a m"),
    ],
)
def test_numerals_are_read_aloud(word, language, reading):
    pytest.importorskip("num2words")
    assert reading in readings(word, language)
