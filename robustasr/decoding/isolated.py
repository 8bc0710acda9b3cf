"""Choosing one word for each recording."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from robustasr._runtime.results import Alternative, Hypothesis, Span
from robustasr._tensor import NEVER
from robustasr.decoding.frames import Clock
from robustasr.decoding.measures import PathMeasures
from robustasr.hmm.bank import Bank


class Guess(NamedTuple):
    """What is known of a recording that should hold one word."""

    scores: Tensor
    """`(words,)` log probabilities, give or take a constant."""
    start: float
    """Where the best word lies, in seconds."""
    end: float
    measures: dict[str, float]

    def hypothesis(self, words: Sequence[str], n_best: int, priors: dict[int, float]) -> Hypothesis:
        """The best word and its alternatives, among the labels that have log `priors` if any do.

        The other words still compete, so that they are refused and not taken for their nearest.
        """
        scores = np.nan_to_num(self.scores.numpy(force=True).astype(float), nan=NEVER, neginf=NEVER)
        scores[list(priors)] += list(priors.values())
        shares = np.exp(scores - scores.max())
        shares /= shares.sum()
        ranked = sorted(priors or range(len(words)), key=lambda label: -scores[label])[:n_best]
        best, *_ = alternatives = [Alternative(words[n], float(shares[n])) for n in ranked]
        measures = self.measures | {"posterior": best.probability}
        return Hypothesis([Span(best.text, self.start, self.end, measures)], alternatives)


def place(
    bank: Bank,
    word_scores: Tensor,
    state_scores: Tensor,
    lengths: Tensor,
    snr: Sequence[Tensor],
    clocks: Sequence[Clock],
    waveforms: Sequence[Tensor],
) -> list[Guess]:
    """The place of each item's word, from the best path through the word that scores highest.

    `word_scores` are `(batch, words)` and `state_scores` `(batch, frames, states)`. An item's
    `snr` has fewer frames than its `lengths` if they were repeated to fill the longest model.
    The voicing is measured only if there are `waveforms`.
    """
    paths = _paths(
        bank, state_scores, lengths, word_scores.nan_to_num(NEVER, neginf=NEVER).argmax(1)
    )
    known = paths.numpy(force=True)  # One wait for a device serves the whole batch.
    silence, found = range(sum(bank.topology.sizes), bank.topology.num_states), []
    for item, size in enumerate(lengths.tolist()):
        frames, states = len(snr[item]), known[item, :size]
        inside = np.flatnonzero(states < silence.start)
        span = int(inside[0]), int(inside[-1]) + 1
        repeated = slice(None) if frames == size else torch.arange(size) * frames // size
        measure = PathMeasures.along(
            silence, state_scores[item, :size], paths[item, :size], snr[item][repeated]
        )
        start, end = (clocks[item].seconds(frame * frames / size) for frame in span)
        pace = (span[1] - span[0]) / int(states[inside[-1]] - states[inside[0]] + 1)
        measures = measure(*span) | measure.of_sentence(0, size) | {"pace": pace}
        if waveforms:
            measures |= measure.voiced(
                *span, clocks[item].voicing(waveforms[item], frames)[repeated]
            )
        found.append(Guess(word_scores[item], start, end, measures))
    return found


def _paths(bank: Bank, scores: Tensor, lengths: Tensor, labels: Tensor) -> Tensor:
    """The `(batch, frames)` states of the bank along each item's word; zero on padding."""
    chain = bank.topology.word_chains().rows(labels)
    path = bank.chain_trellis(scores, lengths, chain).best_path()[1].T
    return chain.states.gather(1, path.clamp_min(0)).masked_fill(path < 0, 0)
