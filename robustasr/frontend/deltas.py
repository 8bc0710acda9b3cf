"""Regression coefficients over time."""

import torch
from torch import Tensor, nn

from robustasr._kernels.dispatch import operation
from robustasr._tensor import resolve_lengths, take_frames, zero_padding
from robustasr.errors import check_range


def deltas(features: Tensor, width: int, lengths: Tensor | None = None) -> Tensor:
    """Measure how fast each feature changes, as the slope of a line through the nearby frames.

    This is eq. (7) of Hernando, Nadeu and Mariño (1997), scaled to units per frame. Each item's
    first and last frames are repeated beyond its ends.

    Args:
        features: `(batch, frames, dim)`.
        width: The number of frames on each side that the line is fitted to.
        lengths: `(batch,)` numbers of frames, if the items are padded.

    Returns:
        `(batch, frames, dim)`.

    Raises:
        InputError: If `width` is outside 1 to 1000, or `lengths` is not one integer for each item,
            from 0 to the padded size.

    Examples:
        >>> deltas(torch.arange(4.0)[None, :, None], width=1).flatten()
        tensor([0.5000, 1.0000, 1.0000, 0.5000])
    """
    check_range("the delta width in frames", width, 1, 1000)
    lengths = resolve_lengths(features, lengths)
    return slopes(features, lengths, width) if features.shape[1] else features


@operation("triton", differentiable=True)
def slopes(features: Tensor, lengths: Tensor, width: int) -> Tensor:
    """Do the work of `deltas`, whose arguments have already been checked."""
    frames = features.shape[1]
    index = torch.arange(-width, frames + width, device=features.device)
    extended = take_frames(features, torch.minimum(index, lengths[:, None] - 1).clamp_min(0))
    slope = torch.zeros_like(features)
    for n in range(1, width + 1):
        difference = extended.narrow(1, width + n, frames) - extended.narrow(1, width - n, frames)
        slope = torch.add(slope, difference, alpha=3 * n / (width * (width + 1) * (2 * width + 1)))
    return zero_padding(slope, lengths)


class Deltas(nn.Module):
    """Turns `(batch, frames, dim)` features into their rates of change, by `deltas`.

    Args:
        window_ms: The span that each slope is fitted over, in milliseconds. At a hop of 15 ms, 240
            ms is 8 frames on each side. At least one frame on each side is used.
        hop_ms: The time from one frame to the next, in milliseconds.
    """

    def __init__(self, window_ms: float, hop_ms: float) -> None:
        super().__init__()
        self.width = max(1, int(window_ms / (2 * hop_ms) + 1e-9))

    def forward(self, features: Tensor, lengths: Tensor | None = None) -> Tensor:
        """Compute the deltas of `(batch, frames, dim)` features. The result has the same shape.

        Raises:
            InputError: If the window has over 1000 frames on each side, or `lengths` is not one
                integer for each item, from 0 to the padded size.
        """
        return deltas(features, self.width, lengths)
