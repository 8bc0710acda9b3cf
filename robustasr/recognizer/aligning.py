"""Forced alignment: finding where the words of a known text lie, and which of them fit badly."""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import replace

from torch import Tensor

from robustasr._blocks import FixedBlocks
from robustasr._runtime.calibrator import Calibrator, sentence
from robustasr._runtime.language.spelling import Spellings
from robustasr._runtime.results import Result, Span, Word
from robustasr.decoding.alignment import force
from robustasr.errors import InputError, listed
from robustasr.recognizer.searches import Searches

_BLOCK_FRAMES = 1500
"""A long recording is scored in blocks of this many frames, each with its own estimate of the noise
and the level. Longer blocks take more memory and follow changes in the noise more slowly."""


def align(searches: Searches, pieces: Iterable[Tensor], text: str) -> tuple[Result, str]:
    """Align a text with a recording that comes in consecutive `(samples,)` pieces.

    Returns:
        The words and phones with their times, and a warning about doubtful words, or "" if there
        are none.
    """
    model, labels = searches.model, Spellings(searches.config.words).labels(text)
    if not labels:
        raise InputError("the transcript is empty")
    frontend = model.config.system.frontend
    rate, hop = frontend.sample_rate, frontend.hop_size
    blocks = FixedBlocks(pieces, _BLOCK_FRAMES * hop, frontend.frame_size - hop)
    frames = (model.frames(each.samples, each.start / rate, each.is_all) for each in blocks)
    found = force(searches.transcript(labels), searches.anything(), model.config.words, frames)
    if not found.words:
        raise InputError(
            f"the transcript of {len(labels)} word(s) is too long for "
            f"{blocks.samples / rate:.2f} s of audio"
        )
    doubts = {
        "nothing is heard at": found.inaudible,
        "the audio does not fit": found.misfits,
        "the transcript lacks speech like": found.left_out,
    }
    calibrator = Calibrator(model.config.calibration["string"])
    words, phones = map(calibrator.words, found[:2])
    return replace(sentence(words), phones=phones), doubt_of(doubts)


def doubt_of(parts: Mapping[str, Sequence[Span | Word]]) -> str:
    """The text of the warning about doubtful words, or "" if there are none.

    `parts` maps the opening of each complaint, such as "nothing is heard at", to its words.
    """
    doubts = [
        f"{what} " + listed([f'"{word.text}" ({word.start:.2f} s)' for word in which], 8)
        for what, which in parts.items()
        if which
    ]
    return "doubtful alignment: " + "; ".join(doubts) if doubts else ""
