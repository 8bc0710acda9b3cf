"""The evidence of the system `commands`: the speech embedding beside compensated Gaussians."""

import math
from dataclasses import dataclass
from typing import NamedTuple

import torch
from torch import Tensor, nn

from robustasr._tensor import length_mask, zero_padding
from robustasr.data.resampling import resample
from robustasr.decoding.confidence import audibility
from robustasr.decoding.isolated import Guess, Placed
from robustasr.recognizer.embedded import DIM, EmbeddedWords, regressors
from robustasr.recognizer.evidence.base import Listener
from robustasr.recognizer.evidence.compensated import CompensatedEvidence
from robustasr.recognizer.evidence.hmms import check_size
from robustasr.recognizer.extractor import Features
from robustasr.recognizer.options import System
from robustasr.recognizer.spotter import Spotter
from robustasr.recognizer.storage import Description

_GAP_SCALE = 10.0
"""Beyond a lead of about this many nats, Gaussians overstate their case; it is compressed."""


class Heard(NamedTuple):
    """What the two kinds of evidence make of a batch."""

    features: Features
    state_scores: Tensor
    """Those of the Gaussians, with their `lengths`."""
    lengths: Tensor
    gaps: Tensor
    """`(batch, 2, words)`: how far each word is behind the best, by embedding and Gaussians."""
    match: Tensor
    """`(batch, words)`, by the embedding."""
    circumstances: Tensor
    """`(batch, 6)`: what decides how far each kind can be trusted in a recording.

    They are one, the log of the decibels above the noise, the embedding's best match, how few
    the training recordings were, how badly the Gaussians fit, and the log length of the words.
    """


def fuse(gaps: Tensor, circumstances: Tensor, trust: Tensor) -> Tensor:
    """`(batch, words)` log probabilities but for a constant. The log of each weight is linear."""
    weights = (circumstances[:, None] * trust.view(2, -1)).sum(-1).clamp(-5, 6).exp()
    return -(weights[..., None] * gaps).sum(1)


@dataclass
class CommandEvidence(CompensatedEvidence):
    """Isolated words are judged by both kinds, and spotted by the embedding alone.

    The embedding knows other voices and rooms, and the Gaussians hold out in strong noise. Word
    strings and alignment need a finer clock than the embedding's, so they use the Gaussians.
    """

    embedded: EmbeddedWords

    @classmethod
    def serves(cls, system: System) -> bool:
        return system.embedding is not None

    @classmethod
    def build(cls, description: Description, limit: int) -> dict[str, nn.Module]:
        system, sizes = description.system, description.embedding_states or description.num_states
        assert system.embedding is not None
        check_size(sizes, sum(sizes) * system.embedding.num_mixtures * DIM, limit)
        embedded = EmbeddedWords(system.embedding, system.frontend.sample_rate, sizes)
        return super().build(description, limit) | {"embedded": embedded}

    def hear(self, waveforms: Tensor, lengths: Tensor | None) -> Heard:
        """Score `(batch, samples)` with both kinds."""
        features = self.extractor(waveforms, lengths)
        gaussian, state_scores, frames = self.word_scores(features)
        match = self.embedded(*self.extractor.condition(waveforms, lengths)[:2])
        best, best_match = gaussian.amax(1), match.amax(1)
        gap = _GAP_SCALE * ((best[:, None] - gaussian).clamp_max(1e4) / _GAP_SCALE).log1p()
        present = length_mask(features.lengths, features.excess.shape[1])
        excess = features.excess.masked_fill(~present, 0.0).amax(1)
        shortfall = (zero_padding(state_scores.amax(2), frames).sum(1) - best) / frames
        few = self.embedded.recordings.rsqrt().mean().expand_as(best)
        parts = torch.ones_like(best), excess.clamp(1, 40).log() - math.log(20), best_match, few
        length = (self.embedded.hmm.topology.size[:-1].to(best) / 10).log().mean().expand_as(best)
        circumstances = torch.stack([*parts, shortfall.clamp(0, 3), length], 1)
        gaps = torch.stack([best_match[:, None] - match, gap], 1)
        return Heard(features, state_scores, frames, gaps, match, circumstances)

    def score(self, waveforms: Tensor, lengths: Tensor | None) -> Tensor:
        heard = self.hear(waveforms, lengths)
        return fuse(heard.gaps, heard.circumstances, self.embedded.trust)

    def guess(self, waveforms: Tensor, lengths: Tensor | None) -> list[Guess]:
        scores, places, measures = self.weigh(self.hear(waveforms, lengths))
        presence = (measures * self.embedded.presence).sum(1).sigmoid().nan_to_num(0.0).tolist()
        return [
            Guess(row, place.start, place.end, chance * audibility(place.measures.excess))
            for row, place, chance in zip(scores, places, presence, strict=True)
        ]

    def weigh(self, heard: Heard) -> tuple[Tensor, list[Placed], Tensor]:
        """The scores, where each best word lies, and `(batch, 12)` measures of its presence."""
        scores = fuse(heard.gaps, heard.circumstances, self.embedded.trust)
        places = self.place(heard.features, scores, heard.state_scores, heard.lengths)
        items, labels = torch.arange(len(scores), device=scores.device), scores.argmax(1)
        by_embedding = regressors(heard.match, self.embedded.traits())[items, labels]
        by_gaussians = scores.new_tensor([place.measures.compressed()[:3] for place in places])
        disagreement = heard.gaps[items, 1, labels].log1p()[:, None]
        return scores, places, torch.cat([by_embedding, by_gaussians, disagreement], 1)

    def embed(self, waveforms: Tensor, lengths: Tensor, sample_rate: int) -> Tensor:
        waveforms = resample(waveforms, sample_rate, self.sample_rate).to(self.embedded.centre)
        lengths = (lengths * self.sample_rate // sample_rate).to(waveforms.device)
        return self.embedded.project(self.embedded.embedding(waveforms, lengths)[0])

    def spotter(self) -> Listener:
        return Spotter(self.embedded, self.description.words, self.sample_rate)
