"""Conditioning: evening out the offset, level and silence of recordings before the front-end."""

from functools import cache

import torch
from torch import Tensor

from robustasr._tensor import has_data, is_transformed, length_mask, on_host, zero_padding

_SILENT = 2e-5
"""Samples up to this fraction of the recording's peak count as digital silence. It is above zero
because resampling and lossy codecs smear digital silence. Raising it treats more as silence."""
_DRIFTING = 0.1
"""A DC offset counts as drifting if the cubic curve fitted to it explains more than this fraction
of the recording's variance. Raising it removes a drift from fewer recordings."""
_SMOOTH = 2e-6
"""In a recording with a drift, a run whose second differences stay within this fraction of the peak
holds nothing but the drift, and is set to zero. Raising it zeroes more runs."""
FAINT_DB = 55.0
"""The level of the noise that fills digital silence or serves as dither, in decibels below the
speech. Raising it makes the noise fainter."""
_RUN_SECONDS = 0.005
"""The length of a run, in seconds. Runs are the consecutive blocks of samples in which silence,
power and drift are measured. With longer runs, short gaps of silence go unnoticed."""
_LEAST_RUNS = 20
"""The fewest runs that a recording must have for a drift to be removed. In a shorter recording, a
low tone would be taken for a drift."""
_PERIOD = 65521
"""The number of samples after which the fixed noise repeats."""


def crop(sequences: Tensor, keep: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """Cut each item to the span from the first to the last true element of its mask.

    Args:
        sequences: `(batch, time, ...)` samples or frames.
        keep: A `(batch, time)` mask.

    Returns:
        The spans, moved to the start and padded with zeros; their `(batch,)` lengths; and the
        `(batch,)` indices at which they began.
    """
    size = keep.shape[1]
    time = torch.arange(size, device=keep.device, dtype=torch.int32)
    start = keep.byte().argmax(1)
    lengths = ((time + 1) * keep).amax(1) - start
    if on_host(keep):
        time = time[: max(int(lengths.max()), 1)]
        if not start.any():  # The usual case for noisy audio, and far cheaper than gathering.
            return zero_padding(sequences[:, : len(time)], lengths), lengths, start
    # index[item, t] = start[item] + t, repeated along any further axes of `sequences`.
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
    """Remove the DC offset and digital silence from waveforms, and optionally fix their level.

    Digital silence that is not cut off is filled with faint noise, since no model has seen an
    energy of zero. The level of a recording is the power of its loudest stretches.

    Args:
        waveforms: `(batch, samples)`.
        lengths: `(batch,)` numbers of valid samples.
        sample_rate: In hertz.
        normalize_level: Whether to scale the loudest stretches to an RMS amplitude of 0.1.
        trim: Whether to cut digital silence from both ends.
        floor_db: If given, white noise is added to the whole recording, this many decibels below
            its level.

    Returns:
        The `(batch, samples)` waveforms, their `(batch,)` lengths, and the `(batch,)` numbers of
        samples that were cut from their starts.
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
    # From here the layout is (batch, runs, samples of a run). `valid` marks the samples that are
    # not padding, and `sounding` those of them whose run is not digital silence.
    runs = waveforms.unflatten(1, (-1, run))
    valid = length_mask(lengths, waveforms.shape[1]).view_as(runs)
    sounding = valid & (runs.detach().abs().amax(2, keepdim=True) > _SILENT)
    offset = runs.sum((1, 2), keepdim=True) / sounding.sum((1, 2), keepdim=True).clamp_min(1)
    runs = (runs - offset) * sounding
    power = runs.square().mean(2, keepdim=True)
    # The mean of the runs' powers, each weighted by itself, so that the loudest runs dominate.
    level = (power.square().sum(1, keepdim=True) + 1e-24) / (power.sum(1, keepdim=True) + 1e-12)
    filled, gain = valid if floor_db else valid ^ sounding, 10 ** (-(floor_db or FAINT_DB) / 20)
    runs = runs.addcmul(filled * _fixed_noise(waveforms).view(-1, run), level.sqrt(), value=gain)
    scale = 0.1 * level[:, 0].rsqrt() if normalize_level else peak
    return runs.flatten(1) * scale, lengths, start


def _without_drift(waveforms: Tensor, lengths: Tensor, run: int) -> Tensor:
    """Subtract a drifting DC offset, modelled as a cubic curve, from the items that have one.

    The curve is fitted to the means of runs of `run` samples. Legendre polynomials are orthogonal,
    so each coefficient is a simple projection. Runs that held nothing but the drift become digital
    silence. Items without a drift are returned unchanged.
    """
    runs, counts = waveforms.unflatten(1, (-1, run)), (lengths // run).clamp_min(1)[:, None]
    weights = length_mask(counts[:, 0], runs.shape[1]).to(waveforms) / counts

    def polynomials(size: int, spans: Tensor) -> Tensor:
        """Legendre polynomials of degrees 1 to 3, as `(batch, 3, size)`.

        Each has a mean of zero and a power of one over an item's first `spans` points.
        """
        x = (2 * torch.arange(size, device=spans.device) + 1).to(waveforms) / spans - 1
        return torch.stack(
            [3**0.5 * x, 5**0.5 * (1.5 * x**2 - 0.5), 7**0.5 * (2.5 * x**3 - 1.5 * x)], 1
        )

    means = runs.mean(2)
    offset = (means * weights).sum(1, keepdim=True)
    coeffs = (polynomials(runs.shape[1], counts) * ((means - offset) * weights)[:, None]).sum(2)
    variance = ((runs - offset[..., None]).square().mean(2) * weights).sum(1)
    drifts = (coeffs.square().sum(1) > _DRIFTING * variance) & (counts[:, 0] >= _LEAST_RUNS)
    if on_host(drifts) and not drifts.any():
        return waveforms
    drift = offset + (coeffs[..., None] * polynomials(waveforms.shape[1], counts * run)).sum(1)
    bends = runs.detach().diff(n=2).abs().amax(2, keepdim=True)
    has_sound = bends > _SMOOTH * waveforms.detach().abs().amax(1)[:, None, None]
    steady = ((waveforms - drift).view_as(runs) * has_sound).flatten(1)
    return torch.where(drifts[:, None], zero_padding(steady, counts[:, 0] * run), waveforms)


def _fixed_noise(like: Tensor) -> Tensor:
    """`(samples,)` of white noise with unit power, for `(batch, samples)` waveforms `like`.

    Each value depends on nothing but its index, so results are repeatable.
    """
    size, make = like.shape[1], _kept_period if has_data(like) and not is_transformed() else _period
    period = make(like.device, like.dtype)
    return (period if size <= _PERIOD else period.repeat(size // _PERIOD + 1))[:size]


def _period(device: torch.device, dtype: torch.dtype) -> Tensor:
    """One period of the fixed noise: uniform values, made by hashing each sample's index."""
    state = torch.arange(1, _PERIOD + 1, device=device)
    for multiplier in (48271, 69621, 40692):
        state = (state * state + state * multiplier) % 2147483647
    return (state.to(dtype) / 2147483647 - 0.5) * 12**0.5


_kept_period = cache(_period)
