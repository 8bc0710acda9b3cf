"""What a search is given: the scores of one recording's frames, and where they lie in time."""

from collections.abc import Callable
from typing import NamedTuple

from torch import Tensor


class FrameTiming(NamedTuple):
    """Frames of `size` samples every `hop`, at `rate`, the first of them at `offset` seconds."""

    rate: int
    size: int
    hop: int
    offset: float = 0.0

    def seconds(self, frame: float) -> float:
        """The time of the boundary before a frame, half a hop before the frame's centre."""
        samples = frame * self.hop + max(self.size - self.hop, 0) / 2
        return round(self.offset + samples / self.rate, 3)

    def from_first_frame(self, waveform: Tensor, start: float = 0.0) -> Tensor:
        """The samples from the first frame's centre on, of `(samples,)` that begin at `start`."""
        centre = min(round((self.offset - start) * self.rate) + self.size // 2, len(waveform) - 1)
        return waveform[centre:] if centre >= 0 else waveform.new_zeros(1)


class Frames(NamedTuple):
    """One recording, ready to be searched."""

    scores: Tensor
    """`(frames, states)` log emission scores."""
    snr: Tensor
    """`(frames,)` decibels above the noise."""
    frame_timing: FrameTiming
    measure: Callable[[int, int, int], dict[str, float]] | None = None
    """The model's own measures of a word, from its label, its first frame and its end."""
