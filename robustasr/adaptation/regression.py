"""Moving a model's means to one speaker: MLLR, and then MAP for the states that were observed.

MLLR is Leggetter and Woodland's "Maximum likelihood linear regression for speaker adaptation of
continuous density hidden Markov models". Here a prior holds the transform near the identity, so
that a few words are enough.
"""

from typing import NamedTuple

import torch
from torch import Tensor

from robustasr.adaptation.combination import Gaussian

# The weights of the four priors were chosen on validation speakers.
_BIAS = 3.0
"""The weight, in frames, of the prior that holds MLLR's bias at zero. Raising it shrinks the shift
that all the means share."""
_SLOPE = 100.0
"""The weight, in frames, of the prior that holds MLLR's matrix at the identity. Raising it brings
the transform nearer to a plain shift."""
_STATE = 5.0
"""The weight, in frames, of the prior against a further shift of one state's means. With a higher
weight, a state needs more frames to move."""
_GAUSSIAN = 10.0
"""The weight, in frames, of the prior against a further shift of one Gaussian's mean. With a higher
weight, a Gaussian needs more frames to move."""


class Observations(NamedTuple):
    """The frames of one recording, and the Gaussians as they were when they scored them."""

    frames: Tensor
    """`(frames, dim)`."""
    gaussians: Gaussian
    """The means and variances, each `(states, mixtures, dim)`."""
    gain: Tensor
    """`(states, mixtures)`: how much of a change in a clean mean shows through the noise."""


def deviations(observed: Observations, log_weights: Tensor, states: Tensor) -> Tensor:
    """Sum up how the frames of one recording deviate from the means that they are aligned with.

    Args:
        observed: The frames and the Gaussians.
        log_weights: `(states, mixtures)`, which share a frame among the Gaussians of its state.
        states: `(frames,)`, the state of each frame.

    Returns:
        `(2, states, mixtures, dim)`: the precision of the evidence on each clean mean, and that
            precision times the mean's deviation. The sums of several recordings can be added.
    """
    mean, variance = (part[states] for part in observed.gaussians)
    residual, gain = observed.frames[:, None] - mean, observed.gain[states, :, None]
    scores = log_weights[states] - 0.5 * (residual.square() / variance + variance.log()).sum(2)
    shares = scores.softmax(1)[..., None] * gain / variance
    sums = mean.new_zeros(2, *observed.gaussians.mean.shape)
    return sums.index_add_(1, states, torch.stack([shares * gain, shares * residual]))


def speaker_shifts(clean: Gaussian, sums: Tensor, block: int, supervised: bool) -> Tensor:
    """Compute what to add to the `(states, mixtures, dim)` means to fit them to a speaker.

    Args:
        clean: The Gaussians before adaptation.
        sums: The `deviations` of the speaker's recordings, added up.
        block: The number of dimensions in each block of the block-diagonal transform, which keeps
            statics and deltas from mixing.
        supervised: Whether the words were known. Only then does each state and each Gaussian also
            move by its own deviation (MAP), which would otherwise confirm the model's mistakes.
    """
    usual = clean.variance.log().mean((0, 1)).exp()
    precision, pull = sums[0] * usual, sums[1] * usual  # In frames of usual variance.
    centred = clean.mean - clean.mean.mean((0, 1))
    standard = centred / centred.square().mean((0, 1)).sqrt().clamp_min(1e-6)
    parts = zip(
        *(x.flatten(0, 1).split(block, 1) for x in (standard, precision, pull)), strict=True
    )
    shifts = torch.cat([_regressed(*part) for part in parts], 1).view_as(clean.mean)
    if supervised:
        rest = (pull - precision * shifts).sum(1, keepdim=True)
        shifts = shifts + rest / (precision.sum(1, keepdim=True) + _STATE)
        shifts = shifts + (pull - precision * shifts) / (precision + _GAUSSIAN)
    return shifts


def _regressed(means: Tensor, precision: Tensor, pull: Tensor) -> Tensor:
    """Fit each dimension's deviations as an affine function of the means, and return the fit.

    The arguments and the result are `(gaussians, block)`. `precision` weighs each deviation, and
    `pull` is the deviation times that weight.
    """
    design = torch.nn.functional.pad(means, (0, 1), value=1.0)
    prior = design.new_tensor([_SLOPE] * means.shape[1] + [_BIAS])
    curvature = torch.stack([(design.T * each) @ design for each in precision.T]) + prior.diag()
    return design @ torch.linalg.solve(curvature, (pull.T @ design)[..., None])[..., 0].T
