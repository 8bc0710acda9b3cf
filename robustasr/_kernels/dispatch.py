"""The one place where a fast path is chosen.

An `operation` is a tensor definition that is also registered as `torch.ops.robustasr.NAME`, so that
compilers and tracers see it whole. Its kernels are the functions of the same name in `cpu` and
`gpu`. They take the same arguments, once `shapes` has checked those, and may decline them by
returning `NotImplemented`.
"""

import math
import warnings
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from contextvars import ContextVar
from functools import partial, update_wrapper
from importlib import import_module
from typing import Any, TypeVar, cast

import torch
from torch import Tensor

from robustasr._kernels import library
from robustasr._kernels.examples import alike, difference
from robustasr._kernels.shapes import suits
from robustasr._kernels.trials import VERDICTS, UnprovenError, trial
from robustasr._tensor import is_for_onnx, is_transformed, no_autocast, on_host

Function = TypeVar("Function", bound=Callable[..., Any])
TOLERANCE = 1e-3
"""The greatest `difference` that a kernel may have from its definition. Raising it lets less exact
kernels pass their trial."""
OPERATIONS: dict[str, "Operation"] = {}
_HOMES = {"c": "robustasr._kernels.cpu", "triton": "robustasr._kernels.gpu"}
_LIBRARY = torch.library.Library("robustasr", "DEF")
_defining = ContextVar("defining", default=False)


def backend_for(device: torch.device) -> str | None:
    """The kind of kernels for a device, "c" or "triton", if there is one."""
    if (setting := library.setting()) == "0":
        return None
    if device.type == "cpu":
        return "triton" if setting == "triton" else "c"
    return "triton" if device.type == "cuda" else None


@contextmanager
def definitions_only() -> Iterator[None]:
    """Use no kernel in this thread."""
    token = _defining.set(True)
    try:
        yield
    finally:
        _defining.reset(token)


class Operation:
    """A tensor definition together with its kernels. The decorator `operation` makes one."""

    def __init__(
        self,
        definition: Callable[..., Any],
        backends: Sequence[str],
        fake: Callable[..., Any] | None,
    ) -> None:
        self.definition, self.backends, self.fake = definition, tuple(backends), fake
        self.name = definition.__name__
        changed = list(definition.__annotations__)[:1] if self.name.endswith("_") else []
        _LIBRARY.define(self.name + torch.library.infer_schema(definition, mutates_args=changed))
        _LIBRARY.impl(self.name, self._run, "CompositeExplicitAutograd")
        self.operator = getattr(torch.ops.robustasr, self.name).default

    def __call__(self, *args: Any) -> Any:
        if is_for_onnx():
            return self.definition(*args)  # ONNX has none of our operators.
        if self.fake or (backend_for(args[0].device) in self.backends and self._serves(args)):
            return self.operator(*args)
        return self.definition(*args)

    def _serves(self, args: Sequence[Any]) -> bool:
        """Whether the kernels can give the derivatives that are wanted.

        The definition always can.
        """
        if is_transformed() or torch.jit.is_tracing():
            return False
        wants_gradient = [isinstance(x, Tensor) and x.requires_grad for x in args]
        if not (torch.is_grad_enabled() and any(wants_gradient)):
            return True
        return (
            not any(wants_gradient[1:]) and on_host(args[0]) and bool(self.kernel("c", "_gradient"))
        )

    def kernel(self, backend: str, suffix: str = "") -> Callable[..., Any] | None:
        """Find the operation's kernel for a backend, or None if this installation lacks it."""
        if backend not in self.backends or (backend == "c" and not library.builds()):
            return None
        return getattr(import_module(_HOMES[backend]), self.name + suffix, None)

    def define(self, *args: Any) -> Any:
        """The definition's results, laid out as a kernel's are."""
        if (results := self.definition(*args)) is None:
            return None
        models = self.fake(*args) if self.fake else None
        if isinstance(results, tuple):
            return tuple(map(_laid_out, results, models or [None] * len(results)))
        return _laid_out(results, models)

    def check(self, kernel: Callable[..., Any], args: Sequence[Any]) -> float | None:
        """How far a kernel is from the definition on some arguments; None if it declines them."""
        ours, theirs = ([x.clone() if isinstance(x, Tensor) else x for x in args] for _ in "ab")
        if (result := kernel(*ours)) is NotImplemented:
            return None
        with definitions_only():
            expected = self.define(*theirs)
        if result is None:  # A kernel without a result has changed its first argument.
            result, expected = ours[0], theirs[0]
        return difference(self.name, result, expected, args)

    def check_gradient(self, args: Sequence[Any]) -> float | None:
        """Like `check`, for the C kernel of the gradient, relative to its greatest value."""
        with definitions_only():
            results = self.define(*args)
        given = [x.cos() for x in (results if isinstance(results, tuple) else [results])]
        if (found := self.gradient(args, given)) is NotImplemented:
            return None
        expected = _by_definition(self, args, given)[0]
        return float(((found - expected).abs().max() / expected.abs().max()).nan_to_num(math.inf))

    def gradient(self, args: Sequence[Any], given: Sequence[Tensor]) -> Any:
        """Compute the first argument's gradient by a C kernel, from the results' `given` gradients.

        The result is `NotImplemented` if no kernel can do so.
        """
        kernel = None if _defining.get() else self.kernel("c", "_gradient")
        if kernel and backend_for(args[0].device) == "c" and all(map(on_host, given)):
            return kernel(args, *given) if suits(self.name, args) else NotImplemented
        return NotImplemented

    def _run(self, *args: Any) -> Any:
        backend = None if _defining.get() else backend_for(args[0].device)
        result = NotImplemented
        with torch.no_grad(), no_autocast(args[0]):
            if self.backends and suits(self.name, args) and backend in self.backends:
                if backend == "triton":
                    result = self._run_triton(args)
                elif kernel := self.kernel(backend):
                    result = kernel(*args)
            return self.define(*args) if result is NotImplemented else result

    def _run_triton(self, args: Sequence[Any]) -> Any:
        """Run the Triton kernel, after checking each new binary against the definition.

        A binary may never have run on this kind of GPU before. If it fails, a warning says so, and
        the result is `NotImplemented`.
        """
        device, at_fault = args[0].device, (args[0].device, self.name)
        if VERDICTS.get(at_fault) is False:
            return NotImplemented
        try:
            kernel = cast(Callable[..., Any], self.kernel("triton"))
            try:
                return kernel(*args)
            except UnprovenError as unproven:
                if (at_fault := unproven.args[0]) in VERDICTS:
                    return NotImplemented
            with trial() as tried:
                error = max((self.check(kernel, x) or 0 for x in alike(self.name, args)), default=0)
            if error > TOLERANCE:
                raise ArithmeticError(f"it differs from the tensor code by {error:.2g}")
            VERDICTS.update(dict.fromkeys(tried, True))
            return kernel(*args)
        except torch.OutOfMemoryError:
            raise
        # A compiler fails in many ways, and the tensor code can take over after any of them.
        except Exception as error:
            VERDICTS[error.args[0] if isinstance(error, UnprovenError) else at_fault] = False
            warnings.warn(
                f"the Triton kernel {self.name} is not used on {device}, and slower tensor code "
                f"takes its place: {summary(error)}; see `robustasr doctor --device {device}`",
                stacklevel=2,
            )
            return NotImplemented


def _laid_out(result: Tensor, model: Tensor | None) -> Tensor:
    return result.contiguous() if model is None or model.is_contiguous() else model.copy_(result)


def summary(error: Exception) -> str:
    """An error in one line."""
    return f"{type(error).__name__}: {' '.join(str(error).split())[-300:]}"


def operation(
    *backends: str, fake: Callable[..., Any] | None = None, differentiable: bool = False
) -> Callable[[Function], Function]:
    """Make a function the definition of an operation with kernels for `backends`.

    `fake` gives empty results of the right shapes, and is for recursions over time. Such an
    operation always goes through its operator, so that no tracer unrolls it. Its gradient is set by
    `set_gradient`.

    Any other operation runs as plain tensor code unless a kernel can take the call. With
    `differentiable`, its operator has a gradient too, from a C kernel or from the definition. An
    operation whose name ends in an underscore changes its first argument.
    """

    def register(definition: Function) -> Function:
        OPERATIONS[definition.__name__] = made = Operation(definition, backends, fake)
        torch.library.register_fake(made.operator, fake or made.define, lib=_LIBRARY)
        if differentiable:
            set_gradient(made, _keep_inputs, partial(_backward, made))
        return cast(Function, update_wrapper(made, definition))

    return register


def set_gradient(function: Any, keep: Callable[..., None], backward: Callable[..., Any]) -> None:
    """Give an operation the `setup_context` and `backward` of an autograd function."""
    torch.library.register_autograd(function.operator, backward, setup_context=keep, lib=_LIBRARY)


def _parted(args: Sequence[Any]) -> tuple[Sequence[Tensor], Sequence[Any]]:
    """Split arguments into the floating-point tensors, which come first, and the others."""
    count = sum(isinstance(x, Tensor) and x.is_floating_point() for x in args)
    return args[:count], args[count:]


def _keep_inputs(ctx: Any, inputs: Sequence[Any], output: Any) -> None:
    floats, ctx.others = _parted(inputs)
    ctx.save_for_backward(*floats)


def _backward(made: Operation, ctx: Any, *given: Tensor) -> tuple[Any, ...]:
    args = *ctx.saved_tensors, *ctx.others
    # While gradients are enabled, a second derivative may follow.
    is_plain = not (torch.is_grad_enabled() or is_transformed() or any(ctx.needs_input_grad[1:]))
    if is_plain and (found := made.gradient(args, given)) is not NotImplemented:
        return found, *[None] * (len(args) - 1)
    return _by_definition(made, args, given)


def _by_definition(
    made: Operation, args: Sequence[Any], given: Sequence[Tensor]
) -> tuple[Any, ...]:
    floats, rest = _parted(args)
    results, pull, *_ = torch.func.vjp(lambda *x: made.define(*x, *rest), *floats)
    return *pull(tuple(given) if isinstance(results, tuple) else given[0]), *[None] * len(rest)
