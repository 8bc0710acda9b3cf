"""The sections of a system that name a registered part, whose keys depend on that part."""

from typing import Annotated, Any, ClassVar, Literal, Self

from pydantic import (
    BaseModel,
    ConfigDict,
    Field,
    model_validator,
)

from robustasr._registry import group_of, label, names, refuse_unknown, registered
from robustasr.recognizer.parts import checked_options, parameters_of

Probability = Annotated[float, Field(ge=0, lt=1)]
Metric = Literal["euclidean", "projection"]


class Options(BaseModel):
    """The base of every section of a configuration: it is frozen, and refuses unknown keys."""

    model_config = ConfigDict(extra="forbid", frozen=True, allow_inf_nan=False)


class PartOptions(Options):
    """A section that names a registered part. Its further keys are that part's options."""

    model_config = ConfigDict(extra="allow")
    group: ClassVar[str]
    """The group of the registry in which the part is looked up."""

    @property
    def part_name(self) -> str | None:
        """The section's key `name`, or else its key `type`; None if it names no part."""
        return vars(self).get("name", vars(self).get("type"))

    @property
    def own(self) -> dict[str, Any]:
        """The keyword arguments of the part's constructor."""
        return dict(self.model_extra or {})

    @model_validator(mode="after")
    def _has_the_options_of_its_part(self) -> Self:
        """Check the further keys against the part's constructor, and fill in its defaults."""
        if self.part_name is None:
            return self
        options, keys = checked_options(self.group, self.part_name, self.own), vars(self)
        if taken := [name for name in options if name in keys and name not in self.own]:
            what = label(self.group, self.part_name)
            raise ValueError(f"{what} has an option {taken[0]}, which is a key here; rename it")
        assert self.model_extra is not None
        self.model_extra.update({name: x for name, x in options.items() if name not in keys})
        return self


class EnhancerOptions(PartOptions):
    """The section `enhancer`: the name of a registered enhancer, and its options."""

    group = "enhancer"
    name: str


class OwnFrontend(PartOptions):
    """The section `frontend`, if it names a registered class other than `Frontend`."""

    group = "frontend"
    name: str
    sample_rate: int = Field(default=8000, ge=1000, le=768_000)
    frame_ms: float = Field(default=25.0, ge=8, le=1000)
    hop_ms: float = Field(default=10.0, ge=1, le=1000)

    @model_validator(mode="before")
    @classmethod
    def _has_the_timing_of_its_part(cls, values: dict[str, Any]) -> dict[str, Any]:
        """Fill in `frame_ms` and `hop_ms` from the front-end's class.

        If the constructor takes one as an option, its default applies. Otherwise the value is fixed
        by an attribute of the class, or by the default here, and the section may not contradict it.
        """
        part, values = registered("frontend", values["name"]), dict(values)
        for name in ("frame_ms", "hop_ms"):
            if option := parameters_of(part).get(name):
                values.setdefault(name, option.default)
                continue
            fixed = getattr(part, name, cls.model_fields[name].default)
            if values.setdefault(name, fixed) != fixed:
                what = label("frontend", values["name"])
                raise ValueError(f"{what} has a fixed {name} of {fixed}, not {values[name]}")
        return values

    @property
    def own(self) -> dict[str, Any]:
        taken = parameters_of(registered("frontend", self.name))
        timing = {"frame_ms": self.frame_ms, "hop_ms": self.hop_ms}
        return super().own | {name: value for name, value in timing.items() if name in taken}

    @property
    def frame_size(self) -> int:
        """The length of a frame, in samples."""
        return round(self.frame_ms * self.sample_rate / 1000)

    @property
    def hop_size(self) -> int:
        """The step from one frame to the next, in samples."""
        return round(self.hop_ms * self.sample_rate / 1000)

    @property
    def pretrained(self) -> bool:
        """Whether the front-end's class sets `is_pretrained`, which a comparison's tables show."""
        return bool(getattr(registered("frontend", self.name), "is_pretrained", False))


class ModelOptions(Options):
    """The section `model` of a system. A kind with options of its own declares a subclass.

    Each field of the subclass becomes a key of the section.

    Attributes:
        type: The registered name of the emission density, or of the kind that has these options.

    Raises:
        ValueError: If a key is unknown or a value does not suit its field. The error is pydantic's
            `ValidationError`.
    """

    type: str


class HMMOptions(ModelOptions):
    """The keys of the section `model` that every system of HMMs has."""

    num_states: int | None = Field(default=None, ge=2, le=200)
    """The number of states of each word or phone. With None, a word's length decides."""
    state_ms: float = Field(default=32.0, ge=5)
    """Without `num_states`, a word gets a state for every `state_ms` milliseconds of its usual
    length. A higher value gives fewer states."""
    topology: Literal["left-to-right", "skip"] = "left-to-right"
    """With "skip", a path may also jump over one state."""
    silence_states: int = Field(default=1, ge=0, le=20)
    """The number of states of the silence model that all words share; 0 for no such model."""
    iterations: int = Field(default=8, ge=1, le=1000)
    """The number of Baum-Welch iterations once the model has all its mixture components."""
    max_duration: int | None = Field(default=None, ge=2, le=200)
    """The most frames for which a path may stay in one state of a word. If this is set, training
    learns a distribution of durations for each state."""


class DensityOptions(HMMOptions, PartOptions):
    """The section `model`, if its `type` names a registered subclass of `Emissions`."""

    model_config = ConfigDict(extra="allow")
    group = "emissions"


def model_options_of(name: str) -> type[ModelOptions]:
    """The class that validates a section `model` whose `type` is `name`.

    The name is that of an emission density, or of a kind that has options of its own.
    """
    group = group_of(name, "emissions", "kind")
    section = getattr(registered(group, name), "Options", DensityOptions) if group else None
    if section is None:
        kinds = [
            each for each in names("kind") if getattr(registered("kind", each), "Options", None)
        ]
        refuse_unknown("type", name, [*names("emissions"), *kinds])
    assert section is not None
    return section
