"""The audio of many utterances, read as it is needed."""

import copy
import math
import warnings
from collections.abc import Callable, Iterable, Sequence
from dataclasses import replace

import torch
from torch import Tensor

from robustasr._runtime.language.spelling import Spellings, has_hyphen
from robustasr.data.resampling import resample
from robustasr.data.utterance import Utterance, respelled
from robustasr.errors import InputError, listed

OnError = Callable[[InputError], None] | None
"""Told of each file that cannot be used, which is then left out. With None, the error is raised."""


def report(error: InputError, on_error: OnError) -> None:
    """Pass an error to its handler, or raise it."""
    if on_error is None:
        raise error
    on_error(error)


class Clips:
    """The utterances that can be read, with their lengths in samples.

    Each is read once to check it. The first `cache_mb` of audio stay in memory.
    Digital silence can be tested, but for `training` it is no example of a word. Training also
    gives each word one spelling.
    """

    worth = 1.0
    """What a clip is worth to training, as a share of a new recording."""

    def __init__(
        self,
        utterances: Iterable[Utterance],
        sample_rate: int,
        on_error: OnError = None,
        cache_mb: float = 256,
        training: bool = False,
    ) -> None:
        self.sample_rate = sample_rate
        self.utterances: list[Utterance] = []
        self.lengths: list[int] = []
        self._cache: list[Tensor] = []
        room, clipped = cache_mb * 2**20, []
        for utterance in utterances:
            try:
                reading = utterance.reading(warns=False)
                waveform = torch.cat(list(reading.blocks(sample_rate)))
                if training and waveform.min() == waveform.max():
                    raise InputError(f"{utterance.path}: holds only digital silence")
            except InputError as error:
                report(error, on_error)
                continue
            self.utterances.append(utterance)
            self.lengths.append(len(waveform))
            if reading.clipped:
                clipped.append(utterance.path)
            room -= waveform.nbytes
            if room >= 0:
                self._cache.append(waveform)
        if not self.utterances:
            raise InputError("the corpus has no recording that can be read")
        if clipped:
            message = f"{len(clipped)} of {len(self)} recordings are heavily clipped: "
            warnings.warn(message + listed(clipped, 3), stacklevel=2)
        if training:
            self.utterances = respelled(self.utterances, warns=True)

    def __len__(self) -> int:
        return len(self.utterances)

    def __getitem__(self, index: int) -> Tensor:
        if index < len(self._cache):
            return self._cache[index]
        return self.utterances[index].read(self.sample_rate)


def without_hyphens(clips: Clips, known: Iterable[str] | None) -> Clips:
    """The same clips, with "seven-three" as two words where only its parts are `known`.

    By default, the words that the texts hold without a hyphen are known.
    """
    if not any(has_hyphen(item.text) for item in clips.utterances):
        return clips
    if known is None:
        words = {word for item in clips.utterances for word in item.text.split()}
        known = (word for word in words if not has_hyphen(word))
    divide, clips = Spellings(known).without_hyphens, copy.copy(clips)
    clips.utterances = respelled([replace(u, text=divide(u.text)) for u in clips.utterances])
    return clips


class Subset(Clips):
    """Those of some clips that have these numbers."""

    def __init__(self, clips: Clips, indices: Sequence[int]) -> None:
        self.source, self.indices, self.sample_rate = clips, indices, clips.sample_rate
        self.utterances = [clips.utterances[index] for index in indices]
        self.lengths = [clips.lengths[index] for index in indices]

    def __getitem__(self, index: int) -> Tensor:
        return self.source[self.indices[index]]


class Resampled(Clips):
    """Some clips at another sample rate."""

    def __init__(self, clips: Clips, sample_rate: int) -> None:
        self.source, self.sample_rate, self.utterances = clips, sample_rate, clips.utterances
        self.lengths = [math.ceil(n * sample_rate / clips.sample_rate) for n in clips.lengths]

    def __getitem__(self, index: int) -> Tensor:
        return resample(self.source[index], self.source.sample_rate, self.sample_rate)


class Extended(Clips):
    """Some clips, if any, followed by utterances whose samples are given."""

    def __init__(
        self, clips: Clips | None, more: Sequence[tuple[Utterance, Tensor]], sample_rate: int
    ) -> None:
        self.source: Clips | Sequence[Tensor] = clips or []
        self.sample_rate = sample_rate
        self.more = [samples for _, samples in more]
        self.utterances = [*(clips.utterances if clips else ()), *(item for item, _ in more)]
        self.lengths = [*(clips.lengths if clips else ()), *map(len, self.more)]

    def __getitem__(self, index: int) -> Tensor:
        first = len(self.source)
        return self.source[index] if index < first else self.more[index - first]


class SpeedPerturbed(Clips):
    """Some clips, followed by all of them again at each of `speeds`, as if by other speakers."""

    worth = 0.5

    def __init__(self, clips: Clips, speeds: Sequence[float]) -> None:
        self.source, self.sample_rate = clips, clips.sample_rate
        self.speeds = [1.0, *speeds]
        self.utterances = clips.utterances * len(self.speeds)
        self.lengths = [round(n / speed) for speed in self.speeds for n in clips.lengths]

    def __getitem__(self, index: int) -> Tensor:
        copy, index = divmod(index, len(self.source))
        return resample(self.source[index], round(100 * self.speeds[copy]), 100)
