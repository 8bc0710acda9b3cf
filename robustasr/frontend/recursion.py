"""The recursion over time behind every smoother, envelope follower and peak tracker."""

from typing import Any

import torch
from torch import Tensor

from robustasr._kernels.dispatch import operation, set_gradient


@operation("c", "triton", fake=lambda inputs, *_: inputs.new_empty(inputs.shape[1:]))
def first_order(inputs: Tensor, decays: Tensor, initial: Tensor) -> Tensor:
    """y[t] = decays[t] y[t - 1] + inputs[t], or the greater of two such branches.

    Args:
        inputs: `(branches, batch, frames, channels)`, with one branch or two.
        decays: The same shape, or `(branches, 1, 1, channels)` if they never change.
        initial: `(batch, channels)`, the value of y before the first frame.

    Returns:
        `(batch, frames, channels)`.
    """
    results = [initial]
    for given, decay in zip(inputs.unbind(2), decays.expand_as(inputs).unbind(2), strict=True):
        results.append(torch.addcmul(given, decay, results[-1]).amax(0))
    return torch.stack(results, 1)[:, 1:]


def delayed(values: Tensor, initial: Tensor) -> Tensor:
    """Delay `(batch, frames, channels)` by a frame, with `(batch, channels)` `initial` in front."""
    return torch.cat([initial[:, None], values], 1)[:, :-1]


def through_time(gradient: Tensor, slopes: Tensor) -> Tensor:
    """The whole gradient of each frame of a recursion, with what it does to all later frames.

    Args:
        gradient: `(batch, frames, channels)`, of the loss by each frame as if it stood alone.
        slopes: The same shape: the derivative of each frame by the one before it.
    """
    nothing = gradient.new_zeros(gradient.shape[0], gradient.shape[2])
    backwards = delayed(slopes.flip(1), nothing)
    return first_order(gradient.flip(1)[None], backwards[None], nothing).flip(1)


def _keep(ctx: Any, inputs: tuple[Tensor, ...], output: Tensor) -> None:
    ctx.save_for_backward(*inputs, output)


def _backward(ctx: Any, gradient: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    inputs, decays, initial, results = ctx.saved_tensors
    before = delayed(results, initial)
    winner = torch.addcmul(inputs, decays, before).max(0).indices
    branches = torch.arange(len(inputs), device=inputs.device)
    is_taken = branches[:, None, None, None] == winner
    slopes = (decays * is_taken).sum(0)
    whole = through_time(gradient, slopes)
    by_inputs = whole * is_taken
    return by_inputs, (by_inputs * before).sum_to_size(decays.shape), (whole * slopes)[:, :1].sum(1)


set_gradient(first_order, _keep, _backward)


def _run(branches: list[tuple[Tensor, float | Tensor]], initial: Tensor) -> Tensor:
    """Call `first_order` with a list that has the inputs and the decay of each branch."""
    inputs, decays = zip(*branches, strict=True)
    zeros = initial.new_zeros(1, 1, initial.shape[1])
    stacked = torch.stack(inputs) if len(inputs) > 1 else inputs[0][None]
    return first_order(stacked, torch.stack([zeros + decay for decay in decays]), initial)


def one_pole(inputs: Tensor, pole: float | Tensor, initial: Tensor | None = None) -> Tensor:
    """Filter `(batch, frames, channels)` over time: y[t] = pole y[t - 1] + inputs[t].

    `pole` is a number or `(channels,)`. `initial` is `(batch, channels)`, and by default zero.
    """
    if initial is None:
        initial = inputs.new_zeros(inputs.shape[0], inputs.shape[2])
    return _run([(inputs, pole)], initial)


def lower_envelope(values: Tensor, rising: float, falling: float, initial: Tensor) -> Tensor:
    """Smooth `(batch, frames, channels)` slowly where they rise, and quickly where they fall.

    This is y[t] = p y[t - 1] + (1 - p) x[t], where the pole p is `rising` if x[t] lies above
    y[t - 1], and else `falling`. As `rising` is the greater, the rule always picks the lower of
    the two results, which is the greater of their negatives.
    """
    return -_run([((pole - 1) * values, pole) for pole in (rising, falling)], -initial)


def decaying_peak(values: Tensor, pole: float) -> Tensor:
    """y[t] = max(pole y[t - 1], x[t]) over `(batch, frames, channels)`, starting from zero."""
    nothing = torch.zeros_like(values)
    return _run([(values, 0.0), (nothing, pole)], nothing[:, :1].sum(1))
