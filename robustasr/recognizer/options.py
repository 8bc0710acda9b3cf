"""`System`: the configuration of a recogniser, and the checks that span its sections."""

from collections.abc import Mapping
from typing import Annotated, Any, Literal, Self

from pydantic import (
    Field,
    SerializeAsAny,
    TypeAdapter,
    field_serializer,
    field_validator,
    model_validator,
)

from robustasr._registry import label, names, registered
from robustasr._runtime.language.spelling import key
from robustasr.frontend.config import ALL_NAMES, FrontendConfig, with_defaults
from robustasr.recognizer.part_options import (
    EnhancerOptions,
    ModelOptions,
    Options,
    OwnFrontend,
    model_options_of,
)
from robustasr.recognizer.sections import (
    Compensation,
    Conditioning,
    Decoding,
    EmbeddingOptions,
    MultiCondition,
    Normalization,
    PhoneOptions,
    PretrainedOptions,
)

IMPLIED_KINDS = (
    *("words", "gaussian", "discrete", "multilabel", "semicontinuous", "neural", "dtw"),
    *("compensated", "commands", "phones"),
)
"""The kinds that need not be named, because a system's sections `model`, `compensation`,
`embedding` and `phones` determine them."""
_FRONTEND = TypeAdapter(FrontendConfig)
"""Validates the section `frontend` if it names one of the built-in front-ends of `Frontend`."""


class System(Options):
    """The options of a recogniser: a front-end, a model, and their adaptation to noise.

    `load_system` makes one from a name, a YAML file or a mapping. Each attribute below is also a
    keyword argument of the constructor, where a section may be given as a dictionary. A system
    cannot be changed once it has been made.

    Attributes:
        name: What messages and tables of results call the system.
        units: Whether a text such as "zoom in" gets one model ("labels") or a model for each word
            ("words"). With "auto", the texts of the corpus decide.
        string_speeds: Word strings are also trained on at these multiples of their speed.
        conditioning: How each recording's level, noise floor and endpoints are set.
        frontend: The name of the front-end and its options, among them the sample rate.
        normalization: Which means are subtracted from the features, or the name of a registered
            normalisation.
        model: The `type` of the model, such as "gaussian" or "dtw", and the options of that type.
        compensation: How the model is adapted to the noise and the channel of each recording.
        decoding: The options of the search, the confidence thresholds and the timing of streams.
        embedding: The options of the pretrained speech embedding; only for `commands`.
        phones: The options of phone models; only for `phones`.
        kind: The registered kind of acoustic model. If it is left out, it follows from `model`,
            `compensation`, `embedding` and `phones`.
        pretrained: The checkpoint and its options; only for `whisper` and `ctc`.
        multi_condition: The noises and SNRs to train in, if any.
        enhancer: The name and the options of a registered enhancer that cleans the audio, if any.

    Raises:
        ValueError: If a key or a part is unknown, a value is out of range, or the sections do not
            suit the kind. The error is pydantic's `ValidationError`; `load_system` raises an
            `InputError` in its place.
    """

    name: str = "custom"
    units: Literal["auto", "labels", "words"] = "auto"
    string_speeds: tuple[Annotated[float, Field(ge=0.5, le=2)], ...] = Field(
        default=(), max_length=8
    )
    conditioning: Conditioning = Conditioning()
    frontend: FrontendConfig | OwnFrontend = FrontendConfig()
    normalization: Normalization = Normalization()
    model: SerializeAsAny[ModelOptions] = Field(default_factory=dict, validate_default=True)
    compensation: Compensation = Compensation()
    decoding: Decoding = Decoding()
    embedding: EmbeddingOptions | None = None
    phones: PhoneOptions | None = None
    kind: str = ""
    pretrained: PretrainedOptions | None = None
    multi_condition: MultiCondition | None = None
    enhancer: EnhancerOptions | None = None

    @model_validator(mode="before")
    @classmethod
    def _leaves_steady_noise_to_compensation(cls, values: Any) -> Any:
        """In a system with compensation, make the enhancer `mask` keep steady noise by default.

        Adapting the model to steady noise works better than masking the noise, since masking also
        harms the speech.
        """
        if not isinstance(values, Mapping):
            return values
        enhancer, compensation = values.get("enhancer"), values.get("compensation")
        is_mask = isinstance(enhancer, Mapping) and enhancer.get("name") == "mask"
        method = compensation.get("method", "none") if isinstance(compensation, Mapping) else "none"
        if is_mask and method != "none":
            return {**values, "enhancer": {"steady": 1.0, **values["enhancer"]}}
        return values

    @field_validator("frontend", mode="plain")
    @classmethod
    def _options_of_its_frontend(cls, value: Any) -> FrontendConfig | OwnFrontend:
        """Validate the section `frontend` against the options of the front-end that it names."""
        if isinstance(value, OwnFrontend):
            return value
        if not isinstance(value, dict):
            return _FRONTEND.validate_python(value)
        registered("frontend", name := value.get("name", "mfcc"))
        if name in ALL_NAMES:
            return _FRONTEND.validate_python(with_defaults(value))
        return OwnFrontend.model_validate(value)

    @field_serializer("frontend")
    def _frontend_as_data(self, value: FrontendConfig | OwnFrontend) -> dict[str, Any]:
        return dict(value if isinstance(value, OwnFrontend) else vars(value))

    @field_validator("model", mode="before")
    @classmethod
    def _options_of_its_model(cls, value: Any) -> Any:
        """Validate the section `model` against the options of the `type` that it names."""
        if not isinstance(value, Mapping):
            return value
        name = value.get("type", "gaussian")
        return model_options_of(name).model_validate({**value, "type": name})

    @model_validator(mode="after")
    def _suits_its_kind(self) -> Self:
        """Settle the kind, check the sections against it, and fill in its default thresholds."""
        # The model is frozen, so its fields are written through `vars`.
        vars(self)["kind"] = self._named_or_implied_kind()
        kind = registered("kind", self.kind)
        if not hasattr(kind, "base_system"):
            raise ValueError(f"{label('kind', self.kind)} must be a subclass of Trainable")
        for section in ("embedding", "phones", "pretrained"):
            if (getattr(self, section) is not None) != (kind.section == section):
                users = [
                    n
                    for n in names("kind")
                    if getattr(registered("kind", n), "section", None) == section
                ]
                raise ValueError(f"the section {section} goes with the system {' or '.join(users)}")
        if kind.Options and not isinstance(self.model, kind.Options):
            raise ValueError(
                f"{self.kind} has options of its own, and no model.type {self.model.type}"
            )
        kind.check(self)
        given = self.decoding.model_fields_set
        defaults = {name: x for name, x in kind.thresholds(self).items() if name not in given}
        vars(self)["decoding"] = self.decoding.model_copy(update=defaults)
        return self

    def _named_or_implied_kind(self) -> str:
        if self.kind and self.kind not in IMPLIED_KINDS:
            return self.kind
        of_model = self.model.type if self.model.type in names("kind") else "words"
        of_model = of_model if self.compensation.method == "none" else "compensated"
        implied = "commands" if self.embedding else "phones" if self.phones else of_model
        # Files of earlier releases give phone models the kind that their `model` alone implies.
        earlier = of_model if self.phones else implied
        if self.kind not in ("", implied, earlier):
            raise ValueError(f"kind is {self.kind}, but the other keys describe {implied}")
        return implied

    @property
    def language(self) -> str:
        """The code of the language in which number words are read."""
        return self.pretrained.language if self.pretrained else "en"

    @property
    def parts(self) -> dict[str, str | None]:
        """For each group of the registry, the name of the part that the system uses, or None."""
        return {
            "enhancer": self.enhancer.name if self.enhancer else None,
            "frontend": self.frontend.name,
            "normalization": self.normalization.name,
            "emissions": self.model.type,
            "kind": self.kind,
        }

    def is_background(self, label: str) -> bool:
        """Whether a corpus label marks background recordings, and not a word to learn."""
        names = self.embedding.background_labels if self.embedding else ()
        return plain_label(label) in map(plain_label, names)


class Matching(Options):
    """How the word models on the speech embedding are matched against audio.

    The defaults apply to model files that do not store these values.
    """

    background_weight: float = Field(default=0.8, ge=0, le=1)
    """The fraction of the background model's score that is subtracted from each state's score."""
    sharpness: float = Field(default=0.0, ge=0, le=20)
    """A word's match is a soft minimum of its states' scores. Zero gives their mean, and a higher
    value gives the worst state more weight."""


def plain_label(label: str) -> str:
    """A form of a label for comparisons, the same whether "-", "_" or a space joins its words."""
    return key(label).replace("_", "-").replace(" ", "-")
