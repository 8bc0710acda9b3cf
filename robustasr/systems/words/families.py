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
from robustasr.hmm.bank import Bank
from robustasr.hmm.codebooks import CodebookEmissions
from robustasr.hmm.model import one_each
from robustasr.hmm.neural import NeuralHMM
from robustasr.recognizer import parts
from robustasr.recognizer.part_options import HMMOptions, Metric, ModelOptions, Probability

_FRAMES_PER_GAUSSIAN, _FRAMES_PER_CODEWORD = 25, 10
"""Training gives a model no more Gaussians or codewords than leaves each of them this many."""
_TRAINING_KEYS = {"type", "num_states", "state_ms", "iterations", "streams", "level_slack"}


def check_size(sizes: Sequence[int], parameters: int, limit: int) -> None:
    """Refuse a model before memory is taken for it."""
    check_range("the number of states", sum(sizes), 1, min(limit, 2**20))
    check_range("the number of parameters", parameters, 1, limit)


class Family(ABC):
    """Makes banks from a system's section `model`, for features with these `streams`."""

    Options: ClassVar[type[HMMOptions]]
    by_baum_welch: ClassVar[bool] = True

    def __init__(self, options: Any, streams: dict[str, int]) -> None:
        self.options, self.streams, self.dim = options, streams, sum(streams.values())

    @abstractmethod
    def build(self, sizes: Sequence[int], limit: int) -> Bank:
        """An untrained bank of models with these numbers of states."""

    def supported(self, frames: int, states: int) -> dict[str, Any]:
        """Changes to the system that keep its model within what `frames` of speech can train."""
        return {}

    def changes_for_noise(self) -> dict[str, Any] | None:
        """Changes to the system once PMC has added a noise; None if it has no Gaussians."""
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
        if self.options.covariance == "full":  # Each dimension adds a row to the matrix.
            needed += 4 * self.dim
        most = max(frames // (states * needed), 1)
        return {"model.num_mixtures": min(self.options.num_mixtures, most)}

    def changes_for_noise(self) -> dict[str, Any]:
        return {}


class CodebookOptions(HMMOptions):
    streams: Literal["joint", "separate"] | tuple[Annotated[int, Field(ge=1)], ...] = "separate"
    codebook_size: int | tuple[int, ...] = 64
    floor: Probability = 1e-4


class Codebooks(Family):
    """A codebook for each stream of the features, whose codewords the states emit."""

    bank: ClassVar[Any]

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
        """How the feature vector is shared among the codebooks."""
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
    bank = DiscreteHMM

    class Options(CodebookOptions):
        metric: Metric = "euclidean"
        parzen: float = Field(default=0.0, ge=0)


@register_built_in("emissions", "multilabel")
class Multilabel(Codebooks):
    bank = MultilabelHMM

    class Options(CodebookOptions):
        metric: Metric = "euclidean"
        top_k: int = Field(default=5, ge=1)
        exponent: float = Field(default=1.0, gt=0)
        update: Literal["smooth", "likelihood"] = "smooth"


@register_built_in("emissions", "semicontinuous")
class Semicontinuous(Codebooks):
    """Its codewords are Gaussians."""

    bank = SemicontinuousHMM

    class Options(CodebookOptions):
        top_k: int = Field(default=5, ge=1)
        joint: bool = False
        level_slack: float = Field(default=1.0, ge=1)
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
        return {"model.level_slack": 1.0}  # Once the codewords hold a noise, they know its level.


@register_built_in("emissions", "neural")
class Network(Family):
    """A network gives the scores of all the states."""

    by_baum_welch = False

    class Options(HMMOptions):
        channels: int = Field(default=128, ge=4, le=2048)
        layers: int = Field(default=5, ge=0, le=32)
        steps: int = Field(default=3000, ge=1)
        learning_rate: float = Field(default=3e-3, gt=0)

    def build(self, sizes: Sequence[int], limit: int) -> NeuralHMM:
        channels, layers = self.options.channels, self.options.layers
        check_size(sizes, channels * (3 * channels * layers + sum(sizes)), limit)
        return NeuralHMM(self._topology(sizes), self.dim, channels, layers)


class OwnDensity(Family):
    """Any registered subclass of `Emissions`."""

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
    """Minus infinity is a score, which rules a state out. NaN and plus infinity are not."""
    parts.checked_shape(what, scores, (*given[0].shape[:2], states), "(batch, frames, states)")
    if has_data(scores) and not (scores < torch.inf).all() and given[0].isfinite().all():
        raise InputError(f"{what} returned NaN or infinity")
