"""The Triton kernels without a GPU: they compile, and they are right under the interpreter."""

import os
import runpy
import subprocess
import sys
from itertools import islice, product
from pathlib import Path
from types import SimpleNamespace

import pytest
import torch

from robustasr._kernels import examples
from robustasr._kernels.trials import trial

triton = pytest.importorskip("triton")
HERE = Path(__file__).parent


@pytest.mark.long
def test_each_kernel_equals_its_definition():
    """Triton chooses its interpreter as it is imported, so these need a process of their own."""
    changes = {"ROBUSTASR_KERNELS": "triton", "TRITON_INTERPRET": "1"}
    changes = {} if torch.cuda.is_available() else changes
    command = [sys.executable, "-m", "pytest", "-q", "--tb=short", HERE / "against_definitions.py"]
    result = subprocess.run(command, env=os.environ | changes, capture_output=True, text=True)
    assert result.returncode == 0, result.stdout


@pytest.fixture(scope="module")
def compiling():
    return SimpleNamespace(**runpy.run_path(HERE.parents[1] / "benchmarks/compiling.py"))


@pytest.mark.parametrize("target", ["sm_80", "sm_90", "gfx942"])
@pytest.mark.long
def test_the_largest_and_smallest_kernels_compile_without_spills_or_float64(target, compiling):
    """Every variant at the largest size that it admits, and every third at the smallest."""
    largest = {}
    for binary in compiling.binaries():
        sizes = "STATES", "ROWS", "LANES", "CHUNK"
        largest[binary.name, *(x for x in binary.signature if x[0] not in sizes)] = binary
    assert len({binary.name for binary in largest.values()}) == 14
    assert {binary.rows for binary in largest.values()} == {0, 2048, 4096}
    for binary in [*largest.values(), *compiling.binaries([16])[::3]]:
        assert compiling.cost(binary, target).spilled == 0, binary
        code = compiling.compiled(binary, target).asm["ttir"]
        assert ("xf64>" in code) <= ("prediction" in binary.name)


def test_the_examples_of_a_trial_reach_the_binaries_of_every_size(monkeypatch):
    from robustasr._kernels import gpu

    def binaries(name, examples):
        with trial() as tried:
            for args in examples:
                getattr(gpu, name)(*args)
        return set(tried)

    monkeypatch.setattr(triton.JITFunction, "__getitem__", lambda *_: lambda **_: None)
    for name, rows in product(gpu.__all__, [3, 16, 17, 513, 2048]):
        for args in islice(
            examples.EXAMPLES[name](examples.Size(torch.device("meta"), rows=rows)), 0, None, 3
        ):
            assert binaries(name, [args]) == binaries(name, examples.alike(name, args)), (
                name,
                rows,
            )


def test_the_work_of_a_gpu_does_not_grow_with_the_frames(trained, speech):
    counting, model = (
        runpy.run_path(HERE.parents[1] / "benchmarks/launches.py")["counting"],
        trained("robust"),
    )
    counts = []
    for repeats in (1, 1, 6):
        with counting() as count:
            model.recognize(speech.repeat(repeats))
        counts.append(count.calls.total())
    assert counts[1] == counts[2]
