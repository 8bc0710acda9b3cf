"""Fitting a model's silence to the background of each recording."""

import torch
from torch import Tensor

from robustasr._tensor import exact_matmul, weighted_mean, without_subnormals
from robustasr.frontend.loudness import quietest_frames

_QUIET_SHARE = 0.2
"""The share of a recording's frames that is taken for its background. A larger share gives a
steadier estimate, but takes in speech where the pauses are short."""
_LEAST_RATIO = 1e-12
"""A floor under the background's likelihood divided by the summed likelihood of all the states. It
keeps the log of that ratio finite."""


def background_mean(values: Tensor, loudness: Tensor, lengths: Tensor) -> Tensor:
    """The `(batch, dim)` mean of `(batch, frames, dim)` over each recording's quietest frames."""
    return weighted_mean(values, quietest_frames(loudness, lengths, _QUIET_SHARE).to(values))


def with_adapted_silence(
    scores: Tensor, loudness: Tensor, lengths: Tensor, silence_states: int
) -> Tensor:
    """Let the silence states explain each recording's own background noise.

    A silence model that was trained on clean speech fits loud noise worse than many speech states
    do. The word that best imitates the noise then wins, whatever was said.

    Here the background is a mixture of all the model's states, each weighted by how often it
    explains the recording's quietest frames. Its likelihood is added to each silence state's. The
    sum is not halved: a speech state that fits the noise would then beat silence in every frame,
    and long margins would decide the word again. Only scores are needed, so any features and any
    kind of emission will do.

    Args:
        scores: `(batch, frames, states)` log emission scores, with the silence states last.
        loudness: `(batch, frames)`, on any scale. Only the order of the frames counts.
        lengths: `(batch,)` numbers of frames.
        silence_states: How many of the states are silence.

    Returns:
        `(batch, frames, states)` scores, in which only those of silence have changed.
    """
    total = scores.logsumexp(-1, keepdim=True)
    posteriors = without_subnormals((scores - total).exp())
    weights = background_mean(posteriors, loudness, lengths)
    ratio = exact_matmul(posteriors, weights[..., None])
    background = total + ratio.clamp_min(_LEAST_RATIO).log()
    speech, silence = scores.tensor_split([scores.shape[-1] - silence_states], -1)
    return torch.cat([speech, torch.logaddexp(silence, background)], -1)
