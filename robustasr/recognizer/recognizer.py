"""A front-end, a model and their adaptation as one module."""

import warnings
from collections.abc import Iterable, Iterator, Sequence
from functools import cached_property
from pathlib import Path
from typing import Any, Self

import torch
from torch import Tensor, nn

from robustasr._blocks import whole
from robustasr._runtime.calibrator import sentence
from robustasr._runtime.results import Result, Word
from robustasr._runtime.samples import warn_of_clipping
from robustasr._tensor import readable, refuse_tracing
from robustasr._threads import one_thread
from robustasr._waveforms import Audio, AudioBatch, Samples, as_array, pieces, usable_items
from robustasr.adaptation import Compensator
from robustasr.errors import InputError, check_range
from robustasr.frontend import Frontend
from robustasr.hmm import HMM
from robustasr.hmm.bank import Bank
from robustasr.language import Grammar, LanguageModel, Lexicon
from robustasr.recognizer.acoustic import MAX_PARAMETERS, AcousticModel, kind_of
from robustasr.recognizer.decoders import Decoder, Task
from robustasr.recognizer.enhancer import Enhancer
from robustasr.recognizer.extractor import Extractor, Features, padded_batch
from robustasr.recognizer.language import File, with_language
from robustasr.recognizer.options import System
from robustasr.recognizer.searches import Searches
from robustasr.recognizer.storage import ModelConfig, read_model, write_model
from robustasr.recognizer.stream import Stream
from robustasr.recognizer.tampering import (
    check_assignment,
    check_opens_again,
    warn_of_ignored_forward,
)
from robustasr.recognizer.trainable import Trainable

_MOST_N_BEST_SECONDS = 60
_SMALL_SECONDS = 20
"""Less audio than this is recognised on one thread."""


class Recognizer(nn.Module):
    """Turns speech into words. `robustasr.train` makes one, and `load` opens one.

    Wherever audio is taken, it may be a tensor, a NumPy array or the path of a file. Samples must
    be at `sample_rate`, and a file is converted to it. A batch may be a list of recordings.

    Examples:
        >>> import robustasr
        >>> corpus = robustasr.data.load_corpus("synthetic")
        >>> recognizer = robustasr.train(corpus, "mfcc")
        >>> example = corpus.test[0]
        >>> samples = example.read(recognizer.sample_rate)
        >>> recognizer.recognize(samples)[0].text == example.text
        True

        The same audio, as it would arrive from a microphone:

        >>> stream = recognizer.stream()
        >>> pieces = samples.split(800)
        >>> words = [word for piece in pieces for word in stream.push(piece)]
        >>> [word.text for word in words + stream.flush()] == [example.text]
        True
    """

    extractor: Extractor
    model: nn.Module
    compensator: Compensator | None
    speech_mean: Tensor
    """The mean static features of the training speech, as the model saw them."""

    def __init__(self, description: ModelConfig, limit: int = MAX_PARAMETERS) -> None:
        super().__init__()
        self.config = description
        self.enhancer, self.compensator = Enhancer(description.system), None
        modules = kind_of(description.system).build(description, limit)
        self._module_names = tuple(modules)
        for name, module in modules.items():
            setattr(self, name, module)
        statics = self.extractor.normalized if "extractor" in modules else 0
        self.register_buffer("speech_mean", torch.zeros(statics))

    def __dir__(self) -> list[str]:
        return readable(self, super().__dir__())

    def __setattr__(self, name: str, value: Any) -> None:
        if "speech_mean" in vars(self).get("_buffers", ()):  # It has been built.
            check_assignment(self, name, value, is_subclass=type(self) is not Recognizer)
            vars(self).pop("_searches", None)  # They may hold the module that is replaced.
        super().__setattr__(name, value)

    @property
    def acoustic_model(self) -> AcousticModel:
        """The modules, behind the interface through which decoders use every kind of them."""
        modules = {name: getattr(self, name) for name in self._module_names}
        model = kind_of(self.system)(self.config, **modules)
        if isinstance(model, Trainable) and self.speech_mean.dtype.itemsize < 4:
            raise InputError(f"{self.system.name} does not work in half precision; use autocast")
        return model

    @property
    def trainable(self) -> Trainable:
        """The acoustic model, provided that it is of a kind that is trained on a corpus."""
        if not isinstance(model := self.acoustic_model, Trainable):
            raise InputError(f"{self.system.name} is not trained here, and has no word models")
        return model

    @property
    def description(self) -> ModelConfig:
        """`config`, by its earlier name."""
        return self.config

    @property
    def system(self) -> System:
        return self.config.system

    @property
    def words(self) -> list[str]:
        """The vocabulary, in the order of the scores."""
        return self.config.words

    @property
    def frontend(self) -> Frontend:
        return self.extractor.frontend

    @property
    def sample_rate(self) -> int:
        """In hertz, of the samples that it takes."""
        return self.system.frontend.sample_rate

    @property
    def bank(self) -> Bank:
        """The model, provided that it is made of HMMs."""
        if not isinstance(model := self.trainable.model, Bank):
            raise self.trainable.lacks_states(self.system)
        return model

    @property
    def hmm(self) -> HMM:
        """The model, provided that Baum-Welch trains it."""
        if not isinstance(model := self.trainable.model, HMM):
            raise InputError(f"a {self.system.kind} model is not trained by Baum-Welch")
        return model

    @property
    def grammar(self) -> Grammar | None:
        """The one that it listens for, if any."""
        return self._searches.grammar

    @cached_property
    def _searches(self) -> Searches:
        return self.acoustic_model.searches()

    def decoder(self, task: Task, free_text: bool = False) -> Decoder:
        """The decoder that suits the model, its language and a task."""
        return self._decoder(self.acoustic_model, self._searches, task, None, free_text)

    def _decoder(
        self,
        model: AcousticModel,
        searches: Searches,
        task: Task,
        insertion_penalty: float | None,
        free_text: bool,
    ) -> Decoder:
        warn_of_ignored_forward(self, Recognizer)
        decoder = model.decoder(searches, task, insertion_penalty)
        if free_text:
            decoder.transcribe_refusals()
        return decoder

    def with_language(
        self,
        *,
        lexicon: Lexicon | File | None = None,
        grammar: Grammar | File | None = None,
        phrases: Sequence[str] | None = None,
        language_model: LanguageModel | File | None = None,
    ) -> Self:
        """Make a copy that listens for other sentences, or with phone models for other words.

        Give at most one of `grammar`, `phrases` and `language_model`. It replaces the model's
        own, and the copy keeps it when it is saved.

        Args:
            lexicon: A dictionary or its file, for the words that phone models do not know yet.
                Given alone, it adds all its words.
            grammar: A `Grammar`, or a JSGF file.
            phrases: The texts to choose among.
            language_model: A `LanguageModel`, or an ARPA file.
        """
        return self.rebuilt(with_language(self.config, lexicon, grammar, phrases, language_model))

    def rebuilt(self, description: ModelConfig) -> Self:
        """A copy of the same tensors under another configuration."""
        rebuilt = type(self)(description).to(self.speech_mean)
        rebuilt.load_state_dict(self.state_dict())
        return rebuilt.eval()

    def forward(self, waveforms: AudioBatch, lengths: Tensor | None = None) -> Tensor:
        """Give `(batch, samples)` differentiable `(batch, words)` scores. The greatest wins."""
        refuse_tracing("a recogniser")
        samples, lengths = self._batch(waveforms, lengths)
        return self.trainable.score(self.enhancer(samples, lengths), lengths)

    def state_scores(self, features: Features, strings: bool = False) -> Tensor:
        """The `(batch, frames, states)` scores that every search starts from.

        A model of isolated words saw each at one level, so in `strings` it allows lower ones.
        """
        return self.trainable.state_scores(features, strings)

    @torch.no_grad()
    def recognize(
        self,
        waveforms: AudioBatch,
        lengths: Tensor | None = None,
        *,
        n_best: int = 1,
        threshold: float | None = None,
        free_text: bool = False,
    ) -> list[Result]:
        """Recognise recordings that hold one word each, or one sentence of the model's grammar.

        Args:
            waveforms: `(batch, samples)`, one recording, or a list of recordings.
            lengths: `(batch,)`, if the waveforms are padded.
            n_best: How many alternatives each result lists.
            threshold: A result of less confidence has no text. By default the system's.
            free_text: Whether a refused result gets a transcript as `free_text`, from `whisper`.

        Returns:
            A result for each recording.
        """
        check_range("n_best", n_best, 1, 100_000)
        samples, lengths = self._batch(waveforms, lengths)
        with one_thread(samples.numel() < _SMALL_SECONDS * self.sample_rate):
            usable = usable_items(samples, lengths)
            if not all(usable):
                samples = samples.nan_to_num(0.0, 0.0, 0.0)
            results = self.decoder(Task.WORD, free_text).results(
                self.enhancer(samples, lengths), lengths, n_best, threshold
            )
        return [r if ok else Result("", 0.0) for r, ok in zip(results, usable, strict=True)]

    @torch.no_grad()
    def transcribe(
        self,
        audio: Audio | Iterable[Samples],
        *,
        phrases: Sequence[str] | None = None,
        insertion_penalty: float | None = None,
        threshold: float | None = None,
        grammar: Grammar | File | None = None,
        n_best: int = 1,
        free_text: bool = False,
    ) -> Result:
        """Recognise a string of words in one recording.

        Args:
            audio: `(samples,)`, a file, or consecutive blocks of any length.
            phrases: The texts to choose among.
            insertion_penalty: The cost of each word, by default the system's. More gives fewer.
            threshold: Words of less confidence are left out. By default the system's.
            grammar: A `Grammar`, or a JSGF file. `with_language` sets one for every call.
            n_best: How many strings to list as alternatives, for a recording of up to a minute.
            free_text: As in `recognize`.

        With phrases, a grammar or alternatives, the whole recording is one sentence, which is
        kept or refused as a whole. Without them the memory stays bounded however long it is.

        Returns:
            The text, each word with its times, and the grammar's tags and slots.
        """
        check_range("n_best", n_best, 1, 1000)
        blocks, rate = pieces(audio, self.sample_rate), self.sample_rate
        model, searches = self._listening_for(grammar, phrases)
        task = Task.STRING if searches.grammar is None and n_best == 1 else Task.SENTENCE
        decoder = self._decoder(model, searches, task, insertion_penalty, free_text)
        if task is Task.STRING:
            return sentence(decoder.stream(rate, threshold).hear(self.enhancer.pieces(blocks)))
        if n_best > 1 and decoder.max_seconds > _MOST_N_BEST_SECONDS:
            waveform = whole(blocks, rate, _MOST_N_BEST_SECONDS, "alternatives are")
        else:
            waveform = whole(blocks, rate, decoder.max_seconds, "a single phrase is")
        warn_of_clipping(as_array(waveform.float()))
        samples, lengths = self._batch(waveform, None)
        return decoder.results(self.enhancer(samples), lengths, n_best, threshold)[0]

    @torch.no_grad()
    def spot(
        self, audio: Audio | Iterable[Samples], *, threshold: float | None = None
    ) -> list[Word]:
        """Find the vocabulary's words in a recording that holds other things too.

        Without a grammar, only `commands` has a model of other speech. Any other system then
        takes most talk for its words, as `transcribe` does.

        Args:
            audio: `(samples,)`, a file, or consecutive blocks of any length. The memory stays
                bounded.
            threshold: Words of less confidence are left out. By default the system's.

        Returns:
            The words in order, with their times.
        """
        return self.decoder(Task.SPOT).stream(None, threshold).hear(self._enhanced(audio))

    @torch.no_grad()
    def stream(
        self,
        sample_rate: int | None = None,
        *,
        threshold: float | None = None,
        after: "Recognizer | None" = None,
        free_text: bool = False,
        events: bool = False,
    ) -> Stream:
        """Start a `Stream`, to `push` audio into as it arrives and to `flush` at the end.

        It gives the words that `spot` would find in the whole. With a grammar, each is a whole
        `Sentence` with its slots.

        Args:
            sample_rate: Of the audio, by default the recogniser's.
            threshold: As in `spot`.
            after: A model of wake words. Only the first sentence after each of them is heard.
            free_text: Whether refused speech is given too, with `free_text` and without `text`.
            events: Whether the stream gives an `Event` for each wake word, accepted sentence,
                refusal and time-out.
        """
        wake = None if after is None else after.stream(self.sample_rate)

        def decoder(grammar: Grammar | None = None) -> Decoder:
            model, searches = self._listening_for(grammar)
            made = self._decoder(model, searches, Task.SPOT, None, free_text)
            made.ignore(after.words if after else ())
            return made

        options = {"events": events, "for_grammar": decoder, "before": self.enhancer.before}
        return decoder().stream(sample_rate, threshold, wake=wake, **options)

    def _listening_for(
        self, grammar: Grammar | File | None, phrases: Sequence[str] | None = None
    ) -> tuple[AcousticModel, Searches]:
        """The model and its searches, for its own sentences unless others are given."""
        model = self.acoustic_model
        if phrases is None and grammar is None:
            return model, self._searches
        model.config = with_language(self.config, None, grammar, phrases)
        return model, model.searches()

    @torch.no_grad()
    def align(self, waveform: Audio | Iterable[Samples], text: str) -> Result:
        """Find where each word of a known `text` lies in one recording of any length.

        Any text can be forced on any audio, so a warning names what does not fit.

        Returns:
            A result whose `words` have the times, as do its `phones` if the models are such.
        """
        result, doubt = self.checked_alignment(waveform, text)
        if doubt:
            warnings.warn(doubt, stacklevel=3)
        return result

    @torch.no_grad()
    def checked_alignment(
        self, waveform: Audio | Iterable[Samples], text: str
    ) -> tuple[Result, str]:
        """The result of `align`, and in place of its warning the text of that, or none."""
        return self.acoustic_model.align(self._searches, self._enhanced(waveform), text)

    def _enhanced(self, audio: Audio | Iterable[Samples]) -> Iterator[Tensor]:
        return self.enhancer.pieces(pieces(audio, self.sample_rate))

    def _batch(self, audio: AudioBatch, lengths: Tensor | None) -> tuple[Tensor, Tensor]:
        return padded_batch(audio, lengths, self.sample_rate, self.speech_mean)

    def save(self, path: str | Path) -> None:
        """Write the model file. If that fails, any earlier file is left intact."""
        if type(self) is Recognizer:  # Only a subclass knows how it is built.
            with torch.random.fork_rng(devices=[]):
                check_opens_again(self, Recognizer(self.config), Path(path))
        write_model(Path(path), self.config, self.state_dict())

    def export(self, path: str | Path, *, threshold: float | None = None) -> list[str]:
        """Write a model of `whisper`, or the spotter of `commands`, for `robustasr_runtime`.

        The ONNX file is checked against the model first. `threshold` replaces the model's.

        Returns:
            The words that the file listens for.
        """
        check_range("threshold", threshold or 0, 0, 1)
        self.enhancer.refuse_export()
        plain = self.rebuilt(self.config).to("cpu", torch.float32)
        return plain.acoustic_model.export(plain._searches, Path(path), threshold)

    @classmethod
    def load(cls, path: str | Path, device: str | torch.device = "cpu") -> Self:
        """Open a model file, in the precision that it was saved in."""
        description, tensors = read_model(Path(path))
        try:
            recognizer = cls(description, limit=sum(tensor.numel() for tensor in tensors.values()))
            recognizer.to(tensors["speech_mean"].dtype).load_state_dict(tensors)
        except (InputError, KeyError, RuntimeError, TypeError) as error:
            cause = " ".join(str(error).split())[:200]
            raise InputError(
                f"{path}: its tensors do not fit its configuration: {cause}"
            ) from error
        return recognizer.to(device).eval()
