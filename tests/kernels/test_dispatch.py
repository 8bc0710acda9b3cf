"""Choosing a fast path: tracers see the operators, and a kernel that is wrong is not used."""

import warnings

import pytest
import torch
from torch.fx.experimental.proxy_tensor import make_fx
from torch.testing import assert_close

from robustasr import InputError, frontend, hmm
from robustasr import functional as RF
from robustasr._kernels import cpu, library, trials
from robustasr._kernels.checkup import import_operations
from robustasr._kernels.dispatch import OPERATIONS, Operation
from robustasr._kernels.examples import EXAMPLES, Size
from robustasr.cli import main

needs_c = pytest.mark.skipif(not library.builds(), reason="the kernels are not built")
WITH_GRADIENTS = {
    *("normalize_level", "framed_lags", "framed_bands", "levinson_durbin", "cepstrum"),
    *("slopes", "moving_average", "forward_pass", "soft_warp", "mixture_sums"),
    *("first_order", "decision_directed"),
}


@pytest.mark.parametrize("name", EXAMPLES)
def test_each_operator_is_registered_as_it_behaves(name):
    import_operations()
    args = next(EXAMPLES[name](Size(torch.device("cpu"))))
    if name in WITH_GRADIENTS:
        args = (args[0].clone().requires_grad_(), *args[1:])
    checks = ("test_schema", "test_faketensor", "test_autograd_registration")
    torch.library.opcheck(OPERATIONS[name].operator, args, test_utils=checks)
    assert EXAMPLES.keys() == {name for name, each in OPERATIONS.items() if each.backends}


class Scorer(torch.nn.Module):
    def __init__(self):
        super().__init__()
        self.front = frontend.build("lpcc", order=4)
        self.layer = hmm.ForwardBackward(torch.randn(4, 4), torch.randn(4))

    def forward(self, waveforms):
        features = self.front(waveforms)[0]
        distances = RF.soft_dtw(features, features.flip(0)) + RF.dtw(features, features.flip(0))[0]
        return self.layer(features).log_likelihood + distances


TRACERS = {
    "make_fx": lambda module, *x: make_fx(module)(*x),
    "export": lambda module, *x: torch.export.export(module, x).module(),
}


@pytest.mark.parametrize("tracer", TRACERS)
def test_a_traced_graph_holds_the_operators_and_works_on_other_input(tracer):
    module, (seen, other) = Scorer(), torch.randn(2, 2, 800)
    graph = TRACERS[tracer](module, seen)
    for name in ("levinson_durbin", "forward_pass", "soft_warp", "warp_"):
        assert f"robustasr.{name}" in graph.code
    assert_close(graph(other), module(other), atol=1e-3, rtol=1e-4)


@pytest.mark.parametrize("tracer", TRACERS)
def test_a_graph_that_was_traced_without_gradients_has_them(tracer):
    front, waveforms = frontend.build("lpcc", order=4), torch.randn(2, 800)
    graph = TRACERS[tracer](front, waveforms)
    waveforms.requires_grad_()
    gradients = (
        torch.autograd.grad(f(waveforms)[0].square().sum(), waveforms) for f in (graph, front)
    )
    assert_close(*gradients, atol=1e-4, rtol=1e-3)


def test_a_model_compiles_as_one_graph_with_its_gradient():
    torch.compiler.reset()
    module, waveforms = Scorer(), torch.randn(2, 500, requires_grad=True)
    compiled = torch.compile(module, fullgraph=True, backend="aot_eager")
    results = (
        (y := f(waveforms), torch.autograd.grad(y.sum(), waveforms)) for f in (compiled, module)
    )
    assert_close(*results, atol=1e-3, rtol=1e-3)


def test_function_transforms_take_the_tensor_path():
    front, waveforms = frontend.build("lpcc"), torch.randn(3, 1, 800)

    def features(x):
        return front(x)[0]

    assert_close(torch.vmap(features)(waveforms)[:, 0], features(waveforms[:, 0]))
    with torch.autograd.forward_ad.dual_level():
        dual = torch.autograd.forward_ad.make_dual(waveforms[0], waveforms[1])
        assert torch.autograd.forward_ad.unpack_dual(features(dual)).tangent.any()


def cannot_compile(a, n):
    raise RuntimeError("no such architecture")


@pytest.mark.parametrize(
    ("kernel", "told"),
    [
        (lambda a, n: OPERATIONS["cepstrum"].define(a, n), None),
        (lambda a, n: OPERATIONS["cepstrum"].define(a, n) + 0.01, "differs from the tensor code"),
        (lambda a, n: OPERATIONS["cepstrum"].define(a, n) * torch.nan, "differs"),
        (cannot_compile, "no such architecture"),
    ],
)
def test_a_triton_kernel_proves_itself_once_or_is_replaced(kernel, told, monkeypatch):
    a, calls = torch.tensor([[-0.5]]), []
    monkeypatch.setenv("ROBUSTASR_KERNELS", "triton")

    def launch(*args):
        trials.admit(kernel)
        calls.append(args)
        return kernel(*args)

    monkeypatch.setattr(Operation, "kernel", lambda *_: launch)
    with warnings.catch_warnings(record=True, action="always") as seen:
        results = [RF.lpc_to_cepstrum(a, 2).tolist() for _ in range(3)]
    assert results == [[[0.5, 0.125]]] * 3
    assert (len(calls), len(seen)) == ((1, 1) if told else (4, 0))
    assert all(told in str(each.message) for each in seen)


def test_a_binary_that_no_example_reaches_is_never_run(monkeypatch):
    def launch(a, n):
        trials.admit(("for so many frames", len(a)))
        return OPERATIONS["cepstrum"].define(a, n) + (len(a) == 1)

    monkeypatch.setenv("ROBUSTASR_KERNELS", "triton")
    monkeypatch.setattr(Operation, "kernel", lambda *_: launch)
    with pytest.warns(UserWarning, match="no example checks it"):
        assert RF.lpc_to_cepstrum(torch.tensor([[-0.5]]), 1).tolist() == [[0.5]]


@pytest.mark.parametrize("tracer", TRACERS)
@pytest.mark.parametrize("length", [-1, 7, 2**40])
def test_a_traced_model_refuses_a_length_beyond_its_frames(tracer, length):
    layer, scores = hmm.Viterbi(torch.randn(4, 4), torch.randn(4)), torch.randn(2, 6, 4)
    graph = TRACERS[tracer](layer, scores, torch.tensor([6, 3]))
    with pytest.raises(InputError, match=f"lengths must lie between 0 and 6, and one is {length}"):
        graph(scores, torch.tensor([6, length]))


def test_a_search_ends_even_if_a_circle_of_null_nodes_gains():
    graph = torch.tensor([0, 0, 0]), torch.tensor([0, 1, 2, 2]), torch.tensor([1, 0])
    with pytest.raises(InputError, match="circle"):
        torch.ops.robustasr.beam_search(
            torch.zeros(2, 1), *graph, torch.full([2], 1e-3), torch.zeros(3), 2, 10.0, 5
        )


@needs_c
def test_doctor_checks_and_times_each_kernel_and_names_a_wrong_one(cli, monkeypatch):
    result = cli("doctor", "--json")
    facts, *findings = result.rows
    assert result.status == 0
    assert torch.__version__.startswith(facts["torch"])
    agreeing = [row for row in findings if row["verdict"] == "agrees"]
    assert len(agreeing) >= 7
    assert all(row["kernel_ms"] > 0 < row["tensor_ms"] for row in agreeing)
    monkeypatch.setattr(cpu, "warp_", lambda table: None)
    monkeypatch.setattr("robustasr._kernels.checkup.OPERATIONS", {"warp_": OPERATIONS["warp_"]})
    result = cli("doctor")
    assert (result.status, result.err) == (1, "error: the kernel warp_ differs\n")


def test_the_version_says_when_the_kernels_are_missing(capsys, monkeypatch):
    for builds, told in (({"avx2": None}, "on (avx2)"), ({}, "several times slower")):
        monkeypatch.setattr(library, "builds", lambda builds=builds: builds)
        with pytest.raises(SystemExit):
            main(["--version"])
        assert told in capsys.readouterr().out
