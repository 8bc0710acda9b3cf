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


@dataclass
class AcousticModel(ABC):
    """A kind of system. Whatever differs between kinds is a member of this class.

    A subclass must supply `build`. With `topology` and `frames` too, it gets strings, grammars,
    streams and alignment. All the other members have defaults.

    An instance owns no tensors. `build` makes its modules, the recogniser holds them under the
    names that the model file uses, and they come back here as the fields after `config`.
    """

    config: ModelConfig

    base_system: ClassVar[str] = "mfcc"
    """The system whose options apply when this kind's name is given as a system."""
    Options: ClassVar[type[ModelOptions] | None] = None
    """The keys of the section `model`, if they are not those of an emission density."""
    section: ClassVar[str | None] = None
    """The further section of a system that this kind needs, such as `phones`."""
    needs_words: ClassVar[bool] = True
    """False if it can also spell out words that it was never given."""
    takes_language: ClassVar[bool] = True
    """Whether it can be held to a grammar or a language model."""
    refuses_talk: ClassVar[bool] = False
    """Whether it tells its words from other speech, even without a grammar."""

    @classmethod
    @abstractmethod
    def build(cls, config: ModelConfig, limit: int) -> dict[str, nn.Module]:
        """The untrained modules by name, refused if they would pass `limit` numbers."""

    @classmethod
    def check(cls, system: System) -> None:
        """Raise a `ValueError` if the system's options do not suit this kind."""
        return

    @classmethod
    def training(cls) -> Any:
        """Its subclass of `robustasr.training.procedure.Training`, or None for the usual one.

        A kind imports that class here, and not at the top, so that recognition starts sooner.
        """
        return None

    @classmethod
    def calibration(cls, system: System) -> Calibration:
        """The regressions for the confidence of a word: alone, in a string, and in a sentence."""
        return {
            "word": regressions("audible", "fits", "above silence", "best word"),
            "string": regressions("audible", "fits", "above silence"),
            "sentence": regressions("audible", "sentence"),
        }

    @classmethod
    def thresholds(cls, system: System) -> dict[str, float]:
        """The keys of `decoding` for which that calibration needs other than the usual defaults."""
        return {}

    @classmethod
    def with_words(
        cls, config: ModelConfig, texts: Iterable[str], lexicon: Lexicon | None, strict: bool = True
    ) -> ModelConfig:
        """The configuration with the words of some texts added, if this kind can add words.

        A word that it cannot learn is an error if `strict`, and otherwise gets a warning.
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
        """The configuration with the words that a grammar needs, and the grammar to keep."""
        return cls.with_words(config, grammar.texts, lexicon), grammar

    @classmethod
    def for_language_model(
        cls, config: ModelConfig, model: LanguageModel, lexicon: Lexicon | None
    ) -> ModelConfig:
        """The configuration with as many of a language model's words as it can take."""
        return cls.with_words(config, model.words, lexicon, strict=False)

    @classmethod
    def lacks_states(cls, system: System) -> InputError:
        """The error of a kind that scores whole words or tokens, and no frames."""
        return InputError(f"{system.name} has no HMMs; train a system that has")

    @property
    def topology(self) -> Topology:
        """The states, and the moves between them."""
        raise self.lacks_states(self.config.system)

    def vocabulary(self) -> Vocabulary:
        """The states that each word passes through."""
        return Vocabulary.of_whole_words(self.topology)

    def frames(self, waveform: Tensor, offset: float = 0.0, trim: bool = True) -> Frames:
        """The state scores of `(samples,)` that begin at `offset` seconds.

        Unless `trim`, every frame must keep its place, since more audio may follow.
        """
        raise self.lacks_states(self.config.system)

    def searches(self) -> Searches:
        """New searches through its words, which the recogniser keeps between calls."""
        return Searches(self)

    def decoder(
        self, searches: Searches, task: Task, insertion_penalty: float | None = None
    ) -> Decoder:
        """The decoder that suits a task and the language in `searches`."""
        if task is Task.WORD and not self.config.grammar:
            return self.word_decoder(searches)
        search = searches.utterance if task in (Task.WORD, Task.SENTENCE) else searches.running
        return GraphDecoder(searches, search(insertion_penalty))

    def word_decoder(self, searches: Searches) -> Decoder:
        """The decoder of recordings that hold one word each."""
        return GraphDecoder(searches, searches.single_word())

    def align(self, searches: Searches, pieces: Iterable[Tensor], text: str) -> tuple[Result, str]:
        """The times of a text's words in a recording, and what is doubtful about them."""
        return align(searches, pieces, text)

    @property
    def is_spotter(self) -> bool:
        """Whether it listens for single wake words."""
        return False

    def export(self, searches: Searches, path: Path, threshold: float | None) -> list[str]:
        """Write a file for `robustasr_runtime`, and give the words that it listens for."""
        name, has = self.config.system.name, " with a grammar" if self.config.grammar else ""
        raise InputError(f"only whisper and single words of commands are exported, not {name}{has}")

    def embed(self, waveforms: Tensor, lengths: Tensor) -> tuple[Tensor, float] | None:
        """Pretrained `(batch, frames, dim)` features and their hop in seconds, if it has any.

        They compare two recordings better than MFCC do.
        """
        return None

    def describe(self) -> list[str]:
        """Sentences about this model that the command line prints once it is trained."""
        return []

    def facts(self) -> dict[str, Any]:
        """The same for a program to read, such as the model's `language` if it knows that."""
        return {}


def kind_of(system: System) -> type[AcousticModel]:
    """The kind that a system names."""
    return registered("kind", system.kind)
