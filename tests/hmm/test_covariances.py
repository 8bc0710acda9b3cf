"""The four kinds of covariance against hmmlearn and SciPy."""

import numpy as np
import pytest
import torch
from hmmlearn import hmm as peers
from scipy import stats
from torch.testing import assert_close

from robustasr import hmm

KINDS = ["diagonal", "spherical", "full", "tied"]
LENGTHS = [70, 50, 80]


def parameters(kind, mixtures, chance):
    """For three states of two dimensions, in the shapes that both libraries take."""
    each = (3,) if mixtures == 1 else (3, mixtures)
    roots = chance.normal(size=(*each, 2, 2))
    full = roots @ roots.swapaxes(-1, -2) + 0.5 * np.eye(2)
    shapes = {
        "diagonal": full.diagonal(0, -2, -1).copy(),
        "spherical": full[..., 0, 0],
        "full": full,
    }
    covariances = shapes.get(kind, full[0] if mixtures == 1 else full[:, 0])
    start, *transitions = chance.dirichlet([3] * 3, 4)
    means, weights = 2 * chance.normal(size=(*each, 2)), chance.dirichlet([3] * mixtures, 3)
    return start, np.array(transitions), means, covariances, weights


def both(kind, mixtures, **options):
    values = parameters(kind, mixtures, np.random.default_rng(0))
    model = hmm.GaussianHMM.from_parameters(*values, covariance=kind, transition_floor=0, **options)
    common = {"covariance_type": kind.replace("diagonal", "diag"), "n_iter": 1, "init_params": ""}
    if mixtures == 1:
        peer = peers.GaussianHMM(3, covars_prior=0, **common)
    else:
        peer = peers.GMMHMM(3, mixtures, min_covar=0, **common)
        peer.weights_ = values[4]
    peer.n_features, peer.startprob_, peer.transmat_, peer.means_, peer.covars_ = 2, *values[:4]
    return model, peer, peer.sample(sum(LENGTHS), random_state=0)[0]


@pytest.mark.parametrize("mixtures", [1, 2])
@pytest.mark.parametrize("kind", KINDS)
def test_inference_and_one_update_agree_with_hmmlearn(kind, mixtures):
    model, peer, data = both(kind, mixtures)
    total, best = model.posteriors(data, LENGTHS), model.decode(data, LENGTHS)
    score, posteriors = peer.score_samples(data, LENGTHS)
    assert [total[0].sum().item(), model(data, LENGTHS).sum().item()] == pytest.approx([score] * 2)
    np.testing.assert_allclose(total.posteriors[best.path >= 0], posteriors, atol=1e-7)
    assert best.path[best.path >= 0].tolist() == peer.predict(data, LENGTHS).tolist()
    more = 2 * (mixtures - 1)  # hmmlearn counts the free weights of only one of the three states.
    assert model.aic(data, LENGTHS) == pytest.approx(peer.aic(data, LENGTHS) + 2 * more)
    assert model.bic(data, LENGTHS) == pytest.approx(peer.bic(data, LENGTHS) + np.log(200) * more)

    model.fit(data, LENGTHS, iterations=1, initialize=False)
    peer.fit(data, LENGTHS)
    pairs = {"start": peer.startprob_, "transitions": peer.transmat_, "means": peer.means_}
    pairs |= {"weights": peer.weights_} if mixtures > 1 else {}
    for name, expected in pairs.items():
        np.testing.assert_allclose(getattr(model, name), expected, atol=1e-6)
    if mixtures > 1:  # With mixtures, hmmlearn takes the scatter about the old means.
        model = both(kind, mixtures)[0]
        model.fit(data, LENGTHS, iterations=1, initialize=False, frozen=["means"])
    expected = peer.covars_ if mixtures > 1 else peer._covars_
    expected = expected[:, 0] if expected.ndim > model.covariances.ndim else expected
    np.testing.assert_allclose(model.covariances, expected, atol=1e-6)


@pytest.mark.parametrize("kind", KINDS)
def test_training_on_samples_recovers_the_model(kind):
    truth = both(kind, 1)[0]
    truth.means = 20 * torch.arange(3.0)[:, None].expand(3, 2)
    features = truth.sample([0] * 100, 100, torch.Generator().manual_seed(0)).features
    model = hmm.GaussianHMM(3, 2, topology="ergodic", covariance=kind)
    assert np.diff(model.fit(features.float()).log_likelihoods).min() > -0.05
    order = model.means[:, 0].argsort()
    found = model.covariances if kind == "tied" else model.covariances[order]
    assert_close(found, truth.covariances.float(), atol=0.15, rtol=0.1)
    assert_close(model.transitions[order][:, order], truth.transitions.float(), atol=0.04, rtol=0)


@pytest.mark.parametrize("mixtures", [1, 2])
@pytest.mark.parametrize("kind", KINDS)
def test_float32_is_stable_on_dependent_constant_and_far_apart_columns(kind, mixtures):
    levels = torch.arange(3.0).repeat_interleave(10).repeat(8)[:, None]
    base = 1e4 * levels + torch.randn(240, 2) + 1e4
    data = torch.cat(
        [base, base.sum(1, keepdim=True), base[:, :1], torch.full_like(levels, 7.0)], 1
    )
    scores = []
    for dtype in (torch.float32, torch.float64):
        model = hmm.GaussianHMM(3, 5, mixtures, topology="ergodic", covariance=kind).to(dtype)
        assert np.diff(model.fit(data.to(dtype)).log_likelihoods).min() > -0.5
        assert len(model.decode(data.to(dtype)).path.unique_consecutive()) == 24
        scores.append(model(data.to(dtype)).item() / 240)
        assert model.covariances.abs().max() < 5, "the floor hides the variance within a state"
    assert scores[0] == pytest.approx(scores[1], abs=0.05)


@pytest.mark.parametrize("kind", KINDS)
def test_a_missing_value_is_marginalised_out(kind):
    model, peer, data = both(kind, 1, missing=True)
    holes = torch.tensor([[1, np.nan], [np.nan, 2], [np.nan, np.nan], [1, 2]], requires_grad=True)
    scores = model.state_scores(holes[None].double())[0]
    deviations = np.sqrt(peer.covars_[:3].diagonal(0, 1, 2))
    alone = stats.norm(peer.means_, deviations).logpdf([1, 2]).T
    whole = [
        stats.multivariate_normal(*each).logpdf([1, 2])
        for each in zip(peer.means_, peer.covars_, strict=False)
    ]
    np.testing.assert_allclose(scores.detach(), [*alone, [0, 0, 0], whole], atol=1e-7)
    assert torch.autograd.grad(scores.sum(), holes)[0].isfinite().all()

    # At the end of training, the likelihood of what was observed has no slope left.
    data[np.random.default_rng(0).random(data.shape) < 0.2] = np.nan
    model = hmm.GaussianHMM(1, 2, topology="ergodic", covariance=kind, missing=True).double()
    assert np.diff(model.fit(data, iterations=20).log_likelihoods).min() > -1e-8
    slopes = torch.autograd.grad(model(data).sum(), list(model.emissions.parameters()))
    assert max(slope.abs().max() for slope in slopes) < 1e-3


@pytest.mark.parametrize("kind", ["full", "tied"])
def test_a_bank_of_words_with_correlations_is_told_apart_by_them(kind):
    labels = torch.arange(40) % 2
    first = torch.randn(40, 30)
    features = torch.stack(
        [first, (2.0 * labels - 1)[:, None] * first + 0.5 * torch.randn(40, 30)], 2
    )
    bank = hmm.GaussianHMM(2, 2, num_models=2, covariance=kind, silence_states=1)
    bank.fit(features, None, labels)
    assert torch.equal(bank(features).argmax(1), labels)
    bank.covariances = bank.covariances
    assert torch.equal(bank(features).argmax(1), labels)
