"""A few clean recordings of words as many: at other speeds, and in simulated rooms."""

import math
import re
import statistics
from collections import Counter, defaultdict
from collections.abc import Sequence
from typing import NamedTuple

import torch
from torch import Generator, Tensor, nn

from robustasr.data.channels import convolve, simulated_room
from robustasr.data.clips import Clips
from robustasr.data.noise import FLOOR_DB
from robustasr.data.utterance import Spoken, Utterance
from robustasr.frontend.word_span import find_word, with_faint_edges

MARGIN_SECONDS = 0.32
"""Every copy has exactly this much before and after its word."""
_FEWEST, _MOST = 4, 48
_SPEED_RANGE = 0.15
_IN_ROOMS = 0.5
_WITH_PAUSE, _LONGEST_PAUSE = 0.3, 0.25
_TALK_AFTER = 0.6
"""The share of the copies that `with_talk_after` changes. Raising it loses fewer words that talk
follows, and makes the ends of words less distinctive."""
_LONGEST_GAP = 0.05
"""The most seconds between a word and the talk after it."""
_IS_PHRASE = re.compile(r"\w[ _-]\w")
_TAKE_WORTH = 1 / 6
"""A few voices say all the synthetic takes, so six are as varied as one more recording."""
_CACHE_BYTES = 2**29


def _span(item: Utterance, waveform: Tensor, sample_rate: int) -> tuple[int, int]:
    span = find_word(waveform, sample_rate)
    # Synthetic speech has no noise, so its last breath would pass for a faint sound.
    return span if isinstance(item, Spoken) else with_faint_edges(waveform, span, sample_rate)


def _quietest_moment(waveform: Tensor, span: tuple[int, int], sample_rate: int) -> int:
    """The sample in the middle half of a phrase at which it most likely has a gap."""
    start, end = span
    first, size = start + (end - start) // 4, min(round(0.03 * sample_rate), (end - start) // 2)
    middle = waveform[first : end - (end - start) // 4].diff().square()
    if size < 2 or len(middle) < size:
        return first
    return first + size // 2 + int(middle.unfold(0, size, 1).sum(1).argmin())


class _Copy(NamedTuple):
    number: int
    """Of its clip."""
    stretch: float
    pause: int
    """The samples of silence that are put between the words of a phrase."""


class AugmentedClips(Clips):
    """Each clip's word with fixed margins, followed by changed copies of them all.

    There are enough copies to give the usual word about `examples` of its recordings, and as many
    of its synthetic takes. Each depends only on the seed and its number.
    """

    def __init__(self, clips: Clips, examples: int, seed: int) -> None:
        self.source, self.sample_rate, self.seed = clips, clips.sample_rate, seed
        self.margin = round(MARGIN_SECONDS * self.sample_rate)
        items, wanted = clips.utterances, {}
        self.spans = [_span(item, clips[n], self.sample_rate) for n, item in enumerate(items)]
        self.recordings = defaultdict[str, float](float)
        """For each word, how many recordings its clips are worth."""
        for kind in {type(item) for item in items}:
            counts = Counter(item.text for item in items if type(item) is kind)
            usual = statistics.median(counts.values())
            wanted[kind] = min(max(round(examples / usual), _FEWEST), _MOST)
            for word, count in counts.items():
                self.recordings[word] += count * (_TAKE_WORTH if kind is Spoken else 1)

        generator = Generator().manual_seed(seed)
        draws = torch.rand(2, max(wanted.values()), len(items), generator=generator)
        draws[:, 0] = 0.5
        stretches = (1 + _SPEED_RANGE * (2 * draws[0] - 1)).tolist()
        seconds = _LONGEST_PAUSE * (1 - draws[1] / _WITH_PAUSE).clamp_min(0)
        pauses = (seconds * self.sample_rate).long().tolist()
        self.copies = [
            _Copy(n, stretches[copy][n], pauses[copy][n] * bool(_IS_PHRASE.search(item.text)))
            for copy in range(len(stretches))
            for n, item in enumerate(items)
            if copy < wanted[type(item)]
        ]
        self.worth = min(1.5 * math.sqrt(sum(self.recordings.values()) / len(self.copies)), 1.0)
        self.utterances = [items[copy.number] for copy in self.copies]
        self.lengths = [
            round((self.spans[n][1] - self.spans[n][0] + pause) * stretch) + 2 * self.margin
            for n, stretch, pause in self.copies
        ]
        self._made: dict[int, Tensor] = {}
        self._room = _CACHE_BYTES

    def __getitem__(self, index: int) -> Tensor:
        if index in self._made:
            return self._made[index]
        waveform = self._make(index)
        self._room -= waveform.nbytes
        if self._room >= 0:
            self._made[index] = waveform
        return waveform

    def _make(self, index: int) -> Tensor:
        (number, stretch, pause), length = self.copies[index], self.lengths[index]
        generator = Generator().manual_seed(self.seed * 1_000_003 + index)
        clip, (start, _) = self.source[number], self.spans[number]
        clip = clip - clip.mean()
        if pause:
            gap = _quietest_moment(clip, self.spans[number], self.sample_rate)
            clip = torch.cat([clip[:gap], clip.new_zeros(pause), clip[gap:]])
        before = round(self.margin / stretch)
        # Cropping or padding the spectrum changes the speed. Round sizes keep the FFTs fast.
        size = -(-round(length / stretch + 256) // 1024) * 1024
        clip = nn.functional.pad(clip, (before - start, size))[:size]
        clip = torch.fft.irfft(torch.fft.rfft(clip), round(size * stretch / 32) * 32)[:length]
        if index >= len(self.source) and torch.rand((), generator=generator) < _IN_ROOMS:
            clip = convolve(clip, simulated_room(self.sample_rate, generator))
        level = clip[self.margin : -self.margin].square().mean().sqrt().clamp_min(1e-20)
        floor = torch.randn(length, generator=generator) * 10 ** (-FLOOR_DB / 20)
        return 0.1 * (clip / level + floor)


def with_talk_after(
    copies: Tensor, lengths: Tensor, talk: Sequence[Tensor], sample_rate: int, generator: Generator
) -> Tensor:
    """Add a piece of one of the `talk` to the last margin of some of `(batch, samples)` copies.

    A command often follows its wake word at once, and the embedding of the word's end then differs.
    """
    margin, joined = round(MARGIN_SECONDS * sample_rate), copies.clone()
    for row, length in zip(joined, lengths.tolist(), strict=True):
        chance, which, place, gap, level = torch.rand(5, generator=generator).tolist()
        if chance >= _TALK_AFTER:
            continue
        source = talk[int(which * len(talk))]
        size = margin - round(gap * _LONGEST_GAP * sample_rate)
        # The first and the last eighth of a take may be silent.
        start = round(len(source) / 8 + place * max(0.75 * len(source) - size, 0))
        piece = source[start : start + size] * (0.05 + 0.07 * level) / source.std()
        row[length - len(piece) : length] += piece
    return joined
