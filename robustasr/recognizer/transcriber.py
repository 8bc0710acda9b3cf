"""Word strings from samples: in windows under a word loop, or as one of some phrases."""

from collections.abc import Iterable, Sequence
from itertools import pairwise

import torch
from torch import Tensor

from robustasr._waveforms import finite, warn_of_clipping
from robustasr.data.utterance import MAX_UTTERANCE_SECONDS
from robustasr.decoding.networks import WordNetwork, phrase_network, word_loop
from robustasr.decoding.results import Result, Word
from robustasr.decoding.strings import best_string, sentence, settle
from robustasr.errors import InputError
from robustasr.frontend.framing import frame
from robustasr.recognizer.evidence import Evidence
from robustasr.recognizer.pauses import STEP_SECONDS, Pauses

_WINDOW = 6.0
"""Seconds decoded at a time, each with its own estimate of the noise."""
_MOST_STEPS = 256


class Transcriber:
    """Any words in any order, from the consecutive pieces of one recording, in bounded memory.

    What has been said is decoded as soon as the speaker pauses, or in windows if no pause comes.
    Each stretch gets its own estimate of the noise and the level.
    """

    def __init__(self, evidence: Evidence, insertion_penalty: float) -> None:
        self.evidence, self.rate = evidence, evidence.sample_rate
        self.network = word_loop(evidence.bank.topology, insertion_penalty)
        self.pauses = Pauses(evidence.extractor.detector.bands)
        self.step = round(STEP_SECONDS * self.rate)
        self.pending = evidence.extractor.speaker.mean.new_zeros(0)
        self.done = self.examined = 0
        """The samples before `pending`, and those of it in which pauses have been sought."""
        self.after_pause = False

    def push(self, samples: Tensor) -> list[Word]:
        """The words that these `(samples,)` settle."""
        self.pending = torch.cat([self.pending, samples.to(self.pending)])
        size, found = round(_WINDOW * self.rate), []
        fresh = frame(self.pending[self.examined :], self.step, self.step)
        for step in (
            each for part in fresh.split(_MOST_STEPS) for each in self.pauses.analyse(part)
        ):
            self.examined += self.step
            start = self.done / self.rate
            if self.pauses.ends_speech(step, self.examined // self.step):
                cut = self.examined - self.step  # The next word gets a margin too.
                # One estimate cannot serve two noises, so a stretch is split where the noise rose.
                since = self.pauses.steps_since_rise()
                rise = [] if since is None else [self.examined - round(since * self.step)]
                for first, last in pairwise([0, *rise, cut]):
                    part, offset = self.pending[first:last], start + first / self.rate
                    found += _audible(_decode(self.evidence, self.network, part, offset))
                self._drop(cut, after_pause=True)
            # The last window takes whatever is left, so it is never too short to show the noise.
            elif self.examined > 1.5 * size:
                words = _decode(
                    self.evidence, self.network, self.pending[:size], start, open_end=True
                )
                settled, resume = settle(words, start, start + _WINDOW)
                found += settled
                self._drop(round((resume - start) * self.rate), after_pause=False)
        return found

    def finish(self, samples: Tensor) -> list[Word]:
        """All the remaining words, if the recording ends with these `(samples,)`."""
        found = self.push(samples)
        last = _decode(self.evidence, self.network, self.pending, self.done / self.rate)
        return found + (_audible(last) if self.after_pause else last)

    def wanted(self) -> int:
        """How many more samples must come before anything can be settled."""
        return self.examined + self.step - len(self.pending)

    def _drop(self, count: int, after_pause: bool) -> None:
        self.pending, self.after_pause = self.pending[count:], after_pause
        self.done, self.examined = self.done + count, self.examined - count


def _audible(words: list[Word]) -> list[Word]:
    """A stretch of a pause has no speech to set its level, and may be taken for a word."""
    return [word for word in words if word.confidence > 1e-3]


def choose_phrase(
    evidence: Evidence, blocks: Iterable[Tensor], phrases: Sequence[Sequence[int]], threshold: float
) -> Result:
    """The phrase that fits a recording best; no text if its confidence is below `threshold`."""
    waveform = torch.zeros(0)
    for block in blocks:
        waveform = torch.cat([waveform.to(block), finite(block)])
        if len(waveform) > MAX_UTTERANCE_SECONDS * evidence.sample_rate:
            raise InputError(f"a single phrase is sought in at most {MAX_UTTERANCE_SECONDS} s")
    network = phrase_network(evidence.bank.topology, phrases)
    warn_of_clipping(waveform)
    result = sentence(_decode(evidence, network, waveform))
    return result if result.confidence >= threshold else Result("", result.confidence)


def _decode(
    evidence: Evidence,
    network: WordNetwork,
    waveform: Tensor,
    offset: float = 0.0,
    open_end: bool = False,
) -> list[Word]:
    frames = evidence.frames(waveform, offset, trim=not open_end)
    words = evidence.description.words
    return best_string(network, evidence.bank.topology, words, frames, open_end)
