"""The one interface through which a recogniser, its training and its adaptation use evidence."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass
from typing import Any, ClassVar, NamedTuple, Protocol

from torch import Tensor, nn

from robustasr.adaptation import Gaussian
from robustasr.adaptation.regression import Heard
from robustasr.decoding.frames import Clock, Frames
from robustasr.decoding.isolated import Guess
from robustasr.decoding.results import Word
from robustasr.decoding.vocabulary import Vocabulary
from robustasr.frontend import Frontend
from robustasr.frontend.normalization import Moments
from robustasr.hmm import HMM
from robustasr.hmm.bank import Bank
from robustasr.recognizer.extractor import Extractor, Features
from robustasr.recognizer.options import System
from robustasr.recognizer.storage import Description

MAX_PARAMETERS = 2**28


class Tokens(NamedTuple):
    """A batch of training words, as features."""

    features: Features
    labels: Tensor
    speakers: Tensor


class Listener(Protocol):
    """Finds words in the consecutive pieces of one recording."""

    def push(self, samples: Tensor) -> list[Word]:
        """The words that these `(samples,)` settle."""

    def finish(self, samples: Tensor) -> list[Word]:
        """All the remaining words, if the recording ends with these `(samples,)`."""

    def wanted(self) -> int:
        """How many more samples are worth waiting for before the next `push`."""


@dataclass
class Evidence(ABC):
    """Turns waveforms into the scores of words, and if it is made of HMMs, of their states.

    Evidence owns no tensors. `build` makes its modules, the recogniser holds them under the names
    that the model file uses, and they come back here as the fields after `description`.
    """

    description: Description
    extractor: Extractor
    model: nn.Module

    by_gradients: ClassVar[bool] = False
    """Whether it is trained by gradient descent, and not by passes over the examples."""

    # Making it.

    @classmethod
    @abstractmethod
    def serves(cls, system: System) -> bool:
        """Whether this is the kind that a system describes."""

    @classmethod
    def build(cls, description: Description, limit: int) -> dict[str, nn.Module]:
        """The untrained modules by name, refused if they would pass `limit` numbers."""
        system, sizes = description.system, cls.model_sizes(description)
        extractor = Extractor(system, load_weights=False)
        model = cls.build_model(system.model, extractor.frontend, sizes, limit)
        return {"extractor": extractor, "model": model}

    @classmethod
    def model_sizes(cls, description: Description) -> Sequence[int]:
        """The states of each model of the bank."""
        return description.num_states

    @classmethod
    @abstractmethod
    def build_model(
        cls, options: Any, frontend: Frontend, sizes: Sequence[int], limit: int
    ) -> nn.Module:
        """The untrained model, from the system's `model` section, for words of `sizes` states."""

    @classmethod
    @abstractmethod
    def num_states(
        cls, system: System, usual_frames: Callable[[], list[float]], connected: bool
    ) -> list[int]:
        """The size of each word's model, given how to find the usual length of each word."""

    @classmethod
    def supported(
        cls, options: Any, frontend: Frontend, frames: int, states: int
    ) -> dict[str, Any]:
        """Changes to the system that keep its model within what `frames` of speech can train."""
        return {}

    # Using it.

    @property
    def sample_rate(self) -> int:
        return self.description.system.frontend.sample_rate

    @property
    @abstractmethod
    def bank(self) -> Bank:
        """The word models, provided that they are HMMs."""

    def vocabulary(self) -> Vocabulary:
        """The states of the bank that each word passes through."""
        return Vocabulary.of_whole_words(self.bank.topology)

    def score(self, waveforms: Tensor, lengths: Tensor | None) -> Tensor:
        """`(batch, samples)` to differentiable `(batch, words)` scores."""
        return self.word_scores(self.extractor(waveforms, lengths))[0]

    @abstractmethod
    def guess(self, waveforms: Tensor, lengths: Tensor | None) -> list[Guess]:
        """The scores, place and confidence of the one word in each of `(batch, samples)`."""

    @abstractmethod
    def word_scores(self, features: Features) -> tuple[Tensor, Tensor | None, Tensor]:
        """The word scores, the state scores behind them if any, and the lengths of those."""

    def state_scores(self, features: Features, strings: bool = False) -> Tensor:
        """`(batch, frames, states)` scores, of isolated words or of word `strings`."""
        scores = self.bank.state_scores(self.values(features), features.lengths)
        return scores * self.description.system.decoding.acoustic_scale

    def frames(self, waveform: Tensor, offset: float = 0.0, trim: bool = True) -> Frames:
        """`(samples,)` that begin at `offset` seconds, ready for a search for word strings."""
        features = self.extractor(waveform[None], trim=trim)
        scores = self.state_scores(features, strings=True)[0, : int(features.lengths)]
        return Frames(scores, features.excess[0], self.clock(offset + float(features.offset)))

    def spotter(self) -> Listener | None:
        """A new listener, if this evidence can tell its words from other speech."""
        return None

    def embed(self, waveforms: Tensor, lengths: Tensor, sample_rate: int) -> Tensor | None:
        """Frames 40 ms apart that are alike for all speakers of a word, if it has such."""
        return None

    def values(self, features: Features) -> Tensor:
        """The normalised features."""
        return self.extractor.normalize(features, adapted=self.description.adapted)

    def clock(self, offset: float) -> Clock:
        config = self.description.system.frontend
        return Clock(config.sample_rate, config.frame_size, config.hop_size, offset)

    # Training it.

    def training_values(self, features: Features, speaker: Moments | None = None) -> Tensor:
        """The features of clean speech as the model is trained on them."""
        return self.extractor.normalize(features, speaker)

    @property
    def hmm(self) -> HMM | None:
        """The model, if it is trained by Baum-Welch."""
        return None

    def memorize(self, batches: Iterable[Tokens]) -> None:  # noqa: B027
        """Learn what takes the training words whole, and no passes over them."""

    # Adapting it.

    @property
    def finds_level(self) -> bool:
        """Whether it finds the level and the noise of each recording for itself."""
        return False

    @property
    def has_gaussians(self) -> bool:
        """Whether a model of noise can be combined with it."""
        return False

    def with_noise(self) -> dict[str, Any]:
        """Changes to the system for when a noise has been combined with its model."""
        return {}

    def channel(self, features: Features, speech_mean: Tensor) -> Tensor:
        """What must be added to the model's static means to give this speaker's."""
        pooled = self.extractor.moments(features).pooled()
        return pooled.mean_and_variance()[0][0] - speech_mean

    def heard(self, features: Features) -> Heard:
        """One recording as its Gaussians score it, if each state has its own."""
        raise NotImplementedError

    def keep_noise(self, noise: Gaussian) -> bool:
        """Keep a noise for later recordings, if it can; if not, it goes into the model."""
        return False
