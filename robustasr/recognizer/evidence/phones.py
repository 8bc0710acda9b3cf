"""Evidence from phone models, of each family of HMM."""

from collections.abc import Sequence
from dataclasses import dataclass

import torch
from torch import Tensor, nn

from robustasr._tensor import NEG_INF, stretch
from robustasr.adaptation import cepstral_space
from robustasr.decoding.vocabulary import Vocabulary
from robustasr.frontend.filterbank import mel_centres
from robustasr.recognizer.evidence.codebooks import CodebookEvidence
from robustasr.recognizer.evidence.compensated import CompensatedEvidence
from robustasr.recognizer.evidence.gaussian import GaussianEvidence
from robustasr.recognizer.evidence.hmms import HMMEvidence
from robustasr.recognizer.extractor import Extractor, Features
from robustasr.recognizer.options import System
from robustasr.recognizer.phones import spelled_chain
from robustasr.recognizer.storage import Description

_MOST_CELLS = 2**24
_TELEPHONE_HZ, _LOST = 4000, 10.0
"""Audio sampled at 8 kHz is taken to have lost this much log power in the higher bands."""


@dataclass
class _Spelled(HMMEvidence):
    """A word is a row of the bank's models, and may have several pronunciations."""

    @classmethod
    def serves(cls, system: System) -> bool:
        return system.phones is not None and super().serves(system)

    @classmethod
    def model_sizes(cls, description: Description) -> Sequence[int]:
        assert description.phones is not None
        return [1] * description.phones.num_states

    def vocabulary(self) -> Vocabulary:
        assert self.description.phones is not None
        return self.description.phones.vocabulary(self.model.topology)

    def word_scores(self, features: Features) -> tuple[Tensor, Tensor, Tensor]:
        vocabulary, topology = self.vocabulary(), self.model.topology
        # A recording that is too short for every word has its frames repeated.
        shortest, longest = int(vocabulary.sizes[:-1].min()), int(vocabulary.sizes.max())
        scores, lengths = stretch(self.state_scores(features), features.lengths, shortest)
        words = [[variant] for variant in vocabulary.variants[:-1]]
        step, parts = max(_MOST_CELLS // (longest * scores[..., 0].numel()), 1), []
        for start in range(0, len(words), step):
            chain = spelled_chain(topology, words[start : start + step])
            trellis = self.model.word_trellis(scores, lengths, chain)
            viterbi = self.description.system.decoding.viterbi
            parts.append(trellis.best_score() if viterbi else trellis.log_likelihood())
        by_variant = torch.cat(parts).view(-1, len(lengths)).T
        labels = torch.from_numpy(vocabulary.labels[:-1]).to(lengths.device).expand_as(by_variant)
        best = by_variant.new_full((len(lengths), len(vocabulary.counts)), NEG_INF)
        return best.scatter_reduce(1, labels, by_variant, "amax"), scores, lengths


@dataclass
class CompensatedPhones(_Spelled, CompensatedEvidence):
    """The evidence of the system `phones`."""

    @classmethod
    def build(cls, description: Description, limit: int) -> dict[str, nn.Module]:
        modules = super().build(description, limit)
        extractor, compensator = modules["extractor"], modules["compensator"]
        assert isinstance(extractor, Extractor)
        config, space = extractor.frontend.config, cepstral_space(extractor.frontend)
        centres = mel_centres(config.bands, config.low_hz, config.high_hz or config.sample_rate / 2)
        if (lost := centres > _TELEPHONE_HZ).any():
            compensator.narrowband = space.dct @ (-_LOST * lost).to(space.dct)
        return modules


@dataclass
class GaussianPhones(_Spelled, GaussianEvidence):
    """Mixtures of Gaussians, as they were trained."""


@dataclass
class CodebookPhones(_Spelled, CodebookEvidence):
    """Tied mixtures, or another family with codebooks."""
