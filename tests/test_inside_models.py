"""Every public module as a part of someone else's model: loaded, halved, traced and optimised."""

import inspect
import warnings

import pytest
import torch
from torch import nn
from torch.testing import assert_close

import robustasr
from robustasr import InputError, adaptation, dtw, enhancement, frontend, hmm, vq
from tests.public_modules import CASES, call, varied


def inputs_for(name, seed=0):
    generator = torch.Generator().manual_seed(seed)
    return [torch.randn(shape, generator=generator) for shape in CASES[name][1]]


def results(module, name, inputs=None):
    return call(module, inputs or inputs_for(name), CASES[name][2])


def test_the_cases_hold_every_public_module():
    public = {
        member
        for package in (robustasr, adaptation, dtw, enhancement, frontend, hmm, vq)
        for member in map(package.__getattribute__, set(package.__all__) & set(vars(package)))
        if inspect.isclass(member) and issubclass(member, nn.Module)
    }
    met = {kind for make, *_ in CASES.values() for m in make().modules() for kind in type(m).mro()}
    assert len(public) > 30
    assert sorted(kind.__name__ for kind in public - met) == []


def by_transformers(make, module, folder):
    transformers = pytest.importorskip("transformers")

    class Outer(transformers.PreTrainedModel):
        config_class = transformers.PretrainedConfig

        def __init__(self, config):
            super().__init__(config)
            self.part, self.head = make(), nn.Linear(1, 1)
            self.post_init()

    outer = Outer(transformers.PretrainedConfig())
    outer.part = module
    outer.save_pretrained(folder)
    return Outer.from_pretrained(folder).part


def by_to_empty(make, module, _):
    with torch.device("meta"):
        empty = make()
    empty.to_empty(device="cpu").load_state_dict(module.state_dict())
    return empty


def by_assigning(make, module, _):
    with torch.device("meta"):
        empty = make()
    empty.load_state_dict(module.state_dict(), assign=True)
    return empty


@pytest.mark.parametrize("name", CASES)
def test_a_module_that_is_made_without_memory_comes_back_whole(name, tmp_path):
    make = CASES[name][0]
    module = varied(make()).eval()
    for load in by_to_empty, by_assigning, by_transformers:
        assert_close(results(load(make, module, tmp_path).eval(), name), results(module, name))


@pytest.mark.parametrize("name", CASES)
def test_half_precision_is_as_finite_as_single_on_noise_and_on_digital_silence(name):
    inputs = inputs_for(name)
    inputs[0][0] = 0
    for dtype in torch.float16, torch.bfloat16:
        module = CASES[name][0]().eval()
        expected = results(module, name, inputs)
        halved = module.to(dtype), name, [x.to(dtype) for x in inputs]
        if isinstance(module, robustasr.Recognizer):
            with pytest.raises(InputError, match="half precision"):
                results(*halved)
            continue
        found = results(*halved)
        for ours, theirs in zip(found, expected, strict=True):
            assert torch.equal(ours.isfinite(), theirs.isfinite())


@pytest.mark.parametrize("name", CASES)
def test_a_trace_is_right_at_other_sizes_or_is_refused(name):
    class Outer(nn.Module):
        def __init__(self):
            super().__init__()
            self.part = CASES[name][0]().eval()

        def forward(self, *inputs):
            return tuple(call(self.part, inputs, False))

    outer, inputs = Outer(), inputs_for(name)
    longer = [torch.cat([x, x.flip(1)], 1)[[0, -1, 0]] for x in inputs_for(name, 1)]
    with warnings.catch_warnings(action="ignore"):
        if isinstance(outer.part, robustasr.Recognizer | dtw.Templates | dtw.DTW):
            with pytest.raises(InputError, match="trace is not supported"):
                torch.jit.trace(outer, inputs)
            return
        traced = torch.jit.trace(outer, inputs, check_trace=False)
    assert_close(traced(*longer), outer(*longer), atol=1e-2, rtol=1e-3)


@pytest.mark.parametrize("name", CASES)
def test_weight_decay_leaves_every_result_a_number(name):
    module = CASES[name][0]()
    before = results(module, name)
    if not (trained := [x for x in module.parameters() if x.requires_grad]):
        return
    optimizer = torch.optim.Adam(trained, 1e-3, weight_decay=0.1)
    for _ in range(3):
        optimizer.zero_grad()
        losses = [x[x.isfinite()].mean() for x in results(module, name) if x.requires_grad]
        if losses:
            sum(losses).backward()
        optimizer.step()
    for now, then in zip(results(module, name), before, strict=True):
        assert torch.equal(now.isfinite(), then.isfinite())
