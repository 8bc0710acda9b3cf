"""HMMs whose states emit mixtures of Gaussians."""

from typing import Any, Self

import numpy as np
import torch
from torch import Tensor

from robustasr._tensor import precise
from robustasr.errors import InputError
from robustasr.hmm import plain
from robustasr.hmm.arguments import Sizes, one_each, precision_of
from robustasr.hmm.covariances import CentredMixtures
from robustasr.hmm.mixtures import GaussianMixtures
from robustasr.hmm.model import HMM
from robustasr.hmm.sequences import Array
from robustasr.hmm.topology import Topology


class GaussianHMM(HMM):
    """An HMM for real-valued frames, or a bank of them. Each state emits a mixture of Gaussians.

    Args:
        num_states: The number of states in every model, or a list with a number for each model.
        dim: The number of values in a frame.
        num_mixtures: The number of Gaussians in each state.
        num_models: How many models the bank holds, such as one for each word.
        topology: "left-to-right" for words; "skip", which may also jump over one state; or
            "ergodic", in which any state may follow any other, as the regimes of a time series do.
        silence_states: The number of states in a shared model of optional silence around every
            word. With 0 there is no silence model.
        transition_floor: The least probability that training gives to an allowed transition.
        variance_floor: The least variance, as a fraction of the training data's variance. In an
            ergodic model, it is a fraction of the variance within the clusters that training starts
            from.
        variance_prior: The weight, in frames, of a prior that pulls each variance towards the
            average variance of all the Gaussians. Raising it steadies Gaussians that have little
            data. With a prior, training maximises a posterior, and the likelihood itself may dip.
        covariance: "diagonal", "spherical", "full" or "tied". A tied matrix is shared by all the
            states of a model, or with mixtures by the Gaussians of each state, as in hmmlearn.
        missing: Whether a NaN stands for a missing value, and is marginalised out.
        max_duration: If given, the model is a hidden semi-Markov model: a stay in a state lasts
            from 1 to `max_duration` frames, with learned `durations`, and no state follows itself.

    Raises:
        InputError: If `topology` or `covariance` is unknown; if a size is out of range; if a list
            of `num_states` does not have `num_models` entries; or if an ergodic model has
            `silence_states`, or has `max_duration` and only one state.

    Examples:
        Find three levels that a series visits in turn:

        >>> levels = torch.tensor([0.0, 4.0, 8.0]).repeat_interleave(20).repeat(5)
        >>> series = levels[:, None] + 0.3 * torch.randn(300, 1)
        >>> model = GaussianHMM(3, dim=1, topology="ergodic")
        >>> history = model.fit(series)
        >>> sorted(round(mean) for mean in model.means[:, 0].tolist())
        [0, 4, 8]

        Tell two classes of sequences apart:

        >>> features, labels = torch.randn(8, 30, 2), torch.arange(8) % 2
        >>> bank = GaussianHMM(num_states=3, dim=2, num_mixtures=2, num_models=2)
        >>> history = bank.fit(features + 5 * labels[:, None, None], None, labels)
        >>> bank(features[:1] + 5).argmax(-1)
        tensor([1])
    """

    emissions: GaussianMixtures

    def __init__(
        self,
        num_states: Sizes,
        dim: int,
        num_mixtures: int = 1,
        num_models: int = 1,
        *,
        topology: str = "left-to-right",
        silence_states: int = 0,
        transition_floor: float = 1e-3,
        variance_floor: float = 0.01,
        variance_prior: float = 0.0,
        covariance: str = "diagonal",
        missing: bool = False,
        max_duration: int | None = None,
    ) -> None:
        sizes = one_each("num_states", num_states, num_models)
        graph = Topology(sizes, topology, silence_states, transition_floor, max_duration)
        options = dim, num_mixtures, variance_floor, variance_prior
        if covariance == "diagonal" and topology != "ergodic" and not missing:
            emissions = GaussianMixtures(graph.num_states, *options)
        else:
            emissions = CentredMixtures(graph.constant("owner"), *options, covariance, missing)
        super().__init__(graph, dim, emissions)

    @classmethod
    def from_parameters(
        cls,
        start: Any,
        transitions: Any,
        means: Any,
        covariances: Any,
        weights: Any = None,
        **options: Any,
    ) -> Self:
        """Make one model from given parameters. It is ergodic, and float64 if `means` are.

        Args:
            start: `(S,)`, the probability of starting in each state.
            transitions: `(S, S)`, the probability of moving from the row's state to the column's
                state. A zero forbids that move, also in later training.
            means: `(S, dim)`, or `(S, mixtures, dim)`.
            covariances: Variances or covariance matrices, in the shape that the property
                `covariances` lists for the chosen kind. The default, diagonal, has the shape of
                `means`.
            weights: `(S, mixtures)`, the probability of each Gaussian in its state; by default they
                are equal.
            **options: Further arguments of the constructor, such as `covariance="full"` or another
                `topology`.

        Raises:
            InputError: If an array has the wrong shape or is not finite; if probabilities are
                negative or do not sum to one; if `transitions` hold a move that the topology lacks;
                if a covariance is not symmetric and positive definite; or if the constructor
                refuses an option.
        """
        shape = tuple(means.shape) if isinstance(means, Tensor) else np.shape(means)
        if len(shape) not in (2, 3):
            raise InputError(f"means must be (states, dim) or (states, mixtures, dim), not {shape}")
        mixtures = shape[1] if len(shape) == 3 else 1
        options.setdefault("topology", "ergodic")
        model = cls(shape[0], shape[-1], mixtures, **options)
        model.to(*precision_of(means))
        model.start, model.transitions = start, transitions
        model.means, model.covariances = means, covariances
        if weights is not None:
            model.weights = weights
        return model

    @property
    def weights(self) -> Tensor:
        """`(S, mixtures)`: the probability of each Gaussian in its state."""
        return self.emissions.log_weights.detach().softmax(-1)

    @weights.setter
    def weights(self, given: Array) -> None:
        self.emissions.log_weights.data.copy_(
            plain.log_probabilities("weights", given, self.weights)
        )

    @property
    def means(self) -> Tensor:
        """The means of the Gaussians: `(S, dim)`, or with mixtures `(S, mixtures, dim)`."""
        return self.emissions.gaussians.means.detach().squeeze(1).clone()

    @means.setter
    def means(self, given: Array) -> None:
        gaussians = self.emissions.gaussians
        gaussians.means.data.copy_(
            plain.checked("means", given, self.means).view_as(gaussians.means)
        )
        gaussians.centre.copy_(gaussians.means.data.mean((0, 1)))

    @property
    def covariances(self) -> Tensor:
        """The variances or covariance matrices, in the shape that suits their kind.

        | kind | one Gaussian | mixtures |
        | --- | --- | --- |
        | diagonal | `(S, dim)` | `(S, mixtures, dim)` |
        | spherical | `(S,)` | `(S, mixtures)` |
        | full | `(S, dim, dim)` | `(S, mixtures, dim, dim)` |
        | tied | `(dim, dim)`, or one for each model of a bank | `(S, dim, dim)` |
        """
        emissions = self.emissions
        spread = emissions.spread().detach().to(emissions.log_weights)
        if emissions.covariance != "tied":
            return (spread[..., 0] if emissions.covariance == "spherical" else spread).squeeze(1)
        if emissions.num_mixtures > 1:
            return spread[:, 0]
        return spread[self.topology.first[self.topology.size > 0], 0].squeeze(0)

    @covariances.setter
    def covariances(self, given: Array) -> None:
        emissions, like = self.emissions, self.emissions.spread()
        values = plain.checked("covariances", given, precise(self.covariances))
        # Expand each kind's own shape to `(S, mixtures, dim)` or `(S, mixtures, dim, dim)`.
        if emissions.covariance == "tied" and emissions.num_mixtures == 1:
            values = values.view(-1, self.dim, self.dim)[self.topology.owner]
        widths = (1,) if emissions.covariance == "spherical" else like.shape[2:]
        values = values.reshape(len(like), -1, *widths).expand_as(like)
        if values.ndim == 4:
            lopsided = (values - values.mT).abs().amax((2, 3)) > 1e-4 * values.abs().amax((2, 3))
            if lopsided.any() or torch.linalg.cholesky_ex(values).info.any():
                raise InputError("covariances must be symmetric and positive definite")
        elif (values <= 0).any():
            raise InputError("covariances must be positive")
        emissions.set_spread(values)
        # The old variance floor may belong to data of another scale. Put it far below the given
        # variances, so that it does not distort training that continues from them.
        variances = (values.diagonal(0, 2, 3) if values.ndim == 4 else values).flatten(0, 1)
        emissions.gaussians.floor.copy_(1e-6 * variances.amin(0))
