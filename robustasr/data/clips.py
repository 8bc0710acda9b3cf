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
"""A function that is called with the error of each unusable file, which is then left out. With
None, the error is raised."""


def report(error: InputError, on_error: OnError) -> None:
    """Pass an error to its handler, or raise it."""
    if on_error is None:
        raise error
    on_error(error)


class Clips:
    """The utterances that can be read, with their lengths in samples.

    Each utterance is read once to check it, and the first `cache_mb` megabytes of audio stay in
    memory. With `training`, digital silence is refused, since it is no example of a word, and each
    word gets one spelling.
    """

    worth = 1.0
    """How much a clip counts in training, as a fraction of a recording that is not a copy."""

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
    """Copy the clips, and split a word such as "seven-three" if only its parts are `known`.

    By default, the known words are those in the texts that have no hyphen.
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
    """The clips at the given indices."""

    def __init__(self, clips: Clips, indices: Sequence[int]) -> None:
        self.source, self.indices, self.sample_rate = clips, indices, clips.sample_rate
        self.utterances = [clips.utterances[index] for index in indices]
        self.lengths = [clips.lengths[index] for index in indices]

    def __getitem__(self, index: int) -> Tensor:
        return self.source[self.indices[index]]


class Resampled(Clips):
    """The given clips, converted to another sample rate."""

    def __init__(self, clips: Clips, sample_rate: int) -> None:
        self.source, self.sample_rate, self.utterances = clips, sample_rate, clips.utterances
        self.lengths = [math.ceil(n * sample_rate / clips.sample_rate) for n in clips.lengths]

    def __getitem__(self, index: int) -> Tensor:
        return resample(self.source[index], self.source.sample_rate, self.sample_rate)


class Extended(Clips):
    """The given clips, if any, followed by further utterances whose samples are in memory."""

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
    """The given clips, followed by a copy of them at each of `speeds`, as if by other speakers."""

    worth = 0.5

    def __init__(self, clips: Clips, speeds: Sequence[float]) -> None:
        self.source, self.sample_rate = clips, clips.sample_rate
        self.speeds = [1.0, *speeds]
        self.utterances = clips.utterances * len(self.speeds)
        self.lengths = [round(n / speed) for speed in self.speeds for n in clips.lengths]

    def __getitem__(self, index: int) -> Tensor:
        copy, index = divmod(index, len(self.source))
        return resample(self.source[index], round(100 * self.speeds[copy]), 100)
