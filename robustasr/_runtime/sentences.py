"""An exported model of sentences: its decoder, and the `Listener` that users call."""

import copy
import os
from dataclasses import replace
from typing import Any, Self

import numpy as np

from .calibrator import Calibrator
from .errors import InputError, check_range
from .exported import Exported, Spotter
from .files import LISTENER, ExportedFile
from .language.grammar import BaseGrammar
from .language.lists import Entries
from .listening.background import InBackground
from .listening.segmenter import Segmenter, Timing
from .listening.stream import SentenceStream
from .resampling import Resampler
from .results import Result, Word
from .samples import Downmix, finite, mono
from .stream import Finder
from .whisper.excerpt import excerpt_of
from .whisper.network import MAX_SECONDS, RATE
from .whisper.onnx_network import network_of
from .whisper.tokens import TokenAutomaton
from .whisper.transcribing import SearchOptions, Transcriber

File = str | os.PathLike[str]


class ExportedSentences:
    """An opened file of sentences, which acts as the decoder of a stream.

    Nothing in it changes after it is opened, so any number of listeners can share it.

    Raises:
        InputError: If the file holds wake words or is damaged, or ONNX Runtime is not installed.
    """

    sample_rate = RATE

    def __init__(self, file: ExportedFile) -> None:
        if file.format != LISTENER:
            raise InputError(f"{file.name}: holds wake words, and no sentences")
        network = network_of(file, lambda: file.graph)
        with file.reading_metadata():
            self.language: str = file.value("language")
            self.threshold: float = file.value("threshold")
            check_range("threshold", self.threshold, 0, 1)
            self.timing = Timing(**file.value("timing"))
            self.calibrator = Calibrator(file.value("calibration"), weakest=True)
            self.grammar = BaseGrammar(file.value("grammar"), "the model's grammar")
            automaton = TokenAutomaton.of(self.grammar, network.alphabet, self.language)
            options = SearchOptions(**file.value("search"))
        self.transcriber = Transcriber(network, options, automaton, self.grammar)
        self.transcribes_refusals = False
        """Whether refused speech is transcribed without the grammar, as its `free_text`."""

    @classmethod
    def read(cls, path: File) -> Self:
        """Read, check and open the file at a path."""
        return cls(ExportedFile.read(path))

    def for_stream(self, wake_words: list[str], free_text: bool) -> Self:
        """Make a copy with the options of one stream.

        Args:
            wake_words: Phrases that are ignored if they stand before a sentence.
            free_text: Whether refused speech is transcribed without the grammar.
        """
        changed = copy.copy(self)
        changed.transcriber = self.transcriber.ignoring(wake_words)
        changed.transcribes_refusals = free_text
        return changed

    def for_grammar(self, grammar: BaseGrammar) -> Self:
        """Make a copy that listens for the sentences of another grammar, with the same network."""
        changed = copy.copy(self)
        network, options = self.transcriber.network, self.transcriber.options
        automaton = TokenAutomaton.of(grammar, network.alphabet, self.language)
        changed.grammar = grammar
        changed.transcriber = Transcriber(network, options, automaton, grammar)
        return changed

    def finder(self, threshold: float) -> Finder:
        """Make the finder for one stream, which refuses confidences below `threshold`."""
        decode = self.transcriber.stretch
        free_text = self.transcriber.free_text if self.transcribes_refusals else None
        return Segmenter(self.timing, decode, self.calibrator, threshold, self.grammar, free_text)

    def recognize(self, samples: np.ndarray, threshold: float, n_best: int = 1) -> Result:
        """Recognise the one sentence in a whole recording.

        Args:
            samples: `(samples,)` at the model's rate. The caller checks that they last 30 s at
                most.
            threshold: The lowest confidence that is accepted.
            n_best: How many alternatives to list, if more than one.
        """
        (found,) = self.transcriber.hypotheses([excerpt_of(samples)], n_best)
        result = self.calibrator.judged(found, threshold, self.grammar, self.language)
        if self.transcribes_refusals and not result.text:
            return replace(result, free_text=self.transcriber.free_text(samples))
        return result


class Listener:
    """Recognises the sentences of an exported model in one recording that comes in pieces.

    It decodes on a thread of its own, so that `push` never holds up a live source.

    Args:
        model: The path of a file that `robustasr export` wrote from a model of `whisper`.
        sample_rate: The sample rate of the audio that will be pushed, in Hz. By default 16,000.
        threshold: Sentences with a confidence below this, from 0 to 1, are refused. By default the
            threshold in the file.
        after: The path of an exported file of wake words. If it is given, only the first sentence
            after each wake word is recognised.
        free_text: Whether refused speech is returned too, with a transcript in `free_text` and an
            empty `text`.
        events: Whether each wake word, accepted sentence, refusal and time-out gives an `Event`.

    Raises:
        InputError: If a file cannot be read, or is damaged or too new; if `model` holds wake words
            or `after` holds sentences; if `sample_rate` or `threshold` is out of range; or if ONNX
            Runtime is not installed.
    """

    def __init__(
        self,
        model: File | ExportedSentences,
        sample_rate: int | None = None,
        *,
        threshold: float | None = None,
        after: File | Exported | None = None,
        free_text: bool = False,
        events: bool = False,
    ) -> None:
        opened = model if isinstance(model, ExportedSentences) else ExportedSentences.read(model)
        self.sample_rate = RATE if sample_rate is None else sample_rate
        self._threshold = opened.threshold if threshold is None else threshold
        check_range("threshold", self._threshold, 0, 1)
        wake = None if after is None else Spotter(after, RATE)
        self._model = model = opened.for_stream(wake.words if wake else [], free_text)
        self._stream = SentenceStream.of_decoder(
            model, self.sample_rate, self._threshold, wake, events, model.for_grammar
        )
        self._background = InBackground(self._stream, self.sample_rate)

    def push(self, samples: Any) -> list[Word]:
        """Take the next piece of audio, which may have any length.

        Args:
            samples: A NumPy array of floats or integers, `(samples,)` or `(samples, channels)`; or
                bytes of 16-bit little-endian mono, which may end within a sample.

        Returns:
            Each `Sentence` or `Event` that has been decoded since the last call. With a live
            source, a sentence is returned by a later call than the one that brought its end. So
            keep pushing, even if the pieces are empty.

        Raises:
            InputError: If the stream has been flushed, or if the samples have another type or shape
                or hold NaN or infinity.
        """
        return self._background.push(samples)

    def flush(self) -> list[Word]:
        """End the stream, wait for the decoder, and return the remaining sentences or events."""
        return self._background.flush()

    def replace_list(self, name: str, entries: Entries) -> None:
        """From the next piece on, listen for these texts in place of the grammar's rule `<name>`.

        Any thread may call this method. It waits until the audio pushed so far has been decoded.

        Args:
            name: The name of the rule, without its angle brackets.
            entries: Plain texts, or a dictionary that gives each text its other spellings.

        Raises:
            InputError: If the grammar has no such rule, if `entries` is not a collection of texts
                that can be spoken, or if the new grammar is too large or has no sentence. The
                listener then keeps its old list.
        """
        self._background.call(lambda: self._stream.replace_list(name, entries))

    def partial(self) -> str:
        """The words so far of a sentence that is still being spoken, for a display.

        The text may change or come to nothing, so never act on it. The call waits for the decoder.
        """
        return self._background.call(self._stream.partial)

    def recognize(self, samples: Any, n_best: int = 1) -> Result:
        """Recognise the one sentence in a whole recording, without affecting the stream.

        This uses the file's own grammar, even after `replace_list`, and gives the result that
        `Recognizer.recognize` gives.

        Args:
            samples: A NumPy array of floats or integers, `(samples,)` or `(samples, channels)`, at
                the listener's sample rate and at most 30 s long.
            n_best: How many alternatives to list, from 1 to 1,000. With 1, none are listed.

        Raises:
            InputError: If `n_best` is out of range, or if the samples are too long, have another
                type or shape, or hold NaN or infinity.
        """
        check_range("n_best", n_best, 1, 1000)
        floats = finite(mono(samples, Downmix()))
        if len(floats) > MAX_SECONDS * self.sample_rate:
            raise InputError(f"a sentence is sought in at most {MAX_SECONDS} s")
        resampled = Resampler(self.sample_rate, RATE).finish(floats)[: MAX_SECONDS * RATE]
        return self._model.recognize(resampled, self._threshold, n_best)
