"""Noticing that a speaker has stopped.

`frontend.detection` takes the noise from the quietest frames of a whole recording. A stream has no
whole, and its noise changes, so here the noise is whatever the last 0.75 s hold, if that is steady.
"""

import numpy as np

from ..bands import DECIBELS, log_bands

STEP_SECONDS = 0.25
_PAUSE_STEPS = 3
PAUSE_SECONDS = _PAUSE_STEPS * STEP_SECONDS
_STEADY_DB = 6.0
"""Noise rises less than this above its own average spectrum, and speech far more."""
_SPEECH_DB, _RISE_DB = 4.0, 4.0
_FALL_DB, _SUSTAINED_FRAMES = 8.0, 30
"""Speech stays at its level for so many frames, and a knock does not."""


class Pauses:
    """Tells, a step at a time, whether speech has been followed by 0.75 s of steady noise."""

    def __init__(self, sample_rate: int, frame_ms: float, hop_ms: float) -> None:
        self.framing = sample_rate, frame_ms, hop_ms, sample_rate / 2
        self.steps: list[np.ndarray] = []

    def analyse(self, steps: np.ndarray) -> np.ndarray:
        """`(steps, samples)` to their log band energies."""
        return log_bands(steps - steps.mean(1, keepdims=True), *self.framing)

    def ends_speech(self, energies: np.ndarray, kept: int) -> bool:
        """Take in the `(frames, bands)` of one step. Only the last `kept` steps still matter."""
        if not len(energies):
            return False  # The system's frames are longer than a step.
        self.steps = [*self.steps, energies][-kept:]
        if len(self.steps) <= _PAUSE_STEPS:
            return False
        earlier, lately = self._peaks()
        return lately < _STEADY_DB and earlier > lately + _SPEECH_DB

    def has_fallen(self) -> bool:
        """Whether the last 0.75 s lay far below the speech before them, steady or not."""
        size = sum(map(len, self.steps[-_PAUSE_STEPS:]))
        if sum(map(len, self.steps)) < size + _SUSTAINED_FRAMES:
            return False
        levels = DECIBELS * np.log(np.exp(np.concatenate(self.steps)).sum(1))
        sustained, lately = np.sort(levels[:-size])[-_SUSTAINED_FRAMES], np.sort(levels[-size:])
        return bool(sustained > lately[-1 - size // 10] + _FALL_DB)

    def is_silent(self) -> bool:
        """Whether all the steps that still matter hold steady noise alone."""
        return len(self.steps) > _PAUSE_STEPS and max(self._peaks()) < _STEADY_DB - 1

    def _peaks(self) -> tuple[float, float]:
        """How far the sound rose above the last steps' spectrum: before them, and in them."""
        every, frames = np.concatenate(self.steps), len(self.steps[-1])
        size, width = _PAUSE_STEPS * frames, min(5, frames)
        snr = DECIBELS * np.log(np.exp(every - every[-size:].mean(0)).mean(1))
        snr = np.convolve(snr, np.full(width, 1 / width), "valid")
        return float(snr[:-size].max(initial=-np.inf)), float(snr[-size:].max())

    def steps_since_rise(self) -> float | None:
        """How long ago the noise rose to that of the pause just found, if it was much quieter."""
        loudness, size = DECIBELS * np.concatenate(self.steps).mean(1), len(self.steps[0])
        quieter = np.flatnonzero(loudness < loudness[-_PAUSE_STEPS * size :].mean() - _RISE_DB)
        since = (len(loudness) - 1 - int(quieter[-1])) / size if len(quieter) else 0
        return since if since > _PAUSE_STEPS else None
