"""The families of emissions that a bank of HMMs may have, each with its options."""

import warnings
from abc import ABC, abstractmethod
from collections.abc import Sequence
from functools import partial
from typing import Annotated, Any, ClassVar, Literal, cast

import torch
from pydantic import Field
from torch import Tensor, nn

from robustasr._registry import group_of, label, register_built_in, registered
from robustasr._tensor import has_data
from robustasr.errors import InputError, check_range
from robustasr.hmm import (
    HMM,
    DiscreteHMM,
    Emissions,
    GaussianHMM,
    MultilabelHMM,
    SemicontinuousHMM,
    Topology,
)
from robustasr.hmm.arguments import one_each
from robustasr.hmm.bank import Bank
from robustasr.hmm.codebooks import CodebookEmissions
from robustasr.hmm.neural import NeuralHMM
from robustasr.recognizer import parts
from robustasr.recognizer.part_options import HMMOptions, Metric, ModelOptions, Probability

_FRAMES_PER_GAUSSIAN, _FRAMES_PER_CODEWORD = 25, 10
"""The fewest frames of training speech for each Gaussian, and for each codeword, on average. With
less speech, training makes the model smaller. Raising them gives smaller models on small corpora.
"""
_TRAINING_KEYS = {"type", "num_states", "state_ms", "iterations", "streams", "level_slack"}
"""The keys of the section `model` that are not passed on to the constructor of an HMM."""


def check_size(sizes: Sequence[int], parameters: int, limit: int) -> None:
    """Raise an `InputError` for a model that is too large, before any memory is taken for it.

    Args:
        sizes: The number of states of each model in the bank.
        parameters: About how many numbers the bank would hold.
        limit: The most numbers that it may hold.
    """
    check_range("the number of states", sum(sizes), 1, min(limit, 2**20))
    check_range("the number of parameters", parameters, 1, limit)


class Family(ABC):
    """A sort of emission model, which builds banks of HMMs from a system's options.

    Args:
        options: The system's section `model`, as an instance of `Options`.
        streams: The name and width of each part of the feature vector, in order.
    """

    Options: ClassVar[type[HMMOptions]]
    """The keys of the section `model` for this family."""
    by_baum_welch: ClassVar[bool] = True
    """Whether the family is trained by Baum-Welch, and not by gradient descent."""

    def __init__(self, options: Any, streams: dict[str, int]) -> None:
        self.options, self.streams, self.dim = options, streams, sum(streams.values())

    @abstractmethod
    def build(self, sizes: Sequence[int], limit: int) -> Bank:
        """An untrained bank whose models have `sizes` states, and at most `limit` parameters."""

    def supported(self, frames: int, states: int) -> dict[str, Any]:
        """Changes to the system that shrink its model to what the training speech supports.

        `frames` counts the frames of speech, and `states` the states of all the models together.
        """
        return {}

    def changes_for_noise(self) -> dict[str, Any] | None:
        """Changes to the system for when PMC has added a noise to the model.

        None means that the family has no Gaussians to which a noise could be added.
        """
        return None

    def _topology(self, sizes: Sequence[int]) -> Topology:
        options = self.options
        return Topology(
            sizes, options.topology, options.silence_states, max_duration=options.max_duration
        )

    def _arguments(self, sizes: Sequence[int]) -> dict[str, Any]:
        """The options as keyword arguments of one of the classes of `robustasr.hmm`."""
        return self.options.model_dump(exclude=_TRAINING_KEYS) | {"num_models": len(sizes)}


@register_built_in("emissions", "gaussian")
class Gaussians(Family):
    """A mixture of Gaussians for each state."""

    class Options(HMMOptions):
        """The arguments of `GaussianHMM`, which describes them."""

        num_mixtures: int = Field(default=4, ge=1, le=256)
        variance_floor: Probability = 0.01
        variance_prior: float = Field(default=30.0, ge=0)
        covariance: Literal["diagonal", "spherical", "full", "tied"] = "diagonal"

    def build(self, sizes: Sequence[int], limit: int) -> GaussianHMM:
        spread = {"diagonal": self.dim, "full": self.dim**2}.get(self.options.covariance, 0)
        check_size(sizes, sum(sizes) * self.options.num_mixtures * (self.dim + spread), limit)
        return GaussianHMM(sizes, self.dim, **self._arguments(sizes))

    def supported(self, frames: int, states: int) -> dict[str, Any]:
        needed = _FRAMES_PER_GAUSSIAN
        if self.options.covariance == "full":  # A full matrix needs more frames, the wider it is.
            needed += 4 * self.dim
        most = max(frames // (states * needed), 1)
        return {"model.num_mixtures": min(self.options.num_mixtures, most)}

    def changes_for_noise(self) -> dict[str, Any]:
        return {}


class CodebookOptions(HMMOptions):
    """The keys that the families with codebooks share."""

    streams: Literal["joint", "separate"] | tuple[Annotated[int, Field(ge=1)], ...] = "separate"
    """Which features share a codebook: all of them ("joint"), each of the front-end's streams
    ("separate"), or consecutive groups of the given widths."""
    codebook_size: int | tuple[int, ...] = 64
    """The number of codewords in every codebook, or a number for each."""
    floor: Probability = 1e-4
    """The least probability of a codeword in a state."""


class Codebooks(Family):
    """A codebook for each stream of the features, whose codewords the states emit."""

    bank: ClassVar[Any]
    """The class in `robustasr.hmm` that this family builds. Its docstring describes the options."""

    def build(self, sizes: Sequence[int], limit: int) -> HMM:
        widths = self._widths()
        streams = zip(self._codebook_sizes(), widths, strict=True)
        check_size(sizes, sum(size * (sum(sizes) + width) for size, width in streams), limit)
        return self.bank(sizes, widths, **self._arguments(sizes))

    def supported(self, frames: int, states: int) -> dict[str, Any]:
        sizes, most = self._codebook_sizes(), max(frames // _FRAMES_PER_CODEWORD, 1)
        if most >= max(sizes):
            return {}
        warnings.warn(f"{frames} frames of speech support codebooks of {most}", stacklevel=2)
        return {"model.codebook_size": [min(size, most) for size in sizes]}

    def _widths(self) -> list[int]:
        """How many features each codebook quantises, in the order of the feature vector."""
        if self.options.streams == "joint":
            return [self.dim]
        if self.options.streams == "separate":
            return list(self.streams.values())
        if sum(self.options.streams) != self.dim:
            raise InputError(f"model.streams must add up to the front-end's {self.dim} features")
        return list(self.options.streams)

    def _codebook_sizes(self) -> list[int]:
        return one_each("model.codebook_size", self.options.codebook_size, len(self._widths()))


@register_built_in("emissions", "discrete")
class Discrete(Codebooks):
    """Each frame counts for its nearest codeword alone."""

    bank = DiscreteHMM

    class Options(CodebookOptions):
        metric: Metric = "euclidean"
        parzen: float = Field(default=0.0, ge=0)


@register_built_in("emissions", "multilabel")
class Multilabel(Codebooks):
    """Each frame is shared among its `top_k` nearest codewords."""

    bank = MultilabelHMM

    class Options(CodebookOptions):
        metric: Metric = "euclidean"
        top_k: int = Field(default=5, ge=1)
        exponent: float = Field(default=1.0, gt=0)
        update: Literal["smooth", "likelihood"] = "smooth"


@register_built_in("emissions", "semicontinuous")
class Semicontinuous(Codebooks):
    """The codewords are Gaussians, which all the states share and weight in their own way."""

    bank = SemicontinuousHMM

    class Options(CodebookOptions):
        top_k: int = Field(default=5, ge=1)
        joint: bool = False
        level_slack: float = Field(default=1.0, ge=1)
        """The factor on the variance of the energy feature in recognition. Raising it makes the
        model care less about loudness."""
        variance_floor: Probability = 0.01

    def build(self, sizes: Sequence[int], limit: int) -> HMM:
        model = super().build(sizes, limit)
        if self.options.level_slack > 1 and "energy" in self.streams:
            slack = [1.0] * self.dim
            widths_before = [*self.streams.values()][: [*self.streams].index("energy")]
            slack[sum(widths_before)] = self.options.level_slack
            emissions = cast(CodebookEmissions, model.emissions)
            emissions.register_constant("slack", lambda: torch.tensor(slack))
        return model

    def changes_for_noise(self) -> dict[str, Any]:
        # Once a noise is added to the codewords, they have the right level and need no slack.
        return {"model.level_slack": 1.0}


@register_built_in("emissions", "neural")
class Network(Family):
    """A network gives the scores of all the states."""

    by_baum_welch = False

    class Options(HMMOptions):
        channels: int = Field(default=128, ge=4, le=2048)
        """The width of the network's layers over time."""
        layers: int = Field(default=5, ge=0, le=32)
        """The number of dilated convolutions over time."""
        steps: int = Field(default=3000, ge=1)
        """The number of steps of gradient descent."""
        learning_rate: float = Field(default=3e-3, gt=0)

    def build(self, sizes: Sequence[int], limit: int) -> NeuralHMM:
        channels, layers = self.options.channels, self.options.layers
        check_size(sizes, channels * (3 * channels * layers + sum(sizes)), limit)
        return NeuralHMM(self._topology(sizes), self.dim, channels, layers)


class OwnDensity(Family):
    """The family for a subclass of `Emissions` that a user has registered."""

    def build(self, sizes: Sequence[int], limit: int) -> HMM:
        check_size(sizes, 1, limit)
        name, topology = self.options.type, self._topology(sizes)
        states = topology.num_states
        emissions = parts.make("emissions", name, self.options.own, num_states=states, dim=self.dim)
        emissions.register_forward_hook(partial(_check_scores, label("emissions", name), states))
        return HMM(topology, self.dim, emissions)


def family_of(options: ModelOptions) -> type[Family]:
    """The family that a system's section `model` names."""
    if group_of(options.type, "emissions") is None:
        raise InputError(f"a {options.type} model has no HMMs, which this system needs")
    part = registered("emissions", options.type)
    if not issubclass(part, Family | Emissions):
        raise InputError(f"{label('emissions', options.type)} must be a subclass of hmm.Emissions")
    return part if issubclass(part, Family) else OwnDensity


def _check_scores(what: str, states: int, _: nn.Module, given: tuple[Tensor], scores: Any) -> None:
    """A forward hook that refuses scores of the wrong shape, NaN or plus infinity.

    Minus infinity is allowed, and rules a state out. The density is not blamed for bad scores if
    its input was not finite.

    Args:
        what: Names the user's density in the error.
        states: The number of states that it must score.
        _: The density.
        given: Its input: the `(batch, frames, dim)` features.
        scores: Its output, which must be `(batch, frames, states)`.
    """
    parts.checked_shape(what, scores, (*given[0].shape[:2], states), "(batch, frames, states)")
    if has_data(scores) and not (scores < torch.inf).all() and given[0].isfinite().all():
        raise InputError(f"{what} returned NaN or infinity")
