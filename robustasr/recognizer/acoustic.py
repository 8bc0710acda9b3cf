"""What every kind of system provides. The kinds themselves are in `robustasr.systems`."""

from abc import ABC, abstractmethod
from collections.abc import Iterable
from dataclasses import dataclass
from pathlib import Path
from typing import Any, ClassVar

from torch import Tensor, nn

from robustasr._registry import registered
from robustasr._runtime.calibrator import Calibration
from robustasr._runtime.results import Result
from robustasr.decoding.frames import Frames
from robustasr.decoding.vocabulary import Vocabulary
from robustasr.errors import InputError
from robustasr.hmm.topology import Topology
from robustasr.language import Grammar, LanguageModel, Lexicon
from robustasr.recognizer.aligning import align
from robustasr.recognizer.calibration import regressions
from robustasr.recognizer.decoders import Decoder, GraphDecoder, Task
from robustasr.recognizer.options import System
from robustasr.recognizer.part_options import ModelOptions
from robustasr.recognizer.searches import Searches
from robustasr.recognizer.storage import ModelConfig

MAX_PARAMETERS = 2**28
"""The default limit on a model's number of parameters. A larger model is refused before memory is
allocated for it."""


@dataclass
class AcousticModel(ABC):
    """The base class of a kind of system, with a member for all that differs between kinds.

    A subclass must supply `build`. If it also supplies `topology` and `frames`, it can recognise
    word strings, follow grammars, stream and align. All the other members have defaults.

    An instance owns no tensors. `build` makes the modules, and the `Recognizer` holds them under
    the names that the model file uses. The recogniser passes them back to this class's constructor,
    so a subclass declares a dataclass field for each module.
    """

    config: ModelConfig

    base_system: ClassVar[str] = "mfcc"
    """The system whose options apply when this kind's name is given as a system."""
    Options: ClassVar[type[ModelOptions] | None] = None
    """The class that declares the keys of the section `model`, if the kind has keys of its own.
    With None, the keys are those of an emission density."""
    section: ClassVar[str | None] = None
    """The optional section of a system that this kind requires, such as "phones"."""
    needs_words: ClassVar[bool] = True
    """Whether the vocabulary must have words. False for a kind that can spell out any word."""
    takes_language: ClassVar[bool] = True
    """Whether the kind can follow a grammar or a language model."""
    refuses_talk: ClassVar[bool] = False
    """Whether the kind tells its words from other speech, even without a grammar."""

    @classmethod
    @abstractmethod
    def build(cls, config: ModelConfig, limit: int) -> dict[str, nn.Module]:
        """Make the untrained modules, keyed by their names in the model file.

        Raise an `InputError` if they would have more than `limit` parameters.
        """

    @classmethod
    def check(cls, system: System) -> None:
        """Raise a `ValueError` if the system's options do not suit this kind."""
        return

    @classmethod
    def training(cls) -> Any:
        """The kind's subclass of `robustasr.training.procedure.Training`, or None for the base.

        Import the subclass inside this method, so that recognition does not spend time on importing
        the training code.
        """
        return None

    @classmethod
    def calibration(cls, system: System) -> Calibration:
        """The logistic regressions that give a word's confidence, for each of three uses.

        The keys are "word" for a word alone, "string" for a word in a string, and "sentence" for a
        word in a sentence of a grammar.
        """
        return {
            "word": regressions("audible", "fits", "above silence", "best word"),
            "string": regressions("audible", "fits", "above silence"),
            "sentence": regressions("audible", "sentence"),
        }

    @classmethod
    def thresholds(cls, system: System) -> dict[str, float]:
        """Defaults for the thresholds in `decoding`, if the kind's calibration needs its own."""
        return {}

    @classmethod
    def with_words(
        cls, config: ModelConfig, texts: Iterable[str], lexicon: Lexicon | None, strict: bool = True
    ) -> ModelConfig:
        """The configuration with the words of some texts added, if this kind can add words.

        This default adds none, and refuses a dictionary.

        Args:
            config: The model's configuration.
            texts: The words or phrases that the model should know.
            lexicon: A dictionary with the pronunciations of the new words, or None.
            strict: Whether a word that cannot be added is an error, as opposed to a warning.
        """
        if lexicon is not None:
            raise InputError(
                f"{config.system.name} has whole-word models, which a dictionary cannot "
                "extend; train with the system phones"
            )
        return config

    @classmethod
    def for_grammar(
        cls, config: ModelConfig, grammar: Grammar, lexicon: Lexicon | None
    ) -> tuple[ModelConfig, Grammar]:
        """Add a grammar's words to the configuration; return it with the grammar to store."""
        return cls.with_words(config, grammar.texts, lexicon), grammar

    @classmethod
    def for_language_model(
        cls, config: ModelConfig, model: LanguageModel, lexicon: Lexicon | None
    ) -> ModelConfig:
        """The configuration with those words of a language model added that the kind can add."""
        return cls.with_words(config, model.words, lexicon, strict=False)

    @classmethod
    def lacks_states(cls, system: System) -> InputError:
        """The error to raise when HMM states are asked of a kind that scores no frames."""
        return InputError(f"{system.name} has no HMMs; train a system that has")

    @property
    def topology(self) -> Topology:
        """The HMM states, and the transitions between them."""
        raise self.lacks_states(self.config.system)

    def vocabulary(self) -> Vocabulary:
        """The states that each word passes through."""
        return Vocabulary.of_whole_words(self.topology)

    def frames(self, waveform: Tensor, offset: float = 0.0, trim: bool = True) -> Frames:
        """Score every state at every frame of one recording.

        Args:
            waveform: `(samples,)` at the system's rate.
            offset: The time of the first sample, in seconds from the start of the recording.
            trim: Whether silence may be cut from the ends. Pass False if more audio may follow, so
                that every frame keeps its place.
        """
        raise self.lacks_states(self.config.system)

    def searches(self) -> Searches:
        """Make the `Searches` through the model's words. The recogniser caches the result."""
        return Searches(self)

    def decoder(
        self, searches: Searches, task: Task, insertion_penalty: float | None = None
    ) -> Decoder:
        """Make the decoder for a task, given the grammar or language model in `searches`.

        An `insertion_penalty` replaces the system's cost of each word.
        """
        if task is Task.WORD and not self.config.grammar:
            return self.word_decoder(searches)
        search = searches.utterance if task in (Task.WORD, Task.SENTENCE) else searches.running
        return GraphDecoder(searches, search(insertion_penalty))

    def word_decoder(self, searches: Searches) -> Decoder:
        """The decoder of recordings that hold one word each."""
        return GraphDecoder(searches, searches.single_word())

    def align(self, searches: Searches, pieces: Iterable[Tensor], text: str) -> tuple[Result, str]:
        """Align a text with a recording that comes in consecutive `(samples,)` pieces.

        Returns:
            The words with their times, and a warning about doubtful words, or "" if there are none.
        """
        return align(searches, pieces, text)

    @property
    def is_spotter(self) -> bool:
        """Whether the model spots single wake words, as opposed to transcribing sentences."""
        return False

    def export(self, searches: Searches, path: Path, threshold: float | None) -> list[str]:
        """Write a file for `robustasr_runtime`, and return the words that the file listens for."""
        name, has = self.config.system.name, " with a grammar" if self.config.grammar else ""
        raise InputError(f"only whisper and single words of commands are exported, not {name}{has}")

    def embed(self, waveforms: Tensor, lengths: Tensor) -> tuple[Tensor, float] | None:
        """Pretrained features of `(batch, samples)`, or None if the kind has no such features.

        The audit of a corpus uses them, because they compare two recordings better than MFCC do.

        Returns:
            The `(batch, frames, dim)` features, and the step between their frames in seconds.
        """
        return None

    def describe(self) -> list[str]:
        """Sentences about the model, which the command line prints after training."""
        return []

    def facts(self) -> dict[str, Any]:
        """Facts about the model for programs to read, such as its `language` if that is known."""
        return {}


def kind_of(system: System) -> type[AcousticModel]:
    """The subclass of `AcousticModel` that is registered under the system's `kind`."""
    return registered("kind", system.kind)
