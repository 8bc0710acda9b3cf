import numpy as np
import pytest
import torch
from hmmlearn import hmm as peers
from torch.autograd import gradcheck
from torch.testing import assert_close

from robustasr import InputError, hmm
from robustasr import functional as RF


def words(count=30, dim=4, dtype=torch.float64):
    """Two words, whose frames rise or fall in four steps."""
    lengths, labels = torch.randint(12, 25, (count,)), torch.arange(count) % 2
    steps = (4 * torch.arange(24) // lengths[:, None]) * (2.0 * labels[:, None] - 1)
    features = (steps[..., None] + 0.7 * torch.randn(count, 24, dim)).to(dtype)
    features[torch.arange(24) >= lengths[:, None]] = torch.nan
    return features, lengths, labels


MONOTONE = {
    "gaussian": lambda: hmm.GaussianHMM(4, 4, 3, 2),
    "silence": lambda: hmm.GaussianHMM([4, 3], 4, 2, 2, silence_states=2, topology="skip"),
    "ergodic": lambda: hmm.GaussianHMM(3, 4, 1, 2, topology="ergodic"),
    "discrete": lambda: hmm.DiscreteHMM(4, [3, 1], [16, 4], 2, floor=0.01),
    "multilabel": lambda: hmm.MultilabelHMM(4, [2, 2], 16, 2, update="likelihood"),
    "semicontinuous": lambda: hmm.SemicontinuousHMM(4, [2, 2], [16, 8], 2, top_k=3),
    "joint": lambda: hmm.SemicontinuousHMM(4, [2, 2], 8, 2, top_k=8, joint=True),
}
OTHERS = {
    "smooth": lambda: hmm.MultilabelHMM(4, 4, 16, 2),
    "parzen": lambda: hmm.DiscreteHMM(4, 4, 16, 2, parzen=1.0),
    "projection": lambda: hmm.DiscreteHMM(4, 4, 16, 2, metric="projection"),
}


@pytest.mark.parametrize("name", MONOTONE | OTHERS)
def test_training_raises_the_likelihood_and_tells_the_words_apart(name, device):
    features, lengths, labels = (part.to(device) for part in words())
    bank = (MONOTONE | OTHERS)[name]().double().to(device)
    history = bank.fit(features, lengths, labels, iterations=8).log_likelihoods
    scores = bank(features, lengths)
    assert len(history) == 8
    assert (scores.argmax(1) == labels).all()
    if name in MONOTONE:
        history.append(scores.gather(1, labels[:, None]).sum().item())
        assert np.diff(history).min() > -1e-6
        assert history[-1] > history[0]


def as_matrices(bank):
    return bank.start.numpy(), bank.transitions.numpy()


def test_discrete_training_agrees_with_hmmlearn():
    symbols = torch.randint(5, (6, 20))
    bank = hmm.DiscreteHMM(3, None, 5, topology="ergodic", floor=0, transition_floor=0).double()
    table = bank.emissions.log_probabilities[0]
    table.data.normal_()
    peer = peers.CategoricalHMM(3, n_iter=4, tol=-np.inf, init_params="")
    peer.startprob_, peer.transmat_ = as_matrices(bank)
    peer.emissionprob_ = table.detach().softmax(-1).numpy()
    peer.fit(symbols.reshape(-1, 1).numpy(), [20] * 6)
    history = bank.fit(symbols, iterations=4, initialize=False)
    np.testing.assert_allclose(history.log_likelihoods, peer.monitor_.history, rtol=1e-6)
    np.testing.assert_allclose(table.detach().exp(), peer.emissionprob_, atol=1e-6)
    np.testing.assert_allclose(as_matrices(bank)[1], peer.transmat_, atol=1e-6)


@pytest.mark.parametrize("update", ["smooth", "likelihood"])
def test_multilabel_with_one_label_is_discrete(update):
    data = words()
    one, discrete = (
        hmm.MultilabelHMM(4, 4, 8, 2, top_k=1, update=update),
        hmm.DiscreteHMM(4, 4, 8, 2),
    )
    for bank in (one, discrete):
        bank.double().fit(*data)
    if update == "likelihood":
        assert_close(one.state_dict(), discrete.state_dict())
    assert_close(one(*data[:2]), discrete(*data[:2]))


@pytest.mark.parametrize("update", ["smooth", "likelihood"])
def test_the_multilabel_updates_follow_their_equations(update):
    features = torch.randn(5, 20, 3, dtype=torch.float64)
    options = {"topology": "ergodic", "floor": 0, "top_k": 3, "update": update}
    bank = hmm.MultilabelHMM(2, 3, 8, **options).double()
    bank.fit(features, iterations=1)
    table = bank.emissions.log_probabilities[0]
    b, w = table.detach().exp(), RF.multilabel(features, bank.emissions.labelers[0].codebook, 3)
    initial, matrix = (torch.tensor(part).log() for part in as_matrices(bank))
    gamma = RF.forward_backward((w @ b.T).log(), matrix, initial).posteriors[..., None]
    shares = w[:, :, None] * (b / (w @ b.T)[..., None] if update == "likelihood" else 1)
    bank.fit(features, iterations=1, initialize=False)
    assert_close(table.detach().exp(), (gamma * shares).sum((0, 1)) / gamma.sum((0, 1)))


@pytest.mark.parametrize("name", ["silence", "multilabel", "joint"])
def test_scores_are_differentiable(name):
    bank = MONOTONE[name]().double()
    bank.fit(*words(), iterations=2)
    features = torch.randn(2, 7, 4, dtype=torch.float64, requires_grad=True)
    names, parameters = zip(*bank.named_parameters(), strict=True)

    def scores(features, *values):
        arguments = features, torch.tensor([7, 5])
        return torch.func.functional_call(bank, dict(zip(names, values, strict=True)), arguments)

    assert gradcheck(scores, (features, *parameters), fast_mode=True)


def test_a_large_batch_scores_as_its_items_do():
    features, lengths, labels = words(80)
    bank = MONOTONE["silence"]().double()
    bank.fit(features, lengths, labels, iterations=1)
    apart = [bank(item[None, :length]) for item, length in zip(features, lengths, strict=True)]
    assert_close(bank(features, lengths), torch.cat(apart))


def test_training_recovers_the_model_that_was_sampled():
    truth = hmm.GaussianHMM(3, 1)
    truth.emissions.gaussians.means.data = torch.tensor([-4.0, 0, 4]).view(3, 1, 1)
    truth.topology.log_transitions.data = torch.tensor([[0.9, 0.1], [0.7, 0.3], [0.8, 0.2]]).log()
    features, lengths, states = truth.sample([0] * 600, 150, torch.Generator().manual_seed(0))
    assert (states[range(600), lengths - 1] == 2).all()
    bank = hmm.GaussianHMM(3, 1)
    history = bank.fit(features, lengths, iterations=50, tolerance=1e-6)
    assert history.converged
    assert_close(bank.emissions.gaussians.means, truth.emissions.gaussians.means, atol=0.1, rtol=0)
    assert_close(*(m.topology.log_transitions.exp() for m in (bank, truth)), atol=0.03, rtol=0)


def test_short_sequences_are_reported_and_forbidden_moves_stay_forbidden(backend):
    features, lengths, labels = words(dtype=torch.float32)
    lengths[:2] = torch.tensor([1, 0])
    bank = hmm.GaussianHMM(4, 4, 2, 2, topology="skip")
    bank.topology.log_transitions.data[0, 2] = -torch.inf
    forbidden = bank.topology.log_transitions.isinf()
    with pytest.warns(UserWarning, match="2 training sequence"):
        assert bank.fit(features, lengths, labels).skipped == 2
    assert torch.equal(bank.topology.log_transitions.isinf(), forbidden)
    scores = bank(features, lengths)
    assert (scores[:2] == -torch.inf).all()
    assert scores[2:].isfinite().all()


def test_identical_frames_and_an_unvisited_model_stay_finite_above_the_floor(backend):
    bank, features = hmm.GaussianHMM(5, 3, 4, 2), torch.full((1, 50, 3), 7.0)
    bank.initialize(features[0])
    batch = bank.prepare(features, torch.tensor([50]), torch.tensor([0]))
    gaussians = bank.emissions.gaussians
    for step in bank.schedule(5):
        bank.reestimate([batch], [step])
        assert (gaussians.variances >= 0.999 * gaussians.floor).all()
    assert all(parameter.isfinite().all() for parameter in bank.parameters())
    assert bank(features + 1).isfinite().all()


def test_features_far_from_zero_lose_no_accuracy(backend):
    features, lengths, labels = words(dtype=torch.float32)
    near, far = hmm.GaussianHMM(4, 4, 1, 2), hmm.GaussianHMM(4, 4, 1, 2)
    near.fit(features, lengths, labels)
    far.fit(features + 1000, lengths, labels)
    assert_close(far(features + 1000, lengths), near(features, lengths), rtol=1e-3, atol=0.01)


def test_symbols_unseen_score_finitely_and_those_out_of_range_are_refused():
    bank = hmm.DiscreteHMM(2, None, 4)
    bank.fit(torch.randint(3, (5, 10)))
    assert bank(torch.full((1, 6), 3)).isfinite().all()
    with pytest.raises(InputError, match="symbol 4 is outside the range 0 to 3"):
        bank(torch.full((1, 6), 4))


def test_bad_training_data_is_refused():
    bank, features = hmm.GaussianHMM(2, 3, num_models=2), torch.randn(2, 9, 3)
    with pytest.raises(InputError, match="between 0 and 1"):
        bank.fit(features, None, torch.tensor([0, 2]))
    with pytest.raises(InputError, match="NaN"):
        bank.fit(features.log(), None, torch.tensor([0, 1]))
    with pytest.raises(InputError, match=r"\(batch, frames, 3\)"):
        bank(features[..., :2])


def test_parzen_smoothing_spreads_a_count_by_the_distance_between_codewords():
    bank = hmm.DiscreteHMM(1, 1, 3, parzen=2.0, floor=0.0).double()
    bank.emissions.labelers[0].codebook.copy_(torch.tensor([[0.0], [1.0], [3.0]]))
    bank.fit(torch.zeros(1, 5, 1).double(), iterations=1, initialize=False)
    # Squared distances of 0, 1 and 9; those to the nearest neighbours, 1, 1 and 4, average 2.
    expected = np.exp(-np.array([0, 1, 9]) / (2.0 * 2))
    result = bank.emissions.log_probabilities[0].softmax(-1)[0]
    assert result.tolist() == pytest.approx(expected / expected.sum())
