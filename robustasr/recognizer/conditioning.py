"""Making recordings of the same speech alike before a front-end sees them."""

from functools import cache

import torch
from torch import Tensor

from robustasr._tensor import has_data, is_transformed, length_mask, on_host, zero_padding

_SILENT = 2e-5
"""Relative to the peak; above zero because resampling and lossy codecs smear digital silence."""
_DRIFTING = 0.1
"""An offset drifts if its slow change has more than this share of a recording's variance."""
_SMOOTH = 2e-6
"""Relative to the peak. Samples whose second differences are smaller hold nothing but the drift."""
FAINT_DB = 55.0
_RUN_SECONDS = 0.005
_LEAST_RUNS = 20
"""In a shorter recording, a low tone would be taken for a drift."""
_PERIOD = 65521


def crop(sequences: Tensor, keep: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """Cut each item to the span of its `(batch, time)` mask; also its length and start."""
    size = keep.shape[1]
    time = torch.arange(size, device=keep.device, dtype=torch.int32)
    start = keep.byte().argmax(1)
    lengths = ((time + 1) * keep).amax(1) - start
    if on_host(keep):
        time = time[: max(int(lengths.max()), 1)]
        if not start.any():  # The usual case for noisy audio, and far cheaper than gathering.
            return zero_padding(sequences[:, : len(time)], lengths), lengths, start
    index = (start[:, None] + time).clamp_max(size - 1)
    index = index.view(*index.shape, *[1] * (sequences.ndim - 2)).expand(
        -1, -1, *sequences.shape[2:]
    )
    return zero_padding(sequences.gather(1, index), lengths), lengths, start


def condition(
    waveforms: Tensor,
    lengths: Tensor,
    sample_rate: int,
    normalize_level: bool,
    trim: bool,
    floor_db: float | None = None,
) -> tuple[Tensor, Tensor, Tensor]:
    """Waveforms without DC or digital silence, their lengths, and the samples cut from the start.

    Digital silence is cut from the ends if `trim`; what remains becomes faint noise, since no
    model has seen an energy of zero. With `floor_db`, noise lies under everything, so far below
    the level. That is the power of the loudest stretches.
    """
    run = round(_RUN_SECONDS * sample_rate)
    waveforms = zero_padding(waveforms, lengths)
    waveforms = torch.nn.functional.pad(waveforms, (0, -waveforms.shape[1] % run or run))
    waveforms = _without_drift(waveforms, lengths, run)
    peak = waveforms.detach().abs().amax(1, keepdim=True)
    peak = peak.masked_fill(peak < 1e-30, 1.0)
    waveforms = waveforms / peak
    if trim:
        waveforms, lengths, start = crop(waveforms, waveforms.abs() > _SILENT)
        if missing := -waveforms.shape[1] % run:
            waveforms = torch.nn.functional.pad(waveforms, (0, missing))
    else:
        start = torch.zeros_like(lengths)
    runs = waveforms.unflatten(1, (-1, run))
    present = length_mask(lengths, waveforms.shape[1]).view_as(runs)
    live = present & (runs.detach().abs().amax(2, keepdim=True) > _SILENT)
    offset = runs.sum((1, 2), keepdim=True) / live.sum((1, 2), keepdim=True).clamp_min(1)
    runs = (runs - offset) * live
    power = runs.square().mean(2, keepdim=True)
    level = (power.square().sum(1, keepdim=True) + 1e-24) / (power.sum(1, keepdim=True) + 1e-12)
    filled, gain = present if floor_db else present ^ live, 10 ** (-(floor_db or FAINT_DB) / 20)
    runs = runs.addcmul(filled * _fixed_noise(waveforms).view(-1, run), level.sqrt(), value=gain)
    scale = 0.1 * level[:, 0].rsqrt() if normalize_level else peak
    return runs.flatten(1) * scale, lengths, start


def _without_drift(waveforms: Tensor, lengths: Tensor, run: int) -> Tensor:
    """Take a drifting offset, as a cubic curve, from the items that have one. Others stay as is.

    Where there was nothing but the drift, digital silence is left. The curve is fitted to the
    means of runs of `run` samples, by Legendre's polynomials, which are orthogonal.
    """
    runs, counts = waveforms.unflatten(1, (-1, run)), (lengths // run).clamp_min(1)[:, None]
    weights = length_mask(counts[:, 0], runs.shape[1]).to(waveforms) / counts

    def polynomials(size: int, spans: Tensor) -> Tensor:
        """`(batch, 3, size)`, with a mean of zero and a power of one over each item's span."""
        x = (2 * torch.arange(size, device=spans.device) + 1).to(waveforms) / spans - 1
        return torch.stack(
            [3**0.5 * x, 5**0.5 * (1.5 * x**2 - 0.5), 7**0.5 * (2.5 * x**3 - 1.5 * x)], 1
        )

    means = runs.mean(2)
    offset = (means * weights).sum(1, keepdim=True)
    shares = (polynomials(runs.shape[1], counts) * ((means - offset) * weights)[:, None]).sum(2)
    variance = ((runs - offset[..., None]).square().mean(2) * weights).sum(1)
    drifts = (shares.square().sum(1) > _DRIFTING * variance) & (counts[:, 0] >= _LEAST_RUNS)
    if on_host(drifts) and not drifts.any():
        return waveforms
    drift = offset + (shares[..., None] * polynomials(waveforms.shape[1], counts * run)).sum(1)
    bends = runs.detach().diff(n=2).abs().amax(2, keepdim=True)
    has_sound = bends > _SMOOTH * waveforms.detach().abs().amax(1)[:, None, None]
    steady = ((waveforms - drift).view_as(runs) * has_sound).flatten(1)
    return torch.where(drifts[:, None], zero_padding(steady, counts[:, 0] * run), waveforms)


def _fixed_noise(like: Tensor) -> Tensor:
    """White noise of unit power that depends on nothing but the sample's index."""
    size, make = like.shape[1], _kept_period if has_data(like) and not is_transformed() else _period
    period = make(like.device, like.dtype)
    return (period if size <= _PERIOD else period.repeat(size // _PERIOD + 1))[:size]


def _period(device: torch.device, dtype: torch.dtype) -> Tensor:
    state = torch.arange(1, _PERIOD + 1, device=device)
    for multiplier in (48271, 69621, 40692):
        state = (state * state + state * multiplier) % 2147483647
    return (state.to(dtype) / 2147483647 - 0.5) * 12**0.5


_kept_period = cache(_period)
