"""A bank of HMMs on a front-end, with any emissions, and with or without compensation."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, ClassVar

import torch
from torch import Tensor, nn

from robustasr._batching import pad_batch
from robustasr._registry import register_built_in
from robustasr._runtime.calibrator import Calibration, Calibrator
from robustasr._tensor import length_mask, stretch
from robustasr.adaptation import Compensator, Gaussian, adapt_model, cepstral_space
from robustasr.adaptation.environment import noise_model
from robustasr.adaptation.regression import Observations
from robustasr.adaptation.silence import with_adapted_silence
from robustasr.decoding.frames import Frames, FrameTiming
from robustasr.decoding.isolated import ScoredWords, WordScores, place
from robustasr.decoding.measures import OF_VOICING
from robustasr.errors import InputError
from robustasr.frontend.normalization import Moments
from robustasr.frontend.voicing import voicing
from robustasr.hmm import GaussianHMM, Topology
from robustasr.recognizer.calibration import regressions
from robustasr.recognizer.extractor import Extractor, Features
from robustasr.recognizer.options import System
from robustasr.recognizer.storage import ModelConfig
from robustasr.recognizer.trainable import Trainable
from robustasr.systems.words import compensation, mllr
from robustasr.systems.words.compensation import Compensation
from robustasr.systems.words.families import family_of

CALIBRATION = Path(__file__).with_name("calibration.json")
"""The file with the regression weights for the confidences of whole-word HMMs."""


# A model file names its kind after its family of emissions, so this class has several names.
# "words" is the kind of a model whose emission density a user has registered.
@register_built_in("kind", "words", "gaussian", "discrete", "multilabel", "semicontinuous")
@dataclass
class WordModels(Trainable):
    """An HMM for each word, and a model of silence that all the words share."""

    compensator: Compensator | None = field(default=None, kw_only=True)
    """Adapts the Gaussians to each recording's noise and channel, if the system has compensation.
    """

    takes_language: ClassVar[bool] = True
    by_baum_welch: ClassVar[bool] = True
    """Whether this kind is trained by Baum-Welch, and not by gradient descent."""

    @classmethod
    def check(cls, system: System) -> None:
        if system.compensation.method != "none":
            compensation.check(system)
        if family_of(system.model).by_baum_welch != cls.by_baum_welch:
            method = "Baum-Welch" if cls.by_baum_welch else "gradient descent"
            raise ValueError(f"{system.kind} needs a model that {method} trains")

    @classmethod
    def training(cls) -> Any:
        from robustasr.systems.words.training import WordTraining

        return WordTraining

    @classmethod
    def calibration(cls, system: System) -> Calibration:
        # A word outscores a silence model that is adapted to the recording by less than it
        # outscores the trained one, so the two cases have different regressions.
        silence = ["above adapted silence" if _adapts_silence(system) else "above silence"]
        string = ["audible", "fits", *(silence if _has_silence(system) else ())]
        uses = {
            "word": [*string, "best word"],
            "string": string,
            "sentence": ["audible", "sentence"],
        }
        if system.compensation.method != "none" and _has_silence(system):
            uses["word"] = ["faintly audible", "robust word"]
            uses["sentence"] = ["audible", "robust sentence"]
        return {use: regressions(*names, file=CALIBRATION) for use, names in uses.items()}

    @classmethod
    def thresholds(cls, system: System) -> dict[str, float]:
        if system.compensation.method == "none":
            return {}
        # With compensation, the confidence of an isolated word is calibrated as a probability.
        # The confidence of a word in a string is not, and has a lower threshold.
        return {"threshold": 0.5, "string_threshold": 0.1}

    @classmethod
    def build(cls, config: ModelConfig, limit: int) -> dict[str, nn.Module]:
        modules, options = super().build(config, limit), config.system.compensation
        if options.method == "none":
            return modules
        extractor = modules["extractor"]
        assert isinstance(extractor, Extractor)
        cepstral_space(extractor.frontend)  # Refuses a front-end that cannot be compensated.
        return modules | {
            "compensator": Compensator(extractor.frontend.dim, **options.model_dump())
        }

    @classmethod
    def build_model(cls, config: ModelConfig, streams: dict[str, int], limit: int) -> nn.Module:
        options = config.system.model
        bank = family_of(options)(options, streams).build(cls.sizes(config), limit)
        bank.topology.let_silence_last()
        return bank

    @classmethod
    def sizes(cls, config: ModelConfig) -> Sequence[int]:
        """The number of states of each model in the bank."""
        if config.phones or len(config.num_states) != len(config.words):
            raise InputError("there must be a number of states for each word")
        return config.num_states

    @property
    def topology(self) -> Topology:
        return self.model.topology

    @property
    def compensation(self) -> Compensation | None:
        """The compensator together with the bank that it adapts, or None without compensation."""
        if self.compensator is None:
            return None
        return Compensation(self.compensator, self.model, self.extractor.frontend)

    def training_values(self, features: Features, speaker: Moments | None = None) -> Tensor:
        if compensation := self.compensation:
            return compensation.without_level(features)
        return super().training_values(features, speaker)

    def memorize(self, batches: Iterable[tuple[Features, Tensor, Tensor]]) -> None:
        """Do nothing, because HMMs learn everything in the passes of training."""

    def state_scores(self, features: Features, strings: bool = False) -> Tensor:
        config, lengths = self.config, features.lengths
        if compensation := self.compensation:
            # A model trained on isolated words has seen every word at the same level. In a string,
            # some words are quieter than the loudest, so lower levels are scored too.
            any_level = strings and not config.connected
            scores = compensation.state_scores(features, config.adapted, any_level)
        else:
            scores = self.model.state_scores(self.values(features), lengths)
        if _adapts_silence(config.system):
            silence_states = self.topology.silence_states
            scores = with_adapted_silence(scores, features.snr, lengths, silence_states)
        return scores * config.system.decoding.acoustic_scale

    def frames(self, waveform: Tensor, offset: float = 0.0, trim: bool = True) -> Frames:
        features = self.extractor(waveform[None], trim=trim)
        scores = self.state_scores(features, strings=True)[0, : int(features.lengths)]
        return Frames(scores, features.snr[0], self.frame_timing(offset + float(features.offset)))

    def word_scores(self, features: Features) -> Tensor:
        return self.words_and_states(features).words

    def words_and_states(self, features: Features) -> ScoredWords:
        """Score every word, and keep the scores of the states for `place`."""
        scores, viterbi = self.state_scores(features), self.config.system.decoding.viterbi
        # A recording too short to reach the last state of every model has its frames repeated.
        scores, lengths = stretch(scores, features.lengths, max(self.config.num_states))
        return ScoredWords(self.model.word_scores(scores, lengths, viterbi), scores, lengths)

    def best_words(self, waveforms: Tensor, lengths: Tensor) -> list[WordScores]:
        features = self.extractor(waveforms, lengths)
        rows = None
        if Calibrator(self.config.calibration["word"]).weighs(*OF_VOICING):
            rows = [row[:size] for row, size in zip(waveforms, lengths.tolist(), strict=True)]
        return self.place(features, self.words_and_states(features), rows)

    def place(
        self, features: Features, scored: ScoredWords, waveforms: Sequence[Tensor] | None = None
    ) -> list[WordScores]:
        """Find where each recording's best word lies, and take the measures for its confidence.

        Args:
            features: The features of the batch.
            scored: The scores of the words and of the states.
            waveforms: The `(samples,)` of each recording. If given, voicing is measured too.
        """
        frame_timings, voiced = (
            [self.frame_timing(offset) for offset in features.offset.tolist()],
            None,
        )
        if waveforms:
            samples, _ = pad_batch([*map(FrameTiming.from_first_frame, frame_timings, waveforms)])
            timing = features.snr.shape[1], frame_timings[0].rate, frame_timings[0].hop
            voiced = voicing(samples, features.lengths, *timing)
        return place(self.model, scored, features.lengths, features.snr, voiced, frame_timings)

    @property
    def finds_level(self) -> bool:
        return self.compensator is not None

    def changes_for_noise(self) -> dict[str, Any]:
        options = self.config.system.model
        changes = family_of(options)(options, self.extractor.streams).changes_for_noise()
        return super().changes_for_noise() if changes is None else changes

    def combine(self, speech: Features | None, noise: Features | None, speech_mean: Tensor) -> None:
        space, compensation = cepstral_space(self.extractor.frontend), self.compensation
        channel = background = None
        if speech is not None and compensation:
            channel = compensation.channel(speech)
        elif speech is not None:
            pooled = self.extractor.moments(speech).pooled()
            channel = pooled.mean_and_variance()[0][0] - speech_mean
        if noise is not None:
            weights = length_mask(noise.lengths, noise.values.shape[1]).to(noise.values)
            background = Gaussian(*(part[0] for part in noise_model(noise.values, weights, space)))
        # A compensator adds noise anew for each recording, so the stored Gaussians stay clean.
        if background is not None and compensation:
            compensation.keep_noise(background)
            background = None
        self.model.load_state_dict(adapt_model(self.model, space, background, channel).state_dict())
        if channel is not None:
            speech_mean += channel

    def move_means(
        self, recordings: Sequence[Tensor], labels: Sequence[Sequence[int]] | None
    ) -> None:
        if isinstance(self.model, GaussianHMM):
            mllr.move_means(self, self._observe, recordings, labels)
        else:
            super().move_means(recordings, labels)

    def _observe(self, features: Features) -> Observations:
        """The frames of one recording and the Gaussians that score them, as MLLR needs them."""
        if compensation := self.compensation:
            return compensation.observe(features)
        own, frames = self.model.emissions.gaussians, self.values(features)[0]
        gaussians, gain = Gaussian(own.means, own.variances), torch.ones_like(own.means[..., 0])
        return Observations(frames[: int(features.lengths)], gaussians, gain)


@register_built_in("kind", "compensated")
class CompensatedWords(WordModels):
    """The kind of `robust`: Gaussians that are adapted to the noise of each recording."""

    base_system = "robust"


@register_built_in("kind", "neural")
class NeuralWords(WordModels):
    """HMMs whose state scores come from a network."""

    base_system = "neural"
    by_baum_welch = False

    @classmethod
    def check(cls, system: System) -> None:
        super().check(system)
        if system.model.model_dump()["max_duration"]:
            raise ValueError("max_duration needs a model that Baum-Welch trains")

    @classmethod
    def training(cls) -> Any:
        from robustasr.systems.words.training import NeuralTraining

        return NeuralTraining

    @classmethod
    def thresholds(cls, system: System) -> dict[str, float]:
        # With a network's log posteriors, a word outscores silence by less than with likelihoods.
        return {"threshold": 0.003}


def _has_silence(system: System) -> bool:
    return getattr(system.model, "silence_states", 0) > 0


def _adapts_silence(system: System) -> bool:
    """Whether `decoding.adapt_silence` is on, and there are silence states that need it."""
    is_plain = system.compensation.method == "none"
    return system.decoding.adapt_silence and _has_silence(system) and is_plain
