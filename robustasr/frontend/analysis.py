"""Running the stages that shrink each frame of a waveform to a few numbers.

These stages read every sample several times, so memory sets their speed. Each common chain of
stages is therefore one operation, which a kernel does in one pass. Any other chain runs in blocks.
"""

from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor, nn

from robustasr._kernels.dispatch import operation
from robustasr._tensor import has_float64, on_host
from robustasr.frontend.autocorrelation import (
    LaggedProducts,
    OneSidedAutocorrelation,
    lagged_products,
    one_sided_autocorrelation,
)
from robustasr.frontend.filterbank import BandEnergies, band_energies
from robustasr.frontend.framing import Preemphasis, Window, frame, normalize_level
from robustasr.frontend.prediction import AllPole
from robustasr.frontend.spectrum import floored

Estimate = Tensor | AllPole
_BLOCK_SAMPLES = 2**20
"""On a CPU, frames are analysed in blocks of this many samples, which stay in the processor's
cache. Larger blocks take fewer steps, but no longer fit there."""


def analyse(
    stages: nn.Sequential, waveforms: Tensor, size: int, hop: int
) -> tuple[Estimate, Tensor]:
    """Cut `(batch, samples)` waveforms into frames, scale each to a peak of one, and run `stages`.

    The results are the stages' `(batch, frames, ...)` output, and the `(batch, frames, 1)` log
    power that the scaling removed.
    """
    chain: list[Any] = list(stages)

    def are(*kinds: type) -> bool:  # PyTorch 2.9 cannot compile a `match`.
        return len(chain) == len(kinds) and all(
            isinstance(chain[n], x) for n, x in enumerate(kinds)
        )

    if are(Preemphasis, BandEnergies):
        waveforms, hop = chain.pop(0)(frame(waveforms, size, hop)).flatten(1), size
    if are(BandEnergies):
        return framed_bands(waveforms, chain[0].window.weights, chain[0].bank.weights, hop)
    one_sided = are(OneSidedAutocorrelation, Window, LaggedProducts)
    if (one_sided or are(Window, LaggedProducts)) and has_float64(waveforms):
        options = (chain[0].estimator, chain[0].lag_zero_weight) if one_sided else ("", 1.0)
        return framed_lags(waveforms, chain[-2].weights, size, hop, chain[-1].max_lag, *options)
    if isinstance(first := chain[0], OneSidedAutocorrelation):
        lags, level = framed_one_sided(waveforms, size, hop, first.estimator, first.lag_zero_weight)
        estimate = in_blocks(lambda block: _parts(_through(chain[1:], block)), lags)
    else:
        *estimate, level = _at_unit_level(stages, frame(waveforms, size, hop))
    return AllPole(*estimate) if len(estimate) > 1 else estimate[0], level


@operation("c", differentiable=True)
def framed_bands(
    waveforms: Tensor, window: Tensor, filters: Tensor, hop: int
) -> tuple[Tensor, Tensor]:
    """Do the work of `analyse` if the only stage is `BandEnergies`."""
    frames = frame(waveforms, len(window), hop)
    energies, level = _at_unit_level(lambda x: floored(band_energies(x, window, filters)), frames)
    return energies, level


@operation("c", differentiable=True)
def framed_lags(
    waveforms: Tensor,
    window: Tensor,
    size: int,
    hop: int,
    max_lag: int,
    one_sided: str,
    lag_zero_weight: float,
) -> tuple[Tensor, Tensor]:
    """Do the work of `analyse` for a window followed by `lagged_products`.

    If `one_sided` names an estimator, each frame is first replaced by its one-sided
    autocorrelation.
    """

    def lags(x: Tensor) -> Tensor:
        x = one_sided_autocorrelation(x, one_sided, lag_zero_weight) if one_sided else x
        return lagged_products(x * window, max_lag)

    sums, level = _at_unit_level(lags, frame(waveforms, size, hop))
    return sums, level


@operation("c", differentiable=True)
def framed_one_sided(
    waveforms: Tensor, size: int, hop: int, estimator: str, lag_zero_weight: float
) -> tuple[Tensor, Tensor]:
    """Do the work of `analyse` if the only stage is `OneSidedAutocorrelation`."""
    lags, level = _at_unit_level(
        lambda x: one_sided_autocorrelation(x, estimator, lag_zero_weight),
        frame(waveforms, size, hop),
    )
    return lags, level


def _through(stages: list[nn.Module], values: Any) -> Estimate:
    for stage in stages:
        values = stage(values)
    return values


def _parts(estimate: Estimate) -> list[Tensor]:
    return [*estimate] if isinstance(estimate, AllPole) else [estimate]


def _at_unit_level(function: Callable[[Tensor], Estimate], frames: Tensor) -> list[Tensor]:
    def results(block: Tensor) -> list[Tensor]:
        scaled, level = normalize_level(block)
        return [*_parts(function(scaled)), level]

    return in_blocks(results, frames)


def in_blocks(function: Callable[[Tensor], list[Tensor]], frames: Tensor) -> list[Tensor]:
    """Apply `function` to `(batch, frames, size)` in blocks that fit the processor's cache.

    The function must treat each frame on its own.
    """
    if not on_host(frames) or frames.numel() <= _BLOCK_SAMPLES:
        return function(frames)
    count = max(1, _BLOCK_SAMPLES // frames.shape[2])
    rows = frames.split(max(1, count // frames.shape[1]))
    results = [function(block) for row in rows for block in row.split(count, 1)]
    return [
        torch.cat([part.flatten(0, 1) for part in parts]).unflatten(0, frames.shape[:2])
        for parts in zip(*results, strict=True)
    ]
