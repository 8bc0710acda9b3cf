import math

import pytest
from hypothesis import given
from hypothesis import strategies as st

from robustasr import InputError
from robustasr._runtime.language.automaton import NO_WORD
from robustasr.language import LanguageModel, arpa, ngrams

ARPA = """Made by a tool, which mentions \\data\\ in passing.
\\data\\
ngram 1=4
ngram 2=2

\\1-grams:
-99 <S> -0.5
-0.6\t</S>
-0.3 go  -0.2
-0.7 stop

\\2-grams:
-0.1 <S> go
-0.4 go stop
\\end\\
"""
SENTENCES = st.lists(st.lists(st.sampled_from("abc"), min_size=1, max_size=5), min_size=1)


def test_an_arpa_file_backs_off_as_worked_by_hand():
    model = LanguageModel(ARPA)
    scores = [model.log_probability(text) / math.log(10) for text in ("go stop", "stop go", "up")]
    assert scores == pytest.approx([-0.1 - 0.4 - 0.6, -0.5 - 0.7 - 0.3 - 0.2 - 0.6, -math.inf])
    assert LanguageModel(model.text).text == model.text


def test_kneser_ney_counts_the_words_before_a_word_and_not_the_word():
    model = LanguageModel.estimate(["san francisco"] * 9 + ["a cat", "the cat", "my cat"], 2)
    assert model.log_probability("cat") > model.log_probability("francisco")


@given(SENTENCES, st.integers(1, 4), st.lists(st.sampled_from("abcd"), max_size=3))
def test_after_any_history_the_probabilities_sum_to_one(sentences, order, history):
    table = LanguageModel.estimate(map(" ".join, sentences), order, "abcd")._parsed.table()

    def probability(ngram):
        if ngram in table:
            return 10 ** table[ngram][0]
        return 10 ** table.get(ngram[:-1], (0, 0))[1] * probability(ngram[1:])

    total = sum(probability(("<s>", *history, word)[-order:]) for word in [*"abcd", "</s>"])
    assert total == pytest.approx(1, abs=1e-3)


@pytest.mark.parametrize("space", ["\xa0", "\u3000", "\u202f", "\x85"])
def test_only_spaces_and_tabs_part_the_words(space):
    expected = LanguageModel(ARPA).log_probability("go stop")
    for word in (f"10{space}000", f"new{space}york", space):
        model = LanguageModel(ARPA.replace("stop", word))
        assert (model.words, model.log_probability(f"go {word}")) == (["go", word], expected)
    model = LanguageModel(ARPA.replace("stop", f"new{space}york"))
    assert set(model.automaton(["new york"]).labels) == {0, NO_WORD}
    model = LanguageModel(ARPA.replace("go stop", f"go{space}stop"))
    assert model.log_probability("go stop") == expected


def test_the_text_is_kept_without_its_comment_and_parsed_once(monkeypatch):
    model = LanguageModel(ARPA)
    monkeypatch.setattr(arpa, "_parse", None)
    assert LanguageModel(model.text).text == ARPA.partition("\n")[2]
    monkeypatch.setattr(ngrams, "_MOST_KEPT", 50)
    assert "-0.40000\tgo stop" in model.text


@given(SENTENCES, st.integers(1, 4), st.lists(st.sampled_from("ab"), max_size=5))
def test_the_automaton_scores_as_the_model_and_has_only_nodes_in_reach(sentences, order, said):
    model = LanguageModel.estimate(map(" ".join, sentences), order, "ab")
    *columns, final = model.automaton("ab")
    arcs = {(source, label): (target, w) for source, target, label, w in zip(*columns, strict=True)}
    node, total = 0, 0.0
    for label in [*map("ab".index, said), None]:
        while (node, label) not in arcs and (label is not None or final[node] == -math.inf):
            node, total = arcs[node, NO_WORD][0], total + arcs[node, NO_WORD][1]
        node, weight = arcs.get((node, label), (None, final[node]))
        total += weight
    assert total == pytest.approx(model.log_probability(" ".join(said)))
    assert set(columns[1]) | {0} == set(range(len(final)))


def test_a_real_file_is_read(real):
    model = LanguageModel.read(real / "an4/an4.lm")
    assert (model.order, len(model.words)) == (2, 104)
    assert -20 < model.log_probability("ONE TWO") < 0


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (ARPA[:-8], "cut short"),
        ("go stop", r"lacks the line \\data"),
        (ARPA.replace("2=2", "2=3"), "has 2 2-grams, and its header says 3"),
        (ARPA.replace("-0.4 go stop", "-0.4 go"), "line 14: expected a log probability and 2"),
        (ARPA.replace("-0.7", "0.7"), "line 10: expected"),
        (ARPA.replace("-0.7", "nan"), "line 10: expected"),
        (ARPA.replace("1=4", "1=4000000000"), "over 1000000 n-grams"),
    ],
    ids=range(7),
)
def test_a_fault_is_named(text, message):
    with pytest.raises(InputError, match=f"^my.lm.*{message}"):
        LanguageModel(text, "my.lm")
