"""Scoring each utterance with a Gaussian HMM that has been adapted to that utterance."""

import math
from collections.abc import Sequence

import torch
from torch import Tensor

from robustasr._constants import WithConstants
from robustasr._tensor import (
    exact_matmul,
    length_mask,
    resolve_lengths,
    safe_log,
    zero_padding,
)
from robustasr.adaptation.adapted import Mixtures, adapted_moments, adapted_scores
from robustasr.adaptation.combination import Gaussian
from robustasr.adaptation.environment import (
    Environment,
    estimate_noise,
    noise_model,
    reestimate,
    speech_level,
)
from robustasr.adaptation.models import METHODS, diagonal_gaussians
from robustasr.adaptation.space import CepstralSpace
from robustasr.errors import check_choice
from robustasr.frontend.loudness import moving_average, quietest_frames
from robustasr.hmm import GaussianHMM
from robustasr.vq.gaussians import expand, score_coefficients

_SILENCE_PRIOR = 3.0
"""A bonus on the log weights of the silence states while the environment is estimated. It is the
natural log of how much likelier a silence state is than a word state. Raising it gives more frames
to silence."""
_QUIETER_COST = 1.0
"""The penalty, in natural log units per frame, on scoring speech at one of the `quieter_db` levels.
Raising it favours the level that was estimated for the whole recording."""
_BACKGROUND_BELOW = 4.0
"""A frame may be background if its log power is this far below the speech level, which is 17 dB.
Raising it lets fewer frames count as background."""


class Compensator(WithConstants):
    """Scores the states of a clean model under the noise and channel of each utterance.

    Both are estimated from the utterance itself. The model must have been trained on features from
    which each recording's `speech_level` was subtracted.

    Args:
        dim: The number of features in a frame.
        method: "vts" or "pmc": how the Gaussians that give the scores are adapted.
        iterations: How many steps of first-order VTS refine the first estimates of the noise and
            the channel.
        exponent: The exponent of `vts`. With 1 the powers of speech and noise add, and with 0.5
            their magnitudes add.
        noise_share: The fraction of the frames, the quietest ones, that gives the first estimate of
            the noise.
        channel_deviation: The prior standard deviation of the channel's c1. The prior of cn is n
            times narrower. A greater value lets the estimated channel stray further from its start.
        coarse: Whether to estimate the noise and the channel with one Gaussian for each state,
            which is faster for a large model.

    Raises:
        InputError: If the method is unknown.
    """

    known_noise: Tensor
    """`(2, dim)`: the mean and the variance of a recording of the noise; zeros if there is none."""
    narrowband: Tensor | None
    """`(coefficients,)`: the cepstrum of a channel that removes the model's highest bands. If it is
    set, estimation starts from this channel or from a flat one, whichever fits the recording
    better."""

    def __init__(
        self,
        dim: int,
        method: str = "vts",
        iterations: int = 1,
        exponent: float = 0.5,
        noise_share: float = 0.35,
        channel_deviation: float = 0.6,
        coarse: bool = False,
    ) -> None:
        super().__init__()
        check_choice("method", method, METHODS)
        self.method, self.iterations, self.exponent = method, iterations, exponent
        self.noise_share, self.channel_deviation = noise_share, channel_deviation
        self.coarse = coarse
        self.register_buffer("known_noise", torch.zeros(2, dim))
        self.register_buffer("narrowband", None, persistent=False)

    def forward(
        self,
        model: GaussianHMM,
        space: CepstralSpace,
        features: Tensor,
        lengths: Tensor | None = None,
        use_known_noise: bool = False,
        quieter_db: Sequence[float] = (),
    ) -> Tensor:
        """Adapt the model to each recording, and score that recording's frames with it.

        Args:
            model: An HMM of clean speech, with diagonal covariances. It is not changed.
            space: How the features relate to band energies, from `cepstral_space`.
            features: `(batch, frames, dim)` features of noisy speech.
            lengths: `(batch,)` numbers of frames, if the items are padded.
            use_known_noise: Whether to estimate a second time, starting from `known_noise`, and
                keep for each item the scores that fit it better.
            quieter_db: Further levels at which speech may lie, in decibels below the estimated
                level, as the quieter words of a string do.

        Returns:
            `(batch, frames, states)` log emission scores.

        Raises:
            InputError: If the model's covariances are not diagonal, or `lengths` is not one integer
                for each item, from 0 to the padded size.
        """
        lengths = resolve_lengths(features, lengths)
        noise = estimate_noise(features, lengths, space, self.noise_share)
        scores = self._scores(model, space, features, lengths, noise, quieter_db)
        if not use_known_noise:
            return scores
        known = Gaussian(*self.known_noise[:, None].expand(-1, len(features), -1))
        other = self._scores(model, space, features, lengths, known, quieter_db)
        gain = zero_padding(other.logsumexp(-1) - scores.logsumexp(-1), lengths).sum(1)
        return torch.where(gain[:, None, None] > 0, other, scores)

    def estimate(
        self,
        model: GaussianHMM,
        space: CepstralSpace,
        features: Tensor,
        lengths: Tensor,
        noise: Gaussian,
    ) -> tuple[Tensor, Environment]:
        """Estimate the noise and the channel of each recording.

        Args:
            model: An HMM of clean speech, with diagonal covariances.
            space: How the features relate to band energies, from `cepstral_space`.
            features: `(batch, frames, dim)` features of noisy speech.
            lengths: `(batch,)` numbers of frames.
            noise: The first estimate of the noise's mean and variance, each `(batch, dim)`, such as
                `estimate_noise` gives.

        Returns:
            The features with each item's speech level subtracted, and the environment on that
                scale: its `noise`, and the `(batch, coefficients)` cepstrum of its `channel`.

        Raises:
            InputError: If the model's covariances are not diagonal.
        """
        level = space.gain(speech_level(features, lengths, space, noise))
        features = zero_padding(space.shift(features, -level[:, None]), lengths)
        noise = Gaussian(space.shift(noise.mean, -level), noise.variance)
        expanded = zero_padding(expand(features), lengths)
        clean = _mixtures(model).merged() if self.coarse else _mixtures(model)
        environment = Environment(noise, torch.zeros_like(level))
        if self.narrowband is not None:
            guesses = environment, Environment(noise, self.narrowband.expand_as(level))
            wide, narrow = (
                adapted_scores(expanded, lengths, each, clean, space, self.exponent).amax(2)
                for each in guesses
            )
            is_narrow = (narrow - wide).sum(1, keepdim=True) > 0
            environment = Environment(noise, self.narrowband.where(is_narrow, environment.channel))
        prior = _SILENCE_PRIOR * (model.topology.owner == model.num_models)[:, None]
        clean, start = clean._replace(log_weights=clean.log_weights + prior), environment
        for _ in range(self.iterations):
            found = adapted_moments(expanded, lengths, environment, clean, space, self.exponent)
            environment = reestimate(environment, start, found, self._precision(space), space)
        return features, environment

    def _precision(self, space: CepstralSpace) -> Tensor:
        """The `(2 coefficients,)` inverse variances of the priors that `reestimate` takes.

        In order, they are for the channel's c1 to cn, for the channel's level, which may move by
        about 6 dB, and for the static mean of the noise.
        """
        lifter = torch.linalg.vector_norm(space.dct, dim=1)
        order = torch.arange(1, space.size, device=lifter.device)
        shape, level = self.channel_deviation * lifter[:-1] / order, 1.5 * space.dct[-1].sum()
        return torch.cat([shape, level[None], 3 * lifter]) ** -2

    def _scores(
        self,
        model: GaussianHMM,
        space: CepstralSpace,
        features: Tensor,
        lengths: Tensor,
        noise: Gaussian,
        quieter_db: Sequence[float],
    ) -> Tensor:
        """The `(batch, frames, states)` scores that follow from one first estimate of the noise."""
        features, (noise, channel) = self.estimate(model, space, features, lengths, noise)
        expanded, levels = expand(features), 1 + len(quieter_db)
        frames, sizes, environment = expanded, lengths, Environment(noise, channel)
        if quieter_db:
            # All the levels are scored as one batch: every item at the estimated level, then
            # every item at `quieter_db[0]` below it, and so on.
            lower = space.gain(channel.new_tensor([0.0, *quieter_db]) * (math.log(10) / 10))
            frames, sizes = expanded.repeat(levels, 1, 1), lengths.repeat(levels)
            repeated = Gaussian(*(part.repeat(levels, 1) for part in noise))
            environment = Environment(repeated, (channel - lower[:, None]).flatten(0, 1))
        exponent = None if self.method == "pmc" else self.exponent
        every_level = adapted_scores(frames, sizes, environment, _mixtures(model), space, exponent)
        scores, *quieter = every_level.chunk(levels)
        for each in quieter:
            scores = scores.logaddexp(each - _QUIETER_COST)
        words = sum(model.topology.sizes)
        background = self._background(space, features, expanded, lengths, noise)
        return torch.cat([scores[..., :words], scores[..., words:].logaddexp(background)], -1)

    def _background(
        self,
        space: CepstralSpace,
        features: Tensor,
        expanded: Tensor,
        lengths: Tensor,
        noise: Gaussian,
    ) -> Tensor:
        """Score one more Gaussian for silence, fitted to frames between the noise and the speech.

        Those frames are louder than the quietest `noise_share`, but far below the speech level.
        Without this Gaussian, a second level of noise (room tone inside quieter margins, a passing
        car) would be taken for part of a word. The result is `(batch, frames, 1)`.
        """
        loudness = moving_average(space.log_spectrum(features).logsumexp(-1), lengths, 3)
        chosen = length_mask(lengths, features.shape[1]) & (loudness < -_BACKGROUND_BELOW)
        quietest = quietest_frames(loudness, lengths, self.noise_share)
        weights = chosen.to(features).masked_fill(quietest, 0)
        count = weights.sum(1, keepdim=True)
        mean, variance = noise_model(features, weights, space)
        variance = noise.variance.lerp(variance, count / (count + 5))
        log_weight = safe_log(count[:, 0] / lengths.clamp_min(1))
        return exact_matmul(expanded, score_coefficients(mean, variance, log_weight)[..., None])


def _mixtures(model: GaussianHMM) -> Mixtures:
    gaussians = diagonal_gaussians(model)
    return Mixtures(
        gaussians.means, gaussians.variances, model.emissions.log_weights.log_softmax(-1)
    )
