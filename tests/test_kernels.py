"""Each C kernel against the tensor code that it stands in for."""

import os

import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from torch.testing import assert_close

from robustasr import _kernels, frontend, hmm
from robustasr import functional as RF

pytestmark = pytest.mark.skipif(_kernels.library() is None, reason="the kernels are not built")


def both(function):
    """Its result with the kernels, and without."""
    results = []
    for switch in "10":
        with pytest.MonkeyPatch.context() as patch:
            patch.setitem(os.environ, "ROBUSTASR_KERNELS", switch)
            assert _kernels.usable(torch.ones(1)) == (switch == "1")
            results.append(function())
    return results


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
    assert_close(
        *both(lambda: (*RF.forward_backward(*inputs), *RF.viterbi(*inputs))), atol=1e-4, rtol=1e-4
    )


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


def test_function_transforms_take_the_tensor_path():
    front, waveforms = frontend.build("lpcc"), torch.randn(3, 1, 800)

    def features(x):
        return front(x)[0]

    assert_close(torch.vmap(features)(waveforms)[:, 0], features(waveforms[:, 0]))
    with torch.autograd.forward_ad.dual_level():
        dual = torch.autograd.forward_ad.make_dual(waveforms[0], waveforms[1])
        assert torch.autograd.forward_ad.unpack_dual(features(dual)).tangent.any()
