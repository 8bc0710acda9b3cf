"""A stream that gives sentences with their meanings, and events, for any decoder."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any, Protocol

import numpy as np

from ..errors import InputError
from ..language.grammar import BaseGrammar
from ..language.lists import Entries
from ..results import Event, Sentence, Word
from ..stream import BaseStream, Finder
from .segmenter import Segmenter
from .waking import AfterWakeWord


class StreamDecoder(Protocol):
    """What a stream needs of a model's decoder."""

    @property
    def sample_rate(self) -> int: ...

    @property
    def language(self) -> str:
        """The code of the language in which number words are read."""

    @property
    def grammar(self) -> BaseGrammar | None: ...

    def finder(self, threshold: float) -> Finder:
        """A new finder, for a stream in which less than this confidence is refused."""


class SentenceStream(BaseStream):
    """Words from one recording that comes in pieces; with a grammar, whole sentences.

    Args:
        decoder: Makes the finder.
        sample_rate: Of the audio.
        threshold: What has less confidence is refused.
        wake: A stream of wake words at the decoder's rate. Without one, it is always awake.
        events: Whether wake words, refusals and time-outs are given too.
        for_grammar: Makes the decoder that takes over when a list of the grammar is replaced.
        before: Puts something in front of each finder, such as an enhancer.
    """

    def __init__(
        self,
        decoder: StreamDecoder,
        sample_rate: int,
        threshold: float,
        wake: BaseStream | None = None,
        events: bool = False,
        for_grammar: Callable[[Any], StreamDecoder] | None = None,
        before: Callable[[Finder], Finder] = lambda finder: finder,
    ) -> None:
        self._source, self._for_grammar, self._events = decoder, for_grammar, events
        self._latest = decoder.finder(threshold)  # What cannot listen is refused at once.

        def new_finder() -> Finder:
            self._latest = self._source.finder(threshold)
            return before(self._latest)

        finder = before(self._latest)
        if wake is not None:
            finder = AfterWakeWord(wake, new_finder, decoder.sample_rate, threshold)
        super().__init__(finder, sample_rate, decoder.sample_rate, threshold)

    def replace_list(self, name: str, entries: Entries) -> None:
        """From now on, hear these texts in place of the grammar's rule `<name>`.

        The arguments are those of `Grammar.with_list`. No audio is lost, and the model and its
        other streams stay as they are. After an error, the stream keeps its old list.
        """
        if self._source.grammar is None or self._for_grammar is None:
            raise InputError("only a stream that has a grammar has lists")
        decoder = self._for_grammar(self._source.grammar.with_list(name, entries))
        like = decoder.finder(self._threshold)
        if not (isinstance(self._latest, Segmenter) and isinstance(like, Segmenter)):
            raise InputError("a stream that spots single words cannot have a list replaced")
        self._latest.listen_like(like)
        self._source = decoder

    def partial(self) -> str:
        """What has been heard of a sentence that has not been given yet, for a display.

        It may change or come to nothing, so never act on it. Each call decodes that audio again.
        """
        words = [] if self._ended else self._finder.partial()
        return " ".join(word.text for word in words if word.confidence >= self._threshold)

    def _find(self, samples: np.ndarray) -> list[Word]:
        kept = super()._find(samples)
        if self._events:
            return [self._event(word) for word in kept]
        plain = (word for word in kept if word.text or getattr(word, "free_text", None))
        return [self._sentence(word) if self._source.grammar else word for word in plain]

    def _meaning(self, text: str) -> dict[str, Any]:
        grammar = self._source.grammar
        return grammar.meaning(text, self._source.language)._asdict() if grammar else {}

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
