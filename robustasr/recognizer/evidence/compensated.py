"""Evidence from Gaussian HMMs that are adapted to the noise and channel of each recording."""

import copy
import math
from dataclasses import dataclass

import torch
from torch import Tensor, nn

from robustasr.adaptation import Compensator, Gaussian, cepstral_space, estimate_noise, speech_level
from robustasr.adaptation.combination import linearize
from robustasr.adaptation.models import flat_gaussians
from robustasr.adaptation.regression import Heard
from robustasr.decoding.confidence import Measures, audibility
from robustasr.frontend.normalization import Moments
from robustasr.recognizer.evidence.gaussian import GaussianEvidence
from robustasr.recognizer.extractor import Extractor, Features
from robustasr.recognizer.options import System
from robustasr.recognizer.statistics import calibration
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

    def presence(self, measures: Measures) -> float:
        if measures.lead is None:
            return super().presence(measures)
        # One regression tells speech from noise, and one the vocabulary from other speech.
        weights = torch.tensor([calibration()["robust_speech"], calibration()["robust_word"]])
        chances = (weights @ torch.tensor(self.regressors(measures))).sigmoid().nan_to_num(0.0)
        return float(chances.prod()) * audibility(measures.excess)

    def regressors(self, measures: Measures) -> list[float]:
        """What the odds that a word of the vocabulary was said depend on.

        More words give an impostor more to resemble, and more Gaussians a true word more to fit.
        The products tell a faint word in steady noise from a loud moment of babble.
        """
        sizes = len(self.description.words), self.model.emissions.num_mixtures
        excess, shortfall, lead, frames = single = measures.compressed()
        products = [excess * x for x in single] + [lead * x for x in (shortfall, lead, frames)]
        return [1.0, *single, *map(math.log, sizes), *products]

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

    def heard(self, features: Features) -> Heard:
        compensator, space = self.compensator, cepstral_space(self.extractor.frontend)
        values, lengths, own = features.values, features.lengths, self.model.emissions.gaussians
        noise = estimate_noise(values, lengths, space, compensator.noise_share)
        values, (noise, channel) = compensator.estimate(self.model, space, values, lengths, noise)
        noisy = linearize(flat_gaussians(own), noise, space, channel, compensator.exponent)
        gaussians = Gaussian(*(part.reshape(own.means.shape) for part in noisy.gaussian()))
        gain = noisy.jacobian[0].diagonal().mean(1).view(own.means.shape[:2])
        return Heard(values[0, : int(lengths)], gaussians, gain)

    def keep_noise(self, noise: Gaussian) -> bool:
        self.compensator.known_noise.copy_(torch.stack(noise))
        return True
