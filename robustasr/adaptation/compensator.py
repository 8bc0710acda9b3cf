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
"""The log of how much likelier a frame is to be silence than to be in any one word state."""
_QUIETER_COST = 1.0
_BACKGROUND_BELOW = 4.0
"""Frames this far (17 dB) below the speech may be background."""


class Compensator(WithConstants):
    """Scores the states of a clean model under the noise and channel of each utterance.

    Both are estimated from the utterance itself. The model must have been trained on features
    less their `speech_level`.

    Args:
        dim: The width of a frame.
        method: "vts" or "pmc", which makes the Gaussians that give the scores.
        iterations: Of first-order VTS, which refine the first guesses of noise and channel.
        exponent: As in `vts`.
        noise_share: The quietest share of the frames, which is the first guess of the noise.
        channel_deviation: The prior spread of the channel's c1; that of cn is 1/n of it.
        coarse: Estimate with one Gaussian for each state, which is faster for a large model.
    """

    known_noise: Tensor
    """The mean and variance of a noise recording; zeros if there is none."""
    narrowband: Tensor | None
    """A second first guess of the channel, for audio that lacks the model's highest bands."""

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
        """`(batch, frames, dim)` to `(batch, frames, states)`.

        With `use_known_noise`, each item also starts from `known_noise` and keeps the better fit.
        Speech may also lie each of `quieter_db` below the level found, as in a string of words.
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
        """Estimate the noise and channel of `(batch, frames, dim)` features.

        Returns:
            The features less their speech level, and the noise and channel on that scale.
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
        """Of the priors on the channel, in which the level may move by 6 dB, and on the noise."""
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
        features, (noise, channel) = self.estimate(model, space, features, lengths, noise)
        expanded, levels = expand(features), 1 + len(quieter_db)
        frames, sizes, environment = expanded, lengths, Environment(noise, channel)
        if quieter_db:  # The levels are scored as one batch, in which the items vary fastest.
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
        """The scores of one more Gaussian for silence: frames above the noise but far below speech.

        Without it, a second level of noise (room tone inside quieter margins, a passing car)
        would be taken for part of a word.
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
