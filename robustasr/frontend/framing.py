"""From a waveform to windowed frames."""

import math

import torch
from torch import Tensor, nn

from robustasr._constants import WithConstants
from robustasr._kernels.dispatch import operation
from robustasr.errors import check_choice

WINDOWS = {"hamming": 0.54, "hann": 0.5, "rectangular": 1.0}
"""The constant a of each window a - (1 - a) cos(2 pi n / (N - 1))."""

SILENT_PEAK = 1e-28
"""A frame whose peak lies below this counts as digital silence, because scaling it to a peak of one
would overflow its gradient in float32."""


def preemphasize(signal: Tensor, coefficient: float | Tensor, repeat_first: bool = False) -> Tensor:
    """Boost high frequencies: y(n) = x(n) - k x(n - 1), along the last axis.

    Args:
        signal: `(..., samples)`.
        coefficient: k, usually about 0.95.
        repeat_first: Whether x(-1) is x(0), as in HTK, and not zero.

    Returns:
        `(..., samples)`.
    """
    first = signal[..., :1] if repeat_first else torch.zeros_like(signal[..., :1])
    return signal - coefficient * torch.cat([first, signal[..., :-1]], -1)


def frame(waveforms: Tensor, size: int, hop: int) -> Tensor:
    """Cut waveforms into overlapping frames.

    Args:
        waveforms: `(..., samples)`.
        size: The length of a frame, in samples.
        hop: The number of samples from the start of one frame to the start of the next.

    Returns:
        A `(..., frames, size)` view of the waveforms. Samples after the last whole frame are left
            out.

    Examples:
        >>> frame(torch.arange(6), size=3, hop=2)
        tensor([[0, 1, 2],
                [2, 3, 4]])
    """
    if waveforms.shape[-1] < size:
        return nn.functional.pad(waveforms, (0, size)).unfold(-1, size, hop)[..., :0, :]
    return waveforms.unfold(-1, size, hop)


def window(name: str, size: int) -> Tensor:
    """Make a symmetric "hamming", "hann" or "rectangular" window: `(size,)`, in float64.

    Raises:
        InputError: If the name is none of those three.
    """
    check_choice("window", name, WINDOWS)
    phase = torch.linspace(0, 2 * math.pi, size, dtype=torch.float64)
    return WINDOWS[name] - (1 - WINDOWS[name]) * phase.cos()


@operation("c", differentiable=True)
def normalize_level(frames: Tensor) -> tuple[Tensor, Tensor]:
    """Scale frames to a peak of one, and also give the `(..., 1)` log power that this removed.

    Later floors are thereby relative to the frame, and no result depends on the recording level.
    The scale carries no gradient because it cancels once the level is added back.
    """
    peak = frames.detach().abs().amax(-1, keepdim=True)
    silent = peak < SILENT_PEAK
    return frames / peak.masked_fill(silent, math.inf), 2 * peak.log().masked_fill(silent, 0.0)


def log_energy(frames: Tensor) -> Tensor:
    """Compute the log of the summed squares of `(..., size)` frames.

    Returns:
        `(...)`. Digital silence gives -23.
    """
    frames, level = normalize_level(frames)
    return frames.square().sum(-1).clamp_min(1e-10).log() + level[..., 0]


class Preemphasis(WithConstants):
    """Boosts the high frequencies of `(..., samples)`: y(n) = x(n) - k x(n - 1).

    Args:
        coefficient: k, usually about 0.95.
        learnable: Whether k is a trainable parameter.
        repeat_first: Whether x(-1) is x(0), as in HTK, and not zero.
    """

    coefficient: Tensor

    def __init__(
        self, coefficient: float, learnable: bool = False, repeat_first: bool = False
    ) -> None:
        super().__init__()
        self.repeat_first = repeat_first
        self.register_constant("coefficient", lambda: torch.tensor(float(coefficient)), learnable)

    def forward(self, signal: Tensor) -> Tensor:
        return preemphasize(signal, self.coefficient, self.repeat_first)


class Framing(nn.Module):
    """Cuts waveforms into frames, as `frame` does, and counts the whole frames of each item.

    Call it on `(batch, samples)` and their `(batch,)` numbers of samples. It returns
    `(batch, frames, size)` and each item's number of frames.

    Args:
        size: The length of a frame, in samples.
        hop: The number of samples from the start of one frame to the start of the next.
    """

    def __init__(self, size: int, hop: int) -> None:
        super().__init__()
        self.size, self.hop = size, hop

    def forward(self, waveforms: Tensor, lengths: Tensor) -> tuple[Tensor, Tensor]:
        counts = ((lengths + (self.hop - self.size)) // self.hop).clamp_min(0)
        return frame(waveforms, self.size, self.hop), counts


class Window(WithConstants):
    """Tapers `(..., size)` frames with a `window`.

    Args:
        name: "hamming", "hann" or "rectangular".
        size: The length of a frame, in samples.

    Raises:
        InputError: If the name is unknown.
    """

    def __init__(self, name: str, size: int) -> None:
        super().__init__()
        self.name, self.size = name, size
        self.weights: Tensor
        self.register_constant("weights", lambda: window(name, size))

    def forward(self, frames: Tensor) -> Tensor:
        return frames * self.weights
