"""Training utterances as numbered words and length-bucketed batches."""

from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any, NamedTuple

import torch
from torch import Tensor

from robustasr._batching import length_buckets, pad_batch
from robustasr.data.clips import Clips, SpeedPerturbed, without_hyphens
from robustasr.data.noise import mix
from robustasr.data.utterance import are_word_strings, useful_rate
from robustasr.language import Lexicon
from robustasr.recognizer.options import System
from robustasr.recognizer.part_options import HMMOptions
from robustasr.training.augmentation import Augmentation
from robustasr.training.multi_condition import NoisyClips

_MARGIN_SECONDS = 0.1
"""The seconds of faint noise that every second clip gets at each end. Raising it gives the silence
model more frames to learn from."""
_BATCH_SECONDS = 300
"""The most audio in one of the fixed batches, in seconds and including padding. Raising it gives
fewer batches, each of which needs more memory."""
_WIDENED_BYTES = 2**26
"""How many bytes of clips with added margins are cached from one pass to the next. Raising it saves
making the margins of more clips again."""


class Waveforms(NamedTuple):
    """A batch of training utterances."""

    samples: Tensor
    """`(batch, samples)`, padded with zeros."""
    lengths: Tensor
    """`(batch,)` numbers of valid samples."""
    labels: Tensor
    """`(batch, words)`: the vocabulary index of each word of each transcript, padded."""
    label_lengths: Tensor
    """`(batch,)` numbers of words."""
    speakers: Tensor
    """`(batch,)` speaker numbers, from one; zero where the corpus names no speaker."""

    def to(self, device: torch.device | str) -> "Waveforms":
        return Waveforms(*(part.to(device) for part in self))


class Examples:
    """The training clips with their vocabulary, labels and speakers. Iterating gives batches.

    Args:
        clips: The training speech.
        system: The system to be trained. If it has a section `multi_condition`, the clips are mixed
            with the noises of that section.
        seed: The seed of every random choice in training.
        noises: The noise recordings that come with the corpus. Only `augmentation` and the training
            of an enhancer use them.
        band_rate: The sample rate, in hertz, at which noise is added. By default the rate of the
            clips, or the rate at which they were recorded if that is lower.
        makes_own_noise: Whether the kind adds noise itself, through `augmentation`. The clips are
            then not mixed with the noises of `multi_condition` here.
    """

    lexicon: Lexicon | None = None
    """A pronouncing dictionary, if a subclass has one. Its hyphenated words are not split."""

    def __init__(
        self,
        clips: Clips,
        system: System,
        seed: int = 0,
        noises: Sequence[str | Path] = (),
        band_rate: int | None = None,
        makes_own_noise: bool = False,
    ) -> None:
        self.margins = isinstance(system.model, HMMOptions) and system.model.silence_states > 0
        """Whether `waveform` adds quiet margins to every second clip."""
        self.multi_condition = options = system.multi_condition
        self.noises = [*noises, *(options.noises if options else ())]
        self.connected = system.units == "words" or (
            system.units == "auto" and are_word_strings(clips.utterances)
        )
        """Whether the texts are word strings, as opposed to labels that each get one model."""
        if self.connected:
            clips = without_hyphens(clips, self.lexicon)
        self._originals = len(clips)
        self.clean = clips
        """The recordings as they are, without the copies at other speeds or the noise added
        below."""
        if self.connected and system.string_speeds and self.needs_more(clips):
            clips = SpeedPerturbed(clips, system.string_speeds)
        if options and not makes_own_noise:
            band_rate = band_rate or useful_rate(clips.utterances, clips.sample_rate)
            margins = self.margins or system.conditioning.endpoint
            clips, self.margins = NoisyClips(clips, options, seed, margins, band_rate), False
        self.clips, self.seed = clips, seed
        self._widened: dict[int, Tensor] = {}
        self._room = _WIDENED_BYTES
        texts = [item.text.split() if self.connected else [item.text] for item in clips.utterances]
        self.words = sorted({word for text in texts for word in text})
        index = {word: label for label, word in enumerate(self.words)}
        self.labels = [[index[word] for word in text] for text in texts]
        """For each clip, the index in `words` of each word of its text."""
        names = sorted({item.speaker for item in clips.utterances if item.speaker})
        numbers = {name: number for number, name in enumerate(names, 1)}
        self.speakers = [numbers.get(item.speaker or "", 0) for item in clips.utterances]
        """For each clip, the number of its speaker, from one; zero if the corpus names none."""
        self.indices = list(range(len(clips)))
        """The indices of the clips in use. Training drops those whose transcripts cannot fit."""

    def needs_more(self, clips: Clips) -> bool:
        """Whether these word strings are few enough to be worth copying at other speeds."""
        return True

    def augmentation(self, **usual: Any) -> Augmentation:
        """The `Augmentation` for a kind that adds its own noise.

        If the system names SNRs, their range and their fraction of clean speech are used. Otherwise
        the keyword arguments in `usual`, which are the kind's defaults, go to `Augmentation`.
        """
        rate, options = self.clips.sample_rate, self.multi_condition
        if options is None or options.snrs is None:
            return Augmentation(rate, self.noises, boost_rumble=True, **usual)
        noisy = [snr for snr in options.snrs if snr is not None]
        span = min(noisy, default=0.0), max(noisy, default=0.0)
        clean, level = 1 - len(noisy) / len(options.snrs), options.speech_level or "mean"
        return Augmentation(rate, self.noises, span, clean, speech_level=level)

    def originals(self) -> list[int]:
        """The indices of the clips in use, without their copies at other speeds."""
        return [index for index in self.indices if index < self._originals]

    def waveform(self, index: int) -> Tensor:
        """A clip's `(samples,)`, with quiet margins if `margins` is set and the index is odd.

        Trimmed recordings hold no silence, so the silence model learns from these margins.
        """
        if not (self.margins and index % 2):
            return self.clips[index]
        if index in self._widened:
            return self._widened[index]
        clip, generator = self.clips[index], torch.Generator()
        generator.manual_seed(self.seed * 1_000_003 + index)
        widened = mix(clip - clip.mean(), self.clips.sample_rate, generator, pad=_MARGIN_SECONDS)
        if widened.nbytes <= self._room:
            self._widened[index], self._room = widened, self._room - widened.nbytes
        return widened

    def collate(
        self, indices: Sequence[int], waveforms: Sequence[Tensor] | None = None
    ) -> Waveforms:
        """A batch of the clips with these indices. `waveforms`, if given, replace their audio."""
        return Waveforms(
            *pad_batch(waveforms or [self.waveform(index) for index in indices]),
            *pad_batch([torch.tensor(self.labels[index]) for index in indices]),
            torch.tensor([self.speakers[index] for index in indices]),
        )

    def buckets(self) -> list[list[int]]:
        """The indices of the clips in use, in groups of similar length that each make a batch."""
        rate = self.clips.sample_rate
        extra = round(2 * _MARGIN_SECONDS * rate) if self.margins else 0
        lengths = [self.clips.lengths[index] + extra * (index % 2) for index in self.indices]
        groups = length_buckets(lengths, overhead=40, max_size=_BATCH_SECONDS * rate)
        return [[self.indices[n] for n in group] for group in groups]

    def __iter__(self) -> Iterator[Waveforms]:
        return (self.collate(bucket) for bucket in self.buckets())
