"""Evidence from Gaussian HMMs that are adapted to the noise and channel of each recording."""

import copy
from dataclasses import dataclass

import torch
from torch import Tensor, nn

from robustasr.adaptation import Compensator, Gaussian, cepstral_space, estimate_noise, speech_level
from robustasr.frontend.normalization import Moments
from robustasr.recognizer.evidence.gaussian import GaussianEvidence
from robustasr.recognizer.extractor import Extractor, Features
from robustasr.recognizer.options import System
from robustasr.recognizer.storage import Description

_QUIETER_DB = (10.0, 20.0)


@dataclass
class CompensatedEvidence(GaussianEvidence):
    """The evidence of the system `robust`."""

    compensator: Compensator

    @classmethod
    def serves(cls, system: System) -> bool:
        return system.compensation.method != "none"

    @classmethod
    def build(cls, description: Description, limit: int) -> dict[str, nn.Module]:
        modules = super().build(description, limit)
        extractor, options = modules["extractor"], description.system.compensation
        assert isinstance(extractor, Extractor)
        cepstral_space(extractor.frontend)  # Refuses a front-end that cannot be compensated.
        compensator = Compensator(extractor.frontend.dim, **options.model_dump())
        return modules | {"compensator": compensator}

    def state_scores(self, features: Features, strings: bool = False) -> Tensor:
        # A model of isolated words saw each at one level, so in strings it allows lower ones.
        quieter = _QUIETER_DB if strings and not self.description.connected else ()
        space, adapted = cepstral_space(self.extractor.frontend), self.description.adapted
        scores = self.compensator(
            self.model, space, self.values(features), features.lengths, adapted, quieter
        )
        return scores * self.description.system.decoding.acoustic_scale

    def training_values(self, features: Features, speaker: Moments | None = None) -> Tensor:
        values = super().training_values(features, speaker)
        space = cepstral_space(self.extractor.frontend)
        level = speech_level(values, features.lengths, space)
        return space.shift(values, -space.gain(level)[:, None])

    @property
    def finds_level(self) -> bool:
        return True

    def channel(self, features: Features, speech_mean: Tensor) -> Tensor:
        # The compensator can see the channel through noise, and finds the level anew each time.
        estimator, space = copy.copy(self.compensator), cepstral_space(self.extractor.frontend)
        estimator.iterations, estimator.channel_deviation = 3, 5 * estimator.channel_deviation
        noise = estimate_noise(features.values, features.lengths, space, estimator.noise_share)
        _, found = estimator.estimate(self.model, space, features.values, features.lengths, noise)
        return nn.functional.pad(found.channel.mean(0)[:-1], (0, 1))

    def keep_noise(self, noise: Gaussian) -> bool:
        self.compensator.known_noise.copy_(torch.stack(noise))
        return True
