"""Checking each fast path on this machine against its definition, and timing both."""

import time
from collections.abc import Callable, Iterator, Sequence
from importlib import import_module
from typing import Any, NamedTuple

import torch
from torch import Tensor

from robustasr._kernels import library
from robustasr._kernels.dispatch import (
    OPERATIONS,
    TOLERANCE,
    Operation,
    backend_for,
    definitions_only,
    summary,
)
from robustasr._kernels.examples import EXAMPLES, Size
from robustasr._kernels.trials import trial


class Finding(NamedTuple):
    """The result of checking one variant of an operation's kernel."""

    operation: str
    kernel: str
    verdict: str
    """One of: agrees, differs, fails, not used."""
    detail: str
    kernel_ms: float | None = None
    tensor_ms: float | None = None


def import_operations() -> None:
    """Fill `OPERATIONS`, by importing every package that defines one."""
    for module in ("functional", "enhancement", "adaptation", "decoding.search"):
        import_module(f"robustasr.{module}")


def checkup(device: torch.device) -> Iterator[Finding]:
    """Check each kernel, once for each form of transitions that it takes."""
    import_operations()
    backend = backend_for(device)
    for name, operation in sorted(OPERATIONS.items()):
        if backend not in operation.backends or (backend == "c" and not library.builds()):
            continue
        for form in dict.fromkeys(map(_form, EXAMPLES[name](Size(device)))):
            small, large = (
                [args for args in EXAMPLES[name](Size(device, size)) if _form(args) == form]
                for size in (False, True)
            )
            # Triton's interpreter is far too slow for large examples, and its times mean nothing.
            timed = large[-1:] if backend == "c" or device.type != "cpu" else []
            try:
                with trial():
                    result = _examine(operation, backend, small + timed, timed)
            except Exception as error:
                result = "fails", summary(error)
            yield Finding(f"{name} {form}".strip(), backend, *result)


def _form(args: Sequence[Any]) -> str:
    return next((x for x in args if isinstance(x, str)), "")


@torch.no_grad()
def _examine(
    operation: Operation, backend: str, examples: list[Any], timed: list[Any]
) -> tuple[Any, ...]:
    kernel = operation.kernel(backend)
    assert kernel is not None
    errors = [error for args in examples if (error := operation.check(kernel, args)) is not None]
    if not errors:
        return "not used", "tensor code or another kernel does this"
    if operation.kernel(backend, "_gradient"):
        errors += [operation.check_gradient(args) or 0.0 for args in examples]
    times = [_milliseconds(kernel, args) for args in timed]
    with definitions_only():
        times += [_milliseconds(operation.define, args) for args in timed]
    return "agrees" if max(errors) <= TOLERANCE else "differs", f"error {max(errors):.0e}", *times


def _milliseconds(function: Callable[..., Any], args: Sequence[Any]) -> float:
    """Time a function, and give the fastest of five runs in milliseconds."""
    times, device = [], args[0].device
    for _ in range(5):
        fresh = [x.clone() if isinstance(x, Tensor) else x for x in args]
        _wait(device)
        start = time.perf_counter()
        function(*fresh)
        _wait(device)
        times.append(time.perf_counter() - start)
    return round(1000 * min(times), 3)


def _wait(device: torch.device) -> None:
    if device.type != "cpu":
        torch.accelerator.synchronize(device)
