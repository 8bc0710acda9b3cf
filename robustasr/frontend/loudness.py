"""Smoothing the loudness of frames, and finding the quiet ones."""

import math

import torch
from torch import Tensor, nn

from robustasr._kernels.dispatch import operation
from robustasr._tensor import is_for_onnx, length_mask, padding_mask


@operation("triton", differentiable=True)
def moving_average(values: Tensor, lengths: Tensor, width: int) -> Tensor:
    """Average `(batch, frames)` over `width` frames on each side, ignoring the padding."""
    mask = length_mask(lengths, values.shape[1])
    both = torch.stack([values.masked_fill(~mask, 0), mask])
    sums = nn.functional.pad(both, (width, width)).unfold(-1, 2 * width + 1, 1).sum(-1)
    return sums[0] / sums[1].clamp_min(1)


def quietest_frames(loudness: Tensor, lengths: Tensor, share: float) -> Tensor:
    """A `(batch, frames)` mask of the quietest `share` of each item's frames, at least one."""
    levels = loudness.detach().masked_fill(padding_mask(lengths, loudness.shape[1]), math.inf)
    # ONNX's sort is always stable, but the exporter refuses the argument `stable`.
    order = levels.argsort(1) if is_for_onnx() else levels.argsort(dim=1, stable=True)
    return order.argsort(1) < (lengths * min(max(share, 1e-9), 1))[:, None]
