"""Decoding with Whisper, which scores tokens and not frames."""

from collections.abc import Sequence
from functools import cached_property

from torch import Tensor

from robustasr._runtime.listening.segmenter import Segmenter
from robustasr._runtime.results import Hypothesis
from robustasr._runtime.stream import Finder
from robustasr._runtime.whisper.excerpt import excerpt_of
from robustasr._runtime.whisper.network import MAX_SECONDS
from robustasr._runtime.whisper.tokens import TokenAutomaton
from robustasr._runtime.whisper.transcribing import SearchOptions, Transcriber
from robustasr._waveforms import as_array
from robustasr.errors import InputError
from robustasr.recognizer.decoders import Decoder
from robustasr.recognizer.searches import Scorer, Searches
from robustasr.systems.pretrained.checkpoint import Checkpoint


class TokenSearches(Searches):
    """Adds an automaton over Whisper's tokens, made from the usual automaton over words."""

    def __init__(self, model: Scorer, checkpoint: Checkpoint) -> None:
        super().__init__(model)
        self.checkpoint = checkpoint

    @cached_property
    def automaton(self) -> TokenAutomaton:
        """The token sequences of the grammar's sentences, or without a grammar of single words."""
        of_words = self._automaton("grammar" if self.grammar else "word")
        alphabet = self.checkpoint.whisper.alphabet
        return TokenAutomaton(of_words, self.config.words, alphabet, self.config.system.language)


class TokenDecoder(Decoder):
    """Finds at most one sentence in each recording, by a beam search over Whisper's tokens."""

    max_seconds = MAX_SECONDS
    batch_size = 8
    """How many recordings go through Whisper together. Raising it takes more memory."""

    def __init__(self, searches: TokenSearches) -> None:
        super().__init__(searches, "sentence")
        checkpoint = searches.checkpoint
        options = SearchOptions(
            prompt=checkpoint.prompt(),
            rows=checkpoint.options.rows,
            beam=self.config.system.decoding.beam,
            ignored=checkpoint.options.ignored_words,
            compares=self.calibrator.weighs("ratio"),
        )
        self.transcriber = Transcriber(
            checkpoint.whisper, options, searches.automaton, self.grammar
        )

    def transcribe_refusals(self) -> None:
        self.free_text = self.transcriber.free_text

    def ignore(self, phrases: Sequence[str]) -> None:
        self.transcriber = self.transcriber.ignoring(phrases)

    def utterances(self, waveforms: Tensor, lengths: Tensor, n_best: int) -> list[Hypothesis]:
        sizes = lengths.tolist()
        if max(sizes) > self.max_seconds * self.sample_rate:
            raise InputError(f"a sentence is sought in at most {self.max_seconds} s")
        rows = zip(as_array(waveforms), sizes, strict=True)
        sounds = [excerpt_of(row[:size]) for row, size in rows]
        batches = (sounds[n : n + self.batch_size] for n in range(0, len(sounds), self.batch_size))
        return [each for batch in batches for each in self.transcriber.hypotheses(batch, n_best)]

    def finder(self, threshold: float) -> Finder:
        decode, grammar = self.transcriber.stretch, self.grammar
        return Segmenter(self.timing, decode, self.calibrator, threshold, grammar, self.free_text)
