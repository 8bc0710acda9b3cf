"""Training phone models, by Baum-Welch and by lattice-free MMI."""

from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path

from torch import Tensor

from robustasr._runtime.language.spelling import has_hyphen, split_words
from robustasr.data.clips import Clips
from robustasr.data.utterance import Corpus
from robustasr.errors import InputError
from robustasr.hmm.state_graph import mmi_loss
from robustasr.language import LanguageModel
from robustasr.recognizer import Recognizer, System, load_system
from robustasr.recognizer.extractor import Features
from robustasr.systems.phones.examples import PhoneExamples, lexicon_of
from robustasr.systems.phones.graphs import PhoneGraphs
from robustasr.systems.phones.preparation import PhonePreparation
from robustasr.training.criterion import Criterion
from robustasr.training.examples import Examples, Waveforms
from robustasr.training.preparation import Preparation
from robustasr.training.procedure import Training
from robustasr.training.request import Request

_TELEPHONE_RATE = 8000
"""The sample rate of telephone speech, in hertz. A corpus at this rate or below is trained on at
this rate."""


class PhoneTraining(Training):
    """Trains phone models from transcripts, with a dictionary or with letters as phones."""

    takes = frozenset({"lexicon", "language_model"})
    adds_words = True

    def train(self, corpus: Corpus | None, request: Request) -> Recognizer:
        """Check the dictionary and the language model first, since reading audio takes long."""
        lexicon, model = lexicon_of(self.system, request), request.language_model
        if corpus and lexicon is not None:
            words = (word for item in corpus.part("train") for word in split_words(item.text))
            lexicon.check_covers(word for word in words if not has_hyphen(word))
        model = LanguageModel.read(model) if isinstance(model, str | Path) else model
        return super().train(corpus, replace(request, lexicon=lexicon, language_model=model))

    def for_band(self, rate: int) -> System:
        """The system lowered to 8 kHz if the recordings' sample `rate`, in hertz, is no higher.

        Such speech leaves the highest bands empty. A system that sets `high_hz` stays as it is.
        """
        frontend = self.system.frontend
        if getattr(frontend, "high_hz", None) or not rate <= _TELEPHONE_RATE < frontend.sample_rate:
            return self.system
        return load_system(self.system, {"frontend.sample_rate": _TELEPHONE_RATE})

    def examples(
        self,
        clips: Clips,
        request: Request,
        noises: Sequence[str | Path] = (),
        band_rate: int | None = None,
    ) -> Examples:
        return PhoneExamples(clips, self.system, request, noises, band_rate)

    def prepare(self, examples: Examples, request: Request) -> Preparation:
        if not isinstance(examples, PhoneExamples):
            raise InputError(
                f"the data must be made for {self.system.name}, which spells its words"
            )
        return PhonePreparation(self.system, examples, request)

    def criterion(self, recognizer: Recognizer) -> Criterion:
        return _LatticeFree(PhoneGraphs(recognizer.acoustic_model.vocabulary()))


class _LatticeFree(Criterion):
    """Lattice-free MMI, in which a transcript competes with all paths through a state bigram."""

    slowing = 3
    """Divides the learning rate, since the full rate undoes the training of phone models."""

    def __init__(self, graphs: PhoneGraphs) -> None:
        self.graphs = graphs

    def __call__(
        self, recognizer: Recognizer, features: Features, speech: Waveforms, sharpness: float
    ) -> Tensor:
        scores = recognizer.state_scores(features) * sharpness
        moves = sharpness * recognizer.bank.topology.log_moves()
        rows = zip(speech.labels.tolist(), speech.label_lengths.tolist(), strict=True)
        graphs = self.graphs.both([row[:size] for row, size in rows], moves)
        return mmi_loss(scores, *graphs, features.lengths).mean()
