"""What a system's configuration may hold; docs/systems.md describes each key.

The sections that only one kind uses, such as `phones`, are described here and not in that kind's
folder, because they are fields of `System` and so part of the format of every model file.
"""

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
from robustasr.errors import check_choice
from robustasr.frontend.config import ALL_NAMES, FrontendConfig, with_defaults
from robustasr.recognizer.part_options import (
    EnhancerOptions,
    ModelOptions,
    Options,
    OwnFrontend,
    PartOptions,
    model_options_of,
)

BACKGROUND_LABELS = (
    *("_unknown_", "_silence_", "_background_", "_noise_", "_other_", "_negative_"),
    *("unknown", "background", "noise", "negative", "negatives"),
    *("not-wake-word", "not-wakeword", "non-wake-word", "not-keyword"),
)
IMPLIED_KINDS = (
    *("words", "gaussian", "discrete", "multilabel", "semicontinuous", "neural", "dtw"),
    *("compensated", "commands", "phones"),
)
"""The kinds that follow from a system's `model`, `compensation`, `embedding` and `phones`."""
_FRONTEND = TypeAdapter(FrontendConfig)


class Conditioning(Options):
    normalize_level: bool = True
    dither: bool = False
    masking_db: float | None = Field(default=None, gt=0, le=55)
    endpoint: bool = False
    endpoint_margin: int = Field(default=2, ge=-20, le=20)


class Normalization(PartOptions):
    group = "normalization"
    scope: Literal["none", "utterance", "speaker"] = "none"
    means: Literal["common", "separate", "speech"] = "common"
    variance: bool = False
    pauses: bool | None = None
    """Whether pauses within a recording count as non-speech. Left open, training turns it on for
    word strings, if speech has a mean of its own. Files that do not say were trained without."""
    name: str | None = None
    """Of a registered normalisation, which takes the place of the keys above."""

    @model_validator(mode="after")
    def _is_of_one_sort(self) -> Self:
        if self.name is None:
            for unknown in self.own:
                check_choice("key", unknown, type(self).model_fields)
        elif self.scope != "none":
            raise ValueError(f"the scope is {self.scope}, so {self.name} would normalise twice")
        return self


class Compensation(Options):
    method: Literal["none", "vts", "pmc"] = "none"
    iterations: int = Field(default=1, ge=0, le=20)
    exponent: float = Field(default=0.5, gt=0, le=2)
    noise_share: float = Field(default=0.35, gt=0, le=1)
    channel_deviation: float = Field(default=0.6, gt=0)
    coarse: bool = False


class MultiCondition(Options):
    noises: tuple[str, ...] = Field(min_length=1)
    snrs: tuple[Annotated[float, Field(ge=-100, le=200)] | None, ...] | None = Field(
        default=None, min_length=1
    )
    """In decibels, with None or "clean" for clean speech. Left open, the system chooses."""
    speech_level: Literal["mean", "active"] | None = None
    """Left open, it is the test's in a comparison, and otherwise the mean."""

    @field_validator("snrs", mode="before")
    @classmethod
    def _clean_is_none(cls, snrs: Any) -> Any:
        if not isinstance(snrs, list | tuple):
            return snrs
        return [None if snr == "clean" else snr for snr in snrs]


class Decoding(Options):
    acoustic_scale: float = Field(default=1.0, gt=0, le=100)
    viterbi: bool = False
    insertion_penalty: float = 6.0
    threshold: float = Field(default=0.1, ge=0, le=1)
    """A kind may have other defaults for the thresholds, to go with its calibration."""
    string_threshold: float | None = Field(default=None, ge=0, le=1)
    language_weight: float = Field(default=3.0, ge=0, le=1000)
    beam: float = Field(default=200.0, gt=0)
    max_active: int = Field(default=4000, ge=10, le=2**24)
    sentence_threshold: float = Field(default=0.5, ge=0, le=1)
    max_pause: float = Field(default=3.0, ge=1, le=10)
    continuation_pause: float = Field(default=0.0, ge=0, le=10)
    """In seconds: how long a stream waits after a whole sentence that a longer one begins with."""
    adapt_silence: bool = True
    """Whether a system without compensation fits its silence to each recording's background.
    Model files that do not say were stored before this key, and get false."""


class PhoneOptions(Options):
    lexicon: str | None = None
    context: bool = True
    state_frames: int = Field(default=200, ge=1)
    max_states: int = Field(default=2000, ge=1, le=100_000)
    max_gaussians: int = Field(default=12_000, ge=1)
    language_order: int = Field(default=3, ge=0, le=6)
    tune: bool = True


class EmbeddingOptions(Options):
    weights: str | None = None
    examples: int = Field(default=120, ge=1)
    num_mixtures: int = Field(default=12, ge=1, le=64)
    shrinkage: float = Field(default=0.35, ge=0.01, le=1)
    iterations: int = Field(default=3, ge=1, le=100)
    background_labels: tuple[str, ...] = BACKGROUND_LABELS
    own_background: int = Field(default=0, ge=0, le=4096)
    """Set by training: how many directions stand for the user's own background."""


class Matching(Options):
    """How the models on the embedding are matched. Files that do not say get these values."""

    background_weight: float = Field(default=0.8, ge=0, le=1)
    sharpness: float = Field(default=0.0, ge=0, le=20)
    """Of the soft minimum over a word's states. Zero is their mean."""


class PretrainedOptions(Options):
    checkpoint: str = Field(default="openai/whisper-base", min_length=1)
    revision: str | None = None
    language: str = "en"
    rows: int = Field(default=5, ge=1, le=4096)
    ignored_words: tuple[str, ...] = Field(default=(), max_length=100)
    """Phrases that may stand before a sentence of `whisper`, such as a wake word."""


class System(Options):
    """A front-end, a model, and what adapts them to the speaker and the noise."""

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
    """Of its acoustic model. If it is left out, its sections tell."""
    pretrained: PretrainedOptions | None = None
    multi_condition: MultiCondition | None = None
    enhancer: EnhancerOptions | None = None

    @model_validator(mode="before")
    @classmethod
    def _leaves_steady_noise_to_compensation(cls, values: Any) -> Any:
        """Adapting the model to steady noise beats masking it, which also harms the speech."""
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
        if not isinstance(value, Mapping):
            return value
        name = value.get("type", "gaussian")
        return model_options_of(name).model_validate({**value, "type": name})

    @model_validator(mode="after")
    def _suits_its_kind(self) -> Self:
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
        # Earlier releases named a system of phones after its model alone.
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
        """The name of its part of each group in the registry, if it has one."""
        return {
            "enhancer": self.enhancer.name if self.enhancer else None,
            "frontend": self.frontend.name,
            "normalization": self.normalization.name,
            "emissions": self.model.type,
            "kind": self.kind,
        }

    def is_background(self, label: str) -> bool:
        """Whether a label stands for everything that is no word of the vocabulary."""
        names = self.embedding.background_labels if self.embedding else ()
        return plain_label(label) in map(plain_label, names)


def plain_label(label: str) -> str:
    """What the spellings of a label share, whether "-", "_" or a space joins its words."""
    return key(label).replace("_", "-").replace(" ", "-")
