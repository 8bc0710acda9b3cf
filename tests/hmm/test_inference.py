import itertools

import numpy as np
import pytest
import torch
from hmmlearn.base import BaseHMM
from hypothesis import given
from hypothesis import strategies as st
from torch.autograd import gradcheck
from torch.testing import assert_close

from robustasr import InputError, hmm
from robustasr import functional as RF

KINDS = ["full", "banded", "sparse", "extreme"]


def problem(kind, batch, frames, states, dtype=torch.float64, shared=True):
    """Emissions, transitions, initial and final scores that reach each fast path."""
    shape = () if shared else (batch,)
    matrix = torch.randn(*shape, states, states, dtype=dtype) + 2 * torch.eye(states)
    initial, final = torch.randn(2, *shape, states, dtype=dtype)
    step = torch.arange(states) - torch.arange(states)[:, None]
    if kind == "banded":
        matrix = matrix.masked_fill((step < 0) | (step > 1), -torch.inf)
        initial[..., 1:] = -torch.inf
    elif kind == "sparse":
        matrix = matrix.masked_fill(step == 2, -torch.inf)
    elif kind == "extreme":
        matrix = matrix - 300.0 * (step < 0)
    return [
        2 * torch.randn(batch, frames, states, dtype=dtype),
        matrix.log_softmax(-1),
        initial,
        final,
    ]


@pytest.mark.parametrize("shared", [True, False])
@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
def test_inference_agrees_with_enumeration(kind, shared, dtype, device, backend):
    inputs = problem(kind, 2, 6, 4, dtype, shared)
    on_device = [part.to(device) for part in inputs]
    total, best = RF.forward_backward(*on_device), RF.viterbi(*on_device)
    paths = torch.tensor(list(itertools.product(range(4), repeat=6)))
    for item in range(2):
        matrix, initial, final = (part if shared else part[item] for part in inputs[1:])
        scores = inputs[0][item, range(6), paths].sum(1) + matrix[paths[:, :-1], paths[:, 1:]].sum(
            1
        )
        scores += initial[paths[:, 0]] + final[paths[:, -1]]
        posteriors = (scores.softmax(0)[:, None, None] * torch.nn.functional.one_hot(paths)).sum(0)
        assert_close(total.log_likelihood[item].cpu(), scores.logsumexp(0))
        assert_close(total.posteriors[item].cpu(), posteriors)
        assert_close(best.score[item].cpu(), scores.max())
        assert best.path[item].tolist() == paths[scores.argmax()].tolist()


class GivenScores(BaseHMM):
    def _compute_log_likelihood(self, scores):
        return scores


@pytest.mark.parametrize("kind", [*KINDS, "sticky"])
@pytest.mark.parametrize("frames", [50, 1500])
def test_inference_agrees_with_hmmlearn_with_and_without_blocks(kind, frames, device):
    emissions, matrix, initial, _ = problem(kind, 2, frames, 5)
    if kind == "sticky":  # It mixes, but too slowly for a block to forget its start.
        emissions, matrix = emissions / 100, (matrix + 9 * torch.eye(5)).log_softmax(-1)
    initial, lengths = initial.log_softmax(-1), [frames, frames * 3 // 4]
    arguments = (
        *(part.to(device) for part in (emissions, matrix, initial)),
        None,
        torch.tensor(lengths),
    )
    total, best = RF.forward_backward(*arguments), RF.viterbi(*arguments)
    peer = GivenScores(5)
    peer.startprob_, peer.transmat_ = initial.exp().numpy(), matrix.exp().numpy()
    for item, length in enumerate(lengths):
        score, posteriors = peer.score_samples(emissions[item, :length].numpy())
        np.testing.assert_allclose(total.log_likelihood[item].item(), score)
        np.testing.assert_allclose(total.posteriors[item, :length].cpu(), posteriors, atol=1e-8)
        score, path = peer.decode(emissions[item, :length].numpy())
        np.testing.assert_allclose(best.score[item].item(), score)
        assert best.path[item].tolist() == [*path, *[-1] * (frames - length)]


@pytest.mark.parametrize("shared", [True, False])
@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize("function", [RF.forward_backward, RF.viterbi])
def test_gradcheck_of_all_four_scores(kind, shared, function):
    inputs = [part.requires_grad_() for part in problem(kind, 2, 5, 4, shared=shared)]
    assert gradcheck(lambda *scores: function(*scores, torch.tensor([5, 3]))[0], inputs)


@given(
    kind=st.sampled_from(KINDS),
    lengths=st.just([1, 7, 30]) | st.lists(st.integers(1, 30), min_size=1, max_size=4),
    padding=st.sampled_from([torch.nan, 1e9, 0.0]),
    function=st.sampled_from([RF.forward_backward, RF.viterbi]),
)
def test_a_batch_equals_its_items_one_by_one(kind, lengths, padding, function):
    inputs = problem(kind, len(lengths), 30, 4)
    inputs[0][torch.arange(30) >= torch.tensor(lengths)[:, None]] = padding
    emissions, *rest = (part.requires_grad_() for part in inputs)
    together = function(*inputs, torch.tensor(lengths))
    apart = [function(emissions[n : n + 1, :length], *rest) for n, length in enumerate(lengths)]
    scores = torch.cat([result[0] for result in apart])
    assert_close(together[0], scores)
    assert_close(
        torch.autograd.grad(together[0].sum(), inputs), torch.autograd.grad(scores.sum(), inputs)
    )
    for n, length in enumerate(lengths):
        assert_close(together[1][n, :length], apart[n][1][0])


def test_too_short_a_sequence_scores_minus_infinity_without_nan(backend):
    inputs = problem("banded", 3, 8, 5, torch.float32)
    inputs[3][:-1] = -torch.inf
    inputs = [part.requires_grad_() for part in inputs]
    lengths = torch.tensor([8, 3, 0])
    total, best = RF.forward_backward(*inputs, lengths), RF.viterbi(*inputs, lengths)
    assert total.log_likelihood.isfinite().tolist() == best.score.isfinite().tolist() == [1, 0, 0]
    assert_close(total.posteriors.sum(2), torch.tensor([[1.0], [0], [0]]).expand(3, 8))
    assert (best.path[1:] == -1).all()
    gradients = torch.autograd.grad((total.log_likelihood + best.score).sum(), inputs)
    assert all(gradient.isfinite().all() for gradient in gradients)
    assert not gradients[1][inputs[1].isinf()].any()


@pytest.mark.parametrize("kind", ["full", "banded"])
def test_fifty_thousand_frames_in_float32(kind, backend):
    inputs = problem(kind, 1, 50_000, 8, torch.float32)
    inputs[0] -= 50
    single, double = (
        RF.forward_backward(*inputs),
        RF.forward_backward(*(x.double() for x in inputs)),
    )
    assert (single.posteriors - double.posteriors).abs().max() < 1e-3
    assert_close(single.log_likelihood, double.log_likelihood.float())


@pytest.mark.parametrize("kind", ["full", "banded"])
@pytest.mark.parametrize("function", [RF.forward_backward, RF.viterbi])
def test_a_nan_emission_shows_in_its_own_score_alone(kind, function, backend):
    inputs = problem(kind, 2, 9, 4, torch.float32)
    inputs[0][0, 3, 1] = torch.nan
    assert function(*inputs)[0].isnan().tolist() == [True, False]


def test_the_tape_does_not_grow_with_time():
    def saved(frames):
        emissions, *rest = problem("full", 1, frames, 3)
        tensors = []
        with torch.autograd.graph.saved_tensors_hooks(tensors.append, lambda _: None):
            RF.forward_backward(emissions.requires_grad_(), *rest)
        return len(tensors)

    assert saved(200) == saved(10)


def test_modules_hold_their_topology_and_shapes_are_checked():
    emissions, *scores = problem("banded", 2, 6, 3)
    layer = hmm.ForwardBackward(*scores, learnable=True)
    assert_close(layer(emissions)[0], RF.forward_backward(emissions, *scores)[0])
    assert_close(hmm.Viterbi(*scores)(emissions), RF.viterbi(emissions, *scores))
    assert len(list(layer.parameters())) == 3
    with pytest.raises(InputError, match=r"log_initial must be \(3,\)"):
        RF.viterbi(emissions, scores[0], torch.zeros(4))
    with pytest.raises(InputError, match="lengths must lie between"):
        layer(emissions, torch.tensor([7, 1]))
