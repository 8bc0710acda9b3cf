"""Changing the sample rate of whole recordings, on any device."""

import math

import torch
from torch import Tensor

from robustasr._runtime.resampling import PART_VALUES, filters, ratio_of
from robustasr._tensor import exact_matmul


def resample(waveforms: Tensor, source: float, target: float) -> Tensor:
    """Convert `(..., samples)` from the sample rate `source` to the rate `target`."""
    if source == target:
        return waveforms
    ratio = ratio_of(source, target)
    (taps, hop, reach), size = filters(ratio), waveforms.shape[-1]
    padded = torch.nn.functional.pad(waveforms, (reach, reach + hop))
    matrix = torch.from_numpy(taps).to(waveforms)
    parts = padded.unfold(-1, len(taps), hop).split(max(PART_VALUES // len(taps), 1), -2)
    blocks = torch.cat([exact_matmul(part.contiguous(), matrix) for part in parts], -2)
    return blocks.flatten(-2)[..., : math.ceil(size * ratio)]
