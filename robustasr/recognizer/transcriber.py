"""Word strings from samples: in windows, or as one sentence."""

from collections.abc import Iterable
from dataclasses import replace
from itertools import pairwise

import torch
from torch import Tensor

from robustasr._waveforms import finite, warn_of_clipping
from robustasr.data.utterance import MAX_UTTERANCE_SECONDS
from robustasr.decoding.networks import WordNetwork, word_loop
from robustasr.decoding.results import Result, Word
from robustasr.decoding.search import Search
from robustasr.decoding.strings import best_sentences, best_string, best_strings, settle
from robustasr.errors import InputError
from robustasr.frontend.framing import frame
from robustasr.recognizer.evidence import Evidence
from robustasr.recognizer.pauses import STEP_SECONDS, Pauses
from robustasr.recognizer.searches import Searches

_WINDOW, _SENTENCE_WINDOW = 6.0, 15.0
"""Seconds decoded at a time, each with its own estimate of the noise; with a grammar, more."""
_MOST_N_BEST_SECONDS = 60
_MOST_STEPS = 256


class Transcriber:
    """Words from the consecutive pieces of one recording, in bounded memory.

    What has been said is decoded as soon as the speaker pauses, or in windows if no pause comes.
    Each stretch gets its own estimate of the noise and the level. With a grammar, each sentence
    comes as one word.
    """

    def __init__(
        self, evidence: Evidence, searches: Searches, insertion_penalty: float | None
    ) -> None:
        self.evidence, self.rate, description = evidence, evidence.sample_rate, evidence.description
        self.window = _SENTENCE_WINDOW if description.grammar else _WINDOW
        self.network: WordNetwork | Search
        if description.phones or description.grammar or description.language_model:
            self.network = searches.running(insertion_penalty)
        else:
            usual = description.system.decoding.insertion_penalty
            penalty = usual if insertion_penalty is None else insertion_penalty
            self.network = word_loop(evidence.bank.topology, penalty)
        self.pauses = Pauses(evidence.extractor.detector.bands)
        self.step = round(STEP_SECONDS * self.rate)
        self.pending = evidence.extractor.speaker.mean.new_zeros(0)
        self.done = self.examined = 0
        """The samples before `pending`, and those of it in which pauses have been sought."""
        self.after_pause = False

    def push(self, samples: Tensor) -> list[Word]:
        """The words that these `(samples,)` settle."""
        self.pending = torch.cat([self.pending, samples.to(self.pending)])
        size, found = round(self.window * self.rate), []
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
                    found += _audible(self._decode(part, offset))
                self._drop(cut, after_pause=True)
            # The last window takes whatever is left, so it is never too short to show the noise.
            elif self.examined > 1.5 * size:
                words = self._decode(self.pending[:size], start, open_end=True)
                settled, resume = settle(words, start, start + self.window)
                found += settled
                self._drop(round((resume - start) * self.rate), after_pause=False)
        return found

    def finish(self, samples: Tensor) -> list[Word]:
        """All the remaining words, if the recording ends with these `(samples,)`."""
        found = self.push(samples)
        last = self._decode(self.pending, self.done / self.rate)
        return found + (_audible(last) if self.after_pause else last)

    def wanted(self) -> int:
        """How many more samples must come before anything can be settled."""
        return self.examined + self.step - len(self.pending)

    def _decode(self, waveform: Tensor, offset: float, open_end: bool = False) -> list[Word]:
        evidence, network = self.evidence, self.network
        frames = evidence.frames(waveform, offset, trim=not open_end)
        arguments = evidence.bank.topology, evidence.description.words, frames, open_end
        if isinstance(network, Search) and evidence.description.grammar:
            return best_sentences(network, *arguments)
        return best_string(network, *arguments)

    def _drop(self, count: int, after_pause: bool) -> None:
        self.pending, self.after_pause = self.pending[count:], after_pause
        self.done, self.examined = self.done + count, self.examined - count


def _audible(words: list[Word]) -> list[Word]:
    """A stretch of a pause has no speech to set its level, and may be taken for a word."""
    return [word for word in words if word.confidence > 1e-3]


def one_sentence(
    evidence: Evidence,
    search: Search,
    blocks: Iterable[Tensor],
    n_best: int,
    threshold: float,
    warns: bool = True,
) -> Result:
    """The sentence that fits a recording best; no text if its confidence is below `threshold`.

    It `warns` of clipping unless the caller has looked for that already.
    """
    waveform = torch.zeros(0)
    limit = _MOST_N_BEST_SECONDS if n_best > 1 else MAX_UTTERANCE_SECONDS
    for block in blocks:
        waveform = torch.cat([waveform.to(block), finite(block)])
        if len(waveform) > limit * evidence.sample_rate:
            what = "alternatives are" if n_best > 1 else "a single phrase is"
            raise InputError(f"{what} sought in at most {limit} s")
    if warns:
        warn_of_clipping(waveform)
    words, frames = evidence.description.words, evidence.frames(waveform)
    result = best_strings(search, evidence.bank.topology, words, frames, n_best)
    return result if result.confidence >= threshold else replace(result, text="", words=[])
