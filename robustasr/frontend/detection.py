"""Telling speech from the noise around it, frame by frame, in a batch of whole recordings.

Three other places find the ends of speech, each with knowledge or limits that this one lacks:
`word_span` knows that a recording holds one word, `recognizer.pauses` sees only the past of a
stream, and `data.takes` must also say why a take is of no use.
"""

import math

from torch import Tensor, nn

from robustasr._tensor import (
    NEG_INF,
    length_mask,
    padding_mask,
    resolve_lengths,
    weighted_mean,
    zero_padding,
)
from robustasr._waveforms import AudioBatch
from robustasr.frontend.loudness import moving_average, quietest_frames
from robustasr.frontend.pipeline import build

_DECIBEL = math.log(10) / 10


def detect(log_energies: Tensor, lengths: Tensor, range_db: float) -> tuple[Tensor, Tensor]:
    """Compute `speech_probability`, and also each frame's level above the noise in decibels."""
    padding = padding_mask(lengths, log_energies.shape[1])
    log_energies = zero_padding(log_energies, lengths)
    if padding.shape[1] == 0:
        return log_energies.sum(-1), log_energies.sum(-1)
    quiet = quietest_frames(moving_average(log_energies.mean(-1), lengths, 3), lengths, 0.15)
    noise = weighted_mean(log_energies, quiet.to(log_energies.dtype))
    snr = (log_energies - noise[:, None]).logsumexp(-1) - math.log(log_energies.shape[-1])
    snr = moving_average(snr, lengths, 2) / _DECIBEL
    loudness = moving_average(log_energies.logsumexp(-1), lengths, 2)
    peak = loudness.masked_fill(padding, NEG_INF).amax(1, keepdim=True).nan_to_num(neginf=0.0)
    within_range = (loudness - peak) / _DECIBEL + range_db
    probability = (2 * (snr - 3)).sigmoid() * within_range.sigmoid()
    return probability.masked_fill(padding, 0), moving_average(snr, lengths, 3)


def speech_probability(
    log_energies: Tensor, lengths: Tensor | None = None, range_db: float = 35.0
) -> Tensor:
    """Judge how likely each frame is to be speech.

    The noise spectrum is estimated from the quietest frames. A frame is speech if its bands stand
    above that spectrum, by 3 dB on average, and it lies within `range_db` of the loudest frame.
    Working per band keeps a loud rumble from hiding the speech above it.

    Args:
        log_energies: `(batch, frames, bands)` natural logs of band energies.
        lengths: `(batch,)` numbers of frames, if the items are padded.
        range_db: How many decibels below the loudest frame speech may lie.

    Returns:
        `(batch, frames)`, between 0 and 1.

    Raises:
        InputError: If `lengths` is not one integer for each item, from 0 to the padded size.
    """
    return detect(log_energies, resolve_lengths(log_energies, lengths), range_db)[0]


def fill_pauses(speech: Tensor, lengths: Tensor) -> Tensor:
    """Mark as speech all the frames from an item's first speech frame to its last.

    An item without any speech frame is marked as speech throughout.
    """
    so_far = speech.cumsum(1)
    total = so_far[:, -1:]
    filled = speech | ((so_far > 0) & (so_far < total))
    return filled.where(total > 0, length_mask(lengths, speech.shape[1]))


class SpeechDetector(nn.Module):
    """Finds the frames of `(batch, samples)` waveforms that hold speech.

    It computes log mel energies, and passes them to `speech_probability`.

    Args:
        sample_rate: The sample rate of the waveforms, in hertz.
        frame_ms: The length of a frame, in milliseconds.
        hop_ms: The time from one frame to the next, in milliseconds.
        range_db: How many decibels below the loudest frame speech may lie.

    Raises:
        InputError: If the sample rate, the frame or the hop is outside what a front-end allows.
    """

    def __init__(
        self,
        sample_rate: int = 8000,
        frame_ms: float = 30.0,
        hop_ms: float = 10.0,
        range_db: float = 35.0,
    ) -> None:
        super().__init__()
        self.bands = build("fbank", sample_rate, frame_ms=frame_ms, hop_ms=hop_ms, order=1)
        self.range_db = range_db

    def forward(
        self, waveforms: AudioBatch, lengths: Tensor | None = None, hard: bool = False
    ) -> tuple[Tensor, Tensor]:
        """Judge each frame of a batch of recordings.

        Args:
            waveforms: `(batch, samples)`, or any other audio that a `Frontend` takes.
            lengths: `(batch,)` numbers of samples, if the waveforms are padded.
            hard: Whether to return decisions, which are true where the probability exceeds 0.5.

        Returns:
            The `(batch, frames)` probabilities of speech or the decisions, and each item's number
                of frames, `(batch,)`.

        Raises:
            InputError: If the audio cannot be read or has the wrong shape, or `lengths` does not
                fit it.
        """
        log_energies, lengths = self.bands(waveforms, lengths)
        probability = speech_probability(log_energies, lengths, self.range_db)
        return (probability > 0.5 if hard else probability), lengths
