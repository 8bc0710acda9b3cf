"""A stream that gives sentences with their meanings, and events, for any decoder."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any, Protocol, Self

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

    `listen_for` makes the finder take up another grammar, and gives the grammar that it took.
    """

    def __init__(
        self,
        listener: Finder,
        sample_rate: int,
        model_rate: int,
        threshold: float,
        grammar: BaseGrammar | None = None,
        language: str = "en",
        events: bool = False,
        listen_for: Callable[[BaseGrammar], BaseGrammar] | None = None,
    ) -> None:
        super().__init__(listener, sample_rate, model_rate, threshold)
        self._grammar, self._language = grammar, language
        self._events, self._listen_for = events, listen_for

    @classmethod
    def of_decoder(
        cls,
        decoder: StreamDecoder,
        sample_rate: int,
        threshold: float,
        wake: BaseStream | None = None,
        events: bool = False,
        for_grammar: Callable[[Any], StreamDecoder] | None = None,
        before: Callable[[Finder], Finder] = lambda finder: finder,
    ) -> Self:
        """The stream of a decoder.

        Args:
            decoder: Makes the finder.
            sample_rate: Of the audio.
            threshold: What has less confidence is refused.
            wake: A stream of wake words at the decoder's rate. Without one, it is always awake.
            events: Whether wake words, refusals and time-outs are given too.
            for_grammar: Makes the decoder that takes over when a list of the grammar is replaced.
            before: Puts something in front of each finder, such as an enhancer.
        """
        latest = decoder.finder(threshold)  # What cannot listen is refused at once.

        def new_finder() -> Finder:
            nonlocal latest
            latest = decoder.finder(threshold)
            return before(latest)

        def listen_for(grammar: BaseGrammar) -> BaseGrammar:
            nonlocal decoder
            assert for_grammar is not None
            like = (other := for_grammar(grammar)).finder(threshold)
            if not (isinstance(latest, Segmenter) and isinstance(like, Segmenter)):
                raise InputError("a stream that spots single words cannot have a list replaced")
            latest.listen_like(like)
            decoder = other
            return other.grammar or grammar

        finder = before(latest)
        if wake is not None:
            finder = AfterWakeWord(wake, new_finder, decoder.sample_rate, threshold)
        sentences = decoder.grammar, decoder.language, events, for_grammar and listen_for
        return cls(finder, sample_rate, decoder.sample_rate, threshold, *sentences)

    def replace_list(self, name: str, entries: Entries) -> None:
        """From now on, hear these texts in place of the grammar's rule `<name>`.

        The arguments are those of `Grammar.with_list`. No audio is lost, and the model and its
        other streams stay as they are. After an error, the stream keeps its old list.
        """
        if self._grammar is None or self._listen_for is None:
            raise InputError("only a stream that has a grammar has lists")
        self._grammar = self._listen_for(self._grammar.with_list(name, entries))

    def partial(self) -> str:
        """What has been heard of a sentence that has not been given yet, for a display.

        It may change or come to nothing, so never act on it. Each call decodes that audio again.
        """
        words = [] if self._ended else self._finder.partial()
        return " ".join(word.text for word in words if word.confidence >= self._threshold)

    def _find(self, samples: Any) -> list[Word]:
        kept = super()._find(samples)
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
