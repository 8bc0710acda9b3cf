"""A front-end, a model and their adaptation as one module."""

from collections.abc import Iterable, Sequence
from pathlib import Path
from typing import Self

import torch
from torch import Tensor, nn

from robustasr._tensor import stretch
from robustasr.adaptation import Compensator, cepstral_space, speech_level
from robustasr.data.utterance import clean_text
from robustasr.dtw import Templates
from robustasr.errors import InputError
from robustasr.frontend import Frontend
from robustasr.frontend.normalization import Moments
from robustasr.hmm import GaussianHMM
from robustasr.hmm.bank import Bank
from robustasr.recognizer import continuous, isolated
from robustasr.recognizer.extractor import Extractor, Features
from robustasr.recognizer.models import MAX_PARAMETERS, build_model
from robustasr.recognizer.options import System
from robustasr.recognizer.results import Result
from robustasr.recognizer.storage import Description, read_model, write_model

_QUIETER_DB = (10.0, 20.0)


class Recognizer(nn.Module):
    """Waveforms at `sample_rate` to words. `robustasr.train` makes one, and `load` opens one."""

    speech_mean: Tensor
    """The mean static features of the training speech, as the model saw them."""

    def __init__(self, description: Description, limit: int = MAX_PARAMETERS) -> None:
        super().__init__()
        system = description.system
        if len(description.words) != len(description.num_states):
            raise InputError("there must be a number of states for each word")
        self.description = description
        self.extractor = Extractor(system)
        self.model = build_model(system.model, self.frontend, description.num_states, limit)
        self.compensator = None
        if system.compensation.method != "none":
            cepstral_space(self.frontend)
            self.compensator = Compensator(self.frontend.dim, **system.compensation.model_dump())
        self.register_buffer("speech_mean", torch.zeros(self.extractor.normalized))

    @property
    def system(self) -> System:
        return self.description.system

    @property
    def words(self) -> list[str]:
        """The vocabulary, in the order of the scores."""
        return self.description.words

    @property
    def frontend(self) -> Frontend:
        return self.extractor.frontend

    @property
    def sample_rate(self) -> int:
        return self.system.frontend.sample_rate

    @property
    def bank(self) -> Bank:
        """The model, provided that it is made of HMMs."""
        if not isinstance(self.model, Bank):
            raise InputError("templates recognise isolated words only; train a system with HMMs")
        return self.model

    def forward(self, waveforms: Tensor, lengths: Tensor | None = None) -> Tensor:
        """`(batch, samples)` to differentiable `(batch, words)` scores; the greatest wins."""
        return self.word_scores(self.extractor(waveforms, lengths))[0]

    def word_scores(self, features: Features) -> tuple[Tensor, Tensor | None, Tensor]:
        """The word scores, the state scores behind them if any, and the lengths of those."""
        if isinstance(self.model, Templates):
            values = self.extractor.normalize(features, adapted=self.description.adapted)
            return self.model(values, features.lengths), None, features.lengths
        # A word too short to reach the last state of every model has its frames repeated.
        longest = max(self.description.num_states)
        scores, lengths = stretch(self.state_scores(features), features.lengths, longest)
        return (
            self.model.word_scores(scores, lengths, self.system.decoding.viterbi),
            scores,
            lengths,
        )

    def state_scores(self, features: Features, strings: bool = False) -> Tensor:
        """The `(batch, frames, states)` scores that every search starts from.

        A model of isolated words saw each at one level, so in `strings` it allows lower ones.
        """
        adapted = self.description.adapted
        values = self.extractor.normalize(features, adapted=adapted)
        if self.compensator is not None and isinstance(self.model, GaussianHMM):
            space = cepstral_space(self.frontend)
            quieter = _QUIETER_DB if strings and not self.description.connected else ()
            scores = self.compensator(self.model, space, values, features.lengths, adapted, quieter)
        else:
            scores = self.bank.state_scores(values, features.lengths)
        return scores * self.system.decoding.acoustic_scale

    def training_values(self, features: Features, speaker: Moments | None = None) -> Tensor:
        """The features of clean speech as the model is trained on them."""
        values = self.extractor.normalize(features, speaker)
        if self.compensator is None:
            return values
        space = cepstral_space(self.frontend)
        level = speech_level(values, features.lengths, space)
        return space.shift(values, -space.gain(level)[:, None])

    @torch.no_grad()
    def recognize(
        self,
        waveforms: Tensor,
        lengths: Tensor | None = None,
        *,
        n_best: int = 1,
        threshold: float | None = None,
    ) -> list[Result]:
        """One word for each of `(batch, samples)`, or for `(samples,)`, with `n_best` alternatives.

        A result whose confidence is below `threshold`, by default the system's, has no text.
        """
        features = self.extractor(torch.atleast_2d(waveforms), lengths)
        return isolated.recognize(self, features, n_best, self._threshold(threshold))

    @torch.no_grad()
    def transcribe(
        self,
        audio: Tensor | Iterable[Tensor],
        *,
        phrases: Sequence[str] | None = None,
        insertion_penalty: float | None = None,
        threshold: float | None = None,
    ) -> Result:
        """The words of one recording, given whole as `(samples,)` or in blocks of any length.

        Any word may follow any other, in bounded memory; or the text is one of the `phrases`.
        """
        blocks = [audio] if isinstance(audio, Tensor) else audio
        least = self._threshold(threshold)
        if phrases is not None:
            return continuous.choose_phrase(self, blocks, self.labels_of_phrases(phrases), least)
        if insertion_penalty is None:
            insertion_penalty = self.system.decoding.insertion_penalty
        return continuous.transcribe(self, blocks, insertion_penalty, least)

    @torch.no_grad()
    def align(self, waveform: Tensor, text: str) -> Result:
        """Where each word of `text` lies in `(samples,)`."""
        return continuous.align(self, waveform, self.labels_of(text))

    def labels_of(self, text: str) -> list[int]:
        """The index of each word of a text; a label of several words counts as one."""
        index = {word: label for label, word in enumerate(self.words)}
        longest = max(word.count(" ") for word in index) + 1
        rest, labels = clean_text(text).split(), []
        while rest:
            spans = [n for n in range(longest, 0, -1) if " ".join(rest[:n]) in index]
            if not spans:
                raise InputError(f"the word {rest[0]!r} is not in the model's vocabulary")
            labels.append(index[" ".join(rest[: spans[0]])])
            del rest[: spans[0]]
        return labels

    def labels_of_phrases(self, phrases: Sequence[str]) -> list[list[int]]:
        """`labels_of` each phrase."""
        labels = [self.labels_of(phrase) for phrase in phrases]
        if not labels or not all(labels):
            raise InputError("there must be at least one phrase, and none may be empty")
        return labels

    def _threshold(self, threshold: float | None) -> float:
        return self.system.decoding.threshold if threshold is None else threshold

    def save(self, path: str | Path) -> None:
        """Write the model file. If that fails, any earlier file is left intact."""
        write_model(Path(path), self.description, self.state_dict())

    @classmethod
    def load(cls, path: str | Path, device: str | torch.device = "cpu") -> Self:
        """Open a model file, in the precision that it was saved in."""
        description, tensors = read_model(Path(path))
        try:
            recognizer = cls(description, limit=sum(tensor.numel() for tensor in tensors.values()))
            recognizer.to(tensors["speech_mean"].dtype).load_state_dict(tensors)
        except (InputError, KeyError, RuntimeError, TypeError) as error:
            cause = " ".join(str(error).split())[:200]
            raise InputError(
                f"{path}: its tensors do not fit its configuration: {cause}"
            ) from error
        return recognizer.to(device).eval()
