import itertools

import pytest
import torch
from torch.autograd import gradcheck
from torch.testing import assert_close

from robustasr import hmm
from robustasr._runtime.language.automaton import Automaton
from robustasr.decoding.graph import Graph
from robustasr.decoding.networks import word_loop
from robustasr.decoding.search import Search, Settings
from robustasr.decoding.vocabulary import Vocabulary


@pytest.fixture
def bank():
    """States 0 and 1 are word 0, states 2 to 4 word 1, and state 5 is silence."""
    return hmm.GaussianHMM([2, 3], 1, num_models=2, silence_states=1).double()


def scores_of(states):
    return 20.0 * (torch.nn.functional.one_hot(torch.tensor(states), 6).double() - 1)


def test_the_loop_finds_repeated_words_with_and_without_silence(bank):
    graph = Graph(Automaton.loop(2), Vocabulary.of_whole_words(bank.topology), 2)

    def words(states, penalty=0.0):
        search = Search(graph, bank.topology, Settings(insertion_penalty=penalty))
        return search.paths(scores_of(states))[0].words()

    assert words([5, 0, 1, 0, 0, 1, 5, 5, 2, 3, 4]) == [(0, 1, 3), (0, 3, 6), (1, 8, 11)]
    assert words([5, 0, 1, 5], 1000) == []


def test_the_loop_sums_over_every_word_string():
    bank = hmm.GaussianHMM([2, 3], 1, num_models=2).double()
    scores, lengths = torch.randn(1, 7, 5, dtype=torch.float64), torch.tensor([7])
    strings = [s for count in (1, 2, 3) for s in itertools.product((0, 1), repeat=count)]
    each = [
        bank.transcript_trellis(scores, lengths, torch.tensor([s]), torch.tensor([len(s)]))[
            0
        ].log_likelihood()
        for s in strings
    ]
    total = word_loop(bank.topology).trellis(scores, lengths).log_likelihood()
    assert_close(total, torch.cat(each).logsumexp(0, keepdim=True))


def test_the_loop_passes_gradcheck(bank):
    def likelihood(scores, _):
        return word_loop(bank.topology, 1.0).trellis(scores, torch.tensor([8, 5])).log_likelihood()

    scores = torch.randn(2, 8, 6, dtype=torch.float64, requires_grad=True)
    assert gradcheck(likelihood, (scores, bank.topology.log_transitions))


def test_a_chain_is_a_probability_distribution_over_durations(bank):
    lengths = torch.arange(1, 121)
    labels, counts = torch.tensor([[0, 1]]).expand(120, 2), torch.full((120,), 2)
    trellis, _ = bank.transcript_trellis(torch.zeros(120, 120, 6).double(), lengths, labels, counts)
    assert trellis.log_likelihood().exp().sum().item() == pytest.approx(1)


def test_word_strings_train_from_a_flat_start(backend):
    labels, means = torch.randint(2, (60, 3)), torch.tensor([[2.0, 4.0], [-2.0, -4.0]])
    features = means[labels].flatten(1).repeat_interleave(4, 1)[..., None] + 0.3 * torch.randn(
        60, 24, 1
    )
    counts = torch.randint(1, 4, (60,))
    bank = hmm.GaussianHMM(2, 1, num_models=2)
    bank.fit(features, 8 * counts, labels, label_lengths=counts)
    assert_close(bank.emissions.gaussians.means.view(2, 2), means, atol=0.1, rtol=0)
