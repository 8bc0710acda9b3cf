"""HMMs under an optimiser, a compiler, and values that are no numbers."""

import pytest
import torch
from torch.testing import assert_close

from robustasr import functional as RF
from robustasr.hmm import ForwardBackward, GaussianHMM, StateGraph
from tests.public_modules import CASES


def maximize(module, log_likelihood, steps, **options):
    optimizer = torch.optim.Adam(module.parameters(), **options)
    for _ in range(steps):
        optimizer.zero_grad()
        (-log_likelihood().mean()).backward()
        optimizer.step()


@pytest.mark.parametrize(("states", "mixtures"), [(1, 2), (2, 1)])
def test_adam_parts_the_gaussians_of_a_fresh_model(states, mixtures):
    features = torch.randn(8, 40, 1) + 6 * (torch.arange(40) // 10 % 2)[:, None]
    models = []
    for _ in range(2):
        torch.manual_seed(0)
        models.append(GaussianHMM(states, 1, mixtures, topology="ergodic"))
    assert torch.equal(models[0].means, models[1].means)
    maximize(models[0], lambda: models[0](features), 300, lr=0.05)
    assert models[0].means.flatten().sort().values.tolist() == pytest.approx([0, 6], abs=0.3)


@pytest.mark.parametrize("normalize", [False, True])
def test_forbidden_arcs_stay_forbidden_under_weight_decay(normalize):
    allowed = torch.ones(3, 3).triu()
    layer = ForwardBackward(allowed.log(), torch.eye(3)[0].log(), None, True, normalize)
    emissions = torch.randn(4, 9, 3).log_softmax(2)
    maximize(layer, lambda: layer(emissions).log_likelihood, 50, lr=0.1, weight_decay=0.01)
    transitions, initial, _ = layer.scores()
    assert torch.equal(transitions == -torch.inf, allowed == 0)
    assert initial.isfinite().tolist() == [True, False, False]
    assert (layer(emissions).log_likelihood < 0).all() == normalize
    assert torch.allclose(transitions.exp().sum(1), torch.ones(3)) == normalize


@pytest.mark.parametrize(
    "name",
    [
        "gaussian",
        *(
            pytest.param(name, marks=pytest.mark.long)
            for name in ("discrete", "multilabel", "semicontinuous", "tied", "durations", "viterbi")
        ),
    ],
)
def test_a_bank_is_compiled_once_for_all_sizes(name):
    torch.compiler.reset()
    bank = CASES[name][0]()
    compiled = torch.compile(bank, dynamic=True, fullgraph=True, backend="aot_eager")
    for batch, frames in (5, 20), (5, 21), (40, 53):
        inputs = torch.randn(batch, frames, 4), torch.randint(10, frames, (batch,))
        # Counting the backend's calls would not do: older versions begin one compilation twice.
        with torch._dynamo.config.patch(error_on_recompile=True):
            assert_close(compiled(*inputs), bank(*inputs), atol=1e-3, rtol=1e-5)


def spoiled(scores):
    scores = scores.clone()
    scores.view(-1)[1] = torch.nan
    return scores


TRANSCRIPT = StateGraph.ctc(torch.tensor([[1, 2]]))
LOSSES = {
    "bigrams": lambda x, w: StateGraph.ctc_bigrams(w).log_likelihood(x),
    "best of bigrams": lambda x, w: StateGraph.ctc_bigrams(w).viterbi(x).score,
    "mmi": lambda x, w: RF.mmi_loss(x, TRANSCRIPT, StateGraph.ctc_bigrams(w)),
    "moves": lambda x, w: RF.semi_markov(x, torch.zeros(3, 4), w, torch.zeros(3))[0],
    "durations": lambda x, w: RF.semi_markov(x, w, torch.zeros(3, 3), torch.zeros(3))[0],
    "forward": lambda x, w: RF.forward_backward(x, w, torch.zeros(3))[0],
    "viterbi": lambda x, w: RF.viterbi(x, w, torch.zeros(3))[0],
    "dtw": lambda x, w: RF.dtw(x, w[None]).distance,
    "soft dtw": lambda x, w: RF.soft_dtw(x, w[None]),
}


@pytest.mark.parametrize("name", LOSSES)
@pytest.mark.parametrize("place", [0, 1])
def test_a_nan_reaches_both_the_loss_and_its_gradient(name, place, backend):
    inputs = [torch.randn(1, 6, 3), torch.randn(3, 3)]
    inputs[place] = spoiled(inputs[place])
    loss = LOSSES[name](inputs[0].requires_grad_(), inputs[1]).sum()
    assert loss.isnan()
    assert torch.autograd.grad(loss, inputs[0])[0].isnan().any()
