"""The recursions over the frames of features and spectra. Each lane is one channel of one item."""

from typing import Any

import torch
import triton.language as tl
from torch import Tensor

from robustasr._kernels.gpu.launching import kernel, launch

_LANES = 128
"""How many channels one program works on."""


@kernel
def _first_order(
    inputs: tl.tensor, decays: tl.tensor, initial: tl.tensor, results: tl.tensor, count: tl.tensor,
    frames: tl.tensor, channels: tl.tensor, last_branch: tl.tensor, vary: tl.tensor,
    LANES: tl.constexpr,
) -> None:  # fmt: skip
    """Run `first_order`. A lone branch also serves as the second, so one binary does both cases."""
    lane = tl.program_id(0).to(tl.int64) * LANES + tl.arange(0, LANES)
    real, channel, size = lane < count, lane % channels, count.to(tl.int64) * frames
    place, y = (lane - channel) * frames + channel, tl.load(initial + lane, real, 0.0)
    other_inputs = inputs + last_branch * size
    other_decays = decays + last_branch * tl.where(vary > 0, size, channels)
    for _ in range(frames):
        decay_place = tl.where(vary > 0, place, channel)
        first = tl.load(decays + decay_place, real, 0.0) * y + tl.load(inputs + place, real, 0.0)
        other = tl.load(other_decays + decay_place, real, 0.0) * y
        other += tl.load(other_inputs + place, real, 0.0)
        # A NaN in either branch is kept.
        y = tl.where((first > other) | (first != first), first, other)
        tl.store(results + place, y, real)
        place += channels


@kernel
def _decision_directed(
    noisy_power: tl.tensor, constants: tl.tensor, results: tl.tensor, count: tl.tensor,
    frames: tl.tensor, channels: tl.tensor, LANES: tl.constexpr,
) -> None:  # fmt: skip
    lane = tl.program_id(0).to(tl.int64) * LANES + tl.arange(0, LANES)
    real, channel = lane < count, lane % channels
    place, y = (lane - channel) * frames + channel, tl.full([LANES], 1.0, tl.float32)
    smoothing, least_prior = tl.load(constants), tl.load(constants + 1)
    no_excess, is_log_mmse = tl.load(constants + 2), tl.load(constants + 3)
    for _ in range(frames):
        x = tl.load(noisy_power + place, real, 0.0)
        prior_snr = smoothing * y + (1 - smoothing) * tl.maximum(x - 1, 0.0)
        # Unlike a maximum, this keeps a NaN.
        prior_snr = tl.where(prior_snr < least_prior, least_prior, prior_snr)
        wiener_gain = prior_snr / (1 + prior_snr)
        v = wiener_gain * x
        bounded, value = tl.minimum(v, no_excess), tl.zeros([LANES], tl.float32)
        for n in tl.static_range(6):  # The polynomial's coefficients are the last six constants.
            value = value * bounded + tl.load(constants + 9 - n)
        square = value * value
        y = wiener_gain * (v + is_log_mmse / (square * square))
        tl.store(results + place, y, real)
        place += channels


def _run(function: Any, like: Tensor, **arguments: Any) -> Any:
    if like.dtype != torch.float32:
        return NotImplemented
    (batch, frames, channels), results = like.shape, like.new_empty(like.shape)
    launch(
        function, batch * channels, _LANES, **arguments, results=results, count=batch * channels,
        frames=frames, channels=channels, LANES=_LANES,
    )  # fmt: skip
    return results


def first_order(inputs: Tensor, decays: Tensor, initial: Tensor) -> Any:
    return _run(
        _first_order, inputs[0], inputs=inputs.contiguous(), decays=decays.contiguous(),
        initial=initial.contiguous(), last_branch=len(inputs) - 1,
        vary=int(decays.shape == inputs.shape),
    )  # fmt: skip


def decision_directed(noisy_power: Tensor, constants: Tensor) -> Any:
    given = {"noisy_power": noisy_power.contiguous(), "constants": constants.contiguous()}
    return _run(_decision_directed, noisy_power, **given)
