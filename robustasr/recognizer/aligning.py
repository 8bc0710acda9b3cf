"""Finding where known words lie in a recording, and whether to believe it."""

from collections.abc import Iterable, Iterator, Sequence
from dataclasses import replace

import torch
from torch import Tensor

from robustasr._waveforms import finite
from robustasr.decoding.alignment import force
from robustasr.decoding.frames import Frames
from robustasr.decoding.results import Result
from robustasr.decoding.strings import sentence
from robustasr.errors import InputError, listed
from robustasr.recognizer.evidence import Evidence
from robustasr.recognizer.searches import Searches

_BLOCK_FRAMES = 1500
"""A long recording is scored in blocks, each with its own estimate of the noise and the level."""


def align(
    evidence: Evidence, searches: Searches, pieces: Iterable[Tensor], labels: Sequence[int]
) -> tuple[Result, str]:
    """The times of the words in a recording, and what is doubtful about them, if anything."""
    if not labels:
        raise InputError("the transcript is empty")
    blocks, words = _Blocks(evidence, pieces), evidence.description.words
    found = force(
        searches.transcript(labels), searches.anything(), searches.topology, words, blocks
    )
    if not found.words:
        raise InputError(
            f"the transcript of {len(labels)} word(s) is too long for "
            f"{blocks.samples / evidence.sample_rate:.2f} s of audio"
        )
    parts = {
        "nothing is heard at": found.inaudible,
        "the audio does not fit": found.misfits,
        "the transcript lacks speech like": found.left_out,
    }
    doubts = [
        f"{what} " + listed([f'"{word.text}" ({word.start:.2f} s)' for word in which], 8)
        for what, which in parts.items()
        if which
    ]
    result = replace(sentence(found.words), phones=found.phones)
    return result, "doubtful alignment: " * bool(doubts) + "; ".join(doubts)


class _Blocks:
    """The frames of a recording that comes in pieces of any size."""

    def __init__(self, evidence: Evidence, pieces: Iterable[Tensor]) -> None:
        self.evidence, self.pieces, self.samples = evidence, pieces, 0

    def __iter__(self) -> Iterator[Frames]:
        rate, size, hop, _ = self.evidence.clock(0.0)
        step, pending = _BLOCK_FRAMES * hop, torch.zeros(0)
        for piece in self.pieces:
            self.samples += len(piece)
            pending = (
                torch.cat([pending.to(piece), finite(piece)]) if len(pending) else finite(piece)
            )
            while len(pending) > 2 * step + size:
                offset = (self.samples - len(pending)) / rate
                yield self.evidence.frames(pending[: step - hop + size], offset, trim=False)
                pending = pending[step:]
        done = self.samples - len(pending)
        yield self.evidence.frames(pending, done / rate, trim=not done)
