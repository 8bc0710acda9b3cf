"""Noticing that a speaker has stopped.

`frontend.detection` estimates the noise from the quietest frames of a whole recording. A stream is
never whole, and its noise changes. So here the last 0.75 s serve as the estimate of the noise,
provided that their sound is steady.
"""

import numpy as np

from ..bands import DECIBELS, log_bands

STEP_SECONDS = 0.25
"""The duration of one step, the unit in which a stream is searched for pauses. Raising it searches
less often, and lengthens `PAUSE_SECONDS`."""
_PAUSE_STEPS = 3
"""How many steps of noise make a pause. Raising it cuts speech less often, and reports words
later."""
PAUSE_SECONDS = _PAUSE_STEPS * STEP_SECONDS
"""The duration of the shortest pause that is noticed."""
_STEADY_DB = 6.0
"""Sound counts as steady noise if it rises less than this many decibels above its own average
spectrum. Speech rises far more. Raising it finds pauses in less steady noise, and risks taking
faint speech for a pause."""
_SPEECH_DB = 4.0
"""The sound before a pause counts as speech if its peak exceeds the pause's own peak by more than
this many decibels. Raising it overlooks more faint speech."""
_RISE_DB = 4.0
"""The noise counts as having risen if an earlier frame was more than this many decibels quieter
than the pause. Raising it ignores larger changes of the noise."""
_FALL_DB = 8.0
"""How many decibels the level must fall after speech to make a pause in unsteady noise. Raising it
finds fewer such pauses."""
_SUSTAINED_FRAMES = 30
"""The level of speech is the level that this many frames reach. Speech stays loud for that long,
and a knock does not. Raising it needs longer speech before a fall in level counts as a pause."""


class Pauses:
    """Tells, a step at a time, whether speech has been followed by 0.75 s of steady noise.

    Args:
        sample_rate: The sample rate of the audio, in Hz.
        frame_ms: The length of an analysis frame, in milliseconds.
        hop_ms: The time from one frame to the next, in milliseconds.
    """

    def __init__(self, sample_rate: int, frame_ms: float, hop_ms: float) -> None:
        self.framing = sample_rate, frame_ms, hop_ms, sample_rate / 2
        """The arguments of `log_bands` that follow the samples."""
        self.steps: list[np.ndarray] = []
        """The `(frames, bands)` log energies of each step that is remembered, oldest first."""

    def analyse(self, steps: np.ndarray) -> np.ndarray:
        """Turn `(steps, samples)` into `(steps, frames, bands)` log energies, without DC offset."""
        return log_bands(steps - steps.mean(1, keepdims=True), *self.framing)

    def ends_speech(self, energies: np.ndarray, kept: int) -> bool:
        """Take the next step, and return whether the last 0.75 s are steady noise after speech.

        Args:
            energies: The step's `(frames, bands)` log energies, from `analyse`.
            kept: How many of the latest steps to remember, including this one.
        """
        if not len(energies):
            return False  # The system's frames are longer than a step.
        self.steps = [*self.steps, energies][-kept:]
        if len(self.steps) <= _PAUSE_STEPS:
            return False
        earlier, lately = self._peaks()
        return lately < _STEADY_DB and earlier > lately + _SPEECH_DB

    def has_fallen(self) -> bool:
        """Whether the last 0.75 s were far quieter than the speech before them, steady or not."""
        size = sum(map(len, self.steps[-_PAUSE_STEPS:]))
        if sum(map(len, self.steps)) < size + _SUSTAINED_FRAMES:
            return False
        levels = DECIBELS * np.log(np.exp(np.concatenate(self.steps)).sum(1))
        # Compare the level that `_SUSTAINED_FRAMES` earlier frames reach with the 90th percentile
        # of the levels in the last 0.75 s.
        sustained, lately = np.sort(levels[:-size])[-_SUSTAINED_FRAMES], np.sort(levels[-size:])
        return bool(sustained > lately[-1 - size // 10] + _FALL_DB)

    def is_silent(self) -> bool:
        """Whether the remembered steps last longer than a pause, and hold only steady noise."""
        return len(self.steps) > _PAUSE_STEPS and max(self._peaks()) < _STEADY_DB - 1

    def _peaks(self) -> tuple[float, float]:
        """The highest SNR before the last 0.75 s, and the highest SNR within them, in decibels.

        The noise is the average log spectrum of the last 0.75 s. The SNR of each frame is averaged
        over the bands, and then smoothed over up to five frames.
        """
        every, frames = np.concatenate(self.steps), len(self.steps[-1])
        size, width = _PAUSE_STEPS * frames, min(5, frames)
        snr = DECIBELS * np.log(np.exp(every - every[-size:].mean(0)).mean(1))
        snr = np.convolve(snr, np.full(width, 1 / width), "valid")
        return float(snr[:-size].max(initial=-np.inf)), float(snr[-size:].max())

    def steps_since_rise(self) -> float | None:
        """How many steps ago the noise rose to the level of the pause that was just found.

        The rise is placed at the last frame that was `_RISE_DB` quieter than the pause. The result
        is None if there is no such frame, or if that frame lies within the pause.
        """
        loudness, size = DECIBELS * np.concatenate(self.steps).mean(1), len(self.steps[0])
        quieter = np.flatnonzero(loudness < loudness[-_PAUSE_STEPS * size :].mean() - _RISE_DB)
        since = (len(loudness) - 1 - int(quieter[-1])) / size if len(quieter) else 0
        return since if since > _PAUSE_STEPS else None
