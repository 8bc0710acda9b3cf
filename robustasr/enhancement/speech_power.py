"""Ephraim and Malah's decision-directed estimate of the speech in each bin of a spectrum."""

from functools import partial
from typing import Any

import torch
from torch import Tensor

from robustasr._kernels.dispatch import operation, set_gradient
from robustasr.frontend.recursion import delayed, through_time

_LEAST_PRIOR_SNR = 10**-2.5
"""The floor of the a priori SNR (-25 dB), which keeps leftover noise from turning into twittering
tones. Raising it leaves more noise, and fewer such tones."""
_LOG_MMSE_POLYNOMIAL = (1.1552354, 0.22557482, 0.037950905, 1.9743927e-3, 1.7633805e-4, 1.396045e-5)
"""The coefficients of P, from the constant up, in v exp(E1(v)) = v + P(v)^-4. They were fitted by
least squares, and are right to one part in a million. PyTorch has no exponential integral E1."""
_NO_EXCESS = 30.0
"""The largest v at which the polynomial P is evaluated. Beyond it, P(v)^-4 is too small to
count."""


def speech_power(noisy_power: Tensor, smoothing: float, log_mmse: bool) -> Tensor:
    """Estimate the power of the speech in each bin. Both powers are in units of the noise's.

    Args:
        noisy_power: `(batch, frames, bins)`, which the papers call the a posteriori SNR.
        smoothing: The weight of the last frame's estimate in this frame's a priori SNR.
        log_mmse: Whether the estimator is that of the log amplitude, and not Wiener's filter.
    """
    constants = smoothing, _LEAST_PRIOR_SNR, _NO_EXCESS, float(log_mmse), *_LOG_MMSE_POLYNOMIAL
    return decision_directed(noisy_power, noisy_power.new_tensor(constants))


def _step(last: Tensor, noisy_power: Tensor, constants: Tensor) -> Tensor:
    """Estimate the speech power of one frame, given the estimate `last` of the frame before.

    With the Wiener gain w and v = w noisy_power, Wiener's filter leaves a power of w v, and the
    log-amplitude estimator one of w v exp(E1(v)).
    """
    smoothing, least_prior, no_excess, is_log_mmse, *polynomial = constants.unbind()
    prior_snr = smoothing * last + (1 - smoothing) * (noisy_power - 1).clamp_min(0)
    prior_snr = prior_snr.maximum(least_prior)
    wiener_gain = prior_snr / (1 + prior_snr)
    v = wiener_gain * noisy_power
    bounded, value = v.minimum(no_excess), polynomial.pop()
    while polynomial:
        value = value * bounded + polynomial.pop()
    return wiener_gain * (v + is_log_mmse * value**-4)


def _before_the_start(noisy_power: Tensor) -> Tensor:
    """As in the papers, the speech before the first frame is taken to be as strong as the noise."""
    return noisy_power.new_ones(noisy_power.shape[0], noisy_power.shape[2])


@operation("c", "triton", fake=lambda noisy_power, _: noisy_power.new_empty(noisy_power.shape))
def decision_directed(noisy_power: Tensor, constants: Tensor) -> Tensor:
    """Run the recursion of `speech_power`. `constants` has the ten values that `_step` unpacks."""
    results = [_before_the_start(noisy_power)]
    for frame in noisy_power.unbind(1):
        results.append(_step(results[-1], frame, constants))
    return torch.stack(results, 1)[:, 1:]


def _keep(ctx: Any, inputs: tuple[Tensor, ...], output: Tensor) -> None:
    ctx.save_for_backward(*inputs, output)


def _backward(ctx: Any, gradient: Tensor) -> tuple[Tensor, None]:
    """Compute the gradient.

    With the forward results known, all frames' steps are differentiated at once.
    """
    noisy_power, constants, results = ctx.saved_tensors
    last = delayed(results, _before_the_start(noisy_power))
    _, pull, *_ = torch.func.vjp(partial(_step, constants=constants), last, noisy_power)
    by_last, by_noisy_power = pull(torch.ones_like(results))
    return through_time(gradient, by_last) * by_noisy_power, None


set_gradient(decision_directed, _keep, _backward)
