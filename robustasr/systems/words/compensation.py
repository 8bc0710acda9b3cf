"""Adapting a bank of Gaussian HMMs to the noise and the channel of each recording."""

import copy
from typing import Any

import torch
from torch import Tensor, nn

from robustasr.adaptation import Compensator, Gaussian, cepstral_space, estimate_noise, speech_level
from robustasr.adaptation.combination import linearize
from robustasr.adaptation.models import flat_gaussians
from robustasr.adaptation.regression import Observations
from robustasr.hmm import GaussianHMM
from robustasr.recognizer.extractor import Features
from robustasr.recognizer.options import System

_QUIETER_DB = (10.0, 20.0)
"""In a word string, speech is also scored at these levels, in decibels below the level found for
the recording. Each further level allows for other quiet words, and takes one more round of scoring.
"""


def check(system: System) -> None:
    """Refuse a system whose model cannot be combined with noise."""
    if system.model.type != "gaussian":
        raise ValueError("compensation for each utterance needs a gaussian model")
    if system.model.model_dump()["covariance"] != "diagonal":
        raise ValueError("compensation for each utterance needs diagonal covariances")
    if system.normalization.scope != "none" or system.normalization.name:
        raise ValueError("compensation estimates the channel itself; drop normalization")


class Compensation:
    """Applies a compensator to one bank of Gaussian HMMs.

    Args:
        compensator: Estimates each recording's noise and channel, and adapts the Gaussians to them.
        bank: The models of clean speech.
        frontend: The front-end whose cepstra the bank models.
    """

    def __init__(self, compensator: Compensator, bank: GaussianHMM, frontend: Any) -> None:
        self.compensator, self.bank, self.space = compensator, bank, cepstral_space(frontend)

    def state_scores(self, features: Features, knows_noise: bool, any_level: bool) -> Tensor:
        """The `(batch, frames, states)` scores under Gaussians that are adapted to each recording.

        Args:
            features: The features of the batch, without normalisation.
            knows_noise: Whether to try the noise from `keep_noise` too, and keep the better fit.
            any_level: Whether words may also be quieter than the recording's level, by
                `_QUIETER_DB`.
        """
        quieter = _QUIETER_DB if any_level else ()
        return self.compensator(
            self.bank, self.space, features.values, features.lengths, knows_noise, quieter
        )

    def without_level(self, features: Features) -> Tensor:
        """Clean features with each recording's speech level subtracted, to train the bank on."""
        level = speech_level(features.values, features.lengths, self.space)
        return self.space.shift(features.values, -self.space.gain(level)[:, None])

    def channel(self, features: Features) -> Tensor:
        """The speaker's channel: what to add to the bank's static means to fit `features`."""
        # The compensator can estimate the channel even in noise. This copy iterates three times,
        # under a wider prior. The last coefficient, c0, is zeroed in the result, because the level
        # is estimated anew for each recording.
        estimator, values, lengths = copy.copy(self.compensator), features.values, features.lengths
        estimator.iterations, estimator.channel_deviation = 3, 5 * estimator.channel_deviation
        noise = estimate_noise(values, lengths, self.space, estimator.noise_share)
        _, found = estimator.estimate(self.bank, self.space, values, lengths, noise)
        return nn.functional.pad(found.channel.mean(0)[:-1], (0, 1))

    def observe(self, features: Features) -> Observations:
        """The frames of one recording and the Gaussians compensated for it, as MLLR needs them."""
        compensator, space, own = self.compensator, self.space, self.bank.emissions.gaussians
        values, lengths = features.values, features.lengths
        noise = estimate_noise(values, lengths, space, compensator.noise_share)
        values, (noise, channel) = compensator.estimate(self.bank, space, values, lengths, noise)
        noisy = linearize(flat_gaussians(own), noise, space, channel, compensator.exponent)
        gaussians = Gaussian(*(part.reshape(own.means.shape) for part in noisy.gaussian()))
        gain = noisy.jacobian[0].diagonal().mean(1).view(own.means.shape[:2])
        return Observations(values[0, : int(lengths)], gaussians, gain)

    def keep_noise(self, noise: Gaussian) -> None:
        """Store the model of a recorded noise, to try beside each recording's own estimate."""
        self.compensator.known_noise.copy_(torch.stack(noise))
