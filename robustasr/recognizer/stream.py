"""Listening to audio as it arrives, with a model in PyTorch."""

from collections.abc import Iterable
from typing import Any

import numpy as np
import torch
from torch import Tensor

from robustasr._runtime.language.lists import Entries
from robustasr._runtime.listening.stream import SentenceStream
from robustasr._runtime.words import Word
from robustasr._threads import one_thread
from robustasr._waveforms import as_array


class Stream(SentenceStream):
    """Words from one recording that comes in pieces. `Recognizer.stream` makes one.

    The words and their times do not depend on the size of the pieces. A stream belongs to one
    thread at a time, and any number of them can share a recogniser.
    """

    def replace_list(self, name: str, entries: Entries) -> None:
        """From now on, hear these texts in place of the grammar's rule `<name>`.

        The arguments are those of `Grammar.with_list`. No audio is lost, and the recogniser and
        its other streams stay as they are. After an error, the stream keeps its old list.
        """
        with torch.no_grad(), one_thread():
            super().replace_list(name, entries)

    def partial(self) -> str:
        """What has been heard of a sentence that has not been given yet, for a display.

        It may change or come to nothing, so never act on it. Each call decodes that audio again.
        """
        with torch.no_grad(), one_thread():
            return super().partial()

    def hear(self, blocks: Iterable[Tensor]) -> list[Word]:
        """The words of a finished recording that is given in blocks, which ends the stream."""
        words: list[Word] = []
        with one_thread():
            for block in blocks:
                # Each block waits for the next, so that a short file takes one step and not two.
                words += self.push(b"")
                self._gather(block)
            return words + self.flush()

    def _gather(self, samples: Any) -> None:
        super()._gather(as_array(samples) if isinstance(samples, Tensor) else samples)

    def _find(self, samples: np.ndarray) -> list[Word]:
        with torch.no_grad(), one_thread():
            return super()._find(torch.from_numpy(samples))  # A user's listener takes tensors.
