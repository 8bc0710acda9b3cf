"""Hidden semi-Markov models, against enumeration."""

import itertools
import math

import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from torch.testing import assert_close

from robustasr import InputError
from robustasr import functional as RF
from robustasr.hmm import DiscreteHMM, GaussianHMM

SWAP = [[0.0, 1.0], [1.0, 0.0]]


def every_path(emissions, durations, transitions, initial, final, open_end):
    """The score and the states of each sequence of states in which none follows itself."""
    found = []
    for path in itertools.product(range(len(initial)), repeat=len(emissions)):
        *stays, (last, size) = runs = [(s, len([*run])) for s, run in itertools.groupby(path)]
        if max(size for _, size in runs) <= durations.shape[1]:
            score = initial[path[0]] + emissions[range(len(path)), path].sum() + final[last]
            score = score + sum(durations[state, size - 1] for state, size in stays)
            score = score + sum(transitions[a, b] for (a, _), (b, _) in itertools.pairwise(runs))
            found.append(
                (score + durations[last, size - 1 : None if open_end else size].logsumexp(0), path)
            )
    return torch.stack([score for score, _ in found]), torch.tensor([path for _, path in found])


@given(
    longest=st.integers(1, 6),
    open_end=st.booleans(),
    dtype=st.sampled_from([torch.float32, torch.float64]),
)
def test_the_function_equals_enumeration(longest, open_end, dtype):
    shapes = (2, 4, 3), (3, longest), (3, 3), (3,), (3,)
    leaves = [torch.randn(shape, dtype=dtype, requires_grad=True) for shape in shapes]
    emissions, *scores = leaves
    scores[1], lengths = scores[1] + (1 - torch.eye(3)).log(), torch.tensor([4, 2])
    total, posteriors = RF.semi_markov(emissions, *scores, lengths, open_end=open_end)
    best = RF.semi_markov_viterbi(emissions, *scores, lengths, open_end=open_end)
    expected = 0
    for item, length in enumerate(lengths.tolist()):
        totals, paths = every_path(emissions[item, :length], *scores, open_end)
        assert_close((total[item], best.score[item]), (totals.logsumexp(0), totals.max()))
        assert best.path[item].tolist() == paths[totals.argmax()].tolist() + [-1] * (4 - length)
        shares = totals.softmax(0) @ torch.eye(3, dtype=dtype)[paths].flatten(1)
        assert_close(posteriors[item, :length].flatten(), shares)
        expected = expected + totals.logsumexp(0)
    gradients = (torch.autograd.grad(x, leaves, retain_graph=True) for x in (total.sum(), expected))
    assert_close(*gradients, atol=1e-4, rtol=1e-4)


def test_a_model_scores_decodes_and_smooths_as_enumeration_does():
    moves = [[0, 0.3, 0.7], [1, 0, 0], [0.5, 0.5, 0]]
    table = [[0.8, 0.2], [0.3, 0.7], [0.5, 0.5]]
    model = DiscreteHMM.from_parameters([0.2, 0.3, 0.5], moves, table, max_duration=3)
    model.durations = [[0.1, 0.2, 0.7], [0.5, 0.0, 0.5], [0.6, 0.3, 0.1]]
    symbols = [0, 0, 1, 1, 0]
    parts = model.probabilities[:, symbols].T, model.durations, model.transitions, model.start
    totals, paths = every_path(*(part.log() for part in parts), torch.zeros(3), True)
    assert_close(model(symbols)[0, 0], totals.logsumexp(0))
    assert model.decode(symbols).path[0].tolist() == paths[totals.argmax()].tolist()
    shares = totals.softmax(0) @ torch.eye(3)[paths].flatten(1)
    assert_close(model.posteriors(symbols).posteriors.flatten(), shares)
    moved = torch.zeros(3, 3)
    for share, path in zip(totals.softmax(0), paths.tolist(), strict=True):
        for before, after in itertools.pairwise(path):
            moved[before, after] += share * (before != after)
    assert_close(model.transition_counts(symbols)[0], moved)
    drawn = model.sample_paths(symbols, count=4000, generator=torch.Generator().manual_seed(0))
    found = (drawn.view(-1, 1, 5) == paths).all(2).float().mean(0)
    assert_close(found, totals.softmax(0), atol=0.025, rtol=0)
    filtered = None
    for end, symbol in enumerate(symbols, 1):
        filtered = model.filter(torch.tensor([[symbol]]), filtered)
        assert_close(filtered.log_likelihood.float(), model(symbols[:end])[0])
        assert_close(filtered[1], model.posteriors(symbols[:end]).posteriors[:, -1])
    assert model.aic(symbols) == pytest.approx(2 * (2 + 2 + 3 + 5) - 2 * totals.logsumexp(0).item())


@pytest.mark.parametrize("topology", ["ergodic", "left-to-right"])
def test_an_empty_batch_gives_empty_results(topology):
    model, nothing = GaussianHMM(2, 3, topology=topology, max_duration=4), torch.zeros(0, 5, 3)
    assert model(nothing).shape == (0, 1)
    assert model.decode(nothing).path.shape == (0, 5)
    assert model.posteriors(nothing).posteriors.shape == (0, 5, 2)
    assert model.transition_counts(nothing).shape == (0, 2, 2)


@pytest.mark.parametrize("family", ["gaussian", "discrete"])
def test_training_finds_the_durations_that_were_sampled(family):
    if family == "gaussian":
        true = GaussianHMM.from_parameters([1, 0], SWAP, [[0], [3]], [[1], [1]], max_duration=8)
        model = GaussianHMM(2, 1, topology="ergodic", max_duration=8)
    else:
        table = [[0.6, 0.35, 0.03, 0.02], [0.02, 0.03, 0.35, 0.6]]
        true = DiscreteHMM.from_parameters([1, 0], SWAP, table, max_duration=8)
        model = DiscreteHMM(2, None, 4, topology="ergodic", max_duration=8)
    true.durations = [[0, 0, 0.5, 0, 0, 0, 0.5, 0], [0, 0, 0, 0.2, 0.8, 0, 0, 0]]
    features, lengths, states = true.sample([0] * 30, 100, torch.Generator().manual_seed(0))
    stays = {
        (s, len([*run]))
        for row in states.tolist()
        for s, run in [*((s, [*r]) for s, r in itertools.groupby(row))][:-1]
    }
    assert (stays, lengths.unique().tolist()) == ({(0, 3), (0, 7), (1, 4), (1, 5)}, [100])
    history = model.fit(features, iterations=20)
    assert min(b - a for a, b in itertools.pairwise(history.log_likelihoods)) > -0.01
    order = model.start.argsort(descending=True)
    assert_close(model.durations[order], true.durations, atol=0.08, rtol=0)
    assert (order[states] == model.decode(features).path).float().mean() > 0.96
    before = model.durations
    model.fit(features[:2], initialize=False, frozen="durations")
    assert_close(model.durations, before)


def test_words_that_differ_only_in_their_rhythm_are_told_apart():
    true = GaussianHMM(2, 1, num_models=2, max_duration=6)
    true.means = [[0], [5], [0], [5]]
    true.durations = [[0.5, 0, 0, 0, 0.5, 0]] * 2 + [[0, 0, 1, 0, 0, 0]] * 2
    labels = torch.arange(60) % 2
    features, lengths, _ = true.sample(labels, 20, torch.Generator().manual_seed(0))
    assert (set(lengths[::2].tolist()), set(lengths[1::2].tolist())) == ({2, 6, 10}, {6})
    bank = GaussianHMM(2, 1, num_models=2, max_duration=6)
    bank.fit(features, lengths, labels)
    assert bank(features, lengths).argmax(1).tolist() == labels.tolist()
    assert bank(torch.zeros(13, 1)).tolist() == [[-math.inf] * 2]


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda m: GaussianHMM(2, 1).durations, "make it with max_duration"),
        (lambda m: GaussianHMM(1, 1, topology="ergodic", max_duration=2), "two states or more"),
        (lambda m: GaussianHMM(2, 1, max_duration=0), "max_duration is 0"),
        (lambda m: setattr(m, "durations", [[1, 1], [1, 1]]), "sum to one"),
        (lambda m: setattr(m, "transitions", [[0.5, 0.5], [1, 0]]), "diagonal must be zero"),
        (lambda m: m.posteriors([0.0], differentiable=True), "carry no gradient"),
        (
            lambda m: RF.semi_markov(torch.ones(1, 3, 2), torch.ones(3, 4), m.transitions, m.start),
            "log_dur",
        ),
    ],
)
def test_what_durations_cannot_do_is_named(call, message):
    with pytest.raises(InputError, match=message):
        call(GaussianHMM(2, 1, topology="ergodic", max_duration=2))
