"""The C kernels. Each has the name and the arguments of the operation that it stands in for."""

import ctypes
import re
from collections.abc import Sequence
from functools import cache
from typing import Any

import torch
from torch import Tensor
from torch.nn.functional import pad

from robustasr._kernels import library
from robustasr._tensor import NEG_INF

_DTYPES = {
    "float": torch.float32,
    "double": torch.float64,
    "int64_t": torch.long,
    "_Bool": torch.bool,
}


@cache
def _parameters(build: ctypes.CDLL, name: str) -> dict[str, torch.dtype | None]:
    """Each parameter's name and what it points to, from the text that the build holds of them."""
    text = ctypes.c_char_p.in_dll(build, f"{name}_parameters").value or b""
    found = re.findall(r"(\w+) (\*?)(\w+)(?:,|$)", text.decode())
    return {parameter: _DTYPES[kind] if pointer else None for kind, pointer, parameter in found}


def _call(name: str, **arguments: Tensor | int | None) -> int:
    """Run a kernel. C checks nothing, so the names, dtypes and layouts are checked here."""
    build, words = library.builds()[str(library.build())], []
    parameters = _parameters(build, name)
    assert arguments.keys() == parameters.keys() - {"threads"}, name
    for parameter, dtype in parameters.items():
        value = arguments.get(parameter, torch.get_num_threads())
        if isinstance(value, Tensor):
            assert value.is_cpu and value.dtype == dtype and value.is_contiguous(), parameter
        words.append(value.data_ptr() if isinstance(value, Tensor) else value or 0)
    return getattr(build, name)(*map(ctypes.c_int64, words))


def _float32(*tensors: Tensor) -> bool:
    return all(x.dtype == torch.float32 and x.is_cpu for x in tensors)


def _is_outrun() -> bool:
    """Whether PyTorch has wider vectors than this build, so that its FFT would win."""
    return library.build() == "baseline" and "AVX" in torch.backends.cpu.get_cpu_capability()


def _integers(values: Sequence[int]) -> Tensor:
    return torch.tensor(values, dtype=torch.long, device="cpu")


def normalize_level(frames: Tensor) -> Any:
    if frames.ndim != 3 or frames.stride(2) != 1 or not _float32(frames):
        return NotImplemented
    rows, count, size = frames.shape
    scaled, levels = frames.new_empty(frames.shape), frames.new_empty(rows, count, 1)
    _call(
        "normalize_level",
        frames=frames.data_ptr(),  # A view of overlapping frames, which the strides describe.
        rows=rows, count=count, size=size, row_stride=frames.stride(0), hop=frames.stride(1),
        scaled=scaled, levels=levels,
    )  # fmt: skip
    return scaled, levels


def lagged_products(frames: Tensor, max_lag: int) -> Any:
    if not _float32(frames) or _is_outrun():
        return NotImplemented
    size, lags = frames.shape[-1], max_lag + 1
    sums = frames.new_empty(*frames.shape[:-1], lags, dtype=torch.float64)
    _call(
        "lagged_products",
        frames=frames.contiguous(), count=frames.numel() // size, size=size, lags=lags,
        scratch=sums.new_zeros(torch.get_num_threads(), size + lags + 32), sums=sums,
    )  # fmt: skip
    return sums


def levinson_durbin(r: Tensor) -> Any:
    if r.dtype != torch.float64:
        return NotImplemented
    shape, lags = r.shape[:-1], r.shape[-1]
    coefficients, reflections = (r.new_empty(*shape, lags - 1) for _ in range(2))
    errors, scratch = r.new_empty(shape), r.new_empty(torch.get_num_threads(), 3 * lags, 8)
    _call(
        "levinson",
        r=r.contiguous(), count=shape.numel(), lags=lags, scratch=scratch,
        coefficients=coefficients, reflections=reflections, errors=errors,
    )  # fmt: skip
    return coefficients, reflections, errors


@cache
def _fft_tables(points: int) -> tuple[Tensor, Tensor]:
    """The bit-reversed order of a power of two of points, and exp(-i pi k / points)."""
    order = [int(f"{index:0{points.bit_length() - 1}b}"[::-1], 2) for index in range(points)]
    angles = torch.linspace(0, -torch.pi, points + 1, dtype=torch.float64, device="cpu")
    return _integers(order), torch.stack([angles.cos(), angles.sin()], 1).float()


def band_energies(frames: Tensor, window: Tensor, filters: Tensor) -> Any:
    (bins, bands), size = filters.shape, frames.shape[-1]
    fits = (bins - 1).bit_count() == 1 and len(window) == size <= 2 * (bins - 1)
    if not (fits and _float32(frames, window, filters)) or _is_outrun():
        return NotImplemented
    inside, (place, turn) = (filters != 0).byte(), _fft_tables(bins - 1)
    spans = torch.stack([inside.argmax(0), bins - inside.flip(0).argmax(0)], 1)
    energies = frames.new_empty(*frames.shape[:-1], bands)
    _call(
        "band_energies",
        frames=frames.contiguous(), count=frames.numel() // size, size=size,
        window=window.contiguous(), n=bins - 1, place=place, turn=turn,
        filters=filters.contiguous(), spans=spans, bands=bands,
        scratch=frames.new_empty(torch.get_num_threads(), 3 * bins, 16), energies=energies,
    )  # fmt: skip
    return energies


def scan(
    emissions: Tensor, weights: Tensor, start: Tensor, form: str, offsets: Sequence[int], best: bool
) -> Any:
    suits = form == "banded" or (form == "mixing" and weights.shape[-1] == 1)
    inputs = emissions, weights, start
    # The kernels' maxima drop a NaN, which must reach the score and not be hidden.
    if not (suits and _float32(*inputs)) or any(part.sum().isnan() for part in inputs):
        return NotImplemented
    if form == "banded":
        return _banded_scan(emissions, weights, start, offsets, best)
    return _mixing_scan(emissions, weights, start, best)


def _banded_scan(
    emissions: Tensor, weights: Tensor, start: Tensor, offsets: Sequence[int], best: bool
) -> tuple[Tensor, Tensor]:
    frames, states, batch = emissions.shape
    guard = max(map(abs, offsets)) * batch
    into = [
        pad(band, (0, 0, k, -k), value=NEG_INF) for band, k in zip(weights, offsets, strict=True)
    ]
    scores, shifts = emissions.new_empty(emissions.shape), emissions.new_zeros(frames, batch)
    scores[0] = start
    _call(
        "banded_scan",
        emissions=emissions.contiguous(), into=torch.stack(into).expand(-1, -1, batch).contiguous(),
        offsets=_integers(offsets), bands=len(offsets), frames=frames, states=states, batch=batch,
        best=best, current=emissions.new_zeros(states * batch + 2 * guard)[guard:],
        scores=scores, shifts=shifts,
    )  # fmt: skip
    return scores, shifts


def _mixing_scan(
    emissions: Tensor, weights: Tensor, start: Tensor, best: bool
) -> tuple[Tensor, Tensor]:
    frames, states, batch = emissions.shape
    extra = -states % 16  # States that nothing leads to fill the last vector.
    arcs = pad(weights[..., 0], (0, extra, 0, extra), value=NEG_INF).contiguous()
    padded = pad(emissions.permute(2, 0, 1), (0, extra)).contiguous()
    scores, shifts = padded.new_empty(padded.shape), padded.new_zeros(batch, frames)
    scores[:, 0] = pad(start.T, (0, extra), value=NEG_INF)
    _call(
        "mixing_scan",
        emissions=padded, arcs=arcs if best else arcs.exp(),
        batch=batch, frames=frames, states=states + extra, best=best,
        current=padded.new_empty(batch, states + extra), scores=scores, shifts=shifts,
    )  # fmt: skip
    return scores[..., :states].permute(1, 2, 0).contiguous(), shifts.T.contiguous()


def trace_back(
    scores: Tensor, weights: Tensor, last: Tensor, form: str, offsets: Sequence[int]
) -> Any:
    if form != "mixing" or scores.shape[2] != 1 or not _float32(scores, weights):
        return NotImplemented
    path = last.new_empty(last.shape, dtype=torch.long)
    _call(
        "dense_trace",
        scores=scores.contiguous(), into=weights.transpose(0, 1).contiguous(),
        last=last.contiguous(), frames=len(scores), states=scores.shape[1], path=path,
    )  # fmt: skip
    return path


def warp_(table: Tensor) -> Any:
    grouped = table.transpose(1, 2) if table.ndim == 4 else table[:, None]
    if not (grouped.is_contiguous() and _float32(table)):
        return NotImplemented
    rows, groups, columns, lanes = grouped.shape
    _call("warp", table=grouped, rows=rows, groups=groups, columns=columns, lanes=lanes)
    return None


def gaussian_statistics(
    features: Tensor,
    lengths: Tensor,
    states: Tensor,
    centre: Tensor,
    coefficients: Tensor,
    network: Tensor,
    path: Tensor | None,
    offsets: Sequence[int],
    best: bool,
) -> Any:
    if not _float32(features, centre, coefficients, network):
        return NotImplemented
    (batch, frames, _), (bank_states, mixtures, width) = features.shape, coefficients.shape
    scores, counts = features.new_zeros(batch), network.new_zeros(network.shape)
    sums = features.new_zeros(min(torch.get_num_threads(), batch), *coefficients.shape)
    out_of_memory = _call(
        "accumulate_gaussians",
        features=features.contiguous(), lengths=lengths.contiguous(), states=states.contiguous(),
        centre=centre.contiguous(), coefficients=coefficients.contiguous(),
        network=network.contiguous(), offsets=_integers(offsets),
        path=None if path is None else path.contiguous(), scores=scores, counts=counts, sums=sums,
        batch=batch, frames=frames, positions=states.shape[1], bank_states=bank_states,
        mixtures=mixtures, width=width, bands=len(offsets), best=best, parts=len(sums),
    )  # fmt: skip
    if out_of_memory:
        raise MemoryError("no memory for the trellis of an utterance")
    return scores, counts, sums.sum(0)
