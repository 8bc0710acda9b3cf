"""Estimating the noise and the channel from the utterance itself."""

from typing import NamedTuple

import torch
from torch import Tensor

from robustasr._tensor import exact_matmul, length_mask, weighted_mean, zero_padding
from robustasr.adaptation.combination import Gaussian, Linearization
from robustasr.adaptation.space import CepstralSpace
from robustasr.frontend.loudness import moving_average, quietest_frames

_VARIANCE_PRIOR_FRAMES = 5.0
"""The weight, in frames, of the prior that keeps the noise's variance where it is. Raising it makes
each re-estimation change the variance less."""
_LONGEST_STEP = 3.0
"""The most that one re-estimation may move a band of the channel or of the noise, as a natural log
of power (13 dB). Raising it allows longer steps, over which the linearisation is less accurate."""


class Environment(NamedTuple):
    """Additive noise `(batch, dim)` and the cepstrum of a channel `(batch, coefficients)`."""

    noise: Gaussian
    channel: Tensor


def noise_model(features: Tensor, weights: Tensor, space: CepstralSpace) -> Gaussian:
    """Fit a Gaussian to each item's frames, weighted by `(batch, frames)` weights.

    The noise is taken to be stationary, so the means of its deltas are zero.
    """
    static = weighted_mean(features[..., : space.size], weights)
    mean = torch.nn.functional.pad(static, (0, features.shape[-1] - space.size))
    return Gaussian(mean, weighted_mean((features - mean[:, None]).square(), weights) + 1e-4)


def estimate_noise(
    features: Tensor, lengths: Tensor, space: CepstralSpace, share: float = 0.3
) -> Gaussian:
    """Estimate the noise in each recording from its quietest frames.

    Those frames may lie anywhere in the recording. Loudness is first averaged over eleven frames,
    about a tenth of a second, so that not only the dips of the noise are chosen.

    Args:
        features: `(batch, frames, dim)`.
        lengths: `(batch,)` numbers of frames.
        space: How the features relate to band energies, from `cepstral_space`.
        share: The fraction of each item's frames that is taken for noise.

    Returns:
        The noise's mean and variance, each `(batch, dim)`.
    """
    features = zero_padding(features, lengths)
    loudness = moving_average(features[..., space.size - 1], lengths, 5)
    return noise_model(features, quietest_frames(loudness, lengths, share).to(features), space)


def speech_level(
    features: Tensor, lengths: Tensor, space: CepstralSpace, noise: Gaussian | None = None
) -> Tensor:
    """Measure how loud the speech in each recording is.

    Each frame is weighted by its own power, so quiet margins of any length hardly change the level.

    Args:
        features: `(batch, frames, dim)`.
        lengths: `(batch,)` numbers of frames.
        space: How the features relate to band energies, from `cepstral_space`.
        noise: The noise of each recording, `(batch, dim)`. If given, its power is subtracted from
            each frame first.

    Returns:
        `(batch,)` natural logs of the power summed over the bands. An empty item gives zero.
    """
    spectra = space.log_spectrum(zero_padding(features, lengths))
    logs = spectra.logsumexp(-1).masked_fill(~length_mask(lengths, features.shape[1]), -1e4)
    top = logs.detach().amax(1, keepdim=True)
    power = (logs - top).exp()
    if noise is not None:
        background = space.log_spectrum(noise.mean).logsumexp(-1, keepdim=True) - top
        power = torch.maximum(power - background.clamp_max(0).exp(), 0.01 * power)
    power = zero_padding(moving_average(power, lengths, 2), lengths) + 1e-12
    level = (power.square().sum(1) / power.sum(1)).log() + top[:, 0]
    return level.where(lengths > 0, 0)


class Moments(NamedTuple):
    """The statistics of each recording from which `reestimate` updates its environment.

    An axis of `2 coefficients` holds the channel's cepstrum, and then the noise's static mean.
    """

    curvature: Tensor
    """`(batch, 2 coefficients, 2 coefficients)`: the Gauss-Newton approximation to minus the second
    derivative of the log-likelihood."""
    slope: Tensor
    """`(batch, 2 coefficients)`: the gradient of the log-likelihood."""
    scatter: Tensor
    """`(batch, 2, dim)`: the observed scatter of the frames about the means, and the scatter that
    the variances predict. Each Gaussian counts by how much of its variance comes from the noise."""


def moments(model: Linearization, sums: Tensor) -> Moments:
    """Compute the `Moments` of each recording.

    Args:
        model: The Gaussians, adapted to each recording's current environment.
        sums: `(batch, 2 dim + 1, G)`: the sums over the frames of x, x^2 and one, weighted by each
            Gaussian's posterior.
    """
    blocks, size = model.mean.shape[1:3]
    first, second = sums[:, :-1].unflatten(1, (2, blocks, size)).unbind(1)
    count = sums[:, None, -1:]
    inverse = model.variance.reciprocal()
    identity = torch.eye(size, dtype=sums.dtype, device=sums.device)[..., None]
    by_noise = identity - model.jacobian

    design = torch.cat([model.jacobian, by_noise], 2)
    certainty, deviation = count * inverse, torch.addcmul(first, count, model.mean, value=-1)
    curvature = exact_matmul(design * certainty[:, 0, :, None], design.mT).sum(1)
    slope = (design * (deviation * inverse)[:, 0, :, None]).sum((1, 3))

    # `both` is (batch, coefficients, 2 blocks, G). Its first `blocks` rows become the observed
    # scatter, and the others the expected scatter.
    squares = torch.addcmul(second, model.mean, first + deviation, value=-1)
    both = torch.cat([squares * inverse.square(), certainty], 1).transpose(1, 2)
    scatter = exact_matmul(both, by_noise.square().mT).sum(1).flatten(1).unflatten(1, (2, -1))
    return Moments(curvature, slope, scatter)


def reestimate(
    current: Environment,
    start: Environment,
    found: Moments,
    precision: Tensor,
    space: CepstralSpace,
) -> Environment:
    """Take one Gauss-Newton step on the channel and the noise's mean, and rescale its variance.

    Args:
        current: The estimate to improve.
        start: The first estimate, on which the prior is centred.
        found: The statistics of the frames under `current`.
        precision: `(2 coefficients,)` inverse variances of the prior, for the channel and then for
            the noise's mean. A greater precision holds a coefficient nearer to `start`.
        space: How the features relate to band energies.
    """
    size, (mean, variance) = space.size, current.noise
    moved = torch.cat([current.channel - start.channel, (mean - start.noise.mean)[:, :size]], 1)
    curvature, slope = found.curvature + precision.diag(), found.slope - precision * moved
    step = torch.linalg.solve_ex(curvature, slope[..., None]).result[..., 0]
    # The linearisation holds only nearby, so no band may move by more than `_LONGEST_STEP`.
    reach = space.log_spectrum(step.unflatten(1, (2, size))).abs().amax((1, 2))
    step = step / (reach / _LONGEST_STEP).clamp_min(1)[:, None]

    # Each variance grows by the ratio of the scatter seen to the scatter expected.
    seen, expected = (found.scatter * variance[:, None] + _VARIANCE_PRIOR_FRAMES).unbind(1)
    noise = Gaussian(
        space.shift(mean, step[:, size:]), variance * (seen / expected).clamp(1 / 3, 3)
    )
    return Environment(noise, current.channel + step[:, :size])
