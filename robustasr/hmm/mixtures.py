"""Emissions that are mixtures of diagonal Gaussians."""

import math
from collections.abc import Collection, Sequence

import torch
from torch import Generator, Tensor, nn

from robustasr._kernels.dispatch import operation
from robustasr._tensor import NEG_INF, exact_matmul, precise, take_frames
from robustasr.errors import check_range
from robustasr.hmm.emissions import Emissions, Statistics
from robustasr.hmm.forbidden import Forbidding
from robustasr.hmm.occupancy import ChainPass, Usage
from robustasr.hmm.probabilities import floored_log_probabilities
from robustasr.vq.codebook import cell_sums
from robustasr.vq.gaussians import Gaussians, expand

_WEIGHT_FLOOR = 1e-4
"""The least probability that training gives to a Gaussian within its mixture.

Raising it keeps more weight on the Gaussians that few frames fall to.
"""
_SPLIT_DEVIATIONS = 0.2
"""How far each half of a split Gaussian moves from the old mean, in standard deviations.

Raising it starts the two halves further apart.
"""


def component_scores(coefficients: Tensor, expanded: Tensor) -> Tensor:
    """Compute the log of weight times density for each Gaussian and frame, in one product.

    Args:
        coefficients: `(states, mixtures, 2 dim + 1)` from `Gaussians.coefficients`, with or without
            a batch axis in front.
        expanded: `(batch, frames, 2 dim + 1)`, each centred frame as `[ x | x^2 | 1 ]`.

    Returns:
        `(batch, states, mixtures, frames)`.
    """
    scores = exact_matmul(coefficients.flatten(-3, -2), expanded.mT)
    return scores.unflatten(1, coefficients.shape[-3:-1])


def mix(components: Tensor) -> Tensor:
    """Sum `component_scores` over each mixture, giving `(batch, frames, states)` log densities."""
    return (components[:, :, 0] if components.shape[2] == 1 else mixture_sums(components)).mT


@operation("c", differentiable=True)
def mixture_sums(components: Tensor) -> Tensor:
    """The log-sum-exp of `(batch, states, mixtures, frames)` log densities over the mixtures."""
    return components.logsumexp(2)


@operation("c")
def gaussian_statistics(
    features: Tensor,
    lengths: Tensor,
    states: Tensor,
    centre: Tensor,
    coefficients: Tensor,
    network: Tensor,
    path: Tensor | None,
    offsets: Sequence[int],
    best: bool,
) -> tuple[Tensor, Tensor, Tensor]:
    """Do the whole E-step of diagonal Gaussian mixtures, as one operation for a C kernel.

    `features`, `states`, `centre` and `coefficients` are as in `_statistics`. The other arguments
    are the fields of a `ChainPass`. The results are the `score` and `counts` of a `Usage`, and the
    sums of `_statistics`.
    """
    search = ChainPass(lengths, network, path, offsets, best)
    usage, sums = _statistics(features, states, centre, coefficients, search)
    return usage.score, usage.counts, sums


def _statistics(
    features: Tensor, states: Tensor, centre: Tensor, coefficients: Tensor, search: ChainPass
) -> tuple[Usage, Tensor]:
    """Align a batch, and sum the frames that fall to each Gaussian.

    Args:
        features: `(batch, frames, dim)`.
        states: `(batch, positions)`, the state of the bank at each position of the chains.
        centre: `(dim,)`, which is subtracted from each frame to give x.
        coefficients: `(states, mixtures, 2 dim + 1)` from `Gaussians.coefficients`.
        search: Turns the emission scores into posteriors.

    Returns:
        The usage of the chains, and `(states, mixtures, 2 dim + 1)` sums of `[ x | x^2 | 1 ]`, in
        which each frame is weighted by the Gaussian's posterior.
    """
    expanded, states = expand(features - centre), states.flatten()
    own = coefficients.index_select(0, states).unflatten(0, (len(features), -1))
    components = component_scores(own, expanded)
    scores = mix(components)
    posteriors, usage = search.occupancy(scores)
    # `(batch, positions, mixtures, frames)`: the posterior of each Gaussian at each frame.
    shares = posteriors.mT[:, :, None]
    if coefficients.shape[1] > 1:
        shares = components.sub_(scores.mT[:, :, None]).exp_().mul_(shares)
    sums = exact_matmul(shares.flatten(1, 2).contiguous(), expanded).view(len(states), -1)
    by_state = sums.new_zeros(len(coefficients), sums.shape[1]).index_add_(0, states, sums)
    return usage, by_state.view(coefficients.shape)


class GaussianMixtures(Emissions, Forbidding):
    """Emissions in which each state has a mixture of diagonal Gaussians of its own.

    The arguments are as in `GaussianHMM`, but `num_states` counts the states of the whole bank.
    """

    covariance = "diagonal"
    """The kind of covariance. The subclass `CentredMixtures` offers the other kinds."""

    def __init__(
        self,
        num_states: int,
        dim: int,
        num_mixtures: int,
        variance_floor: float,
        variance_prior: float,
    ) -> None:
        super().__init__(num_states, dim)
        check_range("num_mixtures", num_mixtures, 1, 1024)
        self.num_mixtures = num_mixtures
        self.gaussians = Gaussians((num_states, num_mixtures), dim, variance_floor, variance_prior)
        self.log_weights = nn.Parameter(torch.zeros(num_states, num_mixtures).log_softmax(-1))

    def coefficients(self) -> Tensor:
        """`(states, mixtures, 2 dim + 1)` rows for `component_scores`, including the weights."""
        return self.gaussians.coefficients(self.log_weights.log_softmax(-1))

    def forward(self, features: Tensor) -> Tensor:
        # Joining the batch into one sequence makes the scoring one large matrix product.
        expanded = self.gaussians.expand(features).flatten(0, 1)[None]
        return mix(component_scores(self.coefficients(), expanded))[0].unflatten(
            0, features.shape[:2]
        )

    @torch.no_grad()
    def initialize(self, frames: Tensor, seed: int) -> None:
        self.gaussians.initialize(frames)
        # Training starts with one Gaussian in each state; `split` brings the others into use.
        self.log_weights.fill_(NEG_INF)[:, 0] = 0.0

    def accumulate(
        self,
        encoded: list[Tensor],
        states: Tensor,
        mixtures: int,
        search: ChainPass,
        statistics: Statistics,
    ) -> Usage:
        data = encoded[0], search.lengths, states
        model = self.gaussians.centre, self.coefficients()[:, :mixtures], search.network
        # The operation that has a kernel takes neither known states nor durations.
        if search.ruled_out is None and search.durations is None:
            *used, sums = gaussian_statistics(
                *data, *model, search.path, search.offsets, search.best
            )
            usage = Usage(*used)
        else:
            usage, sums = _statistics(encoded[0], states, *model[:2], search)
        statistics["gaussians"][:, :mixtures].add_(sums)
        return usage

    def no_statistics(self) -> Statistics:
        return {"gaussians": torch.zeros_like(self.coefficients())}

    @torch.no_grad()
    def update(
        self,
        statistics: Statistics,
        mixtures: int,
        next_mixtures: int,
        frozen: Collection[str] = (),
    ) -> None:
        sums = statistics["gaussians"]
        self.update_gaussians(sums, frozen)
        self.log_weights.copy_(
            floored_log_probabilities(sums[..., -1], self.log_weights, _WEIGHT_FLOOR)
        )
        if next_mixtures > mixtures:
            self.split(mixtures, next_mixtures)

    def update_gaussians(self, sums: Tensor, frozen: Collection[str]) -> None:
        """Re-estimate the means and variances from the statistics that `accumulate` summed."""
        self.gaussians.update(sums, keep_means="means" in frozen)

    def spread(self) -> Tensor:
        """The `(states, mixtures, dim)` variances.

        A subclass with full or tied covariances gives `(states, mixtures, dim, dim)` matrices.
        """
        return self.gaussians.variances

    @torch.no_grad()
    def set_spread(self, spread: Tensor) -> None:
        """Store variances or covariance matrices, given in the shape that `spread` returns."""
        self.gaussians.log_variances.copy_(spread.log())

    def spread_parameters(self) -> list[Tensor]:
        """The parameter tensors that hold the variances or covariance matrices."""
        return [self.gaussians.log_variances]

    def groups(self) -> dict[str, list[Tensor]]:
        groups: dict[str, list[Tensor]] = {"weights": [self.log_weights]}
        return groups | {"means": [self.gaussians.means], "covariances": self.spread_parameters()}

    def free_parameters(self) -> int:
        # The weights of each state sum to one, so one of them is not free.
        return super().free_parameters() - len(self.log_weights)

    def start_from_clusters(self, frames: Tensor, states: Tensor) -> None:
        """Scale the variance floor down from the total variance to that within the clusters.

        Where the states lie far apart, a floor that is a fraction of the total variance could
        exceed the true variance of every state.
        """
        # NaNs are missing values, and are left out of the means and variances.
        gaussians, known, size = self.gaussians, ~frames.isnan(), len(self.log_weights)
        frames = precise(frames).nan_to_num(0.0)
        means = cell_sums(frames, states, size) / cell_sums(
            known.to(frames), states, size
        ).clamp_min(1)
        within = ((frames - means[states]) * known).square().sum(0) / known.sum(0).clamp_min(1)
        share = (within / gaussians.variances[0, 0]).clamp(1e-8, 1).to(gaussians.floor)
        gaussians.floor *= share.where(within > 0, 1.0)

    def split(self, before: int, after: int) -> Tensor:
        """Grow each mixture from `before` to `after` Gaussians by splitting its heaviest ones.

        The two halves share the parent's weight, and their means move in opposite directions. One
        half keeps the parent's index, and the other gets a new index from `before` on.

        Returns:
            `(states, after - before)`, the index of each new Gaussian's parent.
        """
        means, log_variances = self.gaussians.means, self.gaussians.log_variances
        weights, parents = self.log_weights[:, :before].topk(after - before)
        nudge = _SPLIT_DEVIATIONS * (0.5 * take_frames(log_variances, parents)).exp()
        log_variances[:, before:after] = take_frames(log_variances, parents)
        means[:, before:after] = take_frames(means, parents) + nudge
        means.scatter_add_(1, parents[..., None].expand_as(nudge), -nudge)
        self.log_weights[:, before:after] = weights - math.log(2)
        self.log_weights.scatter_(1, parents, weights - math.log(2))
        return parents

    def sample(self, states: Tensor, generator: Generator | None) -> Tensor:
        weights = self.log_weights[states].softmax(-1)
        component = torch.multinomial(weights, 1, generator=generator)[:, 0]
        means = self.gaussians.means[states, component]
        noise = torch.empty_like(means).normal_(generator=generator)
        return means + noise * self.gaussians.variances[states, component].sqrt()
