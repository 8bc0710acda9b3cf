"""Cepstral mean normalisation: the four types of Shozakai, Nakamura and Shikano (table 1)."""

from typing import NamedTuple

import torch
from torch import Tensor, nn

from robustasr._registry import register_built_in
from robustasr._tensor import (
    at_least_float32,
    check_finite,
    exact_matmul,
    length_mask,
    resolve_lengths,
    zero_padding,
)


class Moments(NamedTuple):
    """Sums over the speech frames (index 0) and the non-speech frames (index 1).

    The moments of several recordings are pooled by adding them.
    """

    frames: Tensor
    """`(..., 2, 1)`: the number of frames in each class."""
    first: Tensor
    """`(..., 2, dim)`: the sums of the features. `second` has the sums of their squares."""
    second: Tensor

    def pooled(self) -> "Moments":
        """Add up the moments of all the items of a batch."""
        return Moments(*(part.sum(0) for part in self))

    def by_speaker(self, speakers: Tensor) -> "Moments":
        """Give each item the summed moments of all the items by its speaker.

        An item with NaN or infinity keeps its own moments, and adds nothing to the others'.
        """
        sound = self.second.sum((1, 2), keepdim=True).isfinite()
        same = (speakers[:, None] == speakers).to(self.first)
        pooled = (
            exact_matmul(same, part.where(sound, 0).flatten(1)).view_as(part) for part in self
        )
        return Moments(*(new.where(sound, own) for new, own in zip(pooled, self, strict=True)))

    def mean_and_variance(self, separate: bool = True) -> tuple[Tensor, Tensor]:
        """Compute each class's mean and variance, both `(..., 2, dim)`.

        Without `separate`, both classes get the values of all the frames. With it, those common
        values count as a hundredth of a frame in each class, so a class without frames gets them
        too.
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
    """Compute each item's `Moments`. `speech` is a `(batch, frames)` mask or probability."""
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
    """Subtract the mean from features, which removes the colouring of a microphone or a voice.

    With neither `speech` nor `speakers`, each item has one mean. With both, this is E-CMN. In the
    terms of Shozakai, Nakamura and Shikano those are types 1 and 4; `speech` alone is type 2, and
    `speakers` alone is type 3.

    Args:
        features: `(batch, frames, dim)`.
        lengths: `(batch,)` numbers of frames, if the items are padded.
        speech: `(batch, frames)` decisions or probabilities that a frame is speech. If given,
            speech and non-speech get a mean each.
        speakers: `(batch,)` integers. The items of one speaker then share their means.
        variance: Whether to divide by the standard deviation too.

    Returns:
        `(batch, frames, dim)`.

    Raises:
        InputError: If `lengths` is not one integer for each item, from 0 to the padded size.

    Examples:
        >>> cmn(torch.tensor([[[1.0], [3.0]]])).flatten()
        tensor([-1.,  1.])
    """
    sums = moments(features, lengths, speech)
    if speakers is not None:
        sums = sums.by_speaker(speakers)
    mean, spread = sums.mean_and_variance(separate=speech is not None)
    return subtract_means(features, mean, spread if variance else None, lengths, speech)


def _centred(features: Tensor, lengths: Tensor) -> tuple[Tensor, Tensor]:
    """Subtract each item's mean, and also give its number of frames as `(batch, 1, 1)`."""
    features = zero_padding(at_least_float32(features), lengths)
    counts = lengths.clamp_min(1)[:, None, None]
    return zero_padding(features - features.sum(1, keepdim=True) / counts, lengths), counts


def standardize(features: Tensor, lengths: Tensor) -> Tensor:
    """Give each item of `(batch, frames, dim)` a mean of 0 and a variance of 1."""
    centred, counts = _centred(features, lengths)
    return centred * (centred.square().sum(1, keepdim=True) / counts).clamp_min(1e-12).rsqrt()


@register_built_in("normalization", "cmn")
class CMN(nn.Module):
    """Subtracts each recording's mean from `(batch, frames, dim)` features."""

    def forward(self, features: Tensor, lengths: Tensor | None = None) -> Tensor:
        """Normalise `(batch, frames, dim)` features. The result has the same shape.

        Raises:
            InputError: If `lengths` is not one integer for each item, from 0 to the padded size.
        """
        return _centred(features, resolve_lengths(features, lengths))[0]


@register_built_in("normalization", "cmvn")
class CMVN(nn.Module):
    """Gives each recording's `(batch, frames, dim)` features a mean of 0 and a variance of 1."""

    def forward(self, features: Tensor, lengths: Tensor | None = None) -> Tensor:
        """Normalise `(batch, frames, dim)` features. The result has the same shape.

        Raises:
            InputError: If `lengths` is not one integer for each item, from 0 to the padded size.
        """
        return standardize(features, resolve_lengths(features, lengths))


class ECMN(nn.Module):
    """Normalises a speaker's features by means that were measured beforehand (E-CMN).

    Call `estimate` on some words of the speaker, and then the module on any others. The means are
    buffers, so they are saved with it.

    Args:
        dim: The number of features in a frame.
        separate: Whether speech and non-speech have a mean each.
        variance: Whether to divide by the standard deviation too.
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
        """Replace the stored means and variances with those of one speaker's recordings.

        Args:
            features: `(batch, frames, dim)`. All the items are pooled.
            lengths: `(batch,)` numbers of frames, if the items are padded.
            speech: `(batch, frames)` decisions or probabilities that a frame is speech. By default
                every frame is speech.

        Raises:
            InputError: If the features hold NaN or infinity, or `lengths` is not one integer for
                each item, from 0 to the padded size.
        """
        pooled = moments(features, lengths, speech).pooled()
        check_finite(pooled.first)
        self.mean, self.variance = pooled.mean_and_variance(self.separate)

    def forward(
        self, features: Tensor, lengths: Tensor | None = None, speech: Tensor | None = None
    ) -> Tensor:
        """Normalise features by the stored means, and by the stored variances if asked to.

        Args:
            features: `(batch, frames, dim)`.
            lengths: `(batch,)` numbers of frames, if the items are padded.
            speech: `(batch, frames)` decisions or probabilities that a frame is speech, which
                choose between the two means. By default every frame is speech.

        Returns:
            `(batch, frames, dim)`, which is zero past an item's end.

        Raises:
            InputError: If `lengths` is not one integer for each item, from 0 to the padded size.
        """
        variance = self.variance if self.scales else None
        return subtract_means(features, self.mean, variance, lengths, speech)
