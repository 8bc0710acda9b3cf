"""What an enhancer learns from: a corpus's speech, and the same speech in noise."""

import statistics
from collections.abc import Iterator, Sequence
from functools import cached_property
from pathlib import Path

import torch
from torch import Generator, Tensor

from robustasr.data.clips import Clips
from robustasr.data.noise import Noise
from robustasr.data.sounds import clatter, scene
from robustasr.training.augmentation import Augmentation

_BATCH_SECONDS = 7.0
"""The average seconds of speech in a batch, which has at most 32 clips. Raising it makes each step
of training larger and slower."""
_LONGEST_SECONDS = 1.0
"""The longest clip in a batch, in seconds. A longer recording gives a random stretch of this
length. Raising it gives the enhancer more context, in fewer clips for each batch."""
_SNRS = -8.0, 15.0
"""The lowest and the highest SNR of the noisy speech, in decibels."""
_CLEAN_SHARE = 0.05
"""The fraction of the clips that get no noise."""
_SCENES, _SCENE_SECONDS = 150, 3.0
"""The generated clatter is a loop of `_SCENES` scenes, each of `_SCENE_SECONDS` seconds. Raising
either gives more varied noise, which takes longer to generate."""
_SORTED_BATCHES = 8
"""The clips of this many batches are drawn at once and sorted by length. Raising it leaves less
padding in each batch."""


class _Clatter(Noise):
    """Generated knocks, clinks and hums, which no tracker of steady noise can follow."""

    def __init__(self, sample_rate: int, generator: Generator) -> None:
        super().__init__("pink", sample_rate)
        self.generator = generator

    @cached_property
    def _loop(self) -> Tensor:
        parts = []
        for number in range(_SCENES):
            part = clatter(self.generator, _SCENE_SECONDS, self.sample_rate)
            if number % 2:  # Every other scene has longer sounds in the foreground.
                louder = scene(self.generator, _SCENE_SECONDS, self.sample_rate)
                part = part / part.std() + 2 * louder / louder.std()
            parts.append(part / part.std())
        return torch.cat(parts)


def bursts_and_noises(
    rate: int, noises: Sequence[str | Path], generator: Generator
) -> Augmentation:
    """The `Augmentation` that makes an enhancer's noisy speech, at `rate` hertz.

    If there are `noises`, half of the draws come from them. The other draws are generated noises,
    two thirds of which are clatter.
    """
    augment = Augmentation(rate, noises, _SNRS, _CLEAN_SHARE, colouring=1.5)
    augment.generated += [_Clatter(rate, generator)] * 2 * len(augment.generated)  # Two in three.
    return augment


def noisy_pairs(
    clips: Clips, noises: Sequence[str | Path], seed: int
) -> Iterator[tuple[Tensor, Tensor, Tensor]]:
    """Yield training batches for an enhancer, without end.

    Args:
        clips: The clean speech.
        noises: Noise recordings to draw from, beside the generated noises.
        seed: The seed of every random choice.

    Yields:
        Clean `(batch, samples)` speech, the same speech in noise, and the `(batch,)` lengths.
    """
    generator, rate = Generator().manual_seed(seed), clips.sample_rate
    augment = bursts_and_noises(rate, noises, generator)
    longest = round(_LONGEST_SECONDS * rate)
    usual = statistics.mean(min(length, longest) for length in clips.lengths)
    size = min(round(_BATCH_SECONDS * rate / usual), 32)

    def stretch(index: int) -> Tensor:
        spare = max(clips.lengths[index] - longest, 0)
        start = int(torch.randint(spare + 1, (), generator=generator))
        return clips[index][start : start + longest]

    while True:
        drawn = torch.randint(len(clips), (_SORTED_BATCHES * size,), generator=generator).tolist()
        stretches = sorted(map(stretch, drawn), key=len)
        for first in (size * torch.randperm(_SORTED_BATCHES, generator=generator)).tolist():
            yield augment(stretches[first : first + size], generator)
