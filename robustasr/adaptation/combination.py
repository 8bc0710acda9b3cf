"""Gaussians of noisy speech from those of clean speech and of noise: PMC and VTS."""

from typing import NamedTuple

import torch
from torch import Tensor

from robustasr._tensor import exact_matmul, on_host
from robustasr.adaptation.space import CepstralSpace


class Gaussian(NamedTuple):
    """Diagonal Gaussians over feature vectors: a `mean` and a `variance`, each `(..., dim)`."""

    mean: Tensor
    variance: Tensor


class Linearization(NamedTuple):
    """The Gaussians of noisy speech, with the Jacobian of the expansion that gave them.

    The `mean` and the `variance` are each `(batch, blocks, coefficients, G)`. The blocks are the
    statics and each order of deltas. The G Gaussians are on the last axis, for speed.
    """

    mean: Tensor
    variance: Tensor
    jacobian: Tensor
    """`(batch, coefficients, coefficients, G)`: the derivative of each coefficient of the noisy
    cepstrum with respect to each coefficient of the clean cepstrum."""

    def gaussian(self) -> Gaussian:
        """The means and variances in the usual layout, `(batch, G, dim)`."""
        return Gaussian(self.mean.flatten(1, 2).mT, self.variance.flatten(1, 2).mT)


def _propagate(
    clean: Gaussian, noise: Gaussian, space: CepstralSpace, static: Tensor, share: Tensor
) -> Linearization:
    """Complete the noisy Gaussians, given their static means.

    The deltas and the variances of the speech pass through the Jacobian J = C diag(share) C^-1,
    where C is the cosine transform. The deltas and the variances of the noise pass through I - J.

    Args:
        clean: The Gaussians of clean speech, `(G, dim)`.
        noise: The noise of each recording, `(batch, dim)`.
        space: How the features relate to band energies.
        static: `(batch, coefficients, G)`, the static means of the noisy speech.
        share: `(batch, bands, G)`, the fraction of each band that is speech.
    """
    size = space.size
    mean, variance = (space.blocks(part).permute(1, 2, 0).contiguous() for part in clean)
    noise_mean, noise_variance = (space.blocks(part)[..., None] for part in noise)
    # J[i, j] is the sum over the bands b of C[i, b] C^-1[b, j] share[b]. Row (i, j) of `kernel`
    # holds the first two factors, so one product gives the Jacobians of all the Gaussians.
    kernel = (space.dct[:, None] * space.inverse.T).flatten(0, 1)
    jacobian = exact_matmul(kernel, share).unflatten(1, (size, size))
    slopes = exact_matmul(space.inverse, mean[1:] - noise_mean[:, 1:])
    dynamic = noise_mean[:, 1:] + exact_matmul(space.dct, share[:, None] * slopes)
    # Squared entry by entry, I - J is J^2 + I - 2 diag(J).
    total, squared = variance + noise_variance, jacobian.square()
    blocks = total.split(1, 1) if on_host(total) else [total]  # One at a time fits a CPU's cache.
    sums = [(squared[:, None] * block[:, :, None]).sum(3) for block in blocks]
    spread = torch.cat(sums, 1) if len(sums) > 1 else sums[0]
    diagonal = jacobian.diagonal(dim1=1, dim2=2).mT[:, None]
    spread = torch.addcmul(spread, noise_variance, 1 - 2 * diagonal)
    least = 1e-3 * torch.minimum(variance, noise_variance)
    return Linearization(torch.cat([static[:, None], dynamic], 1), spread.maximum(least), jacobian)


def _log_spectra(
    clean: Gaussian, noise: Gaussian, space: CepstralSpace, channel: Tensor | None
) -> tuple[Tensor, Tensor]:
    """The mean log band energies of the speech after the channel, and of the noise.

    The speech is `(batch, bands, G)`, with a batch of one if there is no channel. The noise is
    `(batch, bands, 1)`.
    """
    speech = clean.mean[None, :, : space.size]
    speech = speech if channel is None else speech + channel[:, None, : space.size]
    return exact_matmul(space.inverse, speech.mT), space.log_spectrum(noise.mean)[..., None]


def linearize(
    clean: Gaussian,
    noise: Gaussian,
    space: CepstralSpace,
    channel: Tensor | None = None,
    exponent: float = 1.0,
) -> Linearization:
    """Compute the Gaussians that `vts` gives, and also the Jacobian that re-estimation needs."""
    speech, background = _log_spectra(clean, noise, space, channel)
    snr = speech - background
    lift = torch.nn.functional.softplus(snr, beta=exponent, threshold=40)
    share = (exponent * snr).sigmoid()
    return _propagate(clean, noise, space, exact_matmul(space.dct, background + lift), share)


def vts(
    clean: Gaussian,
    noise: Gaussian,
    space: CepstralSpace,
    channel: Tensor | None = None,
    exponent: float = 1.0,
) -> Gaussian:
    """Predict how Gaussians of clean speech look in noise, by a first-order vector Taylor series.

    In each band, y = log(exp(g (x + h)) + exp(g n)) / g is expanded about the means.

    Args:
        clean: The means and variances of the speech x, each `(G, dim)`.
        noise: The mean and variance of the noise n in each recording, each `(B, dim)`.
        space: How the features relate to band energies, from `cepstral_space`.
        channel: `(B, coefficients)`, the cepstrum h of each recording's channel.
        exponent: The g of the formula. With 1 the powers of speech and noise add, and with 0.5
            their magnitudes add.

    Returns:
        Means and variances, each `(B, G, dim)`.
    """
    return linearize(clean, noise, space, channel, exponent).gaussian()


def pmc(
    clean: Gaussian, noise: Gaussian, space: CepstralSpace, channel: Tensor | None = None
) -> Gaussian:
    """Predict how Gaussians of clean speech look in noise, by parallel model combination.

    This is Gales and Young's log-normal rule. The static features of speech and noise are taken to
    the linear spectrum with full covariances, added there, and taken back to cepstra. The deltas
    follow through the Jacobian.

    Args:
        clean: The means and variances of the speech, each `(G, dim)`.
        noise: The mean and variance of the noise in each recording, each `(B, dim)`.
        space: How the features relate to band energies, from `cepstral_space`.
        channel: `(B, coefficients)`, the cepstrum of each recording's channel.

    Returns:
        Means and variances, each `(B, G, dim)`.
    """
    size = space.size
    speech, background = _log_spectra(clean, noise, space, channel)
    # Row (a, b) of `outer` turns the cepstral variances into the covariance of the bands a and b.
    outer = (space.inverse[:, None] * space.inverse).flatten(0, 1)
    speech_spread, noise_spread = (
        exact_matmul(part.variance[:, :size], outer.T).unflatten(1, (len(space.inverse), -1))
        for part in (clean, noise)
    )
    # The logs of the linear means. The rest uses only their ratio, so no level can overflow.
    speech = speech.mT + speech_spread.diagonal(dim1=1, dim2=2) / 2
    background = background.mT + noise_spread.diagonal(dim1=1, dim2=2)[:, None] / 2
    share, rest = (speech - background).sigmoid(), (background - speech).sigmoid()
    spread = (
        (
            share[..., None] * share[..., None, :] * speech_spread.clamp_max(60).expm1()
            + rest[..., None] * rest[..., None, :] * noise_spread.clamp_max(60).expm1()[:, None]
        )
        .clamp_min(-1 + 1e-6)
        .log1p()
    )
    mean = torch.logaddexp(speech, background) - spread.diagonal(dim1=2, dim2=3) / 2
    result = _propagate(clean, noise, space, exact_matmul(space.dct, mean.mT), share.mT).gaussian()
    # Row i of `back` turns a flattened covariance of the bands into the variance of coefficient i.
    back = (space.dct[:, :, None] * space.dct[:, None]).flatten(1)
    static = exact_matmul(spread.flatten(2), back.T)
    # Matching moments band by band can leave a matrix that is not positive definite.
    least = 0.1 * result.variance[..., :size]
    return Gaussian(
        result.mean, torch.cat([static.maximum(least), result.variance[..., size:]], -1)
    )
