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
    """An opened file. Nothing in it changes, so any number of listeners can share it."""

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

    @classmethod
    def read(cls, path: File) -> Self:
        return cls(ExportedFile.read(path))

    def for_stream(self, wake_words: list[str], free_text: bool) -> Self:
        """A copy that lets wake words stand before a sentence, and may transcribe refusals."""
        changed = copy.copy(self)
        changed.transcriber = self.transcriber.ignoring(wake_words)
        changed.transcribes_refusals = free_text
        return changed

    def for_grammar(self, grammar: BaseGrammar) -> Self:
        """A copy that listens for other sentences."""
        changed = copy.copy(self)
        network, options = self.transcriber.network, self.transcriber.options
        automaton = TokenAutomaton.of(grammar, network.alphabet, self.language)
        changed.grammar = grammar
        changed.transcriber = Transcriber(network, options, automaton, grammar)
        return changed

    def finder(self, threshold: float) -> Finder:
        decode = self.transcriber.stretch
        free_text = self.transcriber.free_text if self.transcribes_refusals else None
        return Segmenter(self.timing, decode, self.calibrator, threshold, self.grammar, free_text)

    def recognize(self, samples: np.ndarray, threshold: float, n_best: int = 1) -> Result:
        """The one sentence in `(samples,)` at the model's rate, whose length the caller checks."""
        (found,) = self.transcriber.hypotheses([excerpt_of(samples)], n_best)
        result = self.calibrator.judged(found, threshold, self.grammar, self.language)
        if self.transcribes_refusals and not result.text:
            return replace(result, free_text=self.transcriber.free_text(samples))
        return result


class Listener:
    """Hears the sentences of an exported model in one recording that comes in pieces.

    It decodes on a thread of its own, so that `push` never holds up a live source.

    Args:
        model: The file that `robustasr export` wrote from a model of `whisper`.
        sample_rate: Of the audio, by default 16,000.
        threshold: Sentences of less confidence are refused. By default the model's.
        after: An exported file of wake words. Only the first sentence after each is heard.
        free_text: Whether refused speech is given too, with `free_text` and without `text`.
        events: Whether each wake word, accepted sentence, refusal and time-out gives an `Event`.

    Raises:
        InputError: If a file is damaged, too new, or of the other kind.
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
        """Take the next piece of audio, in any form that `Spotter.push` takes.

        Returns:
            Each `Sentence` or `Event` that has been settled since the last call. Those of a live
            source come with a later piece, so keep pushing, if only empty pieces.
        """
        return self._background.push(samples)

    def flush(self) -> list[Word]:
        """End the stream, wait until all of it is decoded, and give what is left."""
        return self._background.flush()

    def replace_list(self, name: str, entries: Entries) -> None:
        """From the next piece on, hear these texts in place of the grammar's rule `<name>`.

        `entries` are plain texts, or a dictionary that gives each text its other spellings. Any
        thread may call this. It waits for the decoder, and after an error the old list stays.
        """
        self._background.call(lambda: self._stream.replace_list(name, entries))

    def partial(self) -> str:
        """What has been heard of an unsettled sentence, for a display. It waits for the decoder."""
        return self._background.call(self._stream.partial)

    def recognize(self, samples: Any, n_best: int = 1) -> Result:
        """The one sentence in a whole recording of up to 30 s, apart from the stream.

        It goes by the file's own grammar, and gives what `Recognizer.recognize` gives.
        """
        check_range("n_best", n_best, 1, 1000)
        floats = finite(mono(samples, Downmix()))
        if len(floats) > MAX_SECONDS * self.sample_rate:
            raise InputError(f"a sentence is sought in at most {MAX_SECONDS} s")
        resampled = Resampler(self.sample_rate, RATE).finish(floats)[: MAX_SECONDS * RATE]
        return self._model.recognize(resampled, self._threshold, n_best)
