"""Augmenting a few clean recordings of words with copies at other speeds and in simulated rooms."""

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
"""The seconds of audio that every copy has before its word, and again after it. Raising it makes
all copies longer."""
_FEWEST, _MOST = 4, 48
"""The fewest and the most copies of one clip, counting the unchanged one. Raising either gives more
examples, and makes training slower."""
_SPEED_RANGE = 0.15
"""A copy is up to this share longer or shorter than its clip. Raising it varies the tempo and the
pitch more."""
_IN_ROOMS = 0.5
"""The share of the changed copies that get the reverberation of a simulated room. Raising it trains
more on reverberant speech, and less on speech as it was recorded."""
_WITH_PAUSE = 0.3
"""The share of the changed copies of a phrase that get a pause inserted near the middle. Raising it
trains less on fluent speech."""
_LONGEST_PAUSE = 0.25
"""The longest pause that is inserted in a phrase, in seconds. Raising it trains on more hesitant
speech."""
_TALK_AFTER = 0.6
"""The share of the copies to which `with_talk_after` adds talk. Raising it misses fewer words that
are followed by talk, and makes the ends of words less distinctive."""
_LONGEST_GAP = 0.05
"""The longest gap between a word and the talk that is added after it, in seconds. Raising it leaves
the ends of words less disturbed."""
_IS_PHRASE = re.compile(r"\w[ _-]\w")
"""Matches a label of several words, which a space, an underscore or a hyphen may join."""
_TAKE_WORTH = 1 / 6
"""What one synthetic take counts for, as a share of a recording. A few voices say all the takes, so
six takes add as much variety as one recording. Raising it treats typed words as better trained."""
_CACHE_BYTES = 2**29
"""The most bytes of copies that are kept in memory. The other copies are made again whenever they
are needed, so raising it trades memory for time."""


def _span(item: Utterance, waveform: Tensor, sample_rate: int) -> tuple[int, int]:
    """The samples at which the word in a clip starts and ends."""
    span = find_word(waveform, sample_rate)
    # A recording's span is widened to take in faint edges, such as a final "s". Synthetic speech
    # has no noise, so a breath at its end would be mistaken for such an edge.
    return span if isinstance(item, Spoken) else with_faint_edges(waveform, span, sample_rate)


def _quietest_moment(waveform: Tensor, span: tuple[int, int], sample_rate: int) -> int:
    """The sample in the middle half of a phrase's `span` where a gap between words is likeliest.

    It is the centre of the 30 ms in which the first difference of the waveform has least energy.
    """
    start, end = span
    first, size = start + (end - start) // 4, min(round(0.03 * sample_rate), (end - start) // 2)
    middle = waveform[first : end - (end - start) // 4].diff().square()
    if size < 2 or len(middle) < size:
        return first
    return first + size // 2 + int(middle.unfold(0, size, 1).sum(1).argmin())


class _Copy(NamedTuple):
    """How one copy is made from its clip."""

    number: int
    """The index of the clip that is copied."""
    stretch: float
    """The factor on the clip's duration. Above one, the copy is slower and lower."""
    pause: int
    """How many samples of silence are inserted between the words of a phrase."""


class AugmentedClips(Clips):
    """The word of each clip between fixed margins, followed by changed copies of all the words.

    The first `len(clips)` items keep their speed and get no pause or room. Every item is brought to
    the same level, over a faint white noise. An item depends only on the seed and on its index.

    Args:
        clips: Recordings and synthetic takes of one word or phrase each.
        examples: About how many items a word with the median number of clips should get. Recordings
            and synthetic takes are counted apart, so a word with both gets this many of each.
        seed: The seed of the speeds, pauses, rooms and noise.
    """

    def __init__(self, clips: Clips, examples: int, seed: int) -> None:
        self.source, self.sample_rate, self.seed = clips, clips.sample_rate, seed
        self.margin = round(MARGIN_SECONDS * self.sample_rate)
        """`MARGIN_SECONDS` in samples."""
        items, wanted = clips.utterances, {}
        self.spans = [_span(item, clips[n], self.sample_rate) for n, item in enumerate(items)]
        """For each source clip, the samples at which its word starts and ends."""
        self.recordings = defaultdict[str, float](float)
        """For each word, how many recordings its clips are worth."""
        for kind in {type(item) for item in items}:
            counts = Counter(item.text for item in items if type(item) is kind)
            usual = statistics.median(counts.values())
            wanted[kind] = min(max(round(examples / usual), _FEWEST), _MOST)
            for word, count in counts.items():
                self.recordings[word] += count * (_TAKE_WORTH if kind is Spoken else 1)

        generator = Generator().manual_seed(seed)
        # `draws` is (2, copies, clips): row 0 sets the speeds, and row 1 the pauses. A draw of 0.5
        # gives the original speed and no pause, which is what the first copy of each clip gets.
        draws = torch.rand(2, max(wanted.values()), len(items), generator=generator)
        draws[:, 0] = 0.5
        stretches = (1 + _SPEED_RANGE * (2 * draws[0] - 1)).tolist()
        seconds = _LONGEST_PAUSE * (1 - draws[1] / _WITH_PAUSE).clamp_min(0)
        pauses = (seconds * self.sample_rate).long().tolist()
        self.copies = [
            _Copy(n, stretches[copy][n], pauses[copy][n] if _IS_PHRASE.search(item.text) else 0)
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
        """The bytes that are still free in the cache `_made`."""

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
    """Add talk just after the word in a random share of the copies.

    A command often follows its wake word at once, which changes the embedding of the word's end.

    Args:
        copies: `(batch, samples)` items of `AugmentedClips`, which are left as they are.
        lengths: `(batch,)` numbers of samples.
        talk: `(samples,)` waveforms, from which random pieces are cut.
        sample_rate: The rate of the copies and the talk, in hertz.
        generator: The source of all the random choices.

    Returns:
        `(batch, samples)`, with the talk in the last margin of some copies.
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
        # A copy's word has an RMS of 0.1, so the talk gets 0.5 to 1.2 times the word's level.
        piece = source[start : start + size] * (0.05 + 0.07 * level) / source.std()
        row[length - len(piece) : length] += piece
    return joined
