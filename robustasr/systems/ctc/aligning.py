"""Finding where the words of any text lie in a recording, with a CTC network."""

import re
from collections.abc import Iterable

import torch
from torch import Tensor, nn

from robustasr._runtime.calibrator import sentence
from robustasr._runtime.language.spelling import bare_words
from robustasr._runtime.results import Result, Word
from robustasr.decoding.boundaries import HOP_SECONDS, refined
from robustasr.decoding.loose_alignment import align_loosely
from robustasr.errors import InputError
from robustasr.pretrained.ctc import RATE
from robustasr.recognizer.aligning import doubt_of
from robustasr.systems.ctc.speller import Speller

MAX_WORDS = 1_000_000
"""The most words in a transcript that is aligned."""
_PLAIN_TEXT_MARKS = re.compile(r"-{2,}|\.{2,}|\u2015|(?<![^\W_])[_*]+|[_*]+(?![^\W_])")
"""Matches the marks of plain text that are not part of any word: a dash written as --, an ellipsis
written as dots, and the marks of emphasis in _this_ or *this*."""
_DOUBTFUL = 0.02
"""A word whose confidence (from 0 to 1) is below this is reported as not fitting the audio. A word
that the network merely misspells scores higher. Raising it reports more words."""


def align_any_text(speller: Speller, pieces: Iterable[Tensor], text: str) -> tuple[Result, str]:
    """Find the time of each word of a transcript, which may lack or add whole passages.

    Args:
        speller: The CTC network and its tokens.
        pieces: The consecutive `(samples,)` pieces of one recording, at 16 kHz.
        text: The transcript.

    Returns:
        The words with their times and confidences, and a warning about the doubtful words, which is
        empty if there are none. A word that was not said ends at the time at which it starts.

    Raises:
        InputError: If the transcript is empty, too long, or has no word that the tokens can spell.
    """
    if not (texts := bare_words(_PLAIN_TEXT_MARKS.sub(" ", text))):
        raise InputError("the transcript is empty")
    if len(texts) > MAX_WORDS:
        raise InputError(f"the transcript has {len(texts)} words, and the limit is {MAX_WORDS}")
    ways = {word: speller.spellings(word) for word in dict.fromkeys(texts)}
    if not any(ways.values()):
        raise InputError("the checkpoint's tokens can spell no word of the transcript")
    log_probs, levels, seconds = _scores_and_levels(speller, pieces)
    with torch.device("cpu"):
        placed, extra = align_loosely(speller.tokens, log_probs, [ways[word] for word in texts])
    # `placed` has the frames of each word of the transcript, and `extra` those of speech that the
    # transcript lacks. The boundaries of both are refined together, in order of time, and `times`
    # maps each rough span in seconds to its refined span.
    step = speller.network.hop / RATE
    said = [(a * step, b * step) for a, b, _ in placed if b > a]
    spans = sorted(said + [(a * step, b * step) for _, a, b in extra])
    times, words, end = dict(zip(spans, refined(spans, levels.numpy()), strict=True)), [], 0.0
    for word, (first, last, confidence) in zip(texts, placed, strict=True):
        start, end = times.get((first * step, last * step), (end, end))
        words.append(
            Word(word, round(min(start, seconds), 3), round(min(end, seconds), 3), confidence)
        )
    unsaid = [word for word, (first, last, _) in zip(words, placed, strict=True) if first == last]
    doubts = {
        "the tokens cannot spell": [word for word in unsaid if not ways[word.text]],
        "the audio lacks": [word for word in unsaid if ways[word.text]],
        "the audio does not fit": [word for word in words if 0 < word.confidence < _DOUBTFUL],
        "the transcript lacks speech like": [
            Word(t.lower(), a * step, b * step, 0) for t, a, b in extra
        ],
    }
    return sentence(words), doubt_of(doubts)


def _scores_and_levels(speller: Speller, pieces: Iterable[Tensor]) -> tuple[Tensor, Tensor, float]:
    """Run the network over a recording of any length, block by block.

    Returns:
        The `(frames, tokens)` log probabilities, the log energy of every 10 ms, and the length in
        seconds. Nothing else is kept of the audio, so an hour takes about 25 MB.
    """
    network, scores, levels, samples = speller.network, [], [], 0
    for block, own in network.in_blocks(pieces):
        scores.append(own.float().cpu())
        # The padding gives the block's last frames their whole window.
        padded = nn.functional.pad(block.samples - block.samples.mean(), (0, RATE // 10))
        energies = speller.bands(padded[None].to(network.like))[0][0].logsumexp(1)
        window = speller.bands.config.frame_size if block.is_last else 1
        count = max(len(block.samples) - window, 0) // round(HOP_SECONDS * RATE) + 1
        levels.append(energies[:count].float().cpu())
        samples += len(block.samples)
    return torch.cat(scores), torch.cat(levels), samples / RATE
