"""What a search is given: the scores of one recording's frames, and where they lie in time."""

from collections.abc import Callable
from typing import NamedTuple

from torch import Tensor


class FrameTiming(NamedTuple):
    """Where a recording's frames lie in time."""

    rate: int
    """The sample rate in hertz."""
    size: int
    """The length of a frame in samples."""
    hop: int
    """The samples from one frame to the next."""
    offset: float = 0.0
    """The time in seconds at which the first frame begins."""

    def seconds(self, frame: float) -> float:
        """The time in seconds of the boundary before a frame, half a hop before its centre."""
        samples = frame * self.hop + max(self.size - self.hop, 0) / 2
        return round(self.offset + samples / self.rate, 3)

    def from_first_frame(self, waveform: Tensor, start: float = 0.0) -> Tensor:
        """Cut off the samples before the centre of the first frame.

        `waveform` is `(samples,)`, and begins at `start` seconds. If it begins after that centre,
        the result is a single zero.
        """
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
    """Gives measures of a word that only this kind of model has, by name. Its arguments are the
    word's label, its first frame, and the frame after its last."""
