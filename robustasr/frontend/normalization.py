"""Cepstral mean normalisation: the four types of Shozakai, Nakamura and Shikano (table 1)."""

from typing import NamedTuple

import torch
from torch import Tensor, nn

from robustasr._tensor import check_finite, exact_matmul, length_mask, resolve_lengths, zero_padding


class Moments(NamedTuple):
    """Sums over the speech (index 0) and non-speech (index 1) frames; add them to pool them."""

    frames: Tensor
    """`(..., 2, 1)`."""
    first: Tensor
    """`(..., 2, dim)`."""
    second: Tensor

    def pooled(self) -> "Moments":
        """Those of a batch's items as one."""
        return Moments(*(part.sum(0) for part in self))

    def by_speaker(self, speakers: Tensor) -> "Moments":
        """For each item, those of all its speaker's items. One with NaN counts for itself alone."""
        sound = self.second.sum((1, 2), keepdim=True).isfinite()
        same = (speakers[:, None] == speakers).to(self.first)
        pooled = (
            exact_matmul(same, part.where(sound, 0).flatten(1)).view_as(part) for part in self
        )
        return Moments(*(new.where(sound, own) for new, own in zip(pooled, self, strict=True)))

    def mean_and_variance(self, separate: bool = True) -> tuple[Tensor, Tensor]:
        """Each `(..., 2, dim)`. Both classes get the common values unless `separate`.

        So does a class that has no frames, by way of a hundredth of a frame of prior.
        """
        total = self.frames.sum(-2, keepdim=True).clamp_min(1e-10)
        common = [sums.sum(-2, keepdim=True) / total for sums in (self.first, self.second)]
        mean, square = (
            (sums + 0.01 * prior) / (self.frames + 0.01) if separate else prior.expand_as(sums)
            for sums, prior in zip((self.first, self.second), common, strict=True)
        )
        return mean, (square - mean.square()).clamp_min(1e-6)


def _classes(features: Tensor, lengths: Tensor, speech: Tensor | None) -> Tensor:
    """`(batch, frames, 2)` weights of speech and non-speech; zero on padding."""
    mask = length_mask(lengths, features.shape[1]).to(features.dtype)
    speech = mask if speech is None else zero_padding(speech.to(features.dtype), lengths)
    return torch.stack([speech, mask - speech], -1)


def moments(
    features: Tensor, lengths: Tensor | None = None, speech: Tensor | None = None
) -> Moments:
    """The `Moments` of each item; `speech` `(batch, frames)` is hard or soft."""
    lengths = resolve_lengths(features, lengths)
    weights = _classes(features, lengths, speech)[..., None]
    features = zero_padding(features, lengths)[:, :, None]
    return Moments(weights.sum(1), (weights * features).sum(1), (weights * features**2).sum(1))


def subtract_means(
    features: Tensor,
    mean: Tensor,
    variance: Tensor | None = None,
    lengths: Tensor | None = None,
    speech: Tensor | None = None,
) -> Tensor:
    """Normalise each frame by its class's `(2, dim)` or `(batch, 2, dim)` mean and variance."""
    lengths = resolve_lengths(features, lengths)
    weights = _classes(features, lengths, speech)[..., None]
    centred = zero_padding(features, lengths)[:, :, None] - mean.unsqueeze(-3)
    if variance is not None:
        centred = centred * variance.unsqueeze(-3).rsqrt()
    return (weights * centred).sum(2)


def cmn(
    features: Tensor,
    lengths: Tensor | None = None,
    speech: Tensor | None = None,
    speakers: Tensor | None = None,
    variance: bool = False,
) -> Tensor:
    """Subtract means from `(batch, frames, dim)` features, and divide by deviations if asked.

    Type 1 has one mean per item. With `speech`, `(batch, frames)` decisions, speech and
    non-speech get a mean each (type 2). With `speakers`, `(batch,)` integers, the items of a
    speaker share their means (type 3; with both, type 4, which is E-CMN).
    """
    sums = moments(features, lengths, speech)
    if speakers is not None:
        sums = sums.by_speaker(speakers)
    mean, spread = sums.mean_and_variance(separate=speech is not None)
    return subtract_means(features, mean, spread if variance else None, lengths, speech)


class ECMN(nn.Module):
    """E-CMN in two steps: `estimate` from some words of a speaker, then normalise any others.

    The means are buffers, so they are saved with the module. Without `separate` it keeps one
    common mean (type 3).
    """

    mean: Tensor
    variance: Tensor

    def __init__(self, dim: int, separate: bool = True, variance: bool = False) -> None:
        super().__init__()
        self.separate, self.scales = separate, variance
        self.register_buffer("mean", torch.zeros(2, dim))
        self.register_buffer("variance", torch.ones(2, dim))

    @torch.no_grad()
    def estimate(
        self, features: Tensor, lengths: Tensor | None = None, speech: Tensor | None = None
    ) -> None:
        """Replace the means with those of this batch."""
        pooled = moments(features, lengths, speech).pooled()
        check_finite(pooled.first)
        self.mean, self.variance = pooled.mean_and_variance(self.separate)

    def forward(
        self, features: Tensor, lengths: Tensor | None = None, speech: Tensor | None = None
    ) -> Tensor:
        variance = self.variance if self.scales else None
        return subtract_means(features, self.mean, variance, lengths, speech)
