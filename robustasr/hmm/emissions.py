"""What a family of HMMs must provide: scores for its states, and their re-estimation."""

from abc import ABC, abstractmethod
from collections.abc import Collection, Sequence

import torch
from torch import Generator, Tensor, nn

from robustasr._tensor import length_mask
from robustasr.errors import InputError
from robustasr.hmm.occupancy import ChainPass, Usage

Statistics = dict[str, Tensor]
"""The sufficient statistics of a training pass, by name.

Each is a sum over utterances, so the statistics of separate batches or processes can be added.
"""


class Emissions(nn.Module, ABC):
    """The densities of an `HMM`'s states. Derive from this class to use a density of your own.

    A subclass supplies `forward`. For training by Baum-Welch it also supplies `sums` and
    `estimate`, and for drawing sequences `sample`. The package's own families override `accumulate`
    and `update` instead of `sums` and `estimate`, to grow mixtures and to be faster.

    Args:
        num_states: The number of states in the whole bank, as `Topology.num_states` gives it.
        dim: The number of values in a frame.
    """

    num_mixtures = 1
    """The number of mixture components in each state, once training has grown them all."""
    missing = False
    """Whether a NaN in the features stands for a missing value."""

    def __init__(self, num_states: int, dim: int) -> None:
        super().__init__()
        self.num_states, self.dim = num_states, dim

    @abstractmethod
    def forward(self, features: Tensor) -> Tensor:
        """Score `(batch, frames, dim)` features, giving `(batch, frames, states)` log densities."""

    def sums(self, frames: Tensor, occupancy: Tensor) -> Sequence[Tensor]:
        """Compute the sufficient statistics of some frames, for `estimate`.

        Args:
            frames: `(frames, dim)`, the frames of a batch without their padding.
            occupancy: `(frames, states)`, the probability that each frame is in each state.

        Returns:
            Any number of tensors, each a sum over the frames. Training adds them up over all
            batches and processes.

        Raises:
            InputError: If the subclass does not supply this method.
        """
        raise InputError(f"{type(self).__name__} needs a method `sums` to be trained by Baum-Welch")

    def estimate(self, *sums: Tensor) -> None:
        """Set the parameters from the statistics of a whole pass over the training data.

        Args:
            *sums: The totals of the tensors that the method `sums` returns, in the same order. A
                state may have had no frames, so guard against dividing by zero.

        Raises:
            InputError: If the subclass does not supply this method.
        """
        raise InputError(f"{type(self).__name__} needs a method `estimate` beside its `sums`")

    def initialize(self, frames: Tensor, seed: int) -> None:
        """Reset the parameters, and learn whatever needs no labels from `(frames, dim)` frames."""

    def encode(self, features: Tensor) -> list[Tensor]:
        """Do the part of scoring that no update changes, so that training does it only once.

        The result goes to `accumulate`. Its first tensor must have the shape
        `(batch, frames, ...)`.
        """
        return [features]

    def accumulate(
        self,
        encoded: list[Tensor],
        states: Tensor,
        mixtures: int,
        search: ChainPass,
        statistics: Statistics,
    ) -> Usage:
        """Do the E-step for one batch: score the frames, align them, and add to the statistics.

        Args:
            encoded: The batch's features, as `encode` returned them.
            states: `(batch, positions)`, the state of the bank at each position of the chains.
            mixtures: The number of components of each state that are in use in this pass.
            search: Turns the emission scores into posteriors, by its method `occupancy`.
            statistics: The totals of the pass, which are added to in place.

        Returns:
            The scores and transition counts that `search.occupancy` gave.
        """
        (features,) = encoded
        scores = self(features)
        state_at = states[:, None].expand(-1, features.shape[1], -1)
        posteriors, usage = search.occupancy(scores.gather(2, state_at))
        # A state, such as silence, may stand at several positions of a chain.
        occupancy = torch.zeros_like(scores).scatter_add_(2, state_at, posteriors.to(scores))
        present = length_mask(search.lengths, features.shape[1])
        for number, own in enumerate(self.sums(features[present], occupancy[present])):
            statistics[f"emissions {number}"] += own
        return usage

    def no_statistics(self) -> Statistics:
        """Zeros for each sum that `accumulate` adds to."""
        like = next(iter(self.state_dict().values()), torch.zeros(0))
        sums = self.sums(like.new_zeros(1, self.dim), like.new_zeros(1, self.num_states))
        return {f"emissions {number}": torch.zeros_like(own) for number, own in enumerate(sums)}

    @torch.no_grad()
    def update(
        self,
        statistics: Statistics,
        mixtures: int,
        next_mixtures: int,
        frozen: Collection[str] = (),
    ) -> None:
        """Re-estimate the first `mixtures` components, then split them into `next_mixtures`.

        The caller restores the parameters that `frozen` names. A subclass needs the names only
        where one estimate depends on another, as variances depend on means.
        """
        self.estimate(*(own for name, own in statistics.items() if name.startswith("emissions ")))
        if any(parameter.isnan().any() for parameter in self.parameters()):
            raise InputError(f"{type(self).__name__}.estimate gave a parameter NaN")

    def groups(self) -> dict[str, list[Tensor]]:
        """The parameter tensors for each name that the `frozen` argument of `HMM.fit` accepts."""
        return {}

    def free_parameters(self) -> int:
        """The number of free parameters, for `HMM.aic` and `HMM.bic`."""
        return sum(parameter.numel() for parameter in self.parameters())

    def start_from_clusters(self, frames: Tensor, states: Tensor) -> None:
        """Adapt to the clustering that an ergodic model starts from; by default, do nothing.

        `frames` are `(frames, dim)`, and `states` are the `(frames,)` states that the clustering
        gave them.
        """

    def sample(self, states: Tensor, generator: Generator | None) -> Tensor:
        """Draw one observation from each of the given states.

        Args:
            states: `(count,)` states of the bank.
            generator: The source of randomness, or None for PyTorch's default.

        Returns:
            `(count, dim)` observations.

        Raises:
            InputError: If the subclass does not supply this method.
        """
        raise InputError(f"{type(self).__name__} has no method `sample`")
