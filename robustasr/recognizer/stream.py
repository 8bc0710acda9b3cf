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
    """Recognises one recording that arrives in pieces. Make one with `Recognizer.stream`.

    The words and their times do not depend on the size of the pieces. Only one thread may use a
    stream at a time, but any number of streams can share a recogniser.

    Args:
        listener: The object that finds words in consecutive pieces of audio at `model_rate`.
        sample_rate: The rate of the audio that is pushed, in hertz.
        model_rate: The model's sample rate in hertz, to which the audio is resampled.
        threshold: Words with a lower confidence are left out. Between 0 and 1.
        grammar: The grammar that gives each sentence its meaning, or None for plain words.
        language: The code of the language in which number words are read, such as "en".
        events: Whether the stream gives an `Event` for each wake word, accepted sentence, refusal
            and time-out.
        listen_for: The function that `replace_list` calls with the new grammar. It switches the
            listener to that grammar, and returns the grammar that is then in use.

    Raises:
        InputError: If `sample_rate` lies outside 1000 to 768,000.
    """

    def replace_list(self, name: str, entries: Entries) -> None:
        """Replace the grammar's rule `<name>` by a list of texts, for the rest of the stream.

        No audio is lost, and the recogniser and its other streams stay as they are. After an error,
        the stream keeps its old list.

        Args:
            name: The name of the rule, without its angle brackets.
            entries: The texts, or a dictionary that gives each text its other spellings, as in
                `Grammar.with_list`.

        Raises:
            InputError: If the stream has no grammar or spots single words; if the grammar has no
                such rule; or if an entry is not a text that the model can recognise.
        """
        with torch.no_grad(), one_thread():
            super().replace_list(name, entries)

    def partial(self) -> str:
        """The text so far of the sentence that is still in progress, for a display.

        The text may still change or be refused, so never act on it. Each call decodes the pending
        audio again.
        """
        with torch.no_grad(), one_thread():
            return super().partial()

    def hear(self, blocks: Iterable[Tensor]) -> list[Word]:
        """Recognise a whole recording, given as `(samples,)` blocks, and end the stream."""
        words: list[Word] = []
        with one_thread():
            for block in blocks:
                # The empty push decodes the blocks gathered so far. The last block is left to
                # `flush`, so that a file of one block is decoded in one step and not in two.
                words += self.push(b"")
                self._gather(block)
            return words + self.flush()

    def _gather(self, samples: Any) -> None:
        super()._gather(as_array(samples) if isinstance(samples, Tensor) else samples)

    def _find(self, samples: np.ndarray) -> list[Word]:
        with torch.no_grad(), one_thread():
            return super()._find(torch.from_numpy(samples))  # A user's listener takes tensors.
