"""Whisper as a scorer of the next token, given the part of a recording that holds sound."""

from collections.abc import Sequence
from typing import NamedTuple

import torch
from torch import Tensor, nn

from robustasr._constants import WithConstants
from robustasr.frontend import build
from robustasr.frontend.detection import detect
from robustasr.pretrained.whisper import (
    HOP,
    MAX_SECONDS,
    RATE,
    TokenScorer,
    Whisper,
    load,
    prompt_for,
)
from robustasr.recognizer.options import PretrainedOptions

_MARGIN = 40
"""Frames of 10 ms that are kept before and after the sound."""


class Excerpt(NamedTuple):
    """The part of a recording that holds any sound."""

    samples: Tensor
    snr: Tensor
    """In decibels, for each frame of the encoder."""
    start: float
    """In seconds."""


class Checkpoint(WithConstants):
    """Follows the recogniser's device and precision. The weights stay out of the model file."""

    like: Tensor

    def __init__(self, options: PretrainedOptions) -> None:
        super().__init__()
        self.options, self.bands = options, build("fbank", RATE, high_hz=4000, order=1)
        self.register_constant("like", lambda: torch.zeros(0))

    @property
    def whisper(self) -> Whisper:
        """The network, which is loaded when it is first needed."""
        options = self.options
        return load(options.checkpoint, options.revision, self.like.device, self.like.dtype)

    def sound(self, waveform: Tensor) -> Excerpt:
        """`(samples,)` at one level, and without their silent ends."""
        waveform = waveform.to(self.like)
        waveform = nn.functional.pad(
            waveform - waveform.mean(), (0, max(RATE // 10 - len(waveform), 0))
        )
        waveform = 0.5 * waveform / waveform.abs().max().clamp_min(1e-20)
        energies, frames = self.bands(waveform[None])
        speech, snr = (row[0] for row in detect(energies, frames, 45.0))
        heard = (speech > 0.5).nonzero()[:, 0].tolist() or [0, len(snr)]
        first, last = max(heard[0] - _MARGIN, 0) // 2 * 2, heard[-1] + _MARGIN
        samples = waveform[first * HOP : (last + 3) * HOP]
        return Excerpt(samples, snr[first : last + 1 : 2].cpu(), first * HOP / RATE)

    def prompt(self) -> list[int]:
        """The tokens before every text."""
        options = self.options
        return prompt_for(self.whisper.settings, options.language, options.checkpoint)

    def scorer(self, sounds: Sequence[Excerpt] | None, whole_window: bool = False) -> TokenScorer:
        """What scores the tokens of a batch, or with None those that follow from silence.

        The encoder gets a second of silence after each sound, in place of the 30 s that it was
        trained on. Under a grammar that seldom does harm, but free text needs the `whole_window`.
        """
        whisper, prompt = self.whisper, self.prompt()
        if sounds is None:
            return TokenScorer(whisper, [whisper.silence], prompt)
        encoded = []
        for samples, *_ in sounds:
            room = MAX_SECONDS * RATE - len(samples)
            padded = nn.functional.pad(samples, (0, room if whole_window else min(room, RATE)))
            encoded.append(whisper.encode(padded))
        return TokenScorer(whisper, encoded, prompt)
