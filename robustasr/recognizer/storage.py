"""The model file: safetensors with a configuration inside. docs/formats.md specifies it."""

import hashlib
import json
from collections.abc import Mapping
from pathlib import Path
from typing import Annotated, Any, Self

import safetensors
import safetensors.torch
import torch
from pydantic import Field
from torch import Tensor

from robustasr._registry import registered
from robustasr._runtime.calibrator import Calibration
from robustasr._runtime.files import FORMATS as EXPORT_FORMATS
from robustasr.data.files import naming, write_atomically
from robustasr.errors import InputError
from robustasr.frontend.encoder_weights import NOTICE
from robustasr.recognizer import earlier
from robustasr.recognizer.options import Matching, System
from robustasr.recognizer.part_options import Options
from robustasr.recognizer.phones import Phones
from robustasr.recognizer.sections import PretrainedOptions
from robustasr.recognizer.system import load_system, validate

FORMAT_VERSION = 1
"""The version that is written into model files and checkpoints. No other version is read."""
MAX_MODEL_BYTES = 2**31
"""The size of the largest model file that is opened, in bytes."""
MAX_WORDS = 100_000
"""The largest number of words that a vocabulary may have."""


class ModelConfig(Options):
    """The configuration in a model file: all that is needed to rebuild the modules."""

    system: System
    words: list[str] = Field(max_length=MAX_WORDS)
    """The vocabulary; a word's index here is its label. Only `ctc` may have no words, and then
    spells whatever it hears."""
    num_states: list[Annotated[int, Field(ge=2, le=200)]]
    """The number of HMM states of each word. Phone models have `phones` in its place."""
    connected: bool = False
    """Whether the model was trained on word strings, as opposed to isolated words."""
    adapted: bool = False
    """Whether `adapt` has stored a speaker's feature means or a model of a recorded noise."""
    embedding_states: list[Annotated[int, Field(ge=2, le=200)]] = Field(default_factory=list)
    """For `commands`: the number of states on the speech embedding, for each word and then for each
    rival."""
    rivals: list[str] = Field(default_factory=list)
    """Parts of typed phrases that compete with them in the spotter, and are never reported."""
    matching: Matching = Matching()
    """For `commands`: how the word models on the speech embedding are matched."""
    pronunciations: dict[str, list[str]] = Field(default_factory=dict)
    """For each word that was learnt from synthetic speech, the phonemes given to the voices."""
    verifier: PretrainedOptions | None = None
    """The checkpoint of Whisper that checks each spotted word, if there is one."""
    phones: Phones | None = None
    """For phone models: the phones, the words' pronunciations and the tree that ties the states."""
    grammar: str = Field(default="", repr=False)
    """The text of the model's grammar in JSGF, or "" if it has none."""
    language_model: str = Field(default="", repr=False, max_length=2**26)
    """The text of the model's language model in the ARPA format, or "" if it has none."""
    calibration: Calibration = Field(default_factory=dict, repr=False)
    """The weights of the regressions that give confidences. A new model copies them from the
    package, and its file then keeps them."""

    def model_post_init(self, _: object) -> None:
        kind = registered("kind", self.system.kind)
        if not self.words and kind.needs_words:
            raise ValueError("words must not be empty")
        if not self.calibration:
            self.calibration.update(kind.calibration(self.system))

    @classmethod
    def stored(cls, text: str, source: object) -> Self:
        """Parse a configuration that any release has stored as JSON.

        Keys that the JSON lacks get the values that applied in the release which wrote it. `source`
        names the file in error messages.
        """
        try:
            values = json.loads(text)
        except (ValueError, RecursionError) as error:
            raise InputError(f"{source}: damaged; its configuration is not JSON") from error
        earlier.fill_in_decoding(values)
        earlier.keep_ranges_as_words(values)
        config = validate(cls, values, source)
        if "calibration" in values:
            return config
        return config.model_copy(update={"calibration": earlier.calibration_of(config.system)})

    def with_decoding(self, **changes: Any) -> Self:
        """A copy with other values in the section `decoding`. The model's tensors still fit it."""
        system = load_system(self.system, {"decoding": changes})
        return self.model_copy(update={"system": system})

    def changed(self, **fields: Any) -> Self:
        """A copy with other values of some fields, which are validated."""
        return validate(type(self), dict(self) | fields, "the model")

    @property
    def hears_strings(self) -> bool:
        """Whether a recording is taken by default for a string of words, and not for one word."""
        return self.connected or bool(self.grammar or self.language_model) or not self.words


Description = ModelConfig
"""An alias of `ModelConfig`, under the name that earlier releases used."""


def checksum(config: str, tensors: Mapping[str, Tensor]) -> str:
    """The SHA-256 of a model: its configuration as JSON, and its tensors on the CPU."""
    digest = hashlib.sha256(config.encode())
    for name in sorted(tensors):
        digest.update(name.encode())
        digest.update(tensors[name].flatten().view(torch.uint8).numpy().tobytes())
    return digest.hexdigest()


def write_model(path: Path, config: ModelConfig, state: Mapping[str, Tensor]) -> None:
    """Write a model file atomically, so that a failure leaves any earlier file intact."""
    tensors = {name: tensor.detach().cpu().contiguous().clone() for name, tensor in state.items()}
    text = config.model_dump_json()
    metadata = {"format": "robustasr", "format_version": str(FORMAT_VERSION), "config": text}
    metadata["sha256"] = checksum(text, tensors)
    if any("embedding.encoder." in name for name in tensors):
        metadata["notice"] = NOTICE
    write_atomically(path, safetensors.torch.save(tensors, metadata))


def read_model(path: Path) -> tuple[ModelConfig, dict[str, Tensor]]:
    """Read and check a model file's configuration and tensors. Nothing in the file is run."""
    with naming(path), open(path, "rb") as file:
        if file.seek(0, 2) > MAX_MODEL_BYTES:
            raise InputError(f"{path}: larger than the limit of {MAX_MODEL_BYTES // 2**30} GB")
    try:
        opened: Any = safetensors.safe_open(path, "pt")
        with opened as stored:
            metadata = stored.metadata() or {}
            _check_version(path, metadata)
            tensors = {name: stored.get_tensor(name) for name in list(stored.keys())}
    except (safetensors.SafetensorError, OSError) as error:
        if _is_export(path):
            raise InputError(
                f"{path}: is an export, which `robustasr-runtime` and `robustasr serve` run; "
                "here, give the model file that it was exported from"
            ) from error
        raise InputError(f"{path}: damaged, or not a model file ({error})") from error
    text = metadata.get("config", "")
    if metadata.get("sha256") != checksum(text, tensors):
        raise InputError(f"{path}: damaged; its content does not match its checksum")
    return ModelConfig.stored(text, path), tensors


def _is_export(path: Path) -> bool:
    """Whether the file is an ONNX export, which names its format in metadata near its end."""
    with naming(path), open(path, "rb") as file:
        file.seek(max(file.seek(0, 2) - 2**20, 0))
        end = file.read()
    return any(name.encode() in end for name in EXPORT_FORMATS)


def _check_version(path: Path, metadata: Mapping[str, str]) -> None:
    if metadata.get("format") != "robustasr":
        raise InputError(f"{path}: a safetensors file, but not a robustasr model")
    version = metadata.get("format_version")
    if version != str(FORMAT_VERSION):
        raise InputError(
            f"{path}: has format version {version}, and this release reads up to version "
            f"{FORMAT_VERSION}; upgrade robustasr"
        )
