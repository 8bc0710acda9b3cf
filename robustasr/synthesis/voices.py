"""Finding, fetching and running a voice of Piper."""

import re
import warnings
from contextlib import suppress
from dataclasses import replace
from pathlib import Path

import torch
from torch import Tensor

from robustasr.data.guard import note_inputs
from robustasr.errors import InputError, listed
from robustasr.pretrained.checkpoints import download_failure, read_json

DEFAULT_VOICES = ("en_US-ljspeech-medium", "en_US-john-medium", "en_GB-cori-high")
"""The English voices that are used unless the user names others. Another language gets at most as
many voices as there are here."""
_REPOSITORY, _REVISION = "rhasspy/piper-voices", "787e2bde51f316fdd6727dbe37b765f37c766413"
"""The Hugging Face repository of Piper's voices, and the commit at which they are fetched."""
TERMS = f"https://huggingface.co/{_REPOSITORY}"
"""The address at which each voice has a MODEL_CARD with its licence."""
_NOT_FOR_PHRASES = re.compile(r"-mls[-_]")
"""Matches the names of voices trained on Multilingual LibriSpeech. Piper's maintainer advises
against them for short texts."""
_NON_COMMERCIAL = re.compile(r"-(l2arctic|semaine|dfki)-")
"""Matches the names of voices that other projects list as not for commercial use."""
_NAME = re.compile(r"(([a-z]{2,3})_[A-Z]{2})-([\w-]+)-(x_low|low|medium|high)")
"""Splits a voice's name, such as en_US-john-medium, into locale, language, person and quality."""


def voices_for(language: str) -> list[str]:
    """The names of up to three voices of a language, which is a code such as "de" or "pt-BR"."""
    code = language.replace("-", "_").lower()
    if code.partition("_")[0] == "en":
        return [*DEFAULT_VOICES]
    known = read_json(_fetch("the list of Piper's voices", "voices.json"))
    own = [name for name in known if name.lower().startswith((f"{code}_", f"{code}-"))]
    if not own:
        codes = sorted({name.partition("_")[0] for name in known})
        raise InputError(f"Piper has no voice for {language!r}; it has {listed(codes, 100)}")
    for unwanted in _NOT_FOR_PHRASES, _NON_COMMERCIAL:  # Kept only if there is no other voice.
        own = [name for name in own if not unwanted.search(name)] or own
    own.sort(key=lambda name: (known[name]["quality"] != "medium", -known[name]["num_speakers"]))
    one_of_each = [name for n, name in enumerate(own) if _person(name) not in map(_person, own[:n])]
    return one_of_each[: len(DEFAULT_VOICES)]


def _person(name: str) -> str:
    """A voice's name without its quality, since one voice may come in several qualities."""
    return name.rpartition("-")[0]


def locate(name: str | Path) -> Path:
    """The path of a voice's ONNX file, beside which its JSON settings lie.

    `name` is that path, or the name of a Piper voice, which is downloaded on first use.
    """
    if Path(name).is_file():
        note_inputs([Path(name)])
        return Path(name)
    if not (parts := _NAME.fullmatch(str(name))):
        raise InputError(f"{name}: is neither a file nor a voice's name, such as en_US-john-medium")
    stem = "/".join([*parts.group(2, 1, 3, 4), str(name)])
    _fetch(str(name), f"{stem}.onnx.json")
    return _fetch(str(name), f"{stem}.onnx")


def _fetch(what: str, file: str) -> Path:
    """The path of a `file` of the voices' repository, downloaded unless it is in the cache.

    `what` describes the file in the error if the download fails.
    """
    try:
        from huggingface_hub import hf_hub_download
    except ImportError:
        raise InputError.lacks_extra("a typed phrase", "voices") from None
    with suppress(OSError, ValueError):
        return Path(hf_hub_download(_REPOSITORY, file, revision=_REVISION, local_files_only=True))
    try:
        return Path(hf_hub_download(_REPOSITORY, file, revision=_REVISION))
    except Exception as error:  # Errors of the network and of the hub share no base class.
        raise download_failure(what, error, "an .onnx file as --voices") from error


class Voice:
    """One text-to-speech model of Piper, which may have many speakers.

    Synthesis is random: the samples depend on the seed and on all that the voice has said before.

    Args:
        name: The name of a voice, such as "en_US-john-medium", or the path of its ONNX file.
        seed: The seed of ONNX Runtime's random numbers.

    Raises:
        InputError: If Piper is not installed, or the voice cannot be found, fetched or loaded.
    """

    def __init__(self, name: str | Path, seed: int = 0) -> None:
        try:
            import onnxruntime
            from piper import PiperConfig, PiperVoice
        except ImportError:
            raise InputError.lacks_extra("a typed phrase", "voices") from None
        path = locate(name)
        if _NON_COMMERCIAL.search(path.name):
            message = f"{path.stem} may be for non-commercial use only; read its card at {TERMS}"
            warnings.warn(message, stacklevel=2)
        self.name, settings = path.stem, read_json(Path(f"{path}.json"))
        options = onnxruntime.SessionOptions()
        # For so few sentences, optimising the graph takes longer than it saves.
        options.graph_optimization_level = onnxruntime.GraphOptimizationLevel.ORT_DISABLE_ALL
        options.intra_op_num_threads, options.log_severity_level = 1, 4
        onnxruntime.set_seed(seed % 2**31)
        try:
            config = PiperConfig.from_dict(settings)
            session = onnxruntime.InferenceSession(path, options, ["CPUExecutionProvider"])
        except Exception as error:  # ONNX Runtime's errors share no narrower base class.
            raise InputError(f"{path}: is not a voice of Piper, or is damaged") from error
        self._piper = PiperVoice(session, config)
        self.sample_rate: int = config.sample_rate
        self.speakers: int = config.num_speakers
        """The number of speakers that the model has."""
        self.accent: str = config.espeak_voice
        """The name that espeak-ng has for the voice's language and accent, such as "en-us"."""
        self.symbols = set(config.phoneme_id_map)
        """The phoneme symbols that the voice can say."""
        self.is_slow = settings["audio"].get("quality") == "high"
        """Whether the voice is of Piper's quality "high", which takes ten times as long."""

    def pronounce(self, text: str, accent: str | None = None) -> str:
        """The phonemes of a text, with spaces between words and no punctuation."""
        config = replace(self._piper.config, espeak_voice=accent or self.accent)
        try:
            sentences = replace(self._piper, config=config).phonemize(text)
        except (ImportError, RuntimeError) as error:
            raise InputError(f"{self.name}: Piper cannot read its language: {error}") from error
        return " ".join(re.sub("[,.;:!?]", " ", " ".join(map("".join, sentences))).split())

    def check(self, phonemes: str, source: object) -> None:
        """Refuse phonemes that the voice lacks, since Piper would leave them out.

        The `InputError` names `source` as the place that the phonemes came from.
        """
        if unknown := sorted(set(phonemes) - self.symbols):
            raise InputError(f"{source}: {self.name} has no sound for {listed(unknown)}")

    def say(self, phonemes: str, speaker: int, length: float, variety: float) -> Tensor:
        """Synthesise phonemes as `(samples,)` at the voice's own `sample_rate`.

        Args:
            phonemes: IPA symbols, spaces and punctuation. Symbols that the voice lacks are skipped.
            speaker: The index of a speaker, below `speakers`.
            length: The factor on the duration, about one. Raising it slows the speech.
            variety: The factor on the model's random noise, about one. Raising it makes the sound
                and the rhythm vary more.
        """
        from piper import SynthesisConfig

        style = SynthesisConfig(speaker, length, 0.8 * variety, 0.8 * variety)
        numbers = self._piper.phonemes_to_ids([each for each in phonemes if each in self.symbols])
        return torch.from_numpy(self._piper.phoneme_ids_to_audio(numbers, style)).flatten()
