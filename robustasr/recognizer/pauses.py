"""Noticing that a speaker has stopped."""

import math

import torch
from torch import Tensor, nn

from robustasr.frontend import Frontend

STEP_SECONDS = 0.25
_PAUSE_STEPS = 3
_STEADY_DB = 6.0
"""Noise rises less than this above its own average spectrum, and speech far more."""
_SPEECH_DB, _RISE_DB = 4.0, 4.0


class Pauses:
    """Tells, a step at a time, whether speech has been followed by 0.75 s of steady noise."""

    def __init__(self, bands: Frontend) -> None:
        self.bands = bands
        self.steps: list[Tensor] = []

    def ends_speech(self, step: Tensor, kept: int) -> bool:
        """Take in the `(samples,)` of one step. Only the last `kept` steps still matter."""
        if not len(energies := self.bands((step - step.mean())[None])[0][0]):
            return False  # The system's frames are longer than a step.
        self.steps = [*self.steps, energies][-kept:]
        if len(self.steps) <= _PAUSE_STEPS:
            return False
        energies, size = torch.cat(self.steps), _PAUSE_STEPS * len(energies)
        excess = (energies - energies[-size:].mean(0)).logsumexp(1) - math.log(energies.shape[1])
        width = min(5, len(self.steps[0]))
        excess = nn.functional.avg_pool1d(excess[None], width, 1)[0] * (10 / math.log(10))
        earlier, lately = float(excess[:-size].max()), float(excess[-size:].max())
        return lately < _STEADY_DB and earlier > lately + _SPEECH_DB

    def steps_since_rise(self) -> float | None:
        """How long ago the noise rose to that of the pause just found, if it was much quieter."""
        loudness = torch.cat(self.steps).mean(1) * (10 / math.log(10))
        size = len(self.steps[0])
        quieter = (loudness < loudness[-_PAUSE_STEPS * size :].mean() - _RISE_DB).nonzero()
        since = (len(loudness) - 1 - int(quieter[-1])) / size if len(quieter) else 0
        return since if since > _PAUSE_STEPS else None
