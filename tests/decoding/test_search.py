"""The beam search against the exact trellises, and against trying every word string."""

import itertools
import math

import numpy as np
import pytest
import torch

from robustasr import hmm
from robustasr._runtime.language.automaton import Automaton
from robustasr.decoding import alignment
from robustasr.decoding.frames import Frames, FrameTiming
from robustasr.decoding.graph import Graph
from robustasr.decoding.search import Search, Settings
from robustasr.decoding.vocabulary import Variant, Vocabulary
from robustasr.language import Grammar, LanguageModel
from robustasr.systems.phones.spelling import spelled_chain

WORDS = ["a", "b", "c"]
STRINGS = [s for count in range(1, 5) for s in itertools.product(range(3), repeat=count)]
WIDE = Settings(2.0, 0.5, 1000.0, 10)


def make_bank(sizes=(2, 3, 2), **options):
    bank = hmm.GaussianHMM(sizes, 1, num_models=len(sizes), **options).requires_grad_(False)
    bank.topology.log_transitions += torch.randn_like(bank.topology.log_transitions)
    return bank


def search(bank, automaton, settings, vocabulary=None):
    topology = bank.topology
    vocabulary = vocabulary or Vocabulary.of_whole_words(topology)
    return Search(Graph(automaton, vocabulary, len(topology.steps)), topology, settings)


def exact(bank, scores, string):
    sizes = torch.tensor([len(scores)]), torch.tensor([string]), torch.tensor([len(string)])
    return bank.transcript_trellis(scores[None], *sizes)[0].best_score().item()


def labels(path):
    return tuple(word.label for word in path.words())


def text(string):
    return " ".join(WORDS[label] for label in string)


@pytest.mark.parametrize("options", [{}, {"silence_states": 2, "topology": "skip"}])
@pytest.mark.parametrize("kind", ["grammar", "bigrams"])
def test_the_n_best_are_those_of_exact_viterbi_on_every_string(kind, options, backend):
    bank = make_bank(**options)
    if kind == "grammar":
        automaton = Grammar("public <s> = (/1/ a | /0.5/ b) ([a] [c])*;").automaton(WORDS)
        prior = {s: math.log(0.5) * s[0] for s in STRINGS if s[0] != 2 and 1 not in s[1:]}
    else:
        model = LanguageModel.estimate(["a b", "a b c", "c c"], 2)
        automaton = model.automaton(WORDS)
        prior = {string: model.log_probability(text(string)) for string in STRINGS}
    for _ in range(3):
        scores = 3 * torch.randn(9, bank.topology.num_states)
        scores[:, 7:] -= 3  # Silence alone is no string of the list.
        totals = {s: exact(bank, scores, s) + 2 * prior[s] - 0.5 * len(s) for s in prior}
        best = sorted(totals, key=totals.get, reverse=True)[:6]
        found = search(bank, automaton, WIDE._replace(max_active=1000)).paths(scores, 7)
        found = [path for path in found if path.words()][:6]
        assert list(map(labels, found)) == best
        assert [path.score for path in found] == pytest.approx([totals[s] for s in best], abs=1e-3)


@pytest.mark.parametrize("rule", ["(a | b) [c]", "([a] [b])* c*", "(<NULL> | a)* ([b] | [c])+"])
def test_the_best_path_of_a_batch_is_the_first_of_each_items_n_best(rule, backend):
    """The optional words in a loop are circles of null nodes that cost nothing."""
    bank = make_bank(silence_states=2)
    own = search(bank, Grammar(f"public <s> = {rule};").automaton(WORDS), Settings())
    scores, lengths = 3 * torch.randn(6, 30, bank.topology.num_states), [30, 29, 17, 8, 3, 1]
    for paths, item, length in zip(own.each_paths(scores, lengths), scores, lengths, strict=True):
        expected = own.paths(item[:length], n_best=3)[:1]
        assert [path.words() for path in paths] == [path.words() for path in expected]
        assert [path.states.tolist() for path in paths] == [p.states.tolist() for p in expected]
        assert [path.score for path in paths] == pytest.approx(
            [p.score for p in expected], abs=1e-3
        )


def test_a_wide_beam_is_exact_and_a_narrow_one_is_not(backend):
    bank = make_bank([3] * 40, silence_states=1)
    scores, loop = 3 * torch.randn(60, 121), Automaton.loop(40)
    (closed,) = search(bank, loop, Settings(1.0, 0.0, 40.0, 120)).paths(scores)
    assert closed.score == pytest.approx(exact(bank, scores, labels(closed)), abs=1e-3)
    (whole,) = search(bank, loop, Settings()).paths(scores, open_end=True)
    wide, narrow, few = (
        search(bank, loop, Settings(1.0, 0.0, *width)).paths(scores, open_end=True)[0]
        for width in ((40.0, 120), (2.0, 120), (40.0, 3))
    )
    assert np.array_equal(wide.nodes, whole.nodes)
    assert max(narrow.score, few.score) < whole.score - 1


def test_the_best_pronunciation_is_chosen_and_its_phones_are_timed():
    bank = make_bank([1] * 6, silence_states=1)
    ways = [Variant(0, [0, 1, 2, 3], "xy"), Variant(0, [0, 1, 4, 5], "xz"), Variant(1, [2, 3], "y")]
    states = [6, 0, 1, 1, 4, 5, 6, 2, 3, 3]
    scores = 20.0 * (torch.nn.functional.one_hot(torch.tensor(states), 7) - 1)
    (path,) = search(bank, Automaton.sequence([0, 1]), Settings(), Vocabulary(ways, [6])).paths(
        scores
    )
    assert path.phones() == [("x", 1, 4), ("z", 4, 6), ("y", 7, 10)]
    chain = spelled_chain(bank.topology, [ways[1:]])
    assert chain.states.tolist() == [[6, 0, 1, 4, 5, 6, 2, 3, 6]]
    trellis = bank.chain_trellis(scores[None], torch.tensor([10]), chain)
    assert path.score == pytest.approx(trellis.best_score().item(), abs=1e-4)


def test_no_path_fits_too_few_frames():
    assert (
        search(make_bank(), Automaton.sequence([0, 1]), Settings()).paths(torch.randn(4, 7)) == []
    )


def test_alignment_in_windows_equals_one_search_and_holds_one_window(monkeypatch):
    bank, string = make_bank(silence_states=1), torch.randint(3, (150,)).tolist()
    spans = [0, 1, 7], [2, 3, 4], [5, 6]
    states = torch.tensor([state for label in string for state in spans[label]])
    states = states.repeat_interleave(torch.randint(1, 6, states.shape))
    scores = 4.0 * torch.nn.functional.one_hot(states, 8) + torch.randn(len(states), 8)
    searches = [
        search(bank, a, Settings()) for a in (Automaton.sequence(string), Automaton.loop(3))
    ]
    wanted = [(w.start, w.end) for w in searches[0].paths(scores)[0].words()]

    sizes, paths = [], Search.paths
    monkeypatch.setattr(alignment, "WINDOW", 100)
    monkeypatch.setattr(alignment, "_LOOKAHEAD", 40)
    monkeypatch.setattr(Search, "paths", lambda s, x, *a: sizes.append(len(x)) or paths(s, x, *a))
    blocks = (Frames(part, part[:, 0] + 30, FrameTiming(1, 1, 1)) for part in scores.split(37))
    found = alignment.force(*searches, WORDS, blocks)
    assert [(word.start, word.end) for word in found.words] == wanted
    assert max(sizes) == 100


@pytest.mark.parametrize(("frames", "named"), [(4, []), (10, ["c"])])
def test_a_sound_that_the_transcript_lacks_is_named_unless_it_is_brief(frames, named):
    bank = make_bank(silence_states=1)
    states = torch.tensor([0, 1, 7, 5, 6, 7]).repeat_interleave(frames)
    scores = 9.0 * torch.nn.functional.one_hot(states, 8) + 3 * (torch.arange(8) == 7)
    searches = [search(bank, a, Settings()) for a in (Automaton.sequence([0]), Automaton.loop(3))]
    heard = Frames(scores, torch.full((len(scores),), 30.0), FrameTiming(100, 1, 1))
    found = alignment.force(*searches, WORDS, [heard])
    assert [word.text for word in found.left_out] == named
