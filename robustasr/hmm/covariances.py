"""Gaussian mixtures with any kind of covariance, and with values that are missing."""

import math
from collections.abc import Collection, Iterator
from typing import NamedTuple

import torch
from torch import Generator, Tensor, nn

from robustasr._constants import WithConstants
from robustasr._tensor import (
    exact_matmul,
    length_mask,
    on_host,
    precise,
    take_frames,
)
from robustasr.errors import check_choice
from robustasr.hmm.emissions import Statistics
from robustasr.hmm.mixtures import GaussianMixtures, mix
from robustasr.hmm.occupancy import ChainPass, Usage
from robustasr.vq.codebook import cell_sums

COVARIANCES = ("diagonal", "spherical", "full", "tied")
"""The kinds of covariance that `GaussianHMM` accepts."""
_LOG_TWO_PI = math.log(2 * math.pi)
"""log(2 pi), which each dimension adds to the normalising term of a Gaussian's log density."""


class _Chosen(NamedTuple):
    """The parameters of the G Gaussians that each sequence is scored against.

    The Gaussians are ordered by position in the chain, with the mixtures varying fastest.
    """

    means: Tensor
    """`(batch or 1, G, dim)`."""
    log_variances: Tensor
    """`(batch or 1, G, dim)`: the log variances of the dimensions after `unmixing`."""
    unmixing: Tensor | None
    """`(batch or 1, G, dim, dim)` unit lower triangular matrices that decorrelate the dimensions.

    None for diagonal and spherical covariances.
    """


def _leaders(owner: Tensor, mixtures: int, covariance: str) -> Tensor:
    """Compute `CentredMixtures.leaders`, given the model that each state belongs to."""
    own = torch.arange(len(owner) * mixtures).view(-1, mixtures)
    if covariance != "tied":
        return own
    first = own[:, :1] if mixtures > 1 else torch.searchsorted(owner, owner)[:, None]
    return first.expand_as(own).contiguous()


class CentredMixtures(GaussianMixtures, WithConstants):
    """Gaussian mixtures that subtract each Gaussian's own mean from a frame before squaring.

    This costs more than the single matrix product of `GaussianMixtures`, but stays accurate in
    float32 however far apart the states lie.

    A full or tied covariance is stored as U^-1 diag(variances) U^-T, where U is the identity plus
    the strictly lower triangle of the parameter `lower`. So any values of the parameters give a
    valid covariance. For diagonal and spherical covariances, `lower` is None.

    `owner` is `(states,)`, the model that each state belongs to. The other arguments are as in
    `GaussianHMM`.
    """

    leaders: Tensor
    """`(states, mixtures)`: for each Gaussian, the Gaussian whose covariance it uses.

    The index counts through all the Gaussians, as `state * mixtures + component`. An untied
    Gaussian is its own leader. A tied Gaussian follows the first Gaussian of its state, or without
    mixtures the first state of its model.
    """

    def __init__(
        self,
        owner: Tensor,
        dim: int,
        num_mixtures: int,
        variance_floor: float,
        variance_prior: float,
        covariance: str,
        missing: bool,
    ) -> None:
        super().__init__(len(owner), dim, num_mixtures, variance_floor, variance_prior)
        check_choice("covariance", covariance, COVARIANCES)
        self.covariance, self.missing = covariance, missing
        self.register_constant("leaders", lambda: _leaders(owner, num_mixtures, covariance))
        correlated = covariance in ("full", "tied")
        self.lower = (
            nn.Parameter(torch.zeros(*self.leaders.shape, dim, dim)) if correlated else None
        )

    def _chosen(self, states: Tensor, mixtures: int) -> _Chosen:
        """Gather the first `mixtures` Gaussians of each of the `(batch, positions)` states."""
        leaders = self.leaders[:, :mixtures][states].flatten(1)
        log_variances, unmixing = self.gaussians.log_variances.flatten(0, 1)[leaders], None
        if self.covariance == "spherical":
            log_variances = log_variances.mean(-1, keepdim=True).expand_as(log_variances)
        if self.lower is not None:
            identity = torch.ones_like(self.gaussians.centre).diag()
            unmixing = (self.lower.tril(-1) + identity).flatten(0, 1)[leaders]
        means = self.gaussians.means[:, :mixtures][states].flatten(1, 2)
        return _Chosen(means, log_variances, unmixing)

    def _deviations(
        self, features: Tensor, chosen: _Chosen
    ) -> tuple[Tensor, Tensor | None, Tensor]:
        """Subtract each Gaussian's mean from each frame, and fill in the missing values.

        Returns:
            Three tensors. The first is the `(batch, G, frames, dim)` deviations, in which a missing
            value has its conditional mean given the rest of the frame. The second is the
            conditional covariance of the missing values, zero for the observed ones: variances in
            the same shape, or `(batch, G, frames, dim, dim)` matrices, or None if nothing is
            missing. The third is the `(batch, G, frames)` term that, added to the log density of
            the completed frame, gives the log density of its observed part.
        """
        absent = features.isnan()[:, None] if self.missing else None
        if absent is None or (on_host(absent) and not absent.any()):
            return features[:, None] - chosen.means[:, :, None], None, features.new_zeros(())
        known = features[:, None].masked_fill(absent, 0.0)
        deviations = (known - chosen.means[:, :, None]).masked_fill(absent, 0.0)
        log_variances = chosen.log_variances[:, :, None]
        if chosen.unmixing is None:
            term = (absent * (log_variances + _LOG_TWO_PI)).sum(-1) / 2
            return deviations, absent * log_variances.exp(), term
        # With the precision matrix P, missing dimensions m and observed dimensions o, the missing
        # deviations have the covariance P_mm^-1 and the mean -P_mm^-1 P_mo x_o. So that all frames
        # can be solved in one batch, `block` is P_mm filled out to `(dim, dim)`:
        #     [ P_mm  0 ]
        #     [  0    I ]
        unmixing = precise(chosen.unmixing)
        precision = (unmixing.mT * precise(-log_variances).exp()) @ unmixing
        both = absent[..., None] & absent[..., None, :]
        block = precision[:, :, None] * both + (~absent).to(precision).diag_embed()
        factor = torch.linalg.cholesky_ex(block).L
        missing_cov = torch.cholesky_inverse(factor) * both
        filled = deviations - (missing_cov @ (precise(deviations) @ precision)[..., None])[..., 0]
        term = absent.sum(-1) * _LOG_TWO_PI / 2 - factor.diagonal(0, -2, -1).log().sum(-1)
        return filled.to(deviations), missing_cov.to(deviations), term.to(deviations)

    def _pieces(
        self, features: Tensor, states: Tensor, mixtures: int
    ) -> Iterator[tuple[slice, _Chosen, list[slice]]]:
        """Cut the work into pieces of bounded memory.

        Yields a slice of the batch, the Gaussians of those sequences, and the slices of frames to
        take in turn.
        """
        if torch.compiler.is_compiling():  # The number of pieces would tie the code to one size.
            yield slice(None), self._chosen(states, mixtures), [slice(None)]
            return
        # `cells` is the most tensor elements in a piece, and `each` the elements for one frame.
        (batch, frames, dim), cells = features.shape, 2**19 if on_host(features) else 2**26
        each = (
            states.shape[1]
            * mixtures
            * dim
            * (dim if self.missing and self.lower is not None else 1)
        )
        span = max(cells // each, 1)
        spans = [slice(first, first + span) for first in range(0, max(frames, 1), span)]
        step = max(span // max(frames, 1), 1)
        shared = self._chosen(states, mixtures) if len(states) == 1 else None
        for rows in (slice(first, first + step) for first in range(0, max(batch, 1), step)):
            yield rows, shared or self._chosen(states[rows], mixtures), spans

    def _components(self, features: Tensor, states: Tensor, mixtures: int) -> Tensor:
        """`(batch, positions, mixtures, frames)`: the log of each Gaussian's weight x density."""

        def log_density(frames: Tensor, chosen: _Chosen) -> Tensor:
            deviations, _, term = self._deviations(frames, chosen)
            if chosen.unmixing is not None:
                deviations = exact_matmul(deviations, chosen.unmixing.mT)
            distance = exact_matmul(
                (-chosen.log_variances).exp()[:, :, None], deviations.square().mT
            )
            return (
                term - (distance[:, :, 0] + (chosen.log_variances + _LOG_TWO_PI).sum(-1, True)) / 2
            )

        parts = [
            torch.cat([log_density(features[rows, span], chosen) for span in spans], 2)
            for rows, chosen, spans in self._pieces(features, states, mixtures)
        ]
        weights = self.log_weights.log_softmax(-1)[:, :mixtures][states]
        return torch.cat(parts).unflatten(1, (-1, mixtures)) + weights[..., None]

    def forward(self, features: Tensor) -> Tensor:
        states = torch.arange(len(self.log_weights), device=features.device)[None]
        scores = mix(self._components(features.flatten(0, 1)[None], states, self.num_mixtures))
        return scores[0].unflatten(0, features.shape[:2])

    @torch.no_grad()
    def initialize(self, frames: Tensor, seed: int) -> None:
        super().initialize(frames, seed)
        if self.lower is not None:
            self.lower.zero_()

    def accumulate(
        self,
        encoded: list[Tensor],
        states: Tensor,
        mixtures: int,
        search: ChainPass,
        statistics: Statistics,
    ) -> Usage:
        features = encoded[0].to(self.log_weights)
        present = length_mask(search.lengths, features.shape[1])
        # If all the sequences have the same states, join them into one long sequence, which drops
        # their padding and makes each matrix product larger.
        if joined := on_host(states) and bool((states == states[:1]).all()):
            features, states = features[present][None], states[:1]
        components = self._components(features, states, mixtures)
        scores = padded = mix(components)
        if joined:
            padded = scores.new_zeros(*present.shape, scores.shape[2]).index_put_(
                [present], scores[0]
            )
        posteriors, usage = search.occupancy(padded)
        posteriors = posteriors[present][None] if joined else posteriors
        shares = (components - scores.mT[:, :, None]).exp() * posteriors.mT[:, :, None]
        # A posterior below 1e-20 adds nothing, and would slow a CPU down as it underflows.
        shares = nn.functional.threshold(shares, 1e-20, 0.0).flatten(1, 2)[..., None]
        total = statistics["gaussians"][:, :mixtures]
        for rows, chosen, spans in self._pieces(features, states, mixtures):
            for span in spans:
                deviations, missing_cov, _ = self._deviations(features[rows, span], chosen)
                weighted = deviations * (share := shares[rows, :, span])
                if self.lower is None:
                    second = (weighted * deviations).sum(2)
                else:
                    second = exact_matmul(weighted.mT, deviations).flatten(2)
                if missing_cov is not None:
                    second += (missing_cov.flatten(3) * share).sum(2)
                sums = torch.cat([weighted.sum(2), second, share.sum(2)], 2)
                total.index_add_(
                    0, states[rows].flatten(), sums.view(-1, *total.shape[1:]).to(total)
                )
        return usage

    def no_statistics(self) -> Statistics:
        """Zeros for each Gaussian's weighted sums of d, a frame's deviation from its present mean.

        The last axis holds:

            diagonal, spherical:  [ d (dim) | d^2 (dim)         | count (1) ]
            full, tied:           [ d (dim) | d d^T (dim x dim) | count (1) ]
        """
        dim = len(self.gaussians.centre)
        width = dim + (dim if self.lower is None else dim * dim) + 1
        return {"gaussians": self.log_weights.new_zeros(*self.log_weights.shape, width)}

    def update_gaussians(self, sums: Tensor, frozen: Collection[str]) -> None:
        gaussians, dim = self.gaussians, len(self.gaussians.centre)
        first, second, count = sums.flatten(0, 1).tensor_split([dim, -1], 1)
        # The mean moves by the average deviation, unless it is frozen or had no frames.
        shift = first / count.clamp_min(1e-3) * (count > 1e-3) * ("means" not in frozen)
        gaussians.means.add_(shift.view_as(gaussians.means))
        # Subtracting `moved` makes the second moments relative to the new mean. Gaussians that are
        # tied then pool their moments under their leader.
        moved = first * shift if self.lower is None else (first[:, :, None] * shift[:, None])
        leaders, prior = self.leaders.flatten(), gaussians.variance_prior
        scatter, count = (cell_sums(x, leaders, len(x)) for x in (second - moved.flatten(1), count))
        pooled = scatter.sum(0) / count.sum().clamp_min(1e-3)
        spread = ((scatter + prior * pooled) / (count + prior).clamp_min(1e-3))[leaders]
        spread = spread.where(count[leaders] > 1e-3, self.spread().view_as(spread))
        floor = gaussians.floor.to(spread)
        if self.lower is not None:
            # The most likely matrix whose variance is at least the floor in every direction: scale
            # the floor to the identity, and raise every eigenvalue to at least one.
            scale = torch.outer(floor, floor).sqrt()
            values, vectors = torch.linalg.eigh(spread.view(-1, dim, dim) / scale)
            spread = (vectors * values.clamp_min(1)[:, None]) @ vectors.mT * scale
        elif self.covariance == "spherical":
            spread = spread.mean(1, keepdim=True).maximum(floor.min()).expand_as(spread)
        else:
            spread = spread.maximum(floor)
        self.set_spread(spread.unflatten(0, self.leaders.shape))

    def _roots(self) -> Tensor:
        """The `(states, mixtures, dim, dim)` Cholesky factors of the covariances.

        For diagonal and spherical covariances, the `(states, mixtures, dim)` standard deviations.
        """
        states = torch.arange(len(self.leaders), device=self.leaders.device)
        _, log_variances, unmixing = self._chosen(states[:, None], self.num_mixtures)
        deviations = (precise(log_variances) / 2).exp()
        if unmixing is None:
            return deviations
        return torch.linalg.solve_triangular(
            precise(unmixing), deviations.diag_embed(), upper=False
        )

    def spread(self) -> Tensor:
        roots = self._roots()
        return roots.square() if self.lower is None else roots @ roots.mT

    @torch.no_grad()
    def set_spread(self, spread: Tensor) -> None:
        if self.lower is not None:
            # The Cholesky factor is U^-1 diag(standard deviations), so its diagonal holds the
            # standard deviations, and U = diag(standard deviations) root^-1.
            root = torch.linalg.cholesky(precise(spread))
            deviations = root.diagonal(0, -2, -1)
            self.lower.copy_(
                torch.linalg.solve_triangular(
                    root, torch.ones_like(deviations).diag_embed(), upper=False
                )
                * deviations[..., None]
            )
            spread = deviations.square()
        super().set_spread(spread)

    def spread_parameters(self) -> list[Tensor]:
        return [*super().spread_parameters(), *([] if self.lower is None else [self.lower])]

    def free_parameters(self) -> int:
        (states, mixtures), dim = self.leaders.shape, len(self.gaussians.centre)
        each = {"diagonal": dim, "spherical": 1}.get(self.covariance, dim * (dim + 1) // 2)
        return states * (mixtures * (dim + 1) - 1) + each * len(self.leaders.unique())

    def split(self, before: int, after: int) -> Tensor:
        parents = super().split(before, after)
        if self.lower is not None:
            copies = take_frames(self.lower.flatten(2), parents)
            self.lower[:, before:after] = copies.unflatten(2, self.lower.shape[2:])
        return parents

    def sample(self, states: Tensor, generator: Generator | None) -> Tensor:
        weights = self.log_weights[states].softmax(-1)
        component = torch.multinomial(weights, 1, generator=generator)[:, 0]
        means = self.gaussians.means[states, component]
        roots = self._roots().to(means)[states, component]
        noise = torch.empty_like(means).normal_(generator=generator)
        return means + (noise * roots if self.lower is None else (roots @ noise[..., None])[..., 0])
