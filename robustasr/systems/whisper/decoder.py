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
    """The search over tokens, through the same automaton that the other kinds search."""

    def __init__(self, model: Scorer, checkpoint: Checkpoint) -> None:
        super().__init__(model)
        self.checkpoint = checkpoint

    @cached_property
    def automaton(self) -> TokenAutomaton:
        of_words = self._automaton("grammar" if self.grammar else "word")
        alphabet = self.checkpoint.whisper.alphabet
        return TokenAutomaton(of_words, self.config.words, alphabet, self.config.system.language)


class TokenDecoder(Decoder):
    """Searches token by token, a few recordings at a time. Each holds one sentence at most."""

    max_seconds = MAX_SECONDS
    batch_size = 8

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
