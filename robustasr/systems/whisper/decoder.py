"""Decoding with Whisper, which scores tokens and not frames."""

from functools import cached_property

from torch import Tensor

from robustasr.decoding.measures import audibility
from robustasr.decoding.results import Hypothesis
from robustasr.errors import InputError
from robustasr.pretrained.whisper import MAX_SECONDS
from robustasr.recognizer.decoders import Decoder
from robustasr.recognizer.searches import Scorer, Searches
from robustasr.recognizer.segmenter import Segmenter
from robustasr.recognizer.stream import Listener
from robustasr.systems.whisper.checkpoint import Checkpoint
from robustasr.systems.whisper.transcribing import Transcriber


class TokenSearches(Searches):
    """The search over tokens, through the same automaton that the other kinds search."""

    def __init__(self, model: Scorer, checkpoint: Checkpoint) -> None:
        super().__init__(model)
        self.checkpoint = checkpoint

    @cached_property
    def transcriber(self) -> Transcriber:
        automaton = self._automaton("grammar" if self.grammar else "word")
        return Transcriber(self.checkpoint, self.config, automaton, self.grammar)


class TokenDecoder(Decoder):
    """Searches token by token, a few recordings at a time. Each holds one sentence at most."""

    max_seconds = MAX_SECONDS
    batch_size = 8

    def __init__(self, searches: TokenSearches) -> None:
        super().__init__(searches, "sentence")
        self.sound, self.transcriber = searches.checkpoint.sound, searches.transcriber
        self.ignored = searches.checkpoint.options.ignored_words

    def transcribe_refusals(self) -> None:
        self.free_text = lambda samples: self.transcriber.free_text(self.sound(samples))

    def utterances(self, waveforms: Tensor, lengths: Tensor, n_best: int) -> list[Hypothesis]:
        sizes, rate = lengths.tolist(), self.config.system.frontend.sample_rate
        if max(sizes) > self.max_seconds * rate:
            raise InputError(f"a sentence is sought in at most {self.max_seconds} s")
        sounds = [self.sound(row[:size]) for row, size in zip(waveforms, sizes, strict=True)]
        batches = (sounds[n : n + self.batch_size] for n in range(0, len(sounds), self.batch_size))
        found = (
            self.transcriber.hypotheses(batch, n_best, False, self.ignored) for batch in batches
        )
        return [each for own in found for each in own]

    def listener(self, threshold: float) -> Listener:
        return Segmenter(
            self.config, self._stretch, self.calibrator, threshold, self.grammar, self.free_text
        )

    def _stretch(self, waveform: Tensor, offset: float, _: bool) -> list[Hypothesis]:
        sound = self.sound(waveform)
        if audibility(float(sound.snr.max())) < 0.1:
            return []
        sound = sound._replace(start=sound.start + offset)
        found = self.transcriber.hypotheses([sound], 1, True, self.ignored)
        return [each for each in found if each.words]
