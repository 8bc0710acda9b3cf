"""The steps of compensation that adapt every Gaussian of a bank to each recording.

They take most of its time. `vts_scores` and `vts_moments` therefore have kernels, and take plain
tensors; `adapted_scores` and `adapted_moments` are the way to call them.
"""

from collections.abc import Iterator
from typing import NamedTuple

import torch
from torch import Tensor

from robustasr._kernels.dispatch import operation
from robustasr._tensor import exact_matmul, without_subnormals, zero_padding
from robustasr.adaptation.combination import Gaussian, linearize, pmc, vts
from robustasr.adaptation.environment import Environment, Moments, moments
from robustasr.adaptation.space import CepstralSpace
from robustasr.hmm.mixtures import component_scores, mix
from robustasr.vq.gaussians import score_coefficients

_CPU_GAUSSIANS = 8192
"""On a CPU, tensor code adapts about this many Gaussians at once, so that they stay in its cache.
Another device takes 32 times as many. Raising it gives fewer and larger tensors."""


class Mixtures(NamedTuple):
    """The Gaussians of clean speech."""

    means: Tensor
    """`(states, mixtures, dim)`."""
    variances: Tensor
    """`(states, mixtures, dim)`."""
    log_weights: Tensor
    """`(states, mixtures)`."""

    def flat(self) -> Gaussian:
        """All the Gaussians in one row, `(states * mixtures, dim)`."""
        return Gaussian(self.means.flatten(0, 1), self.variances.flatten(0, 1))

    def merged(self) -> "Mixtures":
        """One Gaussian for each state, with the mean and the variance of its mixture."""
        weights = self.log_weights.exp()[..., None]
        mean = (weights * self.means).sum(1, keepdim=True)
        variance = (weights * (self.variances + (self.means - mean).square())).sum(1, keepdim=True)
        return Mixtures(mean, variance, torch.zeros_like(self.log_weights[:, :1]))


def adapted_scores(
    expanded: Tensor,
    lengths: Tensor,
    environment: Environment,
    clean: Mixtures,
    space: CepstralSpace,
    exponent: float | None,
) -> Tensor:
    """Score each recording with the Gaussians as they would be in its environment.

    Args:
        expanded: `(batch, frames, 2 dim + 1)`, each frame's x, x^2 and one.
        lengths: `(batch,)` numbers of frames.
        environment: The noise and the channel of each recording.
        clean: The Gaussians before they are adapted.
        space: How the features relate to band energies.
        exponent: The exponent of `vts`, or None to adapt by `pmc`.

    Returns:
        `(batch, frames, states)` log emission scores, which are zero on padding.
    """
    if exponent is None:
        return _scores(expanded, lengths, environment, clean, space, None)
    noise, channel = environment
    return vts_scores(expanded, *noise, channel, *clean, *space, lengths, exponent)


def adapted_moments(
    expanded: Tensor,
    lengths: Tensor,
    environment: Environment,
    clean: Mixtures,
    space: CepstralSpace,
    exponent: float,
) -> Moments:
    """Gather the statistics that `reestimate` needs. The arguments are as in `adapted_scores`.

    Each frame is shared among the Gaussians of all the states by their posteriors, without regard
    to the order of the states. That does as well as a search through the states, and needs no
    grammar.
    """
    noise, channel = environment
    return Moments(*vts_moments(expanded, *noise, channel, *clean, *space, lengths, exponent))


@operation("c")
def vts_scores(
    expanded: Tensor,
    noise_mean: Tensor,
    noise_variance: Tensor,
    channel: Tensor,
    means: Tensor,
    variances: Tensor,
    log_weights: Tensor,
    dct: Tensor,
    inverse: Tensor,
    lengths: Tensor,
    exponent: float,
) -> Tensor:
    """`adapted_scores` by VTS, with its named tuples unpacked into plain tensors."""
    environment = Environment(Gaussian(noise_mean, noise_variance), channel)
    clean, space = Mixtures(means, variances, log_weights), CepstralSpace(dct, inverse)
    return _scores(expanded, lengths, environment, clean, space, exponent)


@operation("c")
def vts_moments(
    expanded: Tensor,
    noise_mean: Tensor,
    noise_variance: Tensor,
    channel: Tensor,
    means: Tensor,
    variances: Tensor,
    log_weights: Tensor,
    dct: Tensor,
    inverse: Tensor,
    lengths: Tensor,
    exponent: float,
) -> tuple[Tensor, Tensor, Tensor]:
    """`adapted_moments` on plain tensors. It returns the curvature, the slope and the scatter."""
    whole = Environment(Gaussian(noise_mean, noise_variance), channel)
    clean, space = Mixtures(means, variances, log_weights), CepstralSpace(dct, inverse)
    parts = []
    for frames, own in _groups(zero_padding(expanded, lengths), whole, clean):
        noisy = linearize(clean.flat(), own.noise, space, own.channel, exponent)
        posteriors = _components(frames, noisy.gaussian(), clean).flatten(1, 2).softmax(1)
        parts.append(moments(noisy, exact_matmul(frames.mT, without_subnormals(posteriors).mT)))
    curvature, slope, scatter = map(torch.cat, zip(*parts, strict=True))
    return curvature, slope, scatter


def _scores(
    expanded: Tensor,
    lengths: Tensor,
    environment: Environment,
    clean: Mixtures,
    space: CepstralSpace,
    exponent: float | None,
) -> Tensor:
    """`adapted_scores` in tensor code, by `vts`, or by `pmc` if `exponent` is None."""
    parts = []
    for frames, (noise, channel) in _groups(expanded, environment, clean):
        if exponent is None:
            noisy = pmc(clean.flat(), noise, space, channel)
        else:
            noisy = vts(clean.flat(), noise, space, channel, exponent)
        parts.append(mix(_components(frames, noisy, clean)))
    return zero_padding(torch.cat(parts), lengths)


def _groups(
    expanded: Tensor, environment: Environment, clean: Mixtures
) -> Iterator[tuple[Tensor, Environment]]:
    """The frames and the environments of a few recordings at a time."""
    size = max(1, _CPU_GAUSSIANS // clean.log_weights.numel())
    size = size if expanded.device.type == "cpu" else 32 * size
    parts = (each.split(size) for each in (expanded, *environment.noise, environment.channel))
    for frames, mean, variance, channel in zip(*parts, strict=True):
        yield frames, Environment(Gaussian(mean, variance), channel)


def _components(expanded: Tensor, noisy: Gaussian, clean: Mixtures) -> Tensor:
    """The `(batch, states, mixtures, frames)` log densities, each with its weight."""
    coefficients = score_coefficients(*noisy, clean.log_weights.flatten())
    return component_scores(coefficients.unflatten(1, clean.log_weights.shape), expanded)
