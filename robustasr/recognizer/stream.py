"""Listening to audio as it arrives."""

from collections.abc import Callable, Iterable
from dataclasses import replace
from typing import Any, Protocol

import torch
from torch import Tensor

from robustasr._runtime.stream import BaseStream, Finder
from robustasr._threads import one_thread
from robustasr._waveforms import as_array
from robustasr.decoding.results import Event, Sentence, Word
from robustasr.errors import InputError
from robustasr.language import Grammar
from robustasr.language.lists import Entries


class Listener(Finder, Protocol):
    """Finds words in the consecutive pieces of one recording, which it is given as tensors."""

    @property
    def done(self) -> int:
        """No word that is still to come begins before this sample."""

    def partial(self) -> list[Word]:
        """The words that have been heard, and are not settled yet."""


class Stream(BaseStream):
    """Words from one recording that comes in pieces. `Recognizer.stream` makes one.

    The words and their times do not depend on the size of the pieces. A stream belongs to one
    thread at a time, and any number of them can share a recogniser.
    """

    def __init__(
        self,
        listener: Listener,
        sample_rate: int,
        model_rate: int,
        threshold: float,
        grammar: Grammar | None = None,
        language: str = "en",
        events: bool = False,
        listen_for: Callable[[Grammar], Grammar] | None = None,
    ) -> None:
        super().__init__(listener, sample_rate, model_rate, threshold)
        self._listener, self._grammar = listener, grammar
        self._language, self._events, self._listen_for = language, events, listen_for

    @torch.no_grad()
    def replace_list(self, name: str, entries: Entries) -> None:
        """From now on, hear these texts in place of the grammar's rule `<name>`.

        The arguments are those of `Grammar.with_list`. No audio is lost, and the recogniser and
        its other streams stay as they are. After an error, the stream keeps its old list.
        """
        if self._grammar is None or self._listen_for is None:
            raise InputError("only a stream that has a grammar has lists")
        with one_thread():
            self._grammar = self._listen_for(self._grammar.with_list(name, entries))

    @torch.no_grad()
    def partial(self) -> str:
        """What has been heard of a sentence that has not been given yet, for a display.

        It may change or come to nothing, so never act on it. Each call decodes that audio again.
        """
        with one_thread():
            words = [] if self._ended else self._listener.partial()
        return " ".join(word.text for word in words if word.confidence >= self._threshold)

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

    @torch.no_grad()
    def _find(self, samples: Any) -> list[Word]:
        with one_thread():
            kept = super()._find(torch.from_numpy(samples))
        if self._events:
            return [self._event(word) for word in kept]
        plain = (word for word in kept if word.text or getattr(word, "free_text", None))
        return [self._sentence(word) if self._grammar else word for word in plain]

    def _meaning(self, text: str) -> dict[str, Any]:
        return self._grammar.meaning(text, self._language)._asdict() if self._grammar else {}

    def _sentence(self, word: Word) -> Sentence:
        fields = word.text, word.start, word.end, word.confidence
        if isinstance(word, Event) and not word.text:
            return Sentence(*fields, free_text=word.free_text)
        return Sentence(*fields, **self._meaning(word.text))

    def _event(self, word: Word) -> Event:
        if word.text or not isinstance(word, Event):
            return Event(**vars(self._sentence(word)))
        meanings = ((each, self._meaning(each.sentence)) for each in word.candidates)
        candidates = [replace(each, intent=m["intent"], values=m["values"]) for each, m in meanings]
        return replace(word, candidates=candidates)
