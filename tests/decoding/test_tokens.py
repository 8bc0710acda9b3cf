"""The search over tokens, with made-up scores in place of a network's."""

import itertools
import math

import numpy as np
import pytest
import torch

from robustasr._runtime.whisper.attention import (
    _entry_columns,
    spoken_words,
    timed_words,
    token_starts,
)
from robustasr._runtime.whisper.token_search import BeamSearch, Found, SearchLimits, run_searches
from robustasr._runtime.whisper.tokens import Alphabet, TokenAutomaton
from robustasr.language import Grammar
from robustasr.recognizer.decoders import Task

pytest.importorskip("transformers")


def automaton_of(rule, alphabet, language="en"):
    grammar = Grammar(f"public <a> = {rule};")
    words = sorted({word for text in grammar.texts for word in text.split()})
    return TokenAutomaton(grammar.automaton(words), words, alphabet, language)


def search(score, automaton, limits):
    def step(rows):
        return {item: np.stack([score(row) for row in own]) for item, own in rows.items()}

    run_searches(step, [[search := BeamSearch(automaton, limits, 60)]])
    found = search.results()
    return {" ".join(word for word, *_ in spoken_words(f, automaton)): f.score for f in found}


@pytest.mark.parametrize("seed", range(5))
def test_a_wide_beam_equals_scoring_every_sentence(seed):
    words = ["go", "stop", "left", "right", "now"]
    automaton = automaton_of(
        "(go | stop) [left | right] [now [now]]", Alphabet([f" {w}".encode() for w in words])
    )

    def score(row):
        generator = torch.Generator().manual_seed(hash((seed, *row)) % 2**31)
        return (3 * torch.randn(len(words) + 1, generator=generator)).log_softmax(0)

    expected = {}
    for parts in itertools.product([(0,), (1,)], [(), (2,), (3,)], [(), (4,), (4, 4)]):
        row = sum(parts, ())
        steps = [(score(row[:n]), token) for n, token in enumerate((*row, -1))]
        expected[" ".join(words[n] for n in row)] = sum(float(s[t] - s.max()) for s, t in steps)
    found = search(score, automaton, SearchLimits(100, math.inf))
    assert found == pytest.approx(expected, abs=0.05)  # Each word pays 0.01 to break ties.


@pytest.mark.parametrize(("said", "shortfall"), [((0, 1), 0), ((0,), 4)])
def test_a_sentence_falls_short_of_a_beginning_that_the_model_prefers(said, shortfall):
    def step(rows):
        scores = np.full((len(rows[0]), 3), -4.0)
        for number, row in enumerate(rows[0]):
            scores[number, said[len(row)] if len(row) < len(said) else -1] = 0
        return {0: scores}

    automaton = automaton_of("go left", Alphabet([b" go", b" left"]))
    run_searches(step, [[search := BeamSearch(automaton, SearchLimits(5, 10), 9)]])
    (found,) = search.results()
    assert found.shortfall == pytest.approx(shortfall, abs=0.05)


@pytest.fixture(scope="module")
def dictate(trained):
    """What the search makes of a network that is sure of one written text."""
    from transformers import WhisperTokenizer

    model = trained("whisper")
    tokenizer = WhisperTokenizer.from_pretrained("openai/whisper-tiny")
    alphabet = model.decoder(Task.WORD).transcriber.automaton.alphabet

    def dictate(written, rule, language="en"):
        tokens = [*tokenizer.encode(" " + written, add_special_tokens=False), -1]

        def score(row):
            scores = torch.full((len(alphabet.pieces) + 1,), -30.0)
            if list(row) == tokens[: len(row)]:
                scores[tokens[len(row)]] = 0
            else:
                scores[0] = 0
            return scores

        found = search(score, automaton_of(rule, alphabet, language), SearchLimits(5, 10))
        return next((text for text, score in found.items() if score > -20), None)

    return dictate


@pytest.mark.parametrize(
    ("written", "said", "other", "language"),
    [
        ("Lights, ON!", "lights on", "lights off", "en"),
        ("A 12-ounce latte.", "a twelve ounce latte", "a twenty ounce latte", "en"),
        ("Set it to twenty-one.", "set it to 21", "set it to 20", "en"),
        ("Dial 4071.", "dial four zero seven one", "dial four seven one", "en"),
        ("50%", "fifty percent", "fifteen percent", "en"),
        ("It is -5.", "it is minus five", "it is five", "en"),
        ("20.5 degrees", "twenty point five degrees", "twenty five degrees", "en"),
        ("205", "two oh five", "twenty five", "en"),
        ("20,5 Grad", "zwanzig Komma fünf Grad", "zwanzig fünf Grad", "de"),
        ("1.5", "1.5", "15", "en"),
        ("The 3rd floor", "the third floor", "the three floor", "en"),
        ("Turn on the Wi-Fi", "turn on the wifi", "turn on the fan", "en"),
        ("call o'neil?", "Call O'Neil", "Call Neil", "en"),
        ("Öffne Tür 21.", "öffne Tür einundzwanzig", "öffne Tür zwölf", "de"),
        ("Включи свет.", "включи свет", "выключи свет", "ru"),
        ("打开客厅的灯。", "打开 客厅 的 灯", "关闭 客厅 的 灯", "zh"),
        ("電気をつけて", "電気 を つけて", "電気 を 消して", "ja"),
        ("اربعه", "أربعة", "سبعة", "ar"),
    ],
)
def test_any_way_of_writing_gives_the_grammars_own(written, said, other, language, dictate):
    assert dictate(written, f"{other} | {said}", language) == said
    assert dictate(written, other, language) is None


def test_any_words_fill_a_slot_but_repeating_ones_do_not(dictate):
    rule = "add <ANY> to my list"
    assert dictate("Add oat milk, to go, to my list.", rule) == "add oat milk to go to my list"
    assert dictate("Add to my list.", rule) is None
    assert dictate("Add" + " milk" * 12 + " to my list.", rule) is None


def test_tokens_start_where_the_attention_moves_to_them():
    owner = torch.repeat_interleave(torch.arange(3), torch.tensor([20, 10, 30]))
    attention = (owner == torch.arange(3)[:, None]) + 0.1 * torch.rand(2, 3, 60)
    assert token_starts(attention.numpy()) == [
        0,
        23,
        33,
    ]  # It runs three frames ahead of the speech.


@pytest.mark.parametrize("shape", [(1, 4), (3, 1), (3, 6), (5, 4)])
def test_the_path_through_the_attention_is_the_cheapest_of_all(shape):
    def paths(row, column):
        if (row, column) == (0, 0):
            yield [(0, 0)]
        for before in (row - 1, column), (row, column - 1), (row - 1, column - 1):
            if min(before) >= 0:
                yield from ([*path, (row, column)] for path in paths(*before))

    for costs in np.random.default_rng(0).normal(size=(8, *shape)):
        best = min(paths(shape[0] - 1, shape[1] - 1), key=lambda cells: sum(map(costs.item, cells)))
        assert _entry_columns(costs) == [*dict(reversed(best)).values()][::-1]


def test_a_word_that_noise_hides_is_as_audible_as_its_sentence():
    automaton = automaton_of("go left", Alphabet([b" go", b" left"]))
    found = Found(0, (0, 1), ((0, 0),) * 3, ((0, 0), (1, 1)), True)
    snr = np.repeat([20.0, 1.0], [9, 12])
    words = timed_words(found, automaton, [0, 10, 20], [0] * 3, snr, 0.0)
    assert [word.measures["snr"] for word in words] == [20, 20]
