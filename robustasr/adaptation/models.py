"""Adapting a whole model to one known environment."""

import copy
from collections.abc import Callable
from typing import TypeVar

import torch
from torch import Tensor

from robustasr.adaptation.combination import Gaussian, pmc, vts
from robustasr.adaptation.space import CepstralSpace
from robustasr.errors import InputError, check_choice
from robustasr.hmm import HMM, GaussianHMM, SemicontinuousHMM
from robustasr.hmm.codebooks import CodebookEmissions
from robustasr.vq.gaussians import Gaussians

Model = TypeVar("Model", bound=HMM)
METHODS: dict[str, Callable[[Gaussian, Gaussian, CepstralSpace, Tensor | None], Gaussian]]
"""Each way of combining Gaussians with noise, by its name."""
METHODS = {"pmc": pmc, "vts": vts}


def diagonal_gaussians(model: GaussianHMM) -> Gaussians:
    """A model's Gaussians, provided that noise can be combined with them."""
    if model.emissions.covariance != "diagonal":
        raise InputError(
            f"adaptation needs diagonal covariances, not {model.emissions.covariance} ones"
        )
    return model.emissions.gaussians


def flat_gaussians(gaussians: Gaussians) -> Gaussian:
    """The means and variances of an array of Gaussians of any shape, each as `(G, dim)`."""
    return Gaussian(gaussians.means.flatten(0, -2), gaussians.variances.flatten(0, -2))


def adapt_model(
    model: Model,
    space: CepstralSpace,
    noise: Gaussian | None = None,
    channel: Tensor | None = None,
    method: str = "pmc",
) -> Model:
    """Copy an HMM of clean speech, and fit the copy to a channel and a noise.

    For E-CMN/PMC, train the model on features from which each speaker's mean speech cepstrum was
    subtracted, and give the new speaker's mean as the channel.

    Args:
        model: A `GaussianHMM` with diagonal covariances, or a `SemicontinuousHMM`.
        space: How the model's features relate to band energies, from `cepstral_space`.
        noise: The mean and variance of the noise, each `(dim,)`. With None, only the channel is
            applied.
        channel: `(coefficients,)`, the cepstrum of the channel, which is added to the static means.
        method: "pmc" or "vts".

    Returns:
        The adapted copy. The model itself is not changed.

    Raises:
        InputError: If the method is unknown, the model is of another class, or its covariances are
            not diagonal.
    """
    check_choice("method", method, METHODS)
    adapted = copy.deepcopy(model)
    parts: list[tuple[Gaussians, Gaussian, slice]]
    with torch.no_grad():
        if isinstance(adapted, GaussianHMM):
            own = diagonal_gaussians(adapted)
            parts = [(own, flat_gaussians(own), slice(None))]
        elif isinstance(adapted, SemicontinuousHMM):
            parts = _whole_codewords(adapted.emissions)
        else:
            raise InputError(
                f"a {type(model).__name__} has no Gaussians to combine with noise; "
                "use a Gaussian or semicontinuous model"
            )
        offset = space.dct.new_zeros(space.size) if channel is None else channel
        for gaussians, clean, dims in parts:
            mean, variance = space.shift(clean.mean, offset), clean.variance
            if noise is not None:
                one = Gaussian(noise.mean[None], noise.variance[None])
                mean, variance = (
                    part[0] for part in METHODS[method](clean, one, space, offset[None])
                )
            gaussians.means.copy_(mean[:, dims].view_as(gaussians.means))
            gaussians.log_variances.copy_(variance[:, dims].log().view_as(gaussians.means))
            gaussians.centre.copy_(mean[:, dims].mean(0))
    return adapted


def _whole_codewords(emissions: CodebookEmissions) -> list[tuple[Gaussians, Gaussian, slice]]:
    """Extend each stream's codewords over the other streams' dimensions.

    What noise does to a delta depends on the static spectrum, which a delta codeword lacks. So each
    codeword borrows the average of the other streams' codewords in the states that use it.

    Returns:
        For each stream: its codebook, the extended codewords `(codewords, dim)`, and the slice of
            `dim` that is the stream's own.
    """
    tables = [table.softmax(-1) for table in emissions.log_probabilities]
    codebooks = [labeler.gaussians for labeler in emissions.gaussian_labelers]
    parts, start = [], 0
    for table, own, width in zip(tables, codebooks, emissions.widths, strict=True):
        states = (table / table.sum(0)).T
        borrowed = [
            [part if other is own else states @ weights @ part for part in flat_gaussians(other)]
            for weights, other in zip(tables, codebooks, strict=True)
        ]
        whole = Gaussian(*(torch.cat(pieces, -1) for pieces in zip(*borrowed, strict=True)))
        parts.append((own, whole, slice(start, start + width)))
        start += width
    return parts
