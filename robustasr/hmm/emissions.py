"""What a family of HMMs must provide: scores for its states, and their re-estimation."""

from abc import ABC, abstractmethod
from collections.abc import Collection, Sequence

import torch
from torch import Generator, Tensor, nn

from robustasr._tensor import length_mask
from robustasr.errors import InputError
from robustasr.hmm.occupancy import ChainPass, Usage

Statistics = dict[str, Tensor]
"""Sums over utterances. Those of separate batches or processes are added."""


class Emissions(nn.Module, ABC):
    """The densities of an `HMM`'s states. Derive from it to give them a density of your own.

    A subclass supplies `forward`, and for Baum-Welch also `sums` and `estimate`. The package's own
    families replace `accumulate` and `update` instead, to grow mixtures and to be faster.

    Args:
        num_states: Of the whole bank, as `Topology.num_states` counts them.
        dim: The width of a frame.
    """

    num_mixtures = 1
    missing = False
    """Whether a NaN is a missing value."""

    def __init__(self, num_states: int, dim: int) -> None:
        super().__init__()
        self.num_states, self.dim = num_states, dim

    @abstractmethod
    def forward(self, features: Tensor) -> Tensor:
        """Give each frame of `(batch, frames, dim)` its `(batch, frames, states)` log densities."""

    def sums(self, frames: Tensor, occupancy: Tensor) -> Sequence[Tensor]:
        """Add up whatever `estimate` needs. The sums of all batches and processes are added.

        Args:
            frames: `(frames, dim)`.
            occupancy: `(frames, states)`, the probability that each frame is in each state.
        """
        raise InputError(f"{type(self).__name__} needs a method `sums` to be trained by Baum-Welch")

    def estimate(self, *sums: Tensor) -> None:
        """Set the parameters from the `sums` of a whole pass. A state may have had no frames."""
        raise InputError(f"{type(self).__name__} needs a method `estimate` beside its `sums`")

    def initialize(self, frames: Tensor, seed: int) -> None:
        """Forget any training, and learn what needs no labels from `(frames, dim)`."""

    def encode(self, features: Tensor) -> list[Tensor]:
        """The part of scoring that no update changes, which training does only once."""
        return [features]

    def accumulate(
        self,
        encoded: list[Tensor],
        states: Tensor,
        mixtures: int,
        search: ChainPass,
        statistics: Statistics,
    ) -> Usage:
        """Score the `(batch, positions)` states, and add what follows from their `occupancy`."""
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

        The caller restores whatever is `frozen`; here it matters only to what depends on it.
        """
        self.estimate(*(own for name, own in statistics.items() if name.startswith("emissions ")))
        if any(parameter.isnan().any() for parameter in self.parameters()):
            raise InputError(f"{type(self).__name__}.estimate gave a parameter NaN")

    def groups(self) -> dict[str, list[Tensor]]:
        """The tensors behind each name that can be frozen."""
        return {}

    def free_parameters(self) -> int:
        """How many numbers training chooses freely."""
        return sum(parameter.numel() for parameter in self.parameters())

    def start_from_clusters(self, frames: Tensor, states: Tensor) -> None:
        """Learn from the `(frames,)` clusters that an ergodic model is about to start from."""

    def sample(self, states: Tensor, generator: Generator | None) -> Tensor:
        """One observation for each entry of `(count,)` states."""
        raise InputError(f"{type(self).__name__} has no method `sample`")
