"""Evidence from the nearest template."""

from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass

import torch
from torch import Tensor

from robustasr._batching import pad_batch
from robustasr.decoding.confidence import audibility
from robustasr.decoding.isolated import Guess
from robustasr.dtw import DTW, Templates
from robustasr.errors import InputError
from robustasr.frontend import Frontend
from robustasr.hmm.bank import Bank
from robustasr.recognizer.evidence.base import Evidence, Tokens
from robustasr.recognizer.extractor import Features
from robustasr.recognizer.options import System, TemplateOptions

_SHARPNESS = 20.0
"""A template 5 % farther away than the best is e times less likely."""


@dataclass
class TemplateEvidence(Evidence):
    """A front-end and templates under DTW. They score whole words, and have no states."""

    model: Templates

    @classmethod
    def serves(cls, system: System) -> bool:
        return system.model.type == "dtw"

    @classmethod
    def build_model(
        cls, options: TemplateOptions, frontend: Frontend, sizes: Sequence[int], limit: int
    ) -> Templates:
        warp = DTW(
            options.metric, options.steps, options.band, normalize=True, slanted=options.slanted
        )
        return Templates(frontend.dim, len(sizes), options.num_templates, warp)

    @classmethod
    def num_states(
        cls, system: System, usual_frames: Callable[[], list[float]], connected: bool
    ) -> list[int]:
        if connected:
            raise InputError("templates cannot be trained on word strings; use a system with HMMs")
        return [2] * len(usual_frames())

    @property
    def bank(self) -> Bank:
        raise InputError("templates recognise isolated words only; train a system with HMMs")

    def word_scores(self, features: Features) -> tuple[Tensor, None, Tensor]:
        return self.model(self.values(features), features.lengths), None, features.lengths

    def guess(self, waveforms: Tensor, lengths: Tensor | None) -> list[Guess]:
        features = self.extractor(waveforms, lengths)
        scores = self.word_scores(features)[0]
        scores = _SHARPNESS * scores / scores.amax(1, keepdim=True).abs().clamp_min(1e-10)
        clocks = map(self.clock, features.offset.tolist())
        return [
            Guess(
                row, clock.seconds(0), clock.seconds(len(excess)), audibility(float(excess.max()))
            )
            for row, clock, excess in zip(scores, clocks, features.each_excess(), strict=True)
        ]

    def memorize(self, batches: Iterable[Tokens]) -> None:
        options, tokens, labels, speakers = self.description.system.model, [], [], []
        assert isinstance(options, TemplateOptions)
        for batch in batches:
            values, lengths, *_ = batch.features
            tokens += [token[:length] for token, length in zip(values, lengths, strict=True)]
            labels.append(batch.labels.to(values.device))
            speakers.append(batch.speakers.to(values.device))
        groups = torch.cat(speakers) if options.per_speaker else None
        self.model.fit(*pad_batch(tokens), torch.cat(labels), groups)
