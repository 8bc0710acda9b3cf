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
from torch.autograd import forward_ad
from torch.nn.functional import pad

from robustasr._tensor import NEG_INF, on_host


@cache
def library() -> ctypes.CDLL | None:
    """The compiled loops, if this installation has them."""
    spec = find_spec(f"{__name__}.compiled")
    try:
        return ctypes.CDLL(spec.origin) if spec else None
    except OSError:
        return None


def usable(*tensors: Tensor, dtype: torch.dtype = torch.float32) -> bool:
    """Whether a kernel may stand in for tensor operations on these. None has a gradient."""
    suited = all(on_host(x) and x.dtype == dtype and x.numel() and _plain(x) for x in tensors)
    return suited and os.environ.get("ROBUSTASR_KERNELS") != "0" and library() is not None


def _plain(tensor: Tensor) -> bool:
    """Whether no tape, trace or function transform would miss what a kernel does to it."""
    return not (
        (tensor.requires_grad and torch.is_grad_enabled())
        or torch.jit.is_tracing()
        or torch._C._functorch.is_functorch_wrapped_tensor(tensor)
        or forward_ad.unpack_dual(tensor).tangent is not None
    )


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


def levinson(r: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """`frontend.prediction.levinson` in float64."""
    shape, lags, threads = r.shape[:-1], r.shape[-1], torch.get_num_threads()
    results = r.new_empty(*shape, lags - 1), r.new_empty(*shape, lags - 1), r.new_empty(shape)
    scratch = r.new_empty(threads, 3 * lags, 8)
    _call("levinson", r.contiguous(), shape.numel(), lags, scratch, *results, threads)
    return results


@cache
def _fft_tables(points: int) -> tuple[Tensor, Tensor]:
    """The bit-reversed order of a power of two of points, and exp(-i pi k / points)."""
    order = [int(f"{index:0{points.bit_length() - 1}b}"[::-1], 2) for index in range(points)]
    angles = torch.linspace(0, -torch.pi, points + 1, dtype=torch.float64, device="cpu")
    return torch.tensor(order, device="cpu"), torch.stack([angles.cos(), angles.sin()], 1).float()


def band_energies(frames: Tensor, window: Tensor, filters: Tensor) -> Tensor:
    """`power_spectrum` of windowed frames times `filters`, for an FFT of a power of two."""
    (bins, bands), size, threads = filters.shape, frames.shape[-1], torch.get_num_threads()
    inside = (filters != 0).byte()
    spans = torch.stack([inside.argmax(0), bins - inside.flip(0).argmax(0)], 1)
    energies = frames.new_empty(*frames.shape[:-1], bands)
    signal = frames.contiguous(), frames.numel() // size, size, window
    bank = filters.contiguous(), spans, bands, frames.new_empty(threads, 3 * bins, 16)
    _call("band_energies", *signal, bins - 1, *_fft_tables(bins - 1), *bank, energies, threads)
    return energies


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
    results = emissions.new_empty(emissions.shape), emissions.new_zeros(frames, batch)
    results[0][0] = start
    _call("banded_scan", emissions, *arcs, frames, states, batch, best, scratch, *results)
    return results


def mixing_scan(
    emissions: Tensor, weights: Tensor, start: Tensor, best: bool
) -> tuple[Tensor, Tensor]:
    """`hmm.scan.scan` for a mixing model that the batch shares."""
    frames, states, batch = emissions.shape
    extra = -states % 16  # States that nothing leads to fill the last vector.
    arcs = pad(weights[..., 0], (0, extra, 0, extra), value=NEG_INF).contiguous()
    padded = pad(emissions.permute(2, 0, 1), (0, extra)).contiguous()
    scores, shifts = padded.new_empty(padded.shape), padded.new_zeros(batch, frames)
    scores[:, 0] = pad(start.T, (0, extra), value=NEG_INF)
    arrays = torch.empty_like(scores[:, 0]).contiguous(), scores, shifts, torch.get_num_threads()
    _call("mixing_scan", padded, arcs if best else arcs.exp(), *padded.shape, best, *arrays)
    return scores[..., :states].permute(1, 2, 0).contiguous(), shifts.T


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
    path: Tensor | None,
) -> tuple[Tensor, Tensor, Tensor]:
    """The scores of a batch, the counts of its `network` and the sums of its Gaussians.

    Along a given `(batch, frames)` `path` of positions, only the sums are found.
    """
    threads, steps = (
        min(torch.get_num_threads(), len(features)),
        torch.tensor(offsets, device="cpu"),
    )
    inputs = [
        x.contiguous() for x in (features, lengths, states, centre, coefficients, network, steps)
    ]
    scores, counts = features.new_zeros(len(features)), network.new_zeros(network.shape)
    sums = features.new_zeros(threads, *coefficients.shape)
    sizes = *features.shape[:2], states.shape[1], *coefficients.shape, len(offsets), best, threads
    job = torch.tensor(
        _words([*inputs, 0 if path is None else path, scores, counts, sums, *sizes]), device="cpu"
    )
    if _call("accumulate_gaussians", job):
        raise MemoryError("no memory for the trellis of an utterance")
    return scores, counts, sums.sum(0)
