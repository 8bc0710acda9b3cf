"""Second derivatives, function transforms, and transitions that change with time."""

import itertools

import pytest
import torch
from torch.autograd import gradcheck, gradgradcheck
from torch.testing import assert_close

from robustasr import functional as RF
from robustasr import hmm
from robustasr.decoding.networks import word_loop

LENGTHS = torch.tensor([4, 2, 0])
ALLOWED = {
    "full": torch.ones(3, 3),
    "banded": torch.ones(3, 3).triu().tril(1),
    "sparse": 1 - torch.eye(3),
    "varying": torch.ones(3, 3, 3, 3).triu(-1),
}


def problem(kind):
    scores = [torch.randn(shape).double() for shape in ((3, 4, 3), ALLOWED[kind].shape, 3, 3)]
    scores[0][1, 2:], scores[1], scores[2][2] = (
        torch.nan,
        scores[1] + ALLOWED[kind].log(),
        -torch.inf,
    )
    return [part.requires_grad_() for part in scores]


def total(*scores):
    return RF.forward_backward(*scores, LENGTHS).log_likelihood[:2].sum()


@pytest.mark.parametrize("kind", ALLOWED)
def test_second_derivatives_and_the_gradient_of_posteriors(kind):
    inputs = problem(kind)
    assert gradgradcheck(total, inputs, fast_mode=True)
    assert_close(
        *(torch.autograd.grad(total(*inputs), inputs, create_graph=g) for g in (True, False))
    )
    plain, by_autograd = (
        RF.forward_backward(*inputs, LENGTHS, differentiable=d) for d in (False, True)
    )
    assert_close(plain, by_autograd)
    assert not plain.posteriors.requires_grad
    assert gradcheck(lambda *x: RF.forward_backward(*x, LENGTHS, differentiable=True)[1], inputs)


@pytest.mark.parametrize("kind", ALLOWED)
@pytest.mark.parametrize("function", [RF.forward_backward, RF.viterbi])
def test_grad_and_vmap(kind, function):
    inputs = problem(kind)

    def score(*scores):
        return function(*scores, LENGTHS)[0][:2].sum()

    gradient = torch.func.grad(score, (0, 1, 2, 3))
    assert_close(gradient(*inputs), torch.autograd.grad(score(*inputs), inputs))
    doubled = [torch.stack([part, 2 * part]) for part in inputs]
    assert_close([x[1] for x in torch.vmap(gradient)(*doubled)], gradient(*(2 * x for x in inputs)))
    results = torch.vmap(lambda emissions: function(emissions, *inputs[1:], LENGTHS))(doubled[0])
    assert_close([part[0] for part in results], function(*inputs, LENGTHS))


def test_a_gradient_penalty_through_a_word_loop():
    topology = hmm.GaussianHMM([2, 2], 1, num_models=2, silence_states=1).double().topology
    scores = torch.randn(2, 4, 5, dtype=torch.float64, requires_grad=True)
    network = word_loop(topology, 1.0)
    assert gradgradcheck(lambda x: network.trellis(x, LENGTHS[:2]).log_likelihood(), [scores])


@pytest.mark.parametrize("topology", ["left-to-right", "ergodic"])
def test_gradients_of_a_model_for_each_sequence(topology):
    bank, features = hmm.GaussianHMM(2, 2, 2, topology=topology), torch.randn(3, 6, 2)
    bank.fit(features, iterations=1)

    def score(parameters, sequence):
        return torch.func.functional_call(bank, parameters, (sequence,)).sum()

    parameters = dict(bank.named_parameters())
    each = torch.vmap(torch.func.grad(score), (None, 0))(parameters, features)
    expected = torch.autograd.grad(bank(features[1:2]).sum(), list(parameters.values()))
    assert_close([value[1] for value in each.values()], expected, atol=1e-4, rtol=1e-4)


def test_transitions_that_change_with_time_agree_with_enumeration():
    emissions, matrices, initial, final = (part.detach() for part in problem("varying"))
    matrices[1, 1:] = torch.nan
    inputs = emissions, matrices, initial, final, LENGTHS
    (likelihood, posteriors), (score, path) = RF.forward_backward(*inputs), RF.viterbi(*inputs)
    for item, length in enumerate(LENGTHS[:2].tolist()):
        paths = torch.tensor(list(itertools.product(range(3), repeat=length)))
        scores = (
            emissions[item, range(length), paths].sum(1)
            + initial[paths[:, 0]]
            + final[paths[:, -1]]
        )
        scores += matrices[item, range(length - 1), paths[:, :-1], paths[:, 1:]].sum(1)
        shares = scores.softmax(0)[:, None, None] * torch.nn.functional.one_hot(paths)
        assert_close((likelihood[item], score[item]), (scores.logsumexp(0), scores.max()))
        assert_close(posteriors[item, :length], shares.sum(0))
        assert path[item].tolist() == [*paths[scores.argmax()].tolist(), *[-1] * (4 - length)]
    assert likelihood[2] == score[2] == -torch.inf


@pytest.mark.parametrize("kind", ["full", "banded", "sparse"])
def test_first_derivatives_keep_memory_linear_in_the_states(kind):
    allowed = {"full": torch.ones(40, 40), "sparse": 1 - torch.eye(40)}
    matrix = torch.randn(40, 40) + allowed.get(kind, torch.ones(40, 40).triu().tril(1)).log()
    emissions, sizes = torch.randn(2, 100, 40, requires_grad=True), []
    with torch.autograd.graph.saved_tensors_hooks(
        lambda x: sizes.append(x.numel()) or x, lambda x: x
    ):
        RF.forward_backward(emissions, matrix.requires_grad_(), torch.zeros(40))
    assert sum(sizes) < 4 * emissions.numel()
