"""How a kind of system is trained. A kind that needs more derives its own from `Training`."""

from collections.abc import Sequence
from pathlib import Path
from typing import ClassVar

from robustasr.data.clips import Clips
from robustasr.data.utterance import Corpus, Utterance, useful_rate
from robustasr.errors import InputError
from robustasr.recognizer import Recognizer, System
from robustasr.recognizer.acoustic import kind_of
from robustasr.training.criterion import Criterion
from robustasr.training.examples import Examples
from robustasr.training.preparation import Preparation
from robustasr.training.request import REFUSALS, Request


class Training:
    """The steps from a corpus to a recogniser of one system: `read`, `examples` and `fit`.

    By default, `fit` calls `prepare` and trains the recogniser that it makes.
    """

    takes: ClassVar[frozenset[str]] = frozenset()
    """Which of the arguments in `REFUSALS`, which only some kinds take, this kind accepts."""
    is_pretrained: ClassVar[bool] = False
    """Whether the kind's model is wholly pretrained, and learns nothing from recordings."""
    is_partly_pretrained: ClassVar[bool] = False
    """Whether the kind is trained on top of a pretrained network. A comparison's tables say so."""
    makes_own_noise: ClassVar[bool] = False
    """Whether the kind always trains in generated noises, to which a user's noises are added."""
    adds_words: ClassVar[bool] = False
    """Whether the model's vocabulary may have a dictionary's words after those of the corpus."""

    def __init__(self, system: System) -> None:
        self.system = system

    def check(self, request: Request) -> None:
        """Refuse any argument of the request that this kind would ignore."""
        for name, refusal in REFUSALS.items():
            if request.has(name) and name not in self.takes:
                raise InputError(f"{self.system.name} {refusal}")

    def train(self, corpus: Corpus | None, request: Request) -> Recognizer:
        """Do all the steps, in this process."""
        if corpus is None:
            raise InputError(
                f"{self.system.name} needs a corpus; from text alone, use the system whisper, or "
                "the system commands with phrases to say (--say)"
            )
        items = corpus.part("train")
        own = type(self)(self.for_band(useful_rate(items, self.system.frontend.sample_rate)))
        return own.fit(own.examples(own.read(items, request), request, corpus.noises), request)

    def for_band(self, rate: int) -> System:
        """The system to train on recordings that hold no frequency above half of `rate` hertz.

        A subclass may lower the system's sample rate to suit them.
        """
        return self.system

    def read(self, items: Sequence[Utterance], request: Request) -> Clips:
        """The audio of the training utterances, at the system's rate."""
        rate = self.system.frontend.sample_rate
        return Clips(request.track(items, "Reading"), rate, request.on_error, training=True)

    def examples(
        self,
        clips: Clips,
        request: Request,
        noises: Sequence[str | Path] = (),
        band_rate: int | None = None,
    ) -> Examples:
        """Turn the clips into the examples that this kind learns from.

        `Examples` describes `noises` and `band_rate`.
        """
        return Examples(clips, self.system, request.seed, noises, band_rate, self.makes_own_noise)

    def prepare(self, examples: Examples, request: Request) -> Preparation:
        """Make the untrained recogniser, and the stages that will train it."""
        return Preparation(self.system, examples, request)

    def fit(self, examples: Examples, request: Request) -> Recognizer:
        """Train a recogniser on the examples, in this process."""
        return self.prepare(examples, request).fit(request.track)

    def criterion(self, recognizer: Recognizer) -> Criterion:
        """The loss by which MMI refines a trained recogniser."""
        return Criterion()


def training_of(system: System) -> Training:
    """The `Training` of a system's kind, made for that system."""
    return (kind_of(system).training() or Training)(system)
