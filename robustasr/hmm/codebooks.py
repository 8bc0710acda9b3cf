"""Emissions that weight the codewords of shared codebooks, one codebook per stream.

A state's density b(x) is the product over the streams of sum_k w(x, k) b(k): eq. (9) of Hernando,
Nadeu and Mariño (1997). Here b(k) is the state's probability of codeword k, and w(x, k) is the
weight that a labeler gives to that codeword for the frame x. The choice of labeler makes the model
discrete, multilabel or semicontinuous.
"""

from collections.abc import Collection, Sequence

import torch
from torch import Generator, Tensor, nn

from robustasr._constants import WithConstants
from robustasr._tensor import exact_matmul, has_data, without_subnormals
from robustasr.errors import InputError
from robustasr.hmm.emissions import Emissions, Statistics
from robustasr.hmm.forbidden import ForbiddingList
from robustasr.hmm.occupancy import ChainPass, Usage
from robustasr.hmm.probabilities import floored_log_probabilities
from robustasr.vq.gaussians import START_SPREAD
from robustasr.vq.labelers import GaussianLabeler, Labeler


class CodebookEmissions(Emissions, WithConstants):
    """Emissions in which each state has a distribution over each stream's codewords.

    Args:
        num_states: The number of states in the whole bank.
        widths: The number of feature values in each stream.
        sizes: The number of codewords in each stream.
        labelers: The labeler of each stream; empty if the features are symbols already.
        floor: The least probability that training gives to a codeword in a state.
        likelihood_update: Whether to re-estimate by the paper's maximum-likelihood eq. (10), rather
            than by the smoother eq. (12).
        joint: Whether to re-estimate the Gaussians of the codebooks too.
        parzen: The width of the `Labeler.parzen_kernel` that smooths the counts; 0 for none.
    """

    slack: Tensor | None
    """`(dim,)` factors that multiply the variances of Gaussian codebooks, or None.

    A factor above one makes that dimension count for less. Baum-Welch ignores the factors.
    """

    def __init__(
        self,
        num_states: int,
        widths: Sequence[int],
        sizes: Sequence[int],
        labelers: Sequence[Labeler | GaussianLabeler],
        floor: float,
        likelihood_update: bool = True,
        joint: bool = False,
        parzen: float = 0.0,
    ) -> None:
        super().__init__(num_states, sum(widths))
        self.widths, self.sizes, self.floor = list(widths), list(sizes), floor
        self.likelihood_update, self.joint, self.parzen = likelihood_update, joint, parzen
        self.register_buffer("slack", None, persistent=False)
        self.labelers = nn.ModuleList(labelers)
        # The start is random, because identical states would get identical gradients and never come
        # to differ.
        self.log_probabilities = ForbiddingList(
            (START_SPREAD * torch.randn(num_states, size)).log_softmax(-1) for size in sizes
        )

    @property
    def gaussian_labelers(self) -> list[GaussianLabeler]:
        return [labeler for labeler in self.labelers if isinstance(labeler, GaussianLabeler)]

    def _label(self, features: Tensor, slack: Tensor | None = None) -> list[Tensor]:
        """Compute the weights w(x, k) of `(batch, frames, dim)` features.

        Returns:
            One `(batch, frames, codewords)` tensor for each stream, followed by the
            `(batch, frames)` log scale to add to every state's score. A `GaussianLabeler` divides
            its densities by the greatest, and the scale undoes that; otherwise the scale is zero.
        """
        scale = self.log_probabilities[0].new_zeros(features.shape[:2])
        if not features.is_floating_point():
            return [*self._one_hot(features), scale]
        weights = []
        for n, stream in enumerate(features.split(self.widths, -1)):
            factors = [] if slack is None else [slack.split(self.widths)[n]]
            result = self.labelers[n](stream, *factors)
            if isinstance(result, tuple):
                result, scale = result[0], scale + result[1]
            weights.append(result)
        return [*weights, scale]

    def _one_hot(self, symbols: Tensor) -> list[Tensor]:
        """Check `(batch, frames, streams)` symbols, and give each stream's one-hot weights."""
        weights = []
        for stream, table in zip(symbols.unbind(-1), self.log_probabilities, strict=True):
            size = table.shape[1]
            if has_data(stream) and (wrong := stream[(stream < 0) | (stream >= size)]).numel():
                raise InputError(f"symbol {int(wrong[0])} is outside the range 0 to {size - 1}")
            codewords = torch.arange(size, device=stream.device)
            weights.append((stream[..., None] == codewords).to(table.dtype))
        return weights

    def _likelihoods(self, weights: list[Tensor], states: Tensor | None) -> list[Tensor]:
        """Compute sum_k w(x, k) b(k) for each stream, as `(batch, frames, positions)`.

        `states` is the `(batch, positions)` states to score, or None for all the states of the
        bank.
        """
        tables = [table.softmax(-1) for table in self.log_probabilities]
        return [
            exact_matmul(stream, (table if states is None else table[states]).mT).clamp_min(1e-30)
            for stream, table in zip(weights, tables, strict=True)
        ]

    def forward(self, features: Tensor) -> Tensor:
        *weights, scale = self._label(features, self.slack)
        return sum((part.log() for part in self._likelihoods(weights, None)), scale[..., None])

    @torch.no_grad()
    def initialize(self, frames: Tensor, seed: int) -> None:
        for table in self.log_probabilities:
            table.copy_(torch.zeros_like(table).log_softmax(-1))
        if frames.is_floating_point():
            for labeler, stream in zip(self.labelers, frames.split(self.widths, -1), strict=True):
                assert isinstance(labeler, Labeler | GaussianLabeler)
                labeler.fit(stream, seed)

    def encode(self, features: Tensor) -> list[Tensor]:
        # Joint training changes the codebooks, so the frames are labelled again in every pass.
        return [features] if self.joint else self._label(features)

    def accumulate(
        self,
        encoded: list[Tensor],
        states: Tensor,
        mixtures: int,
        search: ChainPass,
        statistics: Statistics,
    ) -> Usage:
        *weights, scale = self._label(encoded[0]) if self.joint else encoded
        likelihoods = self._likelihoods(weights, states)
        posteriors, usage = search.occupancy(
            sum((part.log() for part in likelihoods), scale[..., None])
        )
        if search.path is not None and min(search.offsets) < 0:
            # This is the flat start of an ergodic model, the only kind with backward arcs. Its
            # clusters share no codeword, and Baum-Welch could never revive a count of zero, so a
            # tenth of each frame is spread evenly over the positions.
            posteriors = posteriors.lerp(posteriors.mean(2, keepdim=True), 0.1)
        posteriors = without_subnormals(posteriors)
        for n, stream in enumerate(weights):
            table = self.log_probabilities[n].softmax(-1)[states]
            # The count of codeword k is a sum over frames of the state's posterior times
            #     eq. (10):  w(x, k) b(k) / sum_j w(x, j) b(j)
            #     eq. (12):  w(x, k)
            shares = posteriors / likelihoods[n] if self.likelihood_update else posteriors
            counts = exact_matmul(shares.mT, stream)
            counts = counts * table if self.likelihood_update else counts
            total = statistics[f"codewords{n}"]
            total.index_add_(0, states.flatten(), counts.flatten(0, 1).to(total.dtype))
            if self.joint:
                gaussians = self.gaussian_labelers[n].gaussians
                expanded = gaussians.expand(encoded[0].split(self.widths, -1)[n]).flatten(0, 1)
                responsibility = (exact_matmul(shares, table) * stream).flatten(0, 1)
                statistics[f"gaussians{n}"] += exact_matmul(responsibility.T, expanded)
        return usage

    def no_statistics(self) -> Statistics:
        zeros = {f"codewords{n}": torch.zeros_like(p) for n, p in enumerate(self.log_probabilities)}
        for n, labeler in enumerate(self.gaussian_labelers if self.joint else []):
            zeros[f"gaussians{n}"] = torch.zeros_like(labeler.gaussians.coefficients())
        return zeros

    @torch.no_grad()
    def update(
        self,
        statistics: Statistics,
        mixtures: int,
        next_mixtures: int,
        frozen: Collection[str] = (),
    ) -> None:
        for n, table in enumerate(self.log_probabilities):
            counts = statistics[f"codewords{n}"]
            if self.parzen and isinstance(labeler := self.labelers[n], Labeler):
                counts = exact_matmul(counts, labeler.parzen_kernel(self.parzen))
            table.copy_(floored_log_probabilities(counts, table, self.floor))
            if self.joint:
                self.gaussian_labelers[n].gaussians.update(statistics[f"gaussians{n}"])

    def groups(self) -> dict[str, list[Tensor]]:
        return {"probabilities": list(self.log_probabilities)}

    def free_parameters(self) -> int:
        # Each state's distribution in each stream sums to one, so one entry of it is not free.
        return super().free_parameters() - sum(map(len, self.log_probabilities))

    def sample(self, states: Tensor, generator: Generator | None) -> Tensor:
        """Draw `(count, streams)` indices of codewords from the `(count,)` states."""
        draws = [
            torch.multinomial(table[states].softmax(-1), 1, generator=generator)
            for table in self.log_probabilities
        ]
        return torch.cat(draws, -1)
