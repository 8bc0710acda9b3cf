"""The nearest template."""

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
"""A template 5 % farther away than the best is e times less likely."""


class TemplateOptions(ModelOptions):
    num_templates: int = Field(default=2, ge=1, le=400)
    per_speaker: bool = False
    template_frontend: str | None = None
    metric: Metric = "euclidean"
    steps: Literal["symmetric", "itakura"] = "symmetric"
    band: int | None = Field(default=None, ge=0)
    slanted: bool = False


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
        """The scores are distances, which become log probabilities by their ratio to the least."""
        return [
            each._replace(
                scores=_SHARPNESS * each.scores / each.scores.amax().abs().clamp_min(1e-10)
            )
            for each in super().best_words(waveforms, lengths)
        ]

    def _background(self, features: Features) -> Tensor:
        """The `(batch, dim)` mean of each recording's quietest frames, normalised as they are."""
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
