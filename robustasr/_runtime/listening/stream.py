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
        """Make the finder for one stream, which refuses confidences below `threshold`."""


class SentenceStream(BaseStream):
    """Returns the words of one recording that comes in pieces; with a grammar, whole sentences.

    Args:
        listener: The `Finder` that finds words or sentences in mono audio at `model_rate`.
        sample_rate: The sample rate of the audio that will be pushed, in Hz.
        model_rate: The sample rate that the finder needs, in Hz.
        threshold: Words and sentences with a confidence below this, from 0 to 1, are refused.
        grammar: The grammar that gives each sentence its meaning, if there is one.
        language: The code of the language in which number words are read.
        events: Whether everything is returned as an `Event`, including wake words, refusals and
            time-outs.
        listen_for: Switches the finder to another grammar, and returns the grammar that is then in
            use. `replace_list` needs this function.

    Raises:
        InputError: If `sample_rate` is outside 1,000 to 768,000 Hz.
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
        """Make the stream of a model's decoder.

        Args:
            decoder: Makes the finder, and has the model's rate, language and grammar.
            sample_rate: The sample rate of the audio that will be pushed, in Hz.
            threshold: Words and sentences with a confidence below this are refused.
            wake: A stream of wake words at the decoder's rate. If it is given, only the first
                sentence after each wake word is recognised.
            events: Whether wake words, refusals and time-outs are returned too.
            for_grammar: Makes a decoder for a changed grammar, which takes over when a list is
                replaced. Without this function, lists cannot be replaced.
            before: Wraps each finder in a stage that gets the audio first, such as an enhancer.

        Raises:
            InputError: If the decoder cannot listen to streams, or `sample_rate` is out of range.
        """
        # `latest` is the newest finder, without its wrapper. The first is made even if a wake word
        # must come first, so that a decoder which cannot stream raises its error at once.
        latest = decoder.finder(threshold)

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
        """From the next piece on, listen for these texts in place of the grammar's rule `<name>`.

        No audio is lost, and the model and its other streams stay as they are.

        Args:
            name: The name of the rule, without its angle brackets.
            entries: Plain texts, or a dictionary that gives each text its other spellings.

        Raises:
            InputError: If the stream has no grammar or spots single words, if `Grammar.with_list`
                refuses the arguments, or if the model cannot recognise the new words. The stream
                then keeps its old list.
        """
        if self._grammar is None or self._listen_for is None:
            raise InputError("only a stream that has a grammar has lists")
        self._grammar = self._listen_for(self._grammar.with_list(name, entries))

    def partial(self) -> str:
        """The words so far of a sentence that has not been returned yet, for a display.

        The text may change or come to nothing, so never act on it. Each call decodes the pending
        audio again.
        """
        words = [] if self._ended else self._finder.partial()
        return " ".join(word.text for word in words if word.confidence >= self._threshold)

    def _find(self, samples: Any) -> list[Word]:
        """Run the finder, and convert its words to the events or sentences that the user gets."""
        kept = super()._find(samples)
        if self._events:
            return [self._event(word) for word in kept]
        plain = (word for word in kept if word.text or getattr(word, "free_text", None))
        return [self._sentence(word) if self._grammar else word for word in plain]

    def _meaning(self, text: str) -> dict[str, Any]:
        """The `tags`, `slots`, `intent` and `values` of a text by name; empty without a grammar."""
        return self._grammar.meaning(text, self._language)._asdict() if self._grammar else {}

    def _sentence(self, word: Word) -> Sentence:
        """Make a `Sentence`: with its meaning if it was accepted, or else with its free text."""
        fields = word.text, word.start, word.end, word.confidence
        if isinstance(word, Event) and not word.text:
            return Sentence(*fields, free_text=word.free_text)
        return Sentence(*fields, **self._meaning(word.text))

    def _event(self, word: Word) -> Event:
        """Make an `Event`, adding the meaning of an accepted text or of a refusal's candidates."""
        if word.text or not isinstance(word, Event):
            return Event(**vars(self._sentence(word)))
        meanings = ((each, self._meaning(each.sentence)) for each in word.candidates)
        candidates = [replace(each, intent=m["intent"], values=m["values"]) for each, m in meanings]
        return replace(word, candidates=candidates)
