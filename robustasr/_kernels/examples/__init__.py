"""Seeded arguments on which each kernel is checked against its definition, or timed."""

import math
from collections.abc import Callable, Iterator, Sequence
from typing import Any

from torch import Tensor

from robustasr._kernels.examples import frames, graphs, models, warping
from robustasr._kernels.examples.common import Arguments, Size
from robustasr._tensor import length_mask, needs_float64

EXAMPLES = frames.EXAMPLES | models.EXAMPLES | graphs.EXAMPLES | warping.EXAMPLES

_ROWS: dict[str, Callable[..., int]] = {
    **dict.fromkeys(["forward_pass", "backward_pass", "viterbi_pass"], lambda x, *_: x.shape[1]),
    **dict.fromkeys(["warp_", "soft_warp", "soft_alignment"], lambda table, *_: len(table)),
    "levinson_durbin": lambda r: r.shape[-1],
    "cepstrum": lambda a, n: n + 1,
}
"""For each operation, a function that gives the number of rows in its arguments. Triton compiles
the kernel for that number, rounded up to a power of two."""


def alike(name: str, args: Sequence[Any]) -> Iterator[Arguments]:
    """Small examples for which an operation runs the same Triton binaries as for `args`."""

    def options(each: Sequence[Any]) -> list[object]:
        long = name == "forward_pass" and needs_float64(len(each[0]), each[5])
        kept = (x for x in each if isinstance(x, Tensor | str | bool))
        return [long, *(x.dtype if isinstance(x, Tensor) else x for x in kept)]

    rows = max(1 << (_ROWS[name](*args) - 1).bit_length(), 16) - 3 if name in _ROWS else 0
    examples = EXAMPLES[name](Size(args[0].device, rows=rows))
    return (each for each in examples if options(each) == options(args))


def difference(name: str, result: Any, expected: Any, args: Sequence[Any]) -> float:
    """The greatest error in an operation's results: absolute below one, and relative above."""
    errors = [0.0]
    for a, b in zip(*(_comparable(name, each, args) for each in (result, expected)), strict=True):
        if (a.shape, a.dtype) != (b.shape, b.dtype):
            return math.inf
        a, b = a.cpu().double(), b.cpu().double()
        error = ((a - b).abs() / b.abs().clamp_min(1)).nan_to_num(math.inf, math.inf)
        errors += error.masked_fill(a == b, 0).flatten().topk(min(a.numel(), 1)).values.tolist()
    return max(errors)


def _comparable(name: str, results: Any, args: Sequence[Any]) -> Sequence[Tensor]:
    """Remove from results what may differ: the constant taken off each frame, and the padding."""
    if name == "scan":
        return [results[0] + results[1].cumsum(0)[:, None]]
    if name == "forward_pass":
        score, forward, posteriors = results
        present = length_mask(args[4], len(forward)).T[:, None]
        return score, forward.log_softmax(1).where(present, 0).nan_to_num(0.0), posteriors
    return results if isinstance(results, tuple) else [results]
