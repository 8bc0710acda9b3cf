"""Evidence from Gaussian HMMs."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import torch

from robustasr.adaptation import Gaussian
from robustasr.adaptation.regression import Heard
from robustasr.frontend import Frontend
from robustasr.hmm import GaussianHMM
from robustasr.recognizer.evidence.hmms import HMMEvidence, check_size, family_arguments
from robustasr.recognizer.extractor import Features
from robustasr.recognizer.options import GaussianOptions, System

_FRAMES_PER_GAUSSIAN = 25


@dataclass
class GaussianEvidence(HMMEvidence):
    """A front-end and mixtures of Gaussians, as they were trained."""

    model: GaussianHMM

    @classmethod
    def serves(cls, system: System) -> bool:
        return system.model.type == "gaussian"

    @classmethod
    def build_model(
        cls, options: GaussianOptions, frontend: Frontend, sizes: Sequence[int], limit: int
    ) -> GaussianHMM:
        check_size(sizes, 2 * sum(sizes) * options.num_mixtures * frontend.dim, limit)
        return GaussianHMM(sizes, frontend.dim, **family_arguments(options, sizes))

    @classmethod
    def supported(
        cls, options: GaussianOptions, frontend: Frontend, frames: int, states: int
    ) -> dict[str, Any]:
        most = max(frames // (states * _FRAMES_PER_GAUSSIAN), 1)
        return {"model.num_mixtures": min(options.num_mixtures, most)}

    @property
    def hmm(self) -> GaussianHMM:
        return self.model

    @property
    def has_gaussians(self) -> bool:
        return True

    def heard(self, features: Features) -> Heard:
        own, frames = (
            self.model.emissions.gaussians,
            self.values(features)[0, : int(features.lengths)],
        )
        return Heard(frames, Gaussian(own.means, own.variances), torch.ones_like(own.means[..., 0]))
