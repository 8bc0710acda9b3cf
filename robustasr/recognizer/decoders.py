"""The decoders that serve any kind, from waveforms to judged results."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from dataclasses import replace
from enum import Enum, auto

from torch import Tensor

from robustasr.data.utterance import MAX_UTTERANCE_SECONDS
from robustasr.decoding.calibrator import Calibrator, Regression
from robustasr.decoding.frames import Frames
from robustasr.decoding.isolated import Guess
from robustasr.decoding.measures import OF_VOICING
from robustasr.decoding.results import Hypothesis, Result
from robustasr.decoding.search import Search
from robustasr.decoding.strings import best_sentences, best_string
from robustasr.errors import InputError
from robustasr.language import Grammar
from robustasr.recognizer.searches import Searches
from robustasr.recognizer.segmenter import Segmenter
from robustasr.recognizer.stream import Listener, Stream
from robustasr.recognizer.waking import AfterWakeWord


class Task(Enum):
    """What a recording is taken to hold."""

    WORD = auto()
    """One word, or one sentence if there is a grammar."""
    SENTENCE = auto()
    STRING = auto()
    """Any number of words or sentences."""
    SPOT = auto()
    """The same among other speech."""


class Decoder(ABC):
    """Finds hypotheses, and has the model's calibrator judge them."""

    max_seconds = MAX_UTTERANCE_SECONDS
    """Of one utterance."""
    free_text: Callable[[Tensor], str] | None = None
    """Transcribes refused `(samples,)` without the grammar, if that is wanted."""
    ignored: Sequence[str] = ()
    """Words that may stand before a sentence. Only `whisper` knows words outside its grammar."""

    def __init__(self, searches: Searches, use: str) -> None:
        self.config, self.grammar = searches.config, searches.grammar
        options = self.config.system.decoding
        use = use if use in self.config.calibration else "string"  # Early files lack "sentence".
        mixtures = getattr(self.config.system.model, "num_mixtures", 1)
        sizes = {"words": len(self.config.words), "mixtures": mixtures}
        self.calibrator = Calibrator(self.regressions(use), use == "sentence", **sizes)
        own = {"string": options.string_threshold, "sentence": options.sentence_threshold}.get(use)
        self.threshold = options.threshold if own is None else own

    def regressions(self, use: str) -> list[Regression]:
        """Those that judge a "word" alone, one in a "string", or one in a "sentence"."""
        return self.config.calibration[use]

    @abstractmethod
    def utterances(self, waveforms: Tensor, lengths: Tensor, n_best: int) -> list[Hypothesis]:
        """A hypothesis for each of `(batch, samples)`."""

    def listener(self, threshold: float) -> Listener:
        """What hears a stream in which less than this confidence is refused."""
        raise InputError(f"{self.config.system.name} recognises whole recordings, and no streams")

    def transcribe_refusals(self) -> None:
        """From now on, give what is refused a transcript as its `free_text`."""
        name = self.config.system.name
        raise InputError(f"{name} knows only its own words; free text needs whisper")

    def stream(
        self,
        sample_rate: int | None,
        threshold: float | None,
        wake: Stream | None = None,
        before: Callable[[Listener], Listener] = lambda listener: listener,
        events: bool = False,
        for_grammar: Callable[[Grammar], "Decoder"] | None = None,
    ) -> Stream:
        """A new stream; by default at the model's rate and threshold, and always awake.

        `before` may put something in front of each listener, such as an enhancer. `for_grammar`
        makes the decoder that takes over when a list of the grammar is replaced.
        """
        rate = self.config.system.frontend.sample_rate
        least = self.threshold if threshold is None else threshold
        decoder, latest = self, self.listener(least)  # What cannot listen is refused at once.

        def new() -> Listener:
            nonlocal latest
            latest = decoder.listener(least)
            return before(latest)

        def listen_for(grammar: Grammar) -> Grammar:
            nonlocal decoder
            assert for_grammar is not None
            other = for_grammar(grammar)
            like = other.listener(least)
            if not (isinstance(latest, Segmenter) and isinstance(like, Segmenter)):
                raise InputError("a stream that spots single words cannot have a list replaced")
            latest.listen_like(like)
            decoder = other
            return other.grammar or grammar

        listener = before(latest)
        if wake is not None:
            listener = AfterWakeWord(wake, new, rate, least)
        rates = rate if sample_rate is None else sample_rate, rate
        language = self.grammar, self.config.language
        return Stream(listener, *rates, least, *language, events, for_grammar and listen_for)

    def results(
        self, waveforms: Tensor, lengths: Tensor, n_best: int, threshold: float | None
    ) -> list[Result]:
        """A result for each of `(batch, samples)`, without its words if it is refused."""
        least, results = self.threshold if threshold is None else threshold, []
        for item, found in enumerate(self.utterances(waveforms, lengths, n_best)):
            result = self.calibrator.result(found)
            if result.confidence < least or not result.text:
                free = self.free_text and self.free_text(waveforms[item, : int(lengths[item])])
                reason = self.calibrator.reason(found) if self.grammar else None
                result = replace(result, text="", words=[], free_text=free, reason=reason)
            elif self.grammar:
                result = replace(
                    result, **self.grammar.meaning(result.text, self.config.language)._asdict()
                )
            results.append(result)
        return results


class WordDecoder(Decoder):
    """Scores every word at once, on the model's device, by a kind's method `guess`."""

    def __init__(self, guess: Callable[[Tensor, Tensor], list[Guess]], searches: Searches) -> None:
        super().__init__(searches, "word")
        self.guess, self.priors = guess, searches.choices

    def utterances(self, waveforms: Tensor, lengths: Tensor, n_best: int) -> list[Hypothesis]:
        guesses = self.guess(waveforms, lengths)
        return [guess.hypothesis(self.config.words, n_best, self.priors) for guess in guesses]


class GraphDecoder(Decoder):
    """Searches a graph of the model's states."""

    def __init__(self, searches: Searches, search: Search) -> None:
        super().__init__(searches, "sentence" if searches.grammar else "string")
        self.model, self.search = searches.model, search

    def utterances(self, waveforms: Tensor, lengths: Tensor, n_best: int) -> list[Hypothesis]:
        rows = zip(waveforms, lengths.tolist(), strict=True)
        frames = (self._frames(row[:size]) for row, size in rows)
        found = (best_string(self.search, self.config.words, *each, n_best) for each in frames)
        return [each[0] if each else Hypothesis([]) for each in found]

    def listener(self, threshold: float) -> Listener:
        return Segmenter(self.config, self._stretch, self.calibrator, threshold, self.grammar)

    def _stretch(self, waveform: Tensor, offset: float, open_end: bool) -> list[Hypothesis]:
        frames, words = self._frames(waveform, offset, trim=not open_end), self.config.words
        if self.grammar is None:
            strings = best_string(self.search, words, *frames, open_end=open_end)
            return [each._replace(words=[word]) for each in strings for word in each.words]
        return best_sentences(self.search, words, *frames, open_end)

    def _frames(
        self, waveform: Tensor, offset: float = 0.0, trim: bool = True
    ) -> tuple[Frames, Tensor | None]:
        """The model's scores, and the voicing of each of its frames if the calibrator needs it."""
        frames = self.model.frames(waveform, offset, trim)
        if not self.calibrator.weighs(*OF_VOICING):
            return frames, None
        return frames, frames.clock.voicing(waveform, len(frames.scores), offset)
