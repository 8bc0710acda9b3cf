"""Give each kernel seeded odd arguments, and print how many it ran on. test_bounds.py runs this.

Any Python error is fine. What must not happen is a read or a write outside a tensor, which
AddressSanitizer finds in C, and which `watch_the_interpreter` finds in Triton.
"""

import contextlib
import ctypes
import json
import os
import random
import sys
from collections import Counter

import numpy as np
import torch

from robustasr._kernels import cpu, dispatch, library
from robustasr._kernels.checkup import import_operations
from robustasr._kernels.examples import EXAMPLES, Size
from robustasr._kernels.trials import trial

import_operations()
INDICES = [-(2**62), -(2**31), -2, -1, 0, 1, 2**31, 2**32 + 1, 2**62]


def resized(tensor, axis, size):
    return tensor.index_select(axis, torch.arange(size) % tensor.shape[axis])


def odd_tensor(x, rng):
    axis, changed = rng.randrange(x.ndim), x.clone()
    special = [torch.nan, torch.inf, -torch.inf, 3e38, -3e38]
    values = special if x.is_floating_point() else [*INDICES, int(x.max()) + 1, int(x.max()) + 9]
    places = torch.rand(x.shape) < rng.choice([0.05, 0.5, 1])
    changes = [
        *[lambda: changed.masked_fill_(places, rng.choice(values))] * 6,
        lambda: resized(x, axis, rng.choice([0, 1, x.shape[axis] - 1, x.shape[axis] + 1])),
        lambda: x.select(axis, 0).clone(),
        lambda: x.unsqueeze(axis),
        lambda: x.narrow(axis, 0, 1).clone().expand_as(x),
        lambda: x.transpose(0, axis).contiguous().transpose(0, axis),
        lambda: x.to(rng.choice([torch.half, torch.float, torch.double, torch.int8, torch.long])),
    ]
    return rng.choice(changes)()


def odd(value, rng):
    if isinstance(value, torch.Tensor):
        return odd_tensor(value, rng)
    if isinstance(value, list):
        return rng.choice([[], value[1:], [*value, 1], [*value[:-1], rng.choice(INDICES)]])
    choices = {
        bool: [False, True],
        int: [*INDICES, 2, 3, 20],
        float: [-1.0, 0.0, torch.nan, torch.inf],
        str: ["banded", "looped", "dense", "mixing", "", "biased", "coherence", "other"],
        type(None): [torch.zeros(5, 20, dtype=torch.long) + rng.choice([-1, 0, 8, 9])],
    }
    return rng.choice(choices[type(value)])


def oddly(args, rng):
    """One or two odd arguments. Or all axes of one size get another, so that they still fit."""
    args = [x.clone() if isinstance(x, torch.Tensor) else x for x in args]
    if rng.random() < 0.3:
        old, new = rng.choice(args[0].shape), rng.choice([1, 2, 15, 16, 17])
        for n, x in enumerate(args):
            for axis in range(x.ndim if isinstance(x, torch.Tensor) else 0):
                args[n] = resized(args[n], axis, new) if x.shape[axis] == old else args[n]
            if isinstance(x, torch.Tensor) and not x.is_floating_point() and rng.random() < 0.8:
                args[n] = args[n].clamp_max(new - 1)
        return args
    for n in rng.sample(range(len(args)), min(rng.choice([1, 1, 2]), len(args))):
        args[n] = odd(args[n], rng)
    return args


def shortened(args, rng):
    """Make one tensor too short along one axis. This alone is given to unguarded kernels, because
    an odd count, such as a window of 2**32 frames, keeps such a kernel looping for hours."""
    args = list(args)
    n = rng.choice([n for n, x in enumerate(args) if isinstance(x, torch.Tensor) and x.ndim])
    args[n] = resized(args[n], rng.randrange(args[n].ndim), 1)
    return args


def widest(value):
    return max(value.shape) if isinstance(value, torch.Tensor) else 0


def watch_the_interpreter():
    """End the process if a Triton kernel touches an address that is in none of its tensors."""
    from triton.runtime.interpreter import GridExecutor, InterpreterBuilder

    spans, execute = [], GridExecutor.__call__

    def note(self, **arguments):
        tensors = [x for x in arguments.values() if isinstance(x, torch.Tensor) and x.numel()]
        ends = [
            sum((n - 1) * step for n, step in zip(x.shape, x.stride(), strict=True))
            for x in tensors
        ]
        spans[:] = [
            (x.data_ptr(), x.data_ptr() + end * x.itemsize)
            for x, end in zip(tensors, ends, strict=True)
        ]
        return execute(self, **arguments)

    def watched(access, place):
        def checked(self, pointers, *others):
            used = pointers.data[np.broadcast_to(others[place].data, pointers.data.shape) > 0]
            if not np.any([(used >= low) & (used <= high) for low, high in spans], 0).all():
                print("an access outside the tensors", file=sys.stderr, flush=True)
                os._exit(1)
            return access(self, pointers, *others)

        return checked

    GridExecutor.__call__ = note
    InterpreterBuilder.create_masked_load = watched(InterpreterBuilder.create_masked_load, 0)
    InterpreterBuilder.create_masked_store = watched(InterpreterBuilder.create_masked_store, 1)


def main(backend, tries, guarded, *builds):
    ran, rng = Counter(), random.Random(0)
    torch.manual_seed(0)
    if backend == "triton":
        watch_the_interpreter()
    else:
        loaded = {path: ctypes.CDLL(path) for path in builds}
        library.builds, library.build = lambda: loaded, lambda: build
        cpu.frames.is_outrun = lambda: False
    dispatch.Operation.define = lambda *_: NotImplemented
    dispatch.Operation._run_triton = lambda self, args: self.kernel("triton")(*args)
    spoil = oddly
    if guarded == "no":
        dispatch.suits, spoil = lambda *_: True, shortened
    for name, operation in dispatch.OPERATIONS.items():
        if backend not in operation.backends:
            continue
        examples = [x for x in EXAMPLES[name](Size(torch.device("cpu"))) if len(x[0]) < 100]
        examples = [x for x in examples if backend == "c" or max(map(widest, x)) < 100]
        ran[name] = 0
        for _ in range(int(tries)):
            args, build = spoil(rng.choice(examples), rng), rng.choice(builds or [None])
            with contextlib.suppress(Exception), trial():
                ran[name] += (results := operation._run(*args)) is not NotImplemented
                if results is not NotImplemented:
                    operation.gradient(args, results if isinstance(results, tuple) else [results])
    print(json.dumps(ran))


if __name__ == "__main__":
    main(*sys.argv[1:])
