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
    whose keys then make up the system's section `model`.
    """

    extractor: Extractor
    model: Any

    takes_language: ClassVar[bool] = False

    @classmethod
    @abstractmethod
    def build_model(cls, config: ModelConfig, streams: dict[str, int], limit: int) -> nn.Module:
        """Make the untrained model.

        Training calls its `fit(features, lengths, labels)` once, with all the recordings. Called
        on features and lengths, it must then give `(batch, words)` log probabilities, give or take
        a constant.

        Args:
            config: It has the `words`, and the options as `system.model`.
            streams: The name and width of each part of the feature vector.
            limit: The most numbers that the model may hold, against a model file that lies.
        """

    @classmethod
    def build_extractor(cls, system: System, load_weights: bool) -> Extractor:
        """The front-end and all around it, with or without any pretrained weights."""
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
        """The normalised features."""
        return self.extractor.normalize(features, adapted=self.config.adapted)

    def training_values(self, features: Features, speaker: Moments | None = None) -> Tensor:
        """The features of clean speech as the model is trained on them."""
        return self.extractor.normalize(features, speaker)

    def memorize(self, batches: Iterable[tuple[Features, Tensor, Tensor]]) -> None:
        """Learn what needs no passes, from the features, labels and speakers of each batch."""
        self.model.fit(*joined(batches)[:3])

    def state_scores(self, features: Features, strings: bool = False) -> Tensor:
        """`(batch, frames, states)` scores, of isolated words or of word `strings`."""
        raise self.lacks_states(self.config.system)

    def word_scores(self, features: Features) -> Tensor:
        """The `(batch, words)` scores, with gradients. The greatest wins."""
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
        """The scores, place and measures of the one word in each of `(batch, samples)`."""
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
        """Whether it finds the level and the noise of each recording for itself."""
        return False

    @property
    def adapts_without_texts(self) -> bool:
        """Whether MLLR is used by default even if no one says what was spoken."""
        return self.finds_level

    def changes_for_noise(self) -> dict[str, Any]:
        """Changes to the system for when `combine` has added a noise to the model."""
        raise self._lacks_gaussians()

    def combine(self, speech: Features | None, noise: Features | None, speech_mean: Tensor) -> None:
        """Fit the model and the `speech_mean`, in place, to a speaker's channel and to a noise."""
        raise self._lacks_gaussians()

    def move_means(
        self, recordings: Sequence[Tensor], labels: Sequence[Sequence[int]] | None
    ) -> None:
        """MLLR, in place. `labels` are the words of each recording, if they are known."""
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
