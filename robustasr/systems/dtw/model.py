"""The kind `dtw`: recognising a word by its nearest template under dynamic time warping."""

from collections.abc import Iterable
from dataclasses import dataclass, replace
from typing import Literal

import torch
from pydantic import Field
from torch import Tensor

from robustasr._registry import register_built_in
from robustasr.adaptation.silence import background_mean
from robustasr.decoding.isolated import WordScores
from robustasr.dtw import DTW, Templates
from robustasr.frontend import FrontendConfig
from robustasr.recognizer.extractor import Extractor, Features
from robustasr.recognizer.options import System
from robustasr.recognizer.part_options import Metric, ModelOptions
from robustasr.recognizer.storage import ModelConfig
from robustasr.recognizer.trainable import Trainable, joined

_SHARPNESS = 20.0
"""The factor that turns a distance, relative to the least distance, into a log probability. At 20,
a word 5 % farther away than the best is e times less likely. Raising it makes the best word's
probability higher."""


class TemplateOptions(ModelOptions):
    """The keys of the section `model` for the kind `dtw`."""

    num_templates: int = Field(default=2, ge=1, le=400)
    """How many training examples of each word are kept as templates."""
    per_speaker: bool = False
    """Whether templates are kept for each word and speaker, and not only for each word."""
    template_frontend: str | None = None
    """The name of another front-end, which is used for the training speech alone."""
    metric: Metric = "euclidean"
    """The distance between two frames."""
    steps: Literal["symmetric", "itakura"] = "symmetric"
    """The steps that a warping path may take. Itakura's keep its slope between 1/2 and 2."""
    band: int | None = Field(default=None, ge=0)
    """How many frames a path may stray from the diagonal, or None for no limit."""
    slanted: bool = False
    """Whether the band follows the straight line between the ends of the two sequences."""


@register_built_in("kind", "dtw")
@dataclass
class TemplateModel(Trainable):
    """A front-end and templates under DTW. They score whole words, and have no states."""

    model: Templates

    base_system = "dtw"
    Options = TemplateOptions

    @classmethod
    def check(cls, system: System) -> None:
        super().check(system)
        if _options(system).template_frontend and not isinstance(system.frontend, FrontendConfig):
            raise ValueError(
                "template_frontend does not go with wav2vec2, or a front-end of your own"
            )

    @classmethod
    def build_extractor(cls, system: System, load_weights: bool) -> Extractor:
        if name := _options(system).template_frontend:
            assert isinstance(system.frontend, FrontendConfig)
            return Extractor(system, load_weights, replace(system.frontend, name=name))
        return Extractor(system, load_weights)

    @classmethod
    def build_model(cls, config: ModelConfig, streams: dict[str, int], limit: int) -> Templates:
        options = _options(config.system)
        warp = DTW(
            options.metric, options.steps, options.band, normalize=True, slanted=options.slanted
        )
        return Templates(sum(streams.values()), len(config.words), options.num_templates, warp)

    def memorize(self, batches: Iterable[tuple[Features, Tensor, Tensor]]) -> None:
        features, lengths, labels, speakers = joined(batches)
        per_speaker = _options(self.config.system).per_speaker
        self.model.fit(features, lengths, labels, speakers if per_speaker else None)

    def word_scores(self, features: Features) -> Tensor:
        values, lengths = self.values(features), features.lengths
        if not self.config.system.decoding.adapt_silence:
            return self.model(values, lengths)
        return self.model.with_margins(values, lengths, self._background(features))

    def best_words(self, waveforms: Tensor, lengths: Tensor) -> list[WordScores]:
        """Score the words, with log probabilities from each distance's ratio to the least."""
        return [
            each._replace(
                scores=_SHARPNESS * each.scores / each.scores.amax().abs().clamp_min(1e-10)
            )
            for each in super().best_words(waveforms, lengths)
        ]

    def _background(self, features: Features) -> Tensor:
        """The `(batch, dim)` mean of each recording's quietest frames, after normalisation.

        The mean is normalised as a single frame, with the statistics of its whole recording.
        """
        mean = features.background
        if mean is None:
            mean = background_mean(features.values, features.snr, features.lengths)
        one_frame = features._replace(
            values=mean[:, None],
            lengths=torch.ones_like(features.lengths),
            speech=features.speech[:, :1],
        )
        sums = self.extractor.moments(features)
        return self.extractor.normalize(one_frame, sums, self.config.adapted)[:, 0]


def _options(system: System) -> TemplateOptions:
    assert isinstance(system.model, TemplateOptions)
    return system.model
