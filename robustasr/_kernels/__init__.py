"""Optional C loops for float32 on a CPU. Each stands in for tensor code, which defines it.

They are compiled at installation if there is a compiler. ROBUSTASR_KERNELS=0 turns them off.
"""

import ctypes
import os
from collections.abc import Sequence
from functools import cache
from importlib.util import find_spec

import torch
from torch import Tensor

from robustasr._tensor import on_host


@cache
def library() -> ctypes.CDLL | None:
    """The compiled loops, if this installation has them."""
    spec = find_spec(f"{__name__}.compiled")
    try:
        return ctypes.CDLL(spec.origin) if spec else None
    except OSError:
        return None


def usable(*tensors: Tensor) -> bool:
    """Whether a kernel may stand in for tensor operations on these. None has a gradient."""
    taped = torch.is_grad_enabled() and any(x.requires_grad for x in tensors)
    suited = not taped and all(
        on_host(x) and x.dtype == torch.float32 and x.numel() for x in tensors
    )
    return suited and os.environ.get("ROBUSTASR_KERNELS") != "0" and library() is not None


def _words(arguments: Sequence[Tensor | int]) -> list[int]:
    """Each tensor as its address. The caller keeps it alive."""
    assert all(isinstance(x, int) or x.is_contiguous() for x in arguments)
    return [x if isinstance(x, int) else x.data_ptr() for x in arguments]


def _call(name: str, *arguments: Tensor | int) -> int:
    return getattr(library(), name)(*map(ctypes.c_int64, _words(arguments)))


def normalize_level(frames: Tensor) -> tuple[Tensor, Tensor]:
    """`frontend.framing.normalize_level` of `(batch, frames, size)`, a view or not."""
    scaled, levels = frames.new_empty(frames.shape), frames.new_empty(*frames.shape[:2], 1)
    view = frames.data_ptr(), *frames.shape, *frames.stride()[:2]
    _call("normalize_level", *view, scaled, levels, torch.get_num_threads())
    return scaled, levels


def lagged_products(frames: Tensor, max_lag: int) -> Tensor:
    """`frontend.autocorrelation.lagged_products`."""
    size, lags, threads = frames.shape[-1], max_lag + 1, torch.get_num_threads()
    sums = frames.new_empty(*frames.shape[:-1], lags, dtype=torch.float64)
    scratch = sums.new_zeros(threads, size + lags + 32)
    count = frames.numel() // size
    _call("lagged_products", frames.contiguous(), count, size, lags, scratch, sums, threads)
    return sums


def _scan_results(emissions: Tensor, start: Tensor) -> tuple[Tensor, Tensor]:
    scores = emissions.new_empty(emissions.shape)
    scores[0] = start
    return scores, emissions.new_zeros(len(emissions), emissions.shape[2])


def banded_scan(
    emissions: Tensor, into: Tensor, offsets: Sequence[int], start: Tensor, best: bool
) -> tuple[Tensor, Tensor]:
    """`hmm.scan.scan` over bands whose weights are indexed by the state that they lead `into`."""
    frames, states, batch = emissions.shape
    guard = max(map(abs, offsets)) * batch
    scratch = emissions.new_zeros(states * batch + 2 * guard)[guard:]
    arcs = (
        into.expand(-1, -1, batch).contiguous(),
        torch.tensor(offsets, device="cpu"),
        len(offsets),
    )
    results = _scan_results(emissions, start)
    _call("banded_scan", emissions, *arcs, frames, states, batch, best, scratch, *results)
    return results


def mixing_scan(
    emissions: Tensor, weights: Tensor, start: Tensor, best: bool
) -> tuple[Tensor, Tensor]:
    """`hmm.scan.scan` for one sequence of a mixing model."""
    frames, states, _ = emissions.shape
    results = _scan_results(emissions, start)
    arcs = (weights if best else weights.exp()).contiguous()
    _call("mixing_scan", emissions, arcs, frames, states, best, arcs.new_empty(states), *results)
    return results


def dense_trace(scores: Tensor, weights: Tensor, last: Tensor) -> Tensor:
    """`hmm.scan.trace_back` for one sequence and dense weights."""
    path = torch.empty_like(last, dtype=torch.long)
    into = weights.transpose(0, 1).contiguous()
    _call("dense_trace", scores, into, last, *scores.shape[:2], path)
    return path


def warp_(table: Tensor) -> None:
    """`dtw.recursion.accumulate_` on a contiguous `(rows, groups, columns, lanes)` table."""
    _call("warp", table, *table.shape, torch.get_num_threads())


def accumulate_gaussians(
    features: Tensor,
    lengths: Tensor,
    states: Tensor,
    centre: Tensor,
    coefficients: Tensor,
    network: Tensor,
    offsets: Sequence[int],
    best: bool,
) -> tuple[Tensor, Tensor, Tensor]:
    """The scores of a batch, the counts of its `network` and the sums of its Gaussians."""
    threads, steps = (
        min(torch.get_num_threads(), len(features)),
        torch.tensor(offsets, device="cpu"),
    )
    inputs = [
        x.contiguous() for x in (features, lengths, states, centre, coefficients, network, steps)
    ]
    scores, counts = features.new_empty(len(features)), network.new_zeros(network.shape)
    sums = features.new_zeros(threads, *coefficients.shape)
    sizes = *features.shape[:2], states.shape[1], *coefficients.shape, len(offsets), best, threads
    job = torch.tensor(_words([*inputs, scores, counts, sums, *sizes]), device="cpu")
    if _call("accumulate_gaussians", job):
        raise MemoryError("no memory for the trellis of an utterance")
    return scores, counts, sums.sum(0)
