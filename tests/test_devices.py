"""What can be shown about GPUs without one; where there is one, CUDA against the CPU as well."""

import copy
import sys

import pytest
import torch
from torch._subclasses.fake_tensor import FakeTensorMode
from torch.testing import assert_close
from torch.utils._python_dispatch import TorchDispatchMode
from torch.utils._pytree import tree_leaves

from robustasr import adaptation, dtw, frontend, hmm
from robustasr import functional as RF
from robustasr._kernels.dispatch import OPERATIONS
from robustasr.training.criterion import whole_word_loss
from robustasr.training.examples import Waveforms
from tests.public_modules import CASES, FAMILIES, FRAMES, FULL, WAVES, call, recognizer, varied


class Operators(TorchDispatchMode):
    """Counts the tensor code's calls, and as CUDA would, refuses one that mixes devices."""

    count = 0

    def __torch_dispatch__(self, operator, types, args=(), kwargs=None):
        self.count += not operator.is_view
        tensors = [x for x in tree_leaves((args, kwargs)) if isinstance(x, torch.Tensor) and x.ndim]
        assert len({x.device for x in tensors}) <= 1, operator
        if operator.namespace == "robustasr":  # Its fake would hide the tensor code.
            with self:
                return OPERATIONS[operator.overloadpacket.__name__].define(*args)
        return operator(*args, **(kwargs or {}))


@pytest.mark.parametrize("name", CASES)
def test_no_stray_cpu_tensor_and_no_host_synchronisation(name):
    """The meta device has no values, so any attempt to read one raises."""
    make, shapes, with_lengths = CASES[name]
    module = make().to("meta")
    inputs = [torch.empty(shape, device="meta", requires_grad=True) for shape in shapes]
    with Operators():
        outputs = call(module, inputs, with_lengths)
        outputs[0].sum().backward()
    assert all(x.is_meta for x in outputs)
    assert inputs[0].grad.shape == inputs[0].shape


def test_the_guard_catches_a_stray_tensor():
    with pytest.raises(AssertionError), Operators():
        torch.ones(2, device="meta") + torch.ones(2)


@pytest.mark.parametrize("name", FAMILIES)
def test_a_baum_welch_step_of_each_kind_on_the_meta_device(name):
    bank = FAMILIES[name]().to("meta")
    integers = torch.ones(2, dtype=torch.long, device="meta")
    with Operators():
        batch = bank.prepare(torch.empty(FRAMES, device="meta"), integers, integers)
        for step in bank.schedule(1):
            statistics = bank.no_statistics()
            bank.accumulate(batch, step, statistics)
            bank.update(step, statistics)
    assert all(value.is_meta for value in statistics.values())


def test_an_mmi_step_templates_and_pmc_on_the_meta_device():
    model, audio = recognizer("robust").to("meta"), torch.empty(WAVES, device="meta")
    ones = torch.ones(2, dtype=torch.long, device="meta")
    templates = dtw.Templates(39, 2)
    templates.fit(torch.randn(4, 9, 39), None, torch.arange(4) % 2)
    templates.to("meta")
    with Operators():
        features = model.extractor(audio)
        speech = Waveforms(audio, ones, ones[:, None], ones, ones)
        whole_word_loss(model, model.state_scores(features), features.lengths, speech).backward()
        torch.optim.Adam(model.parameters()).step()
        space = adaptation.cepstral_space(model.frontend)
        assert (
            adaptation.Compensator(39, "pmc")
            .to("meta")(model.model, space, features.values)
            .is_meta
        )
        assert templates(features.values).shape == (2, 2)
    assert all(parameter.grad.is_meta for parameter in model.parameters())


def test_functions_on_fake_tensors():
    with FakeTensorMode():
        scores = torch.empty(FRAMES), torch.empty(4, 4), torch.empty(4)
        assert RF.forward_backward(*scores).posteriors.shape == FRAMES
        assert RF.dtw_pairwise(scores[0], scores[0]).shape == (2, 2)


def count(function, *shapes):
    inputs = [torch.empty(shape, device="meta") for shape in shapes]
    with torch.no_grad(), Operators() as operators:
        function(*inputs)
    return operators.count


@pytest.mark.parametrize(("name", "most"), [("mfcc", 60), ("lpcc", 300), ("osalpc", 320)])
def test_a_front_end_makes_few_calls_whatever_the_batch(name, most):
    front = frontend.build(name).to("meta")
    assert count(front, (2, 1000)) == count(front, (128, 16000)) <= most


def test_recursions_make_few_calls_a_frame_and_fewer_in_blocks():
    def scoring(words, frames):
        return count(hmm.GaussianHMM(10, 4, 4, words).to("meta"), (8, frames, 4))

    assert scoring(2, 100) == scoring(50, 100)
    assert scoring(2, 200) - scoring(2, 100) <= 600
    assert count(RF.forward_backward, (1, 20_000, 4), (4, 4), (4,)) < 20_000 / 3


@pytest.mark.parametrize("name", ["mfcc", "osalpc", "gaussian", "forward-backward", "warp"])
def test_autocast_and_rounded_products_change_nothing(name, device, monkeypatch):
    monkeypatch.setenv("ROBUSTASR_KERNELS", "0")
    make, shapes, with_lengths = CASES.get(name) or (lambda: frontend.build(name), [WAVES], True)
    module, inputs = (
        varied(make()).to(device),
        [5 * torch.randn(shape, device=device) for shape in shapes],
    )
    expected = call(module, inputs, with_lengths)
    torch.set_float32_matmul_precision("medium")
    try:
        with torch.autocast(device.type, torch.bfloat16):
            assert_close(call(module, inputs, with_lengths), expected, atol=1e-4, rtol=1e-5)
    finally:
        torch.set_float32_matmul_precision("highest")


@pytest.mark.parametrize("name", ["lp-c", "fb-c", "osa-lp-fb-f", "lsmywe-c", "fixed-point-c"])
def test_front_ends_compile_as_one_graph(name):
    torch.compiler.reset()
    front, audio = frontend.build(name, order=4, **FULL), torch.randn(WAVES)
    compiled = torch.compile(front, fullgraph=True, backend="aot_eager")
    assert_close(call(compiled, [audio], True), call(front, [audio], True), atol=1e-3, rtol=1e-3)


@pytest.mark.parametrize("name", CASES)
def test_float32_on_the_device_agrees_with_float64_on_the_cpu(name, device):
    make, shapes, with_lengths = CASES[name]
    module, inputs = varied(make()), [torch.randn(shape) for shape in shapes]
    expected = call(copy.deepcopy(module).double(), [x.double() for x in inputs], with_lengths)
    result = call(module.to(device), [x.to(device) for x in inputs], with_lengths)
    assert_close(result, expected, atol=5e-3, rtol=5e-3, check_dtype=False, check_device=False)


@pytest.mark.parametrize("name", [*frontend.NAMES, "plp"])
def test_front_ends_are_sound_without_float64(name, speech, monkeypatch):
    time, front = torch.arange(2000), frontend.build(name, order=16)
    awkward = torch.stack([0.0 * time, 0.5 + 0 * time, (0.3 * time).sin(), 1.0 * (time == 900)])
    expected = front(speech)[0]
    monkeypatch.setenv("ROBUSTASR_KERNELS", "0")
    for module in [each for key, each in sys.modules.items() if key.startswith("robustasr.")]:
        if "precise" in vars(module):
            monkeypatch.setattr(module, "precise", torch.Tensor.float)
    features = front(awkward.requires_grad_())[0]
    assert features.abs().max() < 50
    assert torch.autograd.grad(features.sum(), awkward)[0].isfinite().all()
    assert (front(speech)[0] - expected).abs().amax(2).quantile(0.95) < 0.02
