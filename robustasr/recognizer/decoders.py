"""The decoders that serve any kind. They turn waveforms into results with confidences."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from dataclasses import replace
from enum import Enum, auto
from typing import Any

import numpy as np
import torch
from torch import Tensor

from robustasr._runtime.calibrator import Calibrator, Regression
from robustasr._runtime.listening.segmenter import Segmenter, Timing
from robustasr._runtime.results import Hypothesis, Result
from robustasr._runtime.stream import Finder
from robustasr._waveforms import as_array
from robustasr.data.utterance import MAX_UTTERANCE_SECONDS
from robustasr.decoding.frames import Frames
from robustasr.decoding.isolated import WordScores
from robustasr.decoding.measures import OF_VOICING
from robustasr.decoding.search import Search
from robustasr.decoding.strings import best_sentences, best_string
from robustasr.errors import InputError
from robustasr.frontend.voicing import voicing
from robustasr.recognizer.searches import Searches
from robustasr.recognizer.stream import Stream


class Task(Enum):
    """What a recording is taken to hold."""

    WORD = auto()
    """One word, or one sentence if there is a grammar."""
    SENTENCE = auto()
    """One sentence: a string of words that is accepted or refused as a whole."""
    STRING = auto()
    """Any number of words or sentences."""
    SPOT = auto()
    """Any number of words or sentences, among other speech that is to be ignored."""


class Decoder(ABC):
    """Finds hypotheses in audio, and accepts or refuses each by its calibrated confidence.

    Args:
        searches: The model's searches, which also carry its configuration and its grammar.
        use: "word", "string" or "sentence". It selects the calibration and the default threshold.
    """

    max_seconds = MAX_UTTERANCE_SECONDS
    """The longest recording, in seconds, that `transcribe` decodes as one utterance."""
    free_text: Callable[[np.ndarray], str] | None = None
    """Transcribes refused `(samples,)` without the grammar. `transcribe_refusals` sets it."""

    def __init__(self, searches: Searches, use: str) -> None:
        self.config, self.grammar = searches.config, searches.grammar
        options, frontend = self.config.system.decoding, self.config.system.frontend
        self.sample_rate, self.language = frontend.sample_rate, self.config.system.language
        pauses = options.max_pause, options.continuation_pause
        self.timing = Timing(self.sample_rate, frontend.frame_ms, frontend.hop_ms, *pauses)
        use = use if use in self.config.calibration else "string"  # Early files lack "sentence".
        mixtures = getattr(self.config.system.model, "num_mixtures", 1)
        sizes = {"words": len(self.config.words), "mixtures": mixtures}
        self.calibrator = Calibrator(self.regressions(use), use == "sentence", **sizes)
        own = {"string": options.string_threshold, "sentence": options.sentence_threshold}.get(use)
        self.threshold = options.threshold if own is None else own

    def regressions(self, use: str) -> list[Regression]:
        """The regressions that give the confidences for a use: "word", "string" or "sentence"."""
        return self.config.calibration[use]

    @abstractmethod
    def utterances(self, waveforms: Tensor, lengths: Tensor, n_best: int) -> list[Hypothesis]:
        """The best hypothesis for each of `(batch, samples)`, with up to `n_best` alternatives."""

    def finder(self, threshold: float) -> Finder:
        """Make the `Finder` of words for a stream that refuses confidences below `threshold`."""
        raise InputError(f"{self.config.system.name} recognises whole recordings, and no streams")

    def transcribe_refusals(self) -> None:
        """Make the decoder give each refused result an unconstrained transcript as `free_text`."""
        name = self.config.system.name
        raise InputError(f"{name} knows only its own words; free text needs whisper")

    def ignore(self, phrases: Sequence[str]) -> None:  # noqa: B027
        """Allow these phrases, such as wake words, before a sentence.

        This default does nothing, since only `whisper` hears words outside its vocabulary.
        """

    def stream(self, sample_rate: int | None, threshold: float | None, **options: Any) -> Stream:
        """Start a `Stream`, by default at the model's sample rate and threshold.

        The `options` go to `Stream.of_decoder`.
        """
        rate = self.sample_rate if sample_rate is None else sample_rate
        min_confidence = self.threshold if threshold is None else threshold
        return Stream.of_decoder(self, rate, min_confidence, **options)

    def segmenter(
        self, decode: Callable[[Tensor, float, bool], list[Hypothesis]], threshold: float
    ) -> Segmenter:
        """Make a `Finder` that cuts a stream at its pauses and decodes each stretch.

        Args:
            decode: Takes the `(samples,)` tensor of a stretch, its start in seconds, and whether
                the speech may go on after its end. It returns the hypotheses in the stretch.
            threshold: The lowest confidence that is accepted.
        """

        def of_array(samples: np.ndarray, offset: float, open_end: bool) -> list[Hypothesis]:
            return decode(torch.from_numpy(samples), offset, open_end)

        return Segmenter(self.timing, of_array, self.calibrator, threshold, self.grammar)

    def results(
        self, waveforms: Tensor, lengths: Tensor, n_best: int, threshold: float | None
    ) -> list[Result]:
        """Decode `(batch, samples)` into one result each.

        A result whose confidence is below `threshold`, by default the decoder's own, is refused: it
        has no text and no words.
        """
        min_confidence, results = self.threshold if threshold is None else threshold, []
        for item, found in enumerate(self.utterances(waveforms, lengths, n_best)):
            result = self.calibrator.judged(found, min_confidence, self.grammar, self.language)
            if self.free_text and not result.text:
                samples = as_array(waveforms[item, : int(lengths[item])])
                result = replace(result, free_text=self.free_text(samples))
            results.append(result)
        return results


class WordDecoder(Decoder):
    """Decodes isolated words by scoring all of them at once, on the model's device.

    Args:
        best_words: The kind's method that scores `(batch, samples)` with their lengths.
        searches: The model's searches, whose `choices` give the words' priors.
    """

    def __init__(
        self, best_words: Callable[[Tensor, Tensor], list[WordScores]], searches: Searches
    ) -> None:
        super().__init__(searches, "word")
        self.best_words, self.priors = best_words, searches.choices

    def utterances(self, waveforms: Tensor, lengths: Tensor, n_best: int) -> list[Hypothesis]:
        scored_items = self.best_words(waveforms, lengths)
        return [item.hypothesis(self.config.words, n_best, self.priors) for item in scored_items]


class GraphDecoder(Decoder):
    """Decodes by a beam search through a graph of the model's HMM states."""

    def __init__(self, searches: Searches, search: Search) -> None:
        super().__init__(searches, "sentence" if searches.grammar else "string")
        self.model, self.search = searches.model, search

    def utterances(self, waveforms: Tensor, lengths: Tensor, n_best: int) -> list[Hypothesis]:
        rows = zip(waveforms, lengths.tolist(), strict=True)
        frames = (self._frames(row[:size]) for row, size in rows)
        found = (best_string(self.search, self.config.words, *each, n_best) for each in frames)
        return [each[0] if each else Hypothesis([]) for each in found]

    def finder(self, threshold: float) -> Finder:
        return self.segmenter(self._stretch, threshold)

    def _stretch(self, waveform: Tensor, offset: float, open_end: bool) -> list[Hypothesis]:
        """Decode one stretch of a stream into a hypothesis for each word, or for each sentence.

        The stretch starts at `offset` seconds. With `open_end`, the speech may go on after its end.
        """
        frames, words = self._frames(waveform, offset, trim=not open_end), self.config.words
        if self.grammar is None:
            strings = best_string(self.search, words, *frames, open_end=open_end)
            return [each._replace(words=[word]) for each in strings for word in each.words]
        return best_sentences(self.search, words, *frames, open_end)

    def _frames(
        self, waveform: Tensor, offset: float = 0.0, trim: bool = True
    ) -> tuple[Frames, np.ndarray | None]:
        """The model's scores, and the voicing of each of its frames if the calibrator needs it."""
        frames = self.model.frames(waveform, offset, trim)
        if not self.calibrator.weighs(*OF_VOICING):
            return frames, None
        frame_timing, size = frames.frame_timing, len(frames.scores)
        samples, sizes = frame_timing.from_first_frame(waveform, offset), torch.tensor([size])
        found = voicing(
            samples[None], sizes.to(samples.device), size, frame_timing.rate, frame_timing.hop
        )
        return frames, found[0].numpy(force=True)
