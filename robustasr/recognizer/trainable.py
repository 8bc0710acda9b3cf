"""The kinds that learn a model of their front-end's features from a corpus."""

from abc import abstractmethod
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from typing import Any, ClassVar

import torch
from torch import Tensor, nn

from robustasr._batching import pad_batch
from robustasr._registry import label
from robustasr._runtime.calibrator import Calibration
from robustasr._tensor import has_data
from robustasr.decoding.frames import FrameTiming
from robustasr.decoding.isolated import WordScores
from robustasr.errors import InputError
from robustasr.frontend.normalization import Moments
from robustasr.recognizer.acoustic import AcousticModel
from robustasr.recognizer.calibration import regressions
from robustasr.recognizer.decoders import Decoder, WordDecoder
from robustasr.recognizer.extractor import Extractor, Features
from robustasr.recognizer.options import System
from robustasr.recognizer.parts import checked_shape
from robustasr.recognizer.searches import Searches
from robustasr.recognizer.storage import ModelConfig


@dataclass
class Trainable(AcousticModel):
    """The base of a kind of your own: a front-end, and a model that scores whole words.

    A subclass supplies `build_model`. It may also set `Options` to a subclass of `ModelOptions`,
    whose keys then make up the system's section `model`. You register the subclass, and the
    `Recognizer` makes its instances.

    Args:
        config: The model's configuration, with its `system` and its `words`.
        extractor: The module that turns waveforms into features.
        model: The module that `build_model` made.
    """

    extractor: Extractor
    model: Any

    takes_language: ClassVar[bool] = False

    @classmethod
    @abstractmethod
    def build_model(cls, config: ModelConfig, streams: dict[str, int], limit: int) -> nn.Module:
        """Make the untrained model.

        Training calls the model's `fit(features, lengths, labels)` once, with all the recordings:
        `(batch, frames, dim)` features, their `(batch,)` numbers of frames, and the `(batch,)`
        indices of their words. Called on features and lengths, the model must then return
        `(batch, words)` log probabilities, up to an additive constant.

        Args:
            config: The model's configuration. `config.words` is the vocabulary, and
                `config.system.model` holds the kind's options.
            streams: The name and width of each part of the feature vector. The widths add up to
                `dim`.
            limit: The largest number of parameters that the model may have. Checking it keeps a
                model file with a false configuration from exhausting the memory.

        Returns:
            The module, which becomes the recogniser's `model`.
        """

    @classmethod
    def build_extractor(cls, system: System, load_weights: bool) -> Extractor:
        """Make the `Extractor`. With `load_weights`, a pretrained front-end gets its weights."""
        return Extractor(system, load_weights)

    @classmethod
    def build(cls, config: ModelConfig, limit: int) -> dict[str, nn.Module]:
        extractor = cls.build_extractor(config.system, load_weights=False)
        return {"extractor": extractor, "model": cls.build_model(config, extractor.streams, limit)}

    @classmethod
    def check(cls, system: System) -> None:
        if system.compensation.method != "none":
            raise ValueError("compensation for each utterance needs a gaussian model")

    @classmethod
    def calibration(cls, system: System) -> Calibration:
        return super().calibration(system) | {"word": regressions("audible", "best word")}

    @classmethod
    def lacks_states(cls, system: System) -> InputError:
        return InputError(
            f"{system.name} recognises isolated words only, and takes no grammar or language "
            "model; train a system with HMMs"
        )

    def values(self, features: Features) -> Tensor:
        """The normalised `(batch, frames, dim)` features that the model scores in recognition."""
        return self.extractor.normalize(features, adapted=self.config.adapted)

    def training_values(self, features: Features, speaker: Moments | None = None) -> Tensor:
        """The normalised `(batch, frames, dim)` features that the model is trained on.

        `speaker` holds the moments of each item's speaker, if the system normalises by speaker.
        """
        return self.extractor.normalize(features, speaker)

    def memorize(self, batches: Iterable[tuple[Features, Tensor, Tensor]]) -> None:
        """Fit what is learnt in one go, such as templates, after any passes of Baum-Welch.

        Each batch holds the features, the `(batch,)` word indices and the `(batch,)` speaker
        numbers.
        """
        self.model.fit(*joined(batches)[:3])

    def state_scores(self, features: Features, strings: bool = False) -> Tensor:
        """The `(batch, frames, states)` scores. With `strings`, items may hold several words."""
        raise self.lacks_states(self.config.system)

    def word_scores(self, features: Features) -> Tensor:
        """The `(batch, words)` scores, with gradients. The best word has the highest score."""
        values, what = self.values(features), label("kind", self.config.system.kind)
        shape = len(values), len(self.config.words)
        scores = checked_shape(what, self.model(values, features.lengths), shape, "(batch, words)")
        if has_data(scores) and scores.isnan().any() and values.isfinite().all():
            raise InputError(f"{what} returned NaN")
        return scores

    def score(self, waveforms: Tensor, lengths: Tensor | None) -> Tensor:
        """The `word_scores` of `(batch, samples)`."""
        return self.word_scores(self.extractor(waveforms, lengths))

    def best_words(self, waveforms: Tensor, lengths: Tensor) -> list[WordScores]:
        """Score `(batch, samples)` recordings of one word each.

        Returns:
            For each recording, the scores of all words, the start and end of the spoken word in
            seconds, and the measures from which its confidence is computed.
        """
        features = self.extractor(waveforms, lengths)
        scores, frame_timings = (
            self.word_scores(features),
            map(self.frame_timing, features.offset.tolist()),
        )
        return [
            WordScores(
                row,
                frame_timing.seconds(0),
                frame_timing.seconds(len(snr)),
                {"snr": float(snr.max())},
            )
            for row, frame_timing, snr in zip(
                scores, frame_timings, features.each_snr(), strict=True
            )
        ]

    def word_decoder(self, searches: Searches) -> Decoder:
        return WordDecoder(self.best_words, searches)

    def frame_timing(self, offset: float) -> FrameTiming:
        """The times of the frames of a recording whose first `offset` seconds were cut off."""
        frontend = self.config.system.frontend
        return FrameTiming(frontend.sample_rate, frontend.frame_size, frontend.hop_size, offset)

    # The members below serve `robustasr.adapt`.

    @property
    def finds_level(self) -> bool:
        """Whether the model estimates the level and the noise of each recording for itself."""
        return False

    @property
    def adapts_without_texts(self) -> bool:
        """Whether `adapt` uses MLLR by default even when it is given no transcripts."""
        return self.finds_level

    def changes_for_noise(self) -> dict[str, Any]:
        """The changes, by dotted keys, that the system needs once `combine` has added a noise."""
        raise self._lacks_gaussians()

    def combine(self, speech: Features | None, noise: Features | None, speech_mean: Tensor) -> None:
        """Adapt the model, in place, to a speaker's channel and to a noise.

        Args:
            speech: The features of the speaker's recordings, or None to keep the channel.
            noise: The features of a recording of the noise alone, or None to add no noise.
            speech_mean: The mean static features of the training speech. The estimated channel is
                added to it in place.
        """
        raise self._lacks_gaussians()

    def move_means(
        self, recordings: Sequence[Tensor], labels: Sequence[Sequence[int]] | None
    ) -> None:
        """Move the model's means towards a speaker's voice by MLLR, in place.

        Args:
            recordings: The `(samples,)` of each of the speaker's recordings.
            labels: The word indices of each recording, or None to use what the model recognises.
        """
        name = self.config.system.model.type
        raise InputError(f"MLLR moves the Gaussians of each state, and a {name} model has none")

    def _lacks_gaussians(self) -> InputError:
        name = self.config.system.model.type
        return InputError(f"a {name} model has no Gaussians to combine with noise")


def joined(
    batches: Iterable[tuple[Features, Tensor, Tensor]],
) -> tuple[Tensor, Tensor, Tensor, Tensor]:
    """The features, lengths, labels and speakers of several batches, as one batch."""
    rows, labels, speakers = [], [], []
    for (values, lengths, *_), own_labels, own_speakers in batches:
        rows += [row[:length] for row, length in zip(values, lengths, strict=True)]
        labels.append(own_labels.to(values.device))
        speakers.append(own_speakers.to(values.device))
    return *pad_batch(rows), torch.cat(labels), torch.cat(speakers)
