"""`Recognizer`: a front-end, an acoustic model and their adaptation as one PyTorch module."""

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
"""The longest recording, in seconds, for which `transcribe` lists alternatives. Raising it lets the
n-best search take more time and memory."""
_SMALL_SECONDS = 20
"""`recognize` runs on one thread if the padded batch holds fewer seconds of audio than this, since
short operations gain nothing from more threads. Raising it keeps larger batches on one thread."""


class Recognizer(nn.Module):
    """Turns speech into words. `robustasr.train` makes one, and `load` opens one.

    Wherever audio is taken, it may be a tensor, a NumPy array or the path of a file. Samples must
    be at `sample_rate`; a file is resampled to that rate. A batch may be a list of recordings.

    Args:
        description: The configuration of the model: its system, its words and its sizes. The
            constructor builds an untrained recogniser from it.
        limit: The largest number of parameters that the model may have.

    Raises:
        InputError: If the configuration is inconsistent, or needs more than `limit` parameters.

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
    """Turns waveforms into features. The pretrained systems `whisper` and `ctc` have none."""
    model: nn.Module
    """Scores the features; usually a bank of HMMs. `whisper` and `ctc` have none."""
    compensator: Compensator | None
    """Adapts the model to the noise of each recording, in a system with compensation."""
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
        if "speech_mean" in vars(self).get("_buffers", ()):  # `__init__` has finished.
            check_assignment(self, name, value, is_subclass=type(self) is not Recognizer)
            vars(self).pop("_searches", None)  # The cached searches may hold the old module.
        super().__setattr__(name, value)

    @property
    def acoustic_model(self) -> AcousticModel:
        """The recogniser's modules as an `AcousticModel`, the interface that decoders use."""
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
        """An alias of `config`, under the name that earlier releases used."""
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
        """The sample rate, in hertz, of the audio that the recogniser takes."""
        return self.system.frontend.sample_rate

    @property
    def bank(self) -> Bank:
        """The model as a bank of HMMs. A system without HMMs raises an `InputError`."""
        if not isinstance(model := self.trainable.model, Bank):
            raise self.trainable.lacks_states(self.system)
        return model

    @property
    def hmm(self) -> HMM:
        """The model as an `HMM`. A model that Baum-Welch does not train raises an `InputError`."""
        if not isinstance(model := self.trainable.model, HMM):
            raise InputError(f"a {self.system.kind} model is not trained by Baum-Welch")
        return model

    @property
    def grammar(self) -> Grammar | None:
        """The grammar that the recogniser listens for, or None if it has no grammar."""
        return self._searches.grammar

    @cached_property
    def _searches(self) -> Searches:
        return self.acoustic_model.searches()

    def decoder(self, task: Task, free_text: bool = False) -> Decoder:
        """Make the decoder for a task, given the model and its grammar or language model.

        With `free_text`, the decoder also transcribes the speech that it refuses.
        """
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

        Give at most one of `grammar`, `phrases` and `language_model`. Whichever you give replaces
        the model's own grammar or language model, and is saved with the copy.

        Args:
            lexicon: A pronouncing dictionary or its file, for the words that phone models do not
                know yet. If it is the only argument, all its words are added.
            grammar: A `Grammar`, or a JSGF file.
            phrases: The texts to choose among.
            language_model: A `LanguageModel`, or an ARPA file.

        Returns:
            The new recogniser. The original is unchanged.

        Raises:
            InputError: If more than one of `grammar`, `phrases` and `language_model` is given; if a
                file cannot be read; if the system cannot use what is given, such as a dictionary
                with whole-word models; if a grammar or a phrase has a word that the model cannot
                recognise; if a language model shares no word with the vocabulary; or if a
                dictionary given alone has over 20,000 words.
        """
        return self.rebuilt(with_language(self.config, lexicon, grammar, phrases, language_model))

    def rebuilt(self, description: ModelConfig) -> Self:
        """A copy of the recogniser, in evaluation mode, with another configuration."""
        rebuilt = type(self)(description).to(self.speech_mean)
        rebuilt.load_state_dict(self.state_dict())
        return rebuilt.eval()

    def forward(self, waveforms: AudioBatch, lengths: Tensor | None = None) -> Tensor:
        """Score every word of the vocabulary for each recording, with gradients.

        Args:
            waveforms: `(batch, samples)`, one recording, or a list of recordings.
            lengths: `(batch,)` numbers of valid samples, if the waveforms are padded.

        Returns:
            `(batch, words)` scores, in the order of `words`. The best word has the highest score.

        Raises:
            InputError: If the audio cannot be read, or its shape or `lengths` are wrong; if the
                system is `whisper` or `ctc`, which have no word models; or under `torch.jit.trace`.
        """
        refuse_tracing("a recogniser")
        samples, lengths = self._batch(waveforms, lengths)
        return self.trainable.score(self.enhancer(samples, lengths), lengths)

    def state_scores(self, features: Features, strings: bool = False) -> Tensor:
        """Score each HMM state at each frame. Every search starts from these scores.

        Args:
            features: The output of the recogniser's `extractor`.
            strings: Whether the recordings may hold several words. A model of isolated words was
                trained with every word at the same level, so a system with compensation then also
                allows for words that are quieter than the loudest.

        Returns:
            `(batch, frames, states)` log scores, multiplied by the system's acoustic scale.

        Raises:
            InputError: If the system has no HMMs of its own, as with `dtw`, `whisper` and `ctc`.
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
            lengths: `(batch,)` numbers of valid samples, if the waveforms are padded.
            n_best: How many alternatives each result lists, from 1 to 100,000.
            threshold: A result with a lower confidence is refused, and has an empty `text`. Between
                0 and 1; by default the system's threshold.
            free_text: Whether a refused result gets an unconstrained transcript in its field
                `free_text`. Only `whisper` can give one.

        Returns:
            A result for each recording. Samples with NaN or infinity give a warning and an empty
            result.

        Raises:
            InputError: If the audio cannot be read, or its shape or `lengths` are wrong; if
                `n_best` is out of range; if `free_text` is asked of a system other than `whisper`;
                or if `whisper` is given a recording of over 30 s.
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

        With phrases, a grammar or alternatives, the whole recording is one sentence, which is kept
        or refused as a whole. Otherwise the recording is decoded piece by piece, and the memory
        stays bounded however long it is.

        Args:
            audio: `(samples,)`, a file, or consecutive blocks of any length.
            phrases: The texts to choose among, for this call only.
            insertion_penalty: Subtracted from the log score for each word, so a higher penalty
                gives fewer words. By default the system's penalty.
            threshold: Words with a lower confidence are left out. Between 0 and 1; by default the
                system's threshold.
            grammar: A `Grammar`, or a JSGF file, for this call only. `with_language` sets a grammar
                for every call.
            n_best: How many strings to list as alternatives, from 1 to 1000. With more than one,
                the recording may last up to a minute.
            free_text: Whether a refused sentence gets an unconstrained transcript in the result's
                field `free_text`. Only `whisper` can give one.

        Returns:
            The text, each word with its times, and the grammar's tags and slots.

        Raises:
            InputError: If the audio cannot be read or holds NaN or infinity; if the system
                recognises isolated words only; if both `phrases` and `grammar` are given, or either
                has a word that the model cannot recognise; if `n_best` is out of range; if
                `free_text` is asked of a system other than `whisper`; or if a recording that is
                taken as one sentence lasts over 600 s (60 s with alternatives, 30 s with
                `whisper`).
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

        Without a grammar, only `commands` has a model of other speech. Any other system then takes
        most talk for its words, as `transcribe` does.

        Args:
            audio: `(samples,)`, a file, or consecutive blocks of any length. The memory stays
                bounded.
            threshold: Words with a lower confidence are left out. Between 0 and 1; by default the
                system's threshold.

        Returns:
            The words in order, with their times in seconds.

        Raises:
            InputError: If the audio cannot be read or holds NaN or infinity; if the system
                recognises isolated words only; or if its enhancer cannot stream and the recording
                lasts over 600 s.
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

        The stream gives the words that `spot` would find in the whole recording. With a grammar,
        each item that it gives is a whole `Sentence` with its slots.

        Args:
            sample_rate: The rate of the audio that will be pushed, in hertz. By default the
                recogniser's rate.
            threshold: Words and sentences with a lower confidence are refused. Between 0 and 1; by
                default the system's threshold.
            after: A recogniser of wake words. The stream then gives only the first sentence after
                each wake word.
            free_text: Whether refused speech is given too, with an empty `text` and an
                unconstrained transcript in `free_text`. Only `whisper` can give one.
            events: Whether the stream gives an `Event` for each wake word, accepted sentence,
                refusal and time-out.

        Raises:
            InputError: If this recogniser or `after` recognises isolated words only, or has an
                enhancer that cannot stream; if `sample_rate` lies outside 1000 to 768,000; or if
                `free_text` is asked of a system other than `whisper`.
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
        """The acoustic model and its searches, for the given grammar or phrases.

        With neither, the cached searches for the model's own language are returned.
        """
        model = self.acoustic_model
        if phrases is None and grammar is None:
            return model, self._searches
        model.config = with_language(self.config, None, grammar, phrases)
        return model, model.searches()

    @torch.no_grad()
    def align(self, waveform: Audio | Iterable[Samples], text: str) -> Result:
        """Find where each word of a known `text` lies in one recording of any length.

        Any text can be forced on any audio, so a warning names the words that do not fit.

        Args:
            waveform: `(samples,)`, a file, or consecutive blocks of any length.
            text: What is said in the recording.

        Returns:
            A result whose `words` have their times in seconds. With phone models, so do its
            `phones`.

        Raises:
            InputError: If the audio cannot be read; if the text is empty, has a word that the model
                does not know, or is too long for the audio; or if the system cannot align, as with
                `dtw` and `whisper`.
        """
        result, doubt = self.checked_alignment(waveform, text)
        if doubt:
            warnings.warn(doubt, stacklevel=3)
        return result

    @torch.no_grad()
    def checked_alignment(
        self, waveform: Audio | Iterable[Samples], text: str
    ) -> tuple[Result, str]:
        """Like `align`, but return the text of the warning too ("" if none) and do not warn."""
        return self.acoustic_model.align(self._searches, self._enhanced(waveform), text)

    def _enhanced(self, audio: Audio | Iterable[Samples]) -> Iterator[Tensor]:
        """A recording as consecutive `(samples,)` pieces, after the enhancer."""
        return self.enhancer.pieces(pieces(audio, self.sample_rate))

    def _batch(self, audio: AudioBatch, lengths: Tensor | None) -> tuple[Tensor, Tensor]:
        return padded_batch(audio, lengths, self.sample_rate, self.speech_mean)

    def save(self, path: str | Path) -> None:
        """Write the model file. If writing fails, any earlier file at `path` is left intact.

        Raises:
            InputError: If the file cannot be written, or if a module inside the recogniser has been
                replaced or resized so that `load` could not open the file again.
        """
        if type(self) is Recognizer:  # A subclass may add modules, so it cannot be checked.
            with torch.random.fork_rng(devices=[]):
                check_opens_again(self, Recognizer(self.config), Path(path))
        write_model(Path(path), self.config, self.state_dict())

    def export(self, path: str | Path, *, threshold: float | None = None) -> list[str]:
        """Write a model of `whisper`, or the spotter of `commands`, for `robustasr_runtime`.

        The exported graph is checked against the model before the file is written.

        Args:
            path: The ONNX file to write.
            threshold: The confidence threshold to store in the file, between 0 and 1. By default
                the model's threshold.

        Returns:
            The words that the file listens for.

        Raises:
            InputError: If the model is neither `whisper` nor a `commands` model of single words; if
                it has an enhancer; if `threshold` is out of range; if the packages for exporting
                are not installed; if the exported graph differs from the model; or if the file
                cannot be written.
        """
        check_range("threshold", threshold or 0, 0, 1)
        self.enhancer.refuse_export()
        plain = self.rebuilt(self.config).to("cpu", torch.float32)
        return plain.acoustic_model.export(plain._searches, Path(path), threshold)

    @classmethod
    def load(cls, path: str | Path, device: str | torch.device = "cpu") -> Self:
        """Open a model file, in the precision that it was saved in.

        Args:
            path: A file that `save` wrote.
            device: Where to put the recogniser.

        Returns:
            The recogniser, in evaluation mode.

        Raises:
            InputError: If the file is missing, damaged, larger than 2 GB or not a model file; if it
                has a format version that this release cannot read; or if it names a part that is
                not registered.
        """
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
