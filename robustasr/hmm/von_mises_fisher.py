"""Emissions for features, such as embeddings, whose direction counts and whose length does not."""

import math
from collections.abc import Collection

import torch
from torch import Generator, Tensor, nn

from robustasr._tensor import exact_matmul, take_frames
from robustasr.hmm.emissions import Emissions, Statistics
from robustasr.hmm.occupancy import ChainPass, Usage

CONCENTRATION = 30.0
"""The concentration (kappa) of every component: the factor from a cosine to a log score.

Raising it makes each component narrower, and the differences between states' scores larger.
"""
_TOWARDS_STATE = 0.2
"""The fraction, from 0 to 1, by which an update pulls a component's mean to its state's mean.

Raising it makes the components of a state more alike.
"""


def whitening(covariance: Tensor) -> Tensor:
    """The symmetric matrix that turns a positive definite covariance into the identity."""
    values, vectors = torch.linalg.eigh(covariance)
    return (vectors * values.rsqrt()) @ vectors.T


class VonMisesFisher(Emissions):
    """Mixtures of von Mises-Fisher densities with equal weights and one fixed concentration.

    A component scores a frame by the cosine between the frame and the component's mean, after both
    have been whitened by the frames' within-state covariance. The scores leave out the density's
    normalising constant, which is the same for all states. In training, a frame counts only for the
    nearest component of each state.

    Args:
        num_states: The number of states in the whole bank.
        dim: The number of values in a frame.
        num_mixtures: The number of components in each state.
        shrinkage: How far the within-state covariance is pulled towards the identity, from 0 to 1.
            Raising it lets fewer recordings estimate the covariance; 1 turns whitening off.
    """

    def __init__(self, num_states: int, dim: int, num_mixtures: int, shrinkage: float) -> None:
        super().__init__(num_states, dim)
        self.num_mixtures, self.shrinkage = num_mixtures, shrinkage
        self.means = nn.Parameter(torch.ones(num_states, num_mixtures, dim))
        self.whitening = nn.Parameter(torch.eye(dim))

    def directions(self, vectors: Tensor) -> Tensor:
        """Whiten `(..., dim)` vectors, and scale them to a length of one."""
        return nn.functional.normalize(exact_matmul(vectors, self.whitening), dim=-1)

    def forward(self, features: Tensor) -> Tensor:
        return self.scores(self.directions(features), self.directions(self.means))

    @staticmethod
    def scores(features: Tensor, means: Tensor) -> Tensor:
        """Compute `(..., states)` log scores from the `directions` of features and means.

        `features` are `(..., dim)`, and `means` are `(states, mixtures, dim)`.
        """
        cosines = exact_matmul(features, means.flatten(0, 1).T).unflatten(-1, means.shape[:2])
        return (CONCENTRATION * cosines).logsumexp(-1) - math.log(means.shape[1])

    @torch.no_grad()
    def initialize(self, frames: Tensor, seed: int) -> None:
        self.means.copy_(frames.mean(0))
        self.whitening.copy_(torch.eye(len(self.whitening)))

    def encode(self, features: Tensor) -> list[Tensor]:
        # In half precision, twice as many frames fit in memory.
        return [nn.functional.normalize(features, dim=-1).half()]

    def accumulate(
        self,
        encoded: list[Tensor],
        states: Tensor,
        mixtures: int,
        search: ChainPass,
        statistics: Statistics,
    ) -> Usage:
        features = encoded[0].to(self.means)
        means = self.directions(self.means[:, :mixtures])[states]
        cosines = exact_matmul(self.directions(features), means.flatten(1, 2).mT)
        best, nearest = cosines.unflatten(2, means.shape[1:3]).max(-1)
        posteriors, usage = search.occupancy(CONCENTRATION * best)
        chosen = nearest[..., None] == torch.arange(mixtures, device=nearest.device)
        shares = (posteriors[..., None] * chosen).flatten(2)
        sums = exact_matmul(shares.mT, nn.functional.pad(features, (0, 1), value=1.0))
        sums = sums.view(states.numel(), mixtures, -1).to(statistics["sums"])
        statistics["sums"][:, :mixtures].index_add_(0, states.flatten(), sums)
        weighted = features * posteriors.sum(-1, keepdim=True)
        statistics["products"] += exact_matmul(weighted.flatten(0, 1).T, features.flatten(0, 1))
        return usage

    def no_statistics(self) -> Statistics:
        """Zeros for the weighted sums of the unit-length frames x.

        "sums" is `(states, mixtures, dim + 1)`, laid out as `[ x | count ]`. "products" is the
        `(dim, dim)` sum of x x^T over all the states.
        """
        sums = nn.functional.pad(torch.zeros_like(self.means), (0, 1))
        return {"sums": sums, "products": torch.zeros_like(self.whitening)}

    @torch.no_grad()
    def update(
        self,
        statistics: Statistics,
        mixtures: int,
        next_mixtures: int,
        frozen: Collection[str] = (),
    ) -> None:
        sums, counts = statistics["sums"][..., :-1], statistics["sums"][..., -1:]
        state_means = sums.sum(1) / counts.sum(1).clamp_min(1e-3)
        # Each component gets one extra frame at its state's mean, so an unused one lands there.
        means = (sums + state_means[:, None]) / (counts + 1)
        self.means.copy_(means.lerp(state_means[:, None], _TOWARDS_STATE))
        # The within-state scatter, scaled to an average variance of one before it is shrunk.
        within = statistics["products"] - sums.sum(1).T @ state_means
        within = within / within.diagonal().mean().clamp_min(1e-10)
        sphere = torch.eye(len(within), dtype=within.dtype, device=within.device)
        self.whitening.copy_(whitening(within.lerp(sphere, self.shrinkage)))
        if next_mixtures > mixtures:
            self._split(counts[:, :mixtures, 0], next_mixtures)

    def _split(self, counts: Tensor, after: int) -> None:
        """Grow each mixture to `after` components by splitting those with the greatest `counts`.

        The two halves move a little way apart, along a random direction with a fixed seed.
        """
        before = counts.shape[1]
        parents = counts.topk(after - before).indices
        shape = (*parents.shape, self.means.shape[2])
        nudge = 1e-3 * torch.randn(shape, generator=Generator().manual_seed(after)).to(self.means)
        self.means[:, before:after] = take_frames(self.means, parents) + nudge
        self.means.scatter_add_(1, parents[..., None].expand_as(nudge), -nudge)

    def sample(self, states: Tensor, generator: Generator | None) -> Tensor:
        """Draw unit vectors by a Gaussian approximation, which holds for a high concentration."""
        component = torch.empty_like(states).random_(self.num_mixtures, generator=generator)
        means = self.directions(self.means[states, component])
        noise = torch.empty_like(means).normal_(std=CONCENTRATION**-0.5, generator=generator)
        return nn.functional.normalize((means + noise) @ self.whitening.inverse(), dim=-1)
