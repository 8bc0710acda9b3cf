"""Choosing one word for each recording."""

from collections.abc import Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from robustasr.decoding.confidence import Measures, PathMeasures
from robustasr.decoding.frames import Clock
from robustasr.decoding.results import Alternative, Result, Word
from robustasr.hmm.bank import Bank


class Guess(NamedTuple):
    """What is known of a recording that should hold one word."""

    scores: Tensor
    """`(words,)` log probabilities, give or take a constant."""
    start: float
    """Where the best word lies, in seconds."""
    end: float
    presence: float
    """The confidence that any word of the vocabulary was said."""


class Placed(NamedTuple):
    """Where a word lies, in seconds, and how well it fits there."""

    start: float
    end: float
    measures: Measures


def choose(guess: Guess, words: Sequence[str], n_best: int, threshold: float) -> Result:
    """The best word and its alternatives; no text if its confidence is below `threshold`."""
    log_probabilities, labels = _finite(guess.scores).log_softmax(0).topk(min(n_best, len(words)))
    ranked = zip(labels.tolist(), log_probabilities.exp().tolist(), strict=True)
    alternatives = [Alternative(words[label], probability) for label, probability in ranked]
    confidence = guess.presence * alternatives[0].probability
    word = Word(alternatives[0].text, guess.start, guess.end, confidence)
    accepted = confidence >= threshold
    return Result(word.text * accepted, confidence, [word] * accepted, alternatives)


def place(
    bank: Bank,
    word_scores: Tensor,
    state_scores: Tensor,
    lengths: Tensor,
    excess: Sequence[Tensor],
    clocks: Sequence[Clock],
) -> list[Placed]:
    """The place of each item's word, from the best path through the word that scores highest.

    `word_scores` are `(batch, words)` and `state_scores` `(batch, frames, states)`. An item's
    `excess` has fewer frames than its `lengths` if they were repeated to fill the longest model.
    """
    paths = _paths(bank, state_scores, lengths, _finite(word_scores).argmax(1))
    found = []
    for item, size in enumerate(lengths.tolist()):
        frames, states = len(excess[item]), paths[item, :size].clamp_min(0)
        inside = (states < sum(bank.topology.sizes)).nonzero()[:, 0]
        span = int(inside[0]), int(inside[-1]) + 1
        repeated = excess[item][torch.arange(size) * frames // size]
        measure = PathMeasures.along(bank.topology, state_scores[item, :size], states, repeated)
        start, end = (clocks[item].seconds(frame * frames / size) for frame in span)
        found.append(Placed(start, end, measure(*span)))
    return found


def _finite(scores: Tensor) -> Tensor:
    return scores.nan_to_num(nan=-1e30, neginf=-1e30)


def _paths(bank: Bank, scores: Tensor, lengths: Tensor, labels: Tensor) -> Tensor:
    """The `(batch, frames)` states of the bank along each item's word; -1 on padding."""
    chain = bank.topology.word_chains().rows(labels)
    path = bank.chain_trellis(scores, lengths, chain).best_path()[1].T
    return chain.states.gather(1, path.clamp_min(0)).masked_fill(path < 0, -1)
