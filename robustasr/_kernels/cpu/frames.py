"""The kernels that read every sample. Two of them also run backwards, for a gradient."""

from collections.abc import Sequence
from functools import cache
from typing import Any

import torch
from torch import Tensor

from robustasr._kernels.cpu.calling import are_float32, call, integers, is_outrun

_LANES = 16
"""The number of floats in a vector of the widest build, AVX-512."""
_MOST_ONE_SIDED = 2048
"""The longest frame, in samples, whose one-sided autocorrelation a kernel sums directly. For longer
frames an FFT is faster."""


def normalize_level(frames: Tensor) -> Any:
    if frames.stride(2) != 1 or not are_float32(frames):
        return NotImplemented
    rows, count, size = frames.shape
    scaled, levels = frames.new_empty(frames.shape), frames.new_empty(rows, count, 1)
    call(
        "normalize_level",
        frames=frames.data_ptr(),  # A view of overlapping frames, which the strides describe.
        rows=rows, count=count, size=size, row_stride=frames.stride(0), hop=frames.stride(1),
        scaled=scaled, levels=levels,
    )  # fmt: skip
    return scaled, levels


def _framing(waveforms: Tensor, size: int, hop: int) -> dict[str, Any]:
    rows, samples = waveforms.shape
    sizes = {"rows": rows, "samples": samples, "count": (samples - size) // hop + 1}
    return sizes | {"waveforms": waveforms.contiguous(), "size": size, "hop": hop}


def _run(name: str, key: str, empty: Tensor, given: Tensor | None, **arguments: Any) -> Any:
    """Run a kernel forwards to fill `empty` and the levels, or backwards if `given` is a tensor.

    `given` is then the gradient of the output, and the result is the gradient of the waveforms.
    """
    waveforms = arguments["waveforms"]
    if given is None:
        levels = waveforms.new_empty(*empty.shape[:2], 1)
        call(name, **arguments, **{key: empty}, levels=levels, gradient=None)
        return empty, levels
    gradient = torch.zeros_like(waveforms)
    call(name, **arguments, **{key: given.contiguous()}, levels=None, gradient=gradient)
    return gradient


@cache
def _fft_tables(points: int) -> tuple[Tensor, Tensor]:
    """Make the tables of an FFT: the bit-reversed order, and the factors exp(-i pi k / points)."""
    order = [int(f"{index:0{points.bit_length() - 1}b}"[::-1], 2) for index in range(points)]
    angles = torch.linspace(0, -torch.pi, points + 1, dtype=torch.float64, device="cpu")
    return integers(order), torch.stack([angles.cos(), angles.sin()], 1).float()


def framed_bands(
    waveforms: Tensor, window: Tensor, filters: Tensor, hop: int, given: Tensor | None = None
) -> Any:
    size, points, bands = len(window), len(filters) - 1, filters.shape[1]
    fits = points.bit_count() == 1 and _LANES <= size <= 2 * points
    if not (fits and are_float32(waveforms)) or is_outrun():
        return NotImplemented
    framing, (place, turn) = _framing(waveforms, size, hop), _fft_tables(points)
    room = 6 * points + bands + 2 * _LANES
    return _run(
        "framed_bands", "energies", waveforms.new_empty(len(waveforms), framing["count"], bands),
        given, **framing, window=window.contiguous(), n=points, place=place, turn=turn,
        filters=filters.contiguous(), bands=bands, spans=place.new_empty(bands, 2),
        scratch=waveforms.new_zeros(torch.get_num_threads(), room, _LANES),
    )  # fmt: skip


def _one_sided(
    window: Tensor, size: int, estimator: str, lag_zero_weight: float
) -> tuple[int, Tensor]:
    """The number of products in each lag, and the window times the estimator's weights."""
    terms = size if estimator == "biased" else size // 2
    weights = window / terms
    weights[0] *= lag_zero_weight
    return terms, weights


def framed_one_sided(
    waveforms: Tensor, size: int, hop: int, estimator: str, lag_zero_weight: float
) -> Any:
    if not (_LANES <= size <= _MOST_ONE_SIDED and are_float32(waveforms)) or is_outrun():
        return NotImplemented
    framing, room, width = _framing(waveforms, size, hop), 2 * (size + _LANES), size // 2 + 1
    terms, weights = _one_sided(waveforms.new_ones(width), size, estimator, lag_zero_weight)
    lags, levels = (waveforms.new_empty(len(waveforms), framing["count"], n) for n in (width, 1))
    call(
        "framed_one_sided",
        **framing, terms=terms, weights=weights, width=width, room=room, lags=lags, levels=levels,
        scratch=waveforms.new_zeros(torch.get_num_threads(), 2, room, _LANES),
    )  # fmt: skip
    return lags, levels


def framed_lags(
    waveforms: Tensor,
    window: Tensor,
    size: int,
    hop: int,
    max_lag: int,
    one_sided: str,
    lag_zero_weight: float,
    given: Tensor | None = None,
) -> Any:
    fits = size >= _LANES and not (one_sided and size > _MOST_ONE_SIDED)
    if not (fits and are_float32(waveforms)) or is_outrun():
        return NotImplemented
    terms = 0
    if one_sided:
        terms, window = _one_sided(window, size, one_sided, lag_zero_weight)
    framing, room = _framing(waveforms, size, hop), 2 * (size + _LANES)
    sums = waveforms.new_empty(len(waveforms), framing["count"], max_lag + 1, dtype=torch.float64)
    return _run(
        "framed_lags", "sums", sums, given, **framing, terms=terms, window=window.contiguous(),
        width=len(window), lags=max_lag + 1, room=room,
        scratch=waveforms.new_zeros(torch.get_num_threads(), 8, room, _LANES),
    )  # fmt: skip


def framed_bands_gradient(args: Sequence[Any], energies: Tensor, _: Tensor) -> Any:
    return framed_bands(*args, given=energies)  # type: ignore[misc]


def framed_lags_gradient(args: Sequence[Any], sums: Tensor, _: Tensor) -> Any:
    return framed_lags(*args, given=sums)  # type: ignore[misc]
