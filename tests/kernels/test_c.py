"""Each C kernel against the tensor code that it stands in for."""

import copy
import ctypes
import os
import pickle
import runpy
import shutil
import subprocess
import sys
from functools import cache
from pathlib import Path

import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from torch.testing import assert_close

from robustasr import frontend, hmm
from robustasr import functional as RF
from robustasr._kernels import cpu, dispatch, library
from robustasr._kernels.checkup import checkup
from robustasr._kernels.cpu import calling
from robustasr.adaptation.adapted import Mixtures, adapted_moments, adapted_scores
from robustasr.adaptation.combination import Gaussian
from robustasr.adaptation.environment import Environment
from robustasr.adaptation.space import cepstral_space
from robustasr.vq.gaussians import expand

pytestmark = pytest.mark.skipif(not library.builds(), reason="the kernels are not built")
ROOT = Path(__file__).parents[2]


def both(function):
    """Its results with each build that this CPU can run, and as many without kernels."""
    results, calls, parameters = [], [], calling._parameters
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(cpu.frames, "is_outrun", lambda: False)
        patch.setattr(
            calling, "_parameters", lambda *a: calls.append(library.build()) or parameters(*a)
        )
        for name in library.builds():
            patch.setattr(library, "build", lambda name=name: name)
            results.append(function())
        assert set(calls) == set(library.builds())
        calls.clear()
        patch.setitem(os.environ, "ROBUSTASR_KERNELS", "0")
        expected = function()
    assert not calls
    return results, [expected] * len(results)


@given(
    name=st.sampled_from(["lp-c", "fb-c", "osa-lp-c", "fb-lp-f"]),
    frame_ms=st.floats(10, 70),
    order=st.integers(2, 19),
    shape=st.tuples(st.integers(1, 3), st.integers(600, 30_000)),
)
def test_front_ends(name, frame_ms, order, shape):
    front, waveforms = (
        frontend.build(name, frame_ms=frame_ms, order=order, energy="c0"),
        torch.randn(shape),
    )
    waveforms[0, :590] = 0
    assert_close(*both(lambda: front(waveforms)), atol=1e-3, rtol=1e-3)


@given(
    name=st.sampled_from(["lp-fb-c", "osa-lp-fb-c", "smc-c", "lsmywe-c", "fixed-point-c"]),
    frame_ms=st.floats(20, 60),
    order=st.integers(2, 17),
    shape=st.tuples(st.integers(1, 3), st.integers(600, 4000)),
)
def test_the_costlier_predictive_front_ends(name, frame_ms, order, shape):
    """Rounding may decide a halving of `fixed-point-c`, so a rare frame is allowed to differ."""
    front = frontend.build(name, frame_ms=frame_ms, order=order, energy="c0")
    waveforms = torch.randn(shape)
    waveforms[0, :590] = 0
    for found, expected in zip(*both(lambda: front(waveforms)[0]), strict=True):
        agrees = torch.isclose(found, expected, atol=2e-3, rtol=2e-3).all(2)
        assert agrees.float().mean() >= (0.9 if name == "fixed-point-c" else 1)


@given(
    states=st.integers(1, 40),
    mixtures=st.integers(1, 5),
    deltas=st.sampled_from([{}, {"delta_ms": 50}, {"delta_ms": 50, "delta_delta_ms": 50}]),
    frames=st.integers(1, 110),
    exponent=st.sampled_from([0.5, 1.0]),
)
def test_compensation(states, mixtures, deltas, frames, exponent):
    front = frontend.build("mfcc", energy="c0", **deltas)
    space, dim = cepstral_space(front), front.dim
    means, spreads = torch.randn(2, states, mixtures, dim)
    clean = Mixtures(means, (0.3 * spreads).exp(), torch.randn(states, mixtures).log_softmax(1))
    noise = Gaussian(torch.randn(3, dim), torch.rand(3, dim) + 0.5)
    environment = Environment(noise, 0.3 * torch.randn(3, space.size))
    expanded, lengths = expand(torch.randn(3, frames, dim)), torch.tensor([frames, frames // 2, 0])

    def results():
        inputs = expanded, lengths, environment, clean, space, exponent
        return adapted_scores(*inputs), *adapted_moments(*inputs)

    for found, expected in zip(*both(results), strict=True):
        for ours, theirs in zip(found, expected, strict=True):
            assert_close(ours, theirs, atol=1e-4 * float(theirs.abs().max()), rtol=0)


@given(
    name=st.sampled_from(["lp-c", "fb-c", "htk-mfcc", "osa-lp-c", "fb-lp-c"]),
    estimator=st.sampled_from(["biased", "coherence"]),
    frame_ms=st.floats(6, 40),
    hop_ms=st.floats(3, 50),
    shape=st.tuples(st.integers(1, 3), st.integers(900, 4000)),
)
def test_the_gradients_of_front_ends(name, estimator, frame_ms, hop_ms, shape):
    front = frontend.build(
        name, frame_ms=frame_ms, hop_ms=hop_ms, autocorrelation=estimator, energy="c0", num_bands=14
    )
    waveforms = torch.randn(shape)
    waveforms[0, :400] = 0

    def gradient():
        features = front(waveforms.requires_grad_())[0]
        (found,) = torch.autograd.grad(features, waveforms, features.detach().cos())
        return found / found.abs().max()

    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(dispatch, "_by_definition", None)  # No step may fall back on tensor code.
        assert_close(*both(gradient), atol=2e-3, rtol=0)


def test_the_gradients_of_linear_prediction_against_differences():
    """The second row is a pure tone, on which the recursion stops, and the third is silence."""
    signal = torch.randn(11, 40, dtype=torch.float64)
    lags = RF.autocorrelation(signal, 6).requires_grad_()
    assert torch.autograd.gradcheck(RF.levinson, [lags])
    for count in (3, 9):
        assert torch.autograd.gradcheck(RF.lpc_to_cepstrum, [lags, count])
    odd = torch.stack([lags[0].detach(), torch.arange(7.0).double().cos(), lags[0].detach() * 0])

    def gradient():
        return torch.autograd.grad(sum(x.sum() for x in RF.levinson(odd.requires_grad_())), odd)

    assert_close(*both(gradient))


@given(
    states=st.integers(1, 40),
    batch=st.integers(1, 20),
    frames=st.integers(1, 40),
    banded=st.booleans(),
)
def test_recursions(states, batch, frames, banded):
    emissions, matrix = 5 * torch.randn(batch, frames, states), torch.randn(states, states)
    emissions[0, 0, 0] = -torch.inf
    matrix = matrix.exp().triu(-1).tril(1).log() if banded else matrix
    inputs = (
        emissions,
        matrix,
        torch.randn(states),
        torch.randn(states),
        torch.randint(frames + 1, (batch,)),
    )
    leaves = [part.requires_grad_() for part in inputs[:4]]

    def results():
        total = RF.forward_backward(*inputs)
        gradients = torch.autograd.grad(total.log_likelihood, leaves, torch.arange(batch) / 4 - 1)
        return *total, *gradients, *RF.viterbi(*inputs)

    assert_close(*both(results), atol=2e-4, rtol=1e-4)


def test_results_on_huge_pages_behave_as_any_others():
    emissions, matrix = torch.randn(40, 300, 50, requires_grad=True), torch.randn(50, 50)

    def results():
        total, posteriors = RF.forward_backward(emissions, matrix, matrix[0])
        return posteriors, *torch.autograd.grad(total.sum(), emissions)

    found, expected = both(results)
    assert_close(pickle.loads(pickle.dumps(copy.deepcopy(found))), expected, atol=1e-5, rtol=1e-4)
    assert sys.platform != "linux" or all(x.data_ptr() % 2**21 == 0 for x in found[0])


@given(
    sizes=st.lists(st.integers(1, 20), min_size=1, max_size=3),
    dim=st.integers(1, 40),
    mixtures=st.integers(1, 3),
    silence=st.integers(0, 2),
    topology=st.sampled_from(["left-to-right", "skip"]),
    alignment=st.sampled_from(["flat", "viterbi", "posterior"]),
)
def test_gaussian_statistics(sizes, dim, mixtures, silence, topology, alignment):
    bank = hmm.GaussianHMM(
        sizes, dim, mixtures, len(sizes), silence_states=silence, topology=topology
    )
    bank.emissions.gaussians.means.data.normal_(std=0.5)
    labels, counts = torch.randint(len(sizes), (5, 2)), torch.randint(1, 3, (5,))
    batch = bank.prepare(torch.randn(5, 50, dim), torch.tensor([50, 47, 30, 3, 0]), labels, counts)
    step = bank.schedule(1)[0 if alignment == "flat" else -1]._replace(alignment=alignment)

    def statistics():
        sums = bank.no_statistics()
        bank.accumulate(batch, step, sums)
        return sums

    assert_close(*both(statistics), atol=5e-3, rtol=2e-3)


@given(st.tuples(*[st.integers(1, 20)] * 4))
def test_warping(sizes):
    x, y = torch.randn(*sizes[:2], 3), torch.randn(*sizes[2:], 3)
    assert_close(*both(lambda: (RF.dtw_pairwise(x, y), RF.dtw(x[:1], y[:1]).distance)))


@given(st.tuples(*[st.integers(3, 20)] * 4))
def test_all_pairs_with_lengths_and_nan(sizes):
    x, y = torch.randn(*sizes[:2], 3), torch.randn(*sizes[2:], 3)
    n, m = (torch.randint(z.shape[1] + 1, (len(z),)) for z in (x, y))
    n[0], m[0], x[0, 1], y[0, 1] = 3, 3, torch.nan, torch.nan
    found, expected = both(lambda: RF.dtw_pairwise(x, y, n, m))
    assert_close(found, expected, equal_nan=True, atol=1e-4, rtol=1e-5)
    assert found[0][0, m > 0].isnan().all() and found[0][n > 0, 0].isnan().all()


@pytest.mark.parametrize("compiler", ["clang", "gcc-11"])
@pytest.mark.long
def test_other_compilers_build_them(compiler, tmp_path, monkeypatch):
    if not shutil.which(compiler):
        pytest.skip(f"needs {compiler}")
    monkeypatch.chdir(ROOT)
    extensions, built = runpy.run_path("setup.py")["kernels"], {}
    for extension in extensions:
        name = extension.name.rpartition(".")[2]
        options = [*extension.extra_compile_args, "-shared", "-fPIC", "-o", tmp_path / name]
        subprocess.run(
            [compiler, *extension.sources, *options, "-lm"], check=True, capture_output=True
        )
        built[name] = tmp_path / name
    expected = list(library.builds())
    monkeypatch.setattr(library, "_load", lambda name: ctypes.CDLL(built[name]))
    monkeypatch.setattr(library, "builds", cache(library.builds.__wrapped__))
    assert list(library.builds()) == expected
    assert {each.verdict for each in checkup(torch.device("cpu"))} == {"agrees", "not used"}


@pytest.mark.parametrize("bad", [torch.nan, torch.inf])
@pytest.mark.parametrize("place", range(3))
def test_a_mixing_kernel_hides_no_unsound_score(place, bad):
    emissions, initial, final = torch.randn(5, 7, 19), torch.randn(5, 19), torch.randn(5, 19)
    (emissions[:, 6], initial, final)[place][2, 18] = bad
    inputs = emissions, torch.randn(19, 19), initial, final
    for scores in (RF.forward_backward(*inputs).log_likelihood, RF.viterbi(*inputs).score):
        assert scores.isfinite().tolist() == [True, True, False, True, True]
