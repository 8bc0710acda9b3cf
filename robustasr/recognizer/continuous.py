"""Word strings: transcription in bounded memory, choice among phrases, and alignment."""

from collections.abc import Iterable, Iterator, Sequence
from typing import TYPE_CHECKING

import torch
from torch import Tensor

from robustasr.data.utterance import MAX_UTTERANCE_SECONDS
from robustasr.errors import InputError
from robustasr.hmm.networks import WordNetwork, phrase_network, word_loop
from robustasr.recognizer.confidence import PathConfidence
from robustasr.recognizer.isolated import seconds
from robustasr.recognizer.results import Result, Word

if TYPE_CHECKING:
    from robustasr.recognizer.recognizer import Recognizer

_WINDOW = 6.0
"""Seconds decoded at a time, each with its own estimate of the noise."""
_UNSETTLED = 1.0
"""A word that ends this close to a window's end is left to the next window."""
_MARGIN = 0.3


def transcribe(
    recognizer: "Recognizer", blocks: Iterable[Tensor], insertion_penalty: float, threshold: float
) -> Result:
    """The words of a recording under a word loop, without those below `threshold`."""
    network = word_loop(recognizer.bank.topology, insertion_penalty)
    words = _windowed(recognizer, network, blocks)
    return _result([word for word in words if word.confidence >= threshold])


def _windowed(
    recognizer: "Recognizer", network: WordNetwork, blocks: Iterable[Tensor]
) -> Iterator[Word]:
    rate = recognizer.sample_rate
    size, done = round(_WINDOW * rate), 0
    pending = None
    for block in blocks:
        pending = _mono(block) if pending is None else torch.cat([pending, _mono(block)])
        # The last window takes whatever is left, so it is never too short to show the noise.
        while len(pending) > 1.5 * size:
            start = done / rate
            words = _decode(recognizer, network, pending[:size], start, open_end=True)
            horizon = start + _WINDOW - _UNSETTLED
            settled = [word for word in words if word.end <= horizon or word.start < start + 1]
            following = min([horizon, *(word.start for word in words[len(settled) :])])
            last = settled[-1].end if settled else start
            cut = round((max(following - _MARGIN, (last + following) / 2, last) - start) * rate)
            yield from settled
            pending, done = pending[cut:], done + cut
    if pending is not None:
        yield from _decode(recognizer, network, pending, done / rate)


def choose_phrase(
    recognizer: "Recognizer",
    blocks: Iterable[Tensor],
    phrases: Sequence[Sequence[int]],
    threshold: float,
) -> Result:
    """The phrase that fits a recording best; no text if its confidence is below `threshold`."""
    waveform = torch.zeros(0)
    for block in blocks:
        waveform = torch.cat([waveform.to(block), _mono(block)])
        if len(waveform) > MAX_UTTERANCE_SECONDS * recognizer.sample_rate:
            raise InputError(f"a single phrase is sought in at most {MAX_UTTERANCE_SECONDS} s")
    network = phrase_network(recognizer.bank.topology, phrases)
    result = _result(_decode(recognizer, network, waveform))
    return result if result.confidence >= threshold else Result("", result.confidence)


def align(recognizer: "Recognizer", waveform: Tensor, labels: Sequence[int]) -> Result:
    """The times of known words."""
    if not labels:
        raise InputError("the transcript is empty")
    network = phrase_network(recognizer.bank.topology, [labels])
    if not (words := _decode(recognizer, network, _mono(waveform))):
        raise InputError(
            f"the transcript of {len(labels)} word(s) is too long for "
            f"{len(waveform) / recognizer.sample_rate:.2f} s of audio"
        )
    return _result(words)


def _mono(waveform: Tensor) -> Tensor:
    if waveform.ndim != 1:
        raise InputError(f"one recording must have shape (samples,), not {tuple(waveform.shape)}")
    return waveform


def _decode(
    recognizer: "Recognizer",
    network: WordNetwork,
    waveform: Tensor,
    offset: float = 0.0,
    open_end: bool = False,
) -> list[Word]:
    features = recognizer.extractor(waveform[None], trim=not open_end)
    frames, offset = int(features.lengths), offset + float(features.offset)
    scores = recognizer.state_scores(features, strings=True)[0, :frames]
    segments, states = network.decode(scores, open_end)
    if not segments:
        return []
    confidence = PathConfidence(recognizer.bank.topology, scores, states, features.excess[0])
    return [
        Word(
            recognizer.words[label],
            seconds(recognizer, start, offset),
            seconds(recognizer, end, offset),
            confidence(start, end),
        )
        for label, start, end in segments
    ]


def _result(words: list[Word]) -> Result:
    confidence = sum(word.confidence for word in words) / max(len(words), 1)
    return Result(" ".join(word.text for word in words), confidence, words)
