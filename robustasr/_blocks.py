"""Cutting a long recording into blocks of a fixed length."""

from collections.abc import Iterable, Iterator
from typing import NamedTuple

import torch
from torch import Tensor

from robustasr._waveforms import finite
from robustasr.errors import InputError


class Block(NamedTuple):
    samples: Tensor
    start: int
    """The index in the recording of the block's first sample."""
    is_last: bool

    @property
    def is_all(self) -> bool:
        return self.is_last and self.start == 0


class FixedBlocks:
    """A recording in blocks that begin every `step` samples, and reach `overlap` into the next.

    The last block takes what is left, up to two steps, so that it is never very short. These blocks
    suit work that scores every frame. Recognition instead cuts at pauses, by the `Segmenter`, since
    a cut through a word would lose it.
    """

    def __init__(self, pieces: Iterable[Tensor], step: int, overlap: int) -> None:
        self.pieces, self.step, self.overlap, self.samples = pieces, step, overlap, 0

    def __iter__(self) -> Iterator[Block]:
        pending, done = torch.zeros(0), 0
        for piece in self.pieces:
            pending = torch.cat([pending.to(piece), finite(piece)])
            self.samples += len(piece)
            while len(pending) > 2 * self.step + self.overlap:
                yield Block(pending[: self.step + self.overlap], done, False)
                pending, done = pending[self.step :], done + self.step
        yield Block(pending, done, True)


def whole(pieces: Iterable[Tensor], rate: int, seconds: float, what: str) -> Tensor:
    """Join the pieces of a recording, and refuse one of over `seconds`.

    `what` begins the message.
    """
    block = next(iter(FixedBlocks(pieces, round(seconds * rate / 2), 0)))
    if not block.is_all:
        raise InputError(f"{what} sought in at most {seconds:g} s")
    return block.samples
