"""Asking a model for its states, on every family."""

import itertools

import numpy as np
import pytest
import torch
from torch.testing import assert_close

from robustasr import InputError, hmm

FAMILIES = {
    "gaussian": lambda **options: hmm.GaussianHMM(3, 2, **options),
    "full": lambda **options: hmm.GaussianHMM(3, 2, 2, covariance="full", **options),
    "discrete": lambda **options: hmm.DiscreteHMM(3, 2, 8, **options),
    "multilabel": lambda **options: hmm.MultilabelHMM(3, 2, 8, top_k=2, **options),
    "semicontinuous": lambda **options: hmm.SemicontinuousHMM(3, 2, 8, **options),
}
LEVELS = torch.arange(3).repeat_interleave(7).repeat(12)


def series(levels=LEVELS, gap=4.0):
    return gap * levels[:, None] + 0.3 * torch.randn(len(levels), 2)


def finds(path, truth=LEVELS):
    """Whether each true state has a found one of its own."""
    return len(set(zip(path.tolist(), truth.tolist(), strict=True))) == len(path.unique()) == 3


@pytest.mark.parametrize("name", FAMILIES)
def test_an_ergodic_model_finds_levels_that_are_visited_in_turn(name):
    model, data = FAMILIES[name](topology="ergodic"), series()
    model.fit(data)
    assert finds(model.decode(data).path[0])


def test_it_finds_them_in_symbols_and_restarts_keep_the_best():
    symbols = 2 * LEVELS + torch.randint(2, LEVELS.shape)
    with torch.random.fork_rng():  # Its random start must not change the data below.
        model = hmm.DiscreteHMM(3, None, 6, topology="ergodic")
    model.fit(symbols.numpy(), iterations=20)
    assert finds(model.decode(symbols).path[0])
    # These regimes differ only in how much they vary, which the first clustering cannot see.
    data, scores = torch.randn(len(LEVELS), 1) * 8.0 ** LEVELS[:, None], []
    for restarts in (0, 3):
        model = hmm.GaussianHMM(3, 1, topology="ergodic")
        history = model.fit(data, iterations=2, restarts=restarts)
        scores.append(model(data).item())
        assert history.log_likelihoods[-1] <= scores[-1]
    assert scores[1] > scores[0] + 2


@pytest.mark.parametrize("topology", ["ergodic", "skip"])
@pytest.mark.parametrize("name", FAMILIES)
def test_each_answer_agrees_with_enumeration(name, topology):
    bank = FAMILIES[name](topology=topology, num_models=2).double()
    bank.fit(torch.randn(8, 20, 2).double(), None, torch.arange(8) % 2, iterations=2)
    data, labels = [torch.randn(5, 2).double(), torch.randn(3, 2).double()], [1, 0]
    best, total = bank.decode(data, labels=labels), bank.posteriors(data, labels=labels)
    counts, drawn = (
        bank.transition_counts(data, labels=labels),
        bank.sample_paths(data, labels=labels, count=4000),
    )
    ending = 1 - bank.transitions.sum(1) if topology == "skip" else torch.ones(6).double()
    for item, (frames, label) in enumerate(zip(data, labels, strict=True)):
        size = len(frames)
        paths = 3 * label + torch.tensor(list(itertools.product(range(3), repeat=size)))
        joint = bank.state_scores(frames[None])[0, range(size), paths].sum(1).exp().detach()
        joint *= bank.start[paths[:, 0]] * bank.transitions[paths[:, :-1], paths[:, 1:]].prod(1)
        whole, states = joint * ending[paths[:, -1]].clamp_min(0), torch.eye(6).double()[paths]
        shares = whole / whole.sum()
        assert_close((best.score[item], total[0][item]), (whole.max().log(), whole.sum().log()))
        assert best.path[item].tolist() == [*paths[whole.argmax()].tolist(), *[-1] * (5 - size)]
        assert_close(total.posteriors[item, :size], torch.einsum("p,pts->ts", shares, states))
        assert_close(
            counts[item], torch.einsum("p,pti,ptj->ij", shares, states[:, :-1], states[:, 1:])
        )
        seen = (drawn[:, None, item, :size] == paths).all(2).double().mean(0)
        assert_close(seen, shares, atol=0.03, rtol=0)
        assert (drawn[:, item, size:] == -1).all()
        belief = None
        for frame in frames:
            belief = bank.filter(frame, belief, [label])
        assert_close(belief.log_likelihood[0], joint.sum().log())
        assert_close(belief.probabilities[0], joint / joint.sum() @ states[:, -1])


def test_silence_has_its_own_states():
    bank = hmm.GaussianHMM(2, 1, silence_states=1)
    bank.means, data = [[3], [6], [0]], [0, 3, 6, 6, 0, 0]
    assert bank.decode(data).path.tolist() == [[2, 0, 1, 1, 2, 2]]
    assert bank.posteriors(data).posteriors.argmax(2).tolist() == [[2, 0, 1, 1, 2, 2]]
    assert bank.transition_counts(data)[0].round().tolist() == [[0, 1, 0], [0, 1, 1], [1, 0, 1]]


def test_lists_arrays_and_sequences_end_to_end_are_the_same():
    parts = [series(LEVELS[:size]) for size in (30, 50, 21)]
    arrays = [part.double().numpy() for part in parts]
    padded = torch.nn.utils.rnn.pad_sequence(parts, batch_first=True)
    results = []
    for data in (
        (parts,),
        (arrays,),
        (np.concatenate(arrays), [30, 50, 21]),
        (padded, [30, 50, 21]),
    ):
        model = hmm.GaussianHMM(3, 2, topology="ergodic")
        model.fit(*data)
        results.append((model(*data), model.decode(*data), model.bic(*data)))
    assert_close(results[1:], results[:1] * 3)
    for wrong, message in [
        ((arrays[0], [10, 10]), "add up to the 30 frames"),
        ((arrays[0].T,), r"not \(2, 30\)"),
        ((arrays, [30, 50, 21]), "not with a list"),
        (("text",), "array of numbers"),
    ]:
        with pytest.raises(InputError, match=message):
            model(*wrong)


@pytest.mark.parametrize("name", FAMILIES)
def test_a_few_known_states_decide_which_state_is_which(name):
    order, data = torch.tensor([2, 0, 1]), series()
    known = torch.full_like(LEVELS, -1)
    known[[3, 10]] = order[:2]
    model = FAMILIES[name](topology="ergodic")
    model.fit(data, states=known)
    assert torch.equal(model.decode(data).path[0], order[LEVELS])


@pytest.mark.parametrize("topology", ["ergodic", "left-to-right"])
def test_with_every_state_known_training_is_counting(topology):
    states = [torch.tensor([0, 0, 0, 1, 2, 2]), torch.tensor([0, 1, 1, 2])]
    data = [torch.randn(len(each), 2) for each in states]
    model = hmm.GaussianHMM(3, 2, topology=topology, transition_floor=0)
    model.fit(data, states=states)
    assert_close(
        model.means,
        torch.stack([torch.cat(data)[torch.cat(states) == s].mean(0) for s in range(3)]),
    )
    assert_close(model.transitions[:2], torch.tensor([[1 / 2, 1 / 2, 0], [0, 1 / 3, 2 / 3]]))
    for wrong, message in (
        (states[::-1], "one for each frame"),
        ([s + 1 for s in states], "between 0 and 2"),
    ):
        with pytest.raises(InputError, match=message):
            model.fit(data, states=wrong)


@pytest.mark.parametrize("initialize", [True, False])
@pytest.mark.parametrize(
    "name", ["start", "transitions", "weights", "means", "covariances", "probabilities"]
)
def test_what_is_frozen_stays_and_the_rest_is_trained(name, initialize):
    model = FAMILIES["discrete" if name == "probabilities" else "full"](topology="ergodic")
    model.fit(series(), iterations=1)
    names = ["start", "transitions", *model.emissions.groups()]
    before = {each: getattr(model, each) for each in names}
    model.fit(series(LEVELS.flip(0)[5:]) + 0.2, frozen=[name], initialize=initialize)
    assert [torch.equal(getattr(model, each), before[each]) for each in names] == [
        each == name for each in names
    ]
    with pytest.raises(InputError, match="did you mean 'transitions'"):
        model.fit(series(), frozen=["transition"])


@pytest.mark.parametrize("topology", ["ergodic", "left-to-right"])
def test_with_frozen_means_the_variance_is_about_them(topology):
    model, data = hmm.GaussianHMM(1, 2, topology=topology), torch.randn(100, 2)
    model.means = [[3.0, 0.0]]
    model.fit(data, frozen="means")
    assert_close(model.covariances[0], (data - model.means).square().mean(0))


@pytest.mark.parametrize(
    ("name", "value", "message"),
    [
        ("start", [0.5, 0.6], "sum to one"),
        ("transitions", [[0.5, 0.5], [0.5, 0.2]], "left-to-right topology does not have"),
        ("transitions", [[0.5, 0.5], [0, 1]], "must sum to less than one"),
        ("means", [1, 2], r"shape \(2, 2\), not \(2,\)"),
        ("means", [[1, 2], [3, np.nan]], "finite"),
        ("covariances", [[[1, 2], [2, 1]]] * 2, "positive definite"),
    ],
)
def test_a_parameter_that_cannot_be_meant_is_refused_and_changes_nothing(name, value, message):
    model = hmm.GaussianHMM(2, 2, covariance="full")
    before = getattr(model, name)
    with pytest.raises(InputError, match=message):
        setattr(model, name, value)
    assert torch.equal(getattr(model, name), before)


def test_every_move_is_counted_where_a_skip_and_the_jump_over_silence_are_equally_long():
    bank = hmm.GaussianHMM(4, 2, num_models=2, silence_states=1, topology="skip")
    counts = bank.transition_counts(torch.randn(1, 9, 2), labels=torch.tensor([[0, 1]]))
    assert counts.sum().item() == pytest.approx(8)
