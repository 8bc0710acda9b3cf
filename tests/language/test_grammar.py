import itertools
import re

import pytest
from hypothesis import given
from hypothesis import strategies as st

from robustasr import InputError
from robustasr.language import Grammar

LIGHTS = """#JSGF V1.0 UTF-8 en;
grammar home.lights;  // Comments are allowed
/* anywhere. */
public <command> = [please] turn (/3/ on {1} | /1/ off {0}) the <lights.room> (and <room>)* light;
<room> = (kitchen | "Living room" {living}) {room\\}};
"""


def allows(grammar, text):
    try:
        return grammar.tags(text) is not None
    except InputError:
        return False


def _both(jsgf, pattern):
    return lambda *parts: tuple(
        form.format(*own)
        for form, own in zip((jsgf, pattern), zip(*parts, strict=True), strict=True)
    )


EXPANSIONS = st.recursive(
    st.sampled_from([("a", "a"), ("b", "b"), ("<NULL>", "")]),
    lambda inner: st.one_of(
        st.builds(_both("{} {}", "{}{}"), inner, inner),
        st.builds(_both("({} | {})", "(?:{}|{})"), inner, inner),
        st.builds(_both("[{}]", "(?:{})?"), inner),
        st.builds(_both("({})*", "(?:{})*"), inner),
        st.builds(_both("({})+ {{tag}}", "(?:{})+"), inner),
    ),
    max_leaves=6,
)


@given(EXPANSIONS)
def test_a_grammar_allows_what_the_same_regular_expression_does(pair):
    grammar = Grammar(f"public <all> = {pair[0]};")
    for words in (w for size in range(5) for w in itertools.product("ab", repeat=size)):
        assert allows(grammar, " ".join(words)) == bool(re.fullmatch(pair[1], "".join(words)))


def test_tags_come_in_order():
    tags = Grammar(LIGHTS).tags("Please turn off the kitchen and living room light.")
    assert tags == ["0", "room}", "living", "room}"]


def test_a_sentence_matches_in_the_spelling_of_any_model():
    assert Grammar("public <a> = STRASSE , IŞIK {x} !;").tags("straße ışık") == ["x"]


def test_a_rule_may_refer_to_itself_at_its_end():
    grammar = Grammar("public <list> = a | a and <list>;")
    assert (allows(grammar, "a and a and a"), allows(grammar, "a and")) == (True, False)


def test_the_header_names_the_encoding(tmp_path):
    (tmp_path / "g").write_bytes("#JSGF V1.0 ISO8859-5 ru;\npublic <a> = да;".encode("iso8859-5"))
    assert allows(Grammar.read(tmp_path / "g"), "да")


def test_a_label_of_several_words_is_one_arc_and_unknown_words_are_listed_together():
    words = ["and", "kitchen", "light", "living room", "off", "on", "please", "the", "turn"]
    assert set(Grammar(LIGHTS).automaton(words).labels) == {-1, *range(9)}
    with pytest.raises(InputError, match=r"'turn' \(line 4\), 'kitchen' \(line 5\)$"):
        Grammar(LIGHTS).automaton(sorted({*words} - {"turn", "kitchen"}))


DOUBLING = "".join(f"<r{n}> = <r{n + 1}> <r{n + 1}>;" for n in range(40)) + "<r40> = <VOID>;"
CHAIN = "".join(f"<r{n}> = <r{n + 1}>;" for n in range(2000)) + "<r2000> = a;"


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("public <a> = x\n<b> = y;", "line 2: expected ';' at the end of <a> from line 1"),
        ("\npublic <a> = (x | y;", r"line 2: expected '\)' to close"),
        ("public <a> = x | ;", "line 1: expected a word"),
        ("public <a> = x;\n\n<b> = <c>;", "line 3: the rule <c> is not defined"),
        ("public <a> = x;\n<a> = y;", "line 2: the rule <a> is defined already"),
        ("public <a> = x {tag;", "line 1: a tag is never closed"),
        ("public <a> = /2/ x | y;", "line 1: each alternative needs a weight"),
        ("public <a> = /much/ x;", "line 1: the weight /much/ is not a number"),
        ("<a> = x;", "line 1: no rule is `public`"),
        ("import <other.*>;", "line 1: import is not supported"),
        ("public <a> = x |\n<a> y;", "line 2: <a> may refer to itself only at its very end"),
        ("public <a> = x <a>;", "no sentence can be said"),
        ("public <a> = " + "(" * 5000, "line 1: nested more than 100 deep"),
        ("public <a> = x" + "+" * 5000 + ";", "line 1: .* is too deep"),
        ("public <a> = <r0>;" + CHAIN, "line 1: .* is too deep"),
        ("public <a> = <r0>;" + DOUBLING, "line 1: .* over 200000 parts"),
    ],
    ids=range(16),
)
def test_a_fault_gets_its_line_and_cause(text, message):
    with pytest.raises(InputError, match=f"^my.gram[,:] {message}"):
        Grammar(text, "my.gram")
