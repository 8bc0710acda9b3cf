"""Emissions that are mixtures of diagonal Gaussians."""

import math

import torch
from torch import Generator, Tensor, nn

from robustasr._tensor import NEG_INF, exact_matmul, take_frames
from robustasr.errors import check_range
from robustasr.hmm.emissions import Accumulator, Emissions, Statistics
from robustasr.hmm.probabilities import floored_log_probabilities
from robustasr.vq.gaussians import Gaussians

_WEIGHT_FLOOR = 1e-4
_SPLIT_DEVIATIONS = 0.2


def component_scores(coefficients: Tensor, expanded: Tensor) -> Tensor:
    """`([B,] states, mixtures, F)` and `(B, frames, F)` to `(B, states, mixtures, frames)`."""
    scores = exact_matmul(coefficients.flatten(-3, -2), expanded.mT)
    return scores.unflatten(1, coefficients.shape[-3:-1])


def mix(components: Tensor) -> Tensor:
    """`component_scores` to `(batch, frames, states)`."""
    return (components[:, :, 0] if components.shape[2] == 1 else components.logsumexp(2)).mT


class GaussianMixtures(Emissions):
    """`num_mixtures` Gaussians of its own for each state."""

    def __init__(
        self,
        num_states: int,
        dim: int,
        num_mixtures: int,
        variance_floor: float,
        variance_prior: float,
    ) -> None:
        super().__init__()
        check_range("num_mixtures", num_mixtures, 1, 1024)
        self.num_mixtures = num_mixtures
        self.gaussians = Gaussians((num_states, num_mixtures), dim, variance_floor, variance_prior)
        self.log_weights = nn.Parameter(torch.zeros(num_states, num_mixtures).log_softmax(-1))

    def coefficients(self) -> Tensor:
        return self.gaussians.coefficients(self.log_weights.log_softmax(-1))

    def forward(self, features: Tensor) -> Tensor:
        # As one sequence, the whole batch is one large product.
        expanded = self.gaussians.expand(features).flatten(0, 1)[None]
        return mix(component_scores(self.coefficients(), expanded))[0].unflatten(
            0, features.shape[:2]
        )

    @torch.no_grad()
    def initialize(self, frames: Tensor, seed: int) -> None:
        self.gaussians.initialize(frames)
        self.log_weights.fill_(NEG_INF)[:, 0] = 0.0

    def encode(self, features: Tensor) -> list[Tensor]:
        return [features]

    def evaluate(
        self, encoded: list[Tensor], states: Tensor, mixtures: int
    ) -> tuple[Tensor, Accumulator]:
        expanded = self.gaussians.expand(encoded[0])
        coefficients = self.coefficients()[:, :mixtures].index_select(0, states.flatten())
        components = component_scores(coefficients.unflatten(0, states.shape), expanded)
        scores = mix(components)

        def accumulate(posteriors: Tensor, statistics: Statistics) -> None:
            shares = posteriors.mT[:, :, None]
            if mixtures > 1:
                shares = components.sub_(scores.mT[:, :, None]).exp_().mul_(shares)
            sums = exact_matmul(shares.flatten(1, 2).contiguous(), expanded)
            total = statistics["gaussians"]
            by_state = sums.new_zeros(len(total), mixtures * sums.shape[-1])
            by_state.index_add_(0, states.flatten(), sums.view(states.numel(), -1))
            total[:, :mixtures] += by_state.unflatten(1, (mixtures, -1))

        return scores, accumulate

    def no_statistics(self) -> Statistics:
        return {"gaussians": torch.zeros_like(self.coefficients())}

    @torch.no_grad()
    def update(self, statistics: Statistics, mixtures: int, next_mixtures: int) -> None:
        sums = statistics["gaussians"]
        self.gaussians.update(sums)
        self.log_weights.copy_(
            floored_log_probabilities(sums[..., -1], self.log_weights, _WEIGHT_FLOOR)
        )
        if next_mixtures > mixtures:
            self._split(mixtures, next_mixtures)

    def _split(self, before: int, after: int) -> None:
        """Halve each state's heaviest components, and move the halves apart."""
        means, log_variances = self.gaussians.means, self.gaussians.log_variances
        weights, parents = self.log_weights[:, :before].topk(after - before)
        nudge = _SPLIT_DEVIATIONS * (0.5 * take_frames(log_variances, parents)).exp()
        log_variances[:, before:after] = take_frames(log_variances, parents)
        means[:, before:after] = take_frames(means, parents) + nudge
        means.scatter_add_(1, parents[..., None].expand_as(nudge), -nudge)
        self.log_weights[:, before:after] = weights - math.log(2)
        self.log_weights.scatter_(1, parents, weights - math.log(2))

    def sample(self, states: Tensor, generator: Generator | None) -> Tensor:
        weights = self.log_weights[states].softmax(-1)
        component = torch.multinomial(weights, 1, generator=generator)[:, 0]
        means = self.gaussians.means[states, component]
        noise = torch.empty_like(means).normal_(generator=generator)
        return means + noise * self.gaussians.variances[states, component].sqrt()
