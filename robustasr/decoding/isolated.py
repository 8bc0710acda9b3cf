"""Choosing one word for each recording."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from robustasr._runtime.results import Alternative, Hypothesis, Span
from robustasr._tensor import NEVER, take_frames
from robustasr.decoding.frames import FrameTiming
from robustasr.decoding.measures import CONTEXT_FRAMES, PathMeasures
from robustasr.hmm.bank import Bank


class WordScores(NamedTuple):
    """The scores of all the words for a recording of one word, and where the best one lies."""

    scores: Tensor
    """`(words,)` log probabilities, up to an additive constant."""
    start: float
    """The time in seconds at which the best word begins."""
    end: float
    """The time in seconds at which the best word ends."""
    measures: dict[str, float]
    """How well the best word fits. `decoding.measures` defines the names."""

    def hypothesis(self, words: Sequence[str], n_best: int, priors: dict[int, float]) -> Hypothesis:
        """The best word, with the `n_best` best words as its alternatives.

        Args:
            words: The text of each label.
            n_best: The most alternatives to list, including the best word.
            priors: The log prior of each label that may be chosen, or empty to allow every word.
                The other words still share in the probability. If one of them was said, the chosen
                word therefore gets a low `posterior` and can be refused.
        """
        scores = np.nan_to_num(self.scores.numpy(force=True).astype(float), nan=NEVER, neginf=NEVER)
        scores[list(priors)] += list(priors.values())
        shares = np.exp(scores - scores.max())
        shares /= shares.sum()
        ranked = sorted(priors or range(len(words)), key=lambda label: -scores[label])[:n_best]
        best, *_ = alternatives = [Alternative(words[n], float(shares[n])) for n in ranked]
        measures = self.measures | {"posterior": best.probability}
        return Hypothesis([Span(best.text, self.start, self.end, measures)], alternatives)


class ScoredWords(NamedTuple):
    """A batch of recordings, scored against every word of a bank."""

    words: Tensor
    """`(batch, words)` log probabilities, up to an additive constant."""
    states: Tensor
    """`(batch, frames, states)` log emission scores."""
    lengths: Tensor
    """`(batch,)` numbers of frames. A recording that is too short for the longest model has had
    its frames repeated, and the repeats are counted."""


def place(
    bank: Bank,
    scored: ScoredWords,
    frames: Tensor,
    snr: Tensor,
    voicing: Tensor | None,
    frame_timings: Sequence[FrameTiming],
) -> list[WordScores]:
    """Find where each recording's best word lies, and measure how well it fits there.

    Args:
        bank: The models of the words.
        scored: The scores of the words and of their states for each recording.
        frames: `(batch,)`, how many frames each recording had before any were repeated.
        snr: `(batch, frames)` decibels above the noise, without repeats.
        voicing: The `(batch, frames, 2)` result of `frontend.voicing.voicing`, without repeats,
            or None to leave out the measures of voicing.
        frame_timings: The timing of each recording's frames.
    """
    labels = scored.words.nan_to_num(NEVER, neginf=NEVER).argmax(1)
    paths = _paths(bank, scored.states, scored.lengths, labels)
    silence = range(sum(bank.topology.sizes), bank.topology.num_states)
    (batch, size), lengths = paths.shape, scored.lengths.numpy(force=True)
    # For each scored frame, `repeats` has the original frame that it is a copy of. Three frames
    # that were stretched to five give [0, 0, 1, 1, 2].
    repeats = torch.arange(size, device=frames.device) * frames[:, None] // scored.lengths[:, None]
    repeats = repeats.clamp_max(snr.shape[1] - 1)
    by_frame = PathMeasures.by_frame(silence, scored.states, paths, snr.gather(1, repeats))

    states, is_present = paths.numpy(force=True), np.arange(size) < lengths[:, None]
    in_word = is_present & (states < silence.start)
    starts, ends = in_word.argmax(1), size - in_word[:, ::-1].argmax(1)
    items = np.arange(batch)
    paces = (ends - starts) / (states[items, ends - 1] - states[items, starts] + 1)

    # The recordings are measured as one long recording. `CONTEXT_FRAMES` zeros after each keep it
    # out of its neighbours' context, and `origins` has the frame at which each begins:
    #     recording 0, zeros, recording 1, zeros, ...
    def end_to_end(rows: np.ndarray) -> np.ndarray:
        gap = np.zeros((len(rows), batch, CONTEXT_FRAMES), rows.dtype)
        return np.concatenate([np.where(is_present, rows, 0), gap], 2).reshape(len(rows), -1)

    measure, origins = PathMeasures(end_to_end(by_frame)), items * (size + CONTEXT_FRAMES)
    words = origins + starts, origins + ends
    parts = [measure.of_words(*words), measure.of_sentences(origins, origins + lengths)]
    if voicing is not None:
        rows = take_frames(voicing, repeats).permute(2, 0, 1).numpy(force=True)
        parts.append(measure.of_voicing(*words, end_to_end(rows).T))

    found, scores = [], scored.words.cpu()
    # Convert the bounds of the words from repeated frames back to original frames.
    spans = (np.stack([starts, ends], 1) * frames.numpy(force=True)[:, None]) / lengths[:, None]
    for item, (start, end) in enumerate(spans.tolist()):
        measures, frame_timing = {"pace": float(paces[item])}, frame_timings[item]
        for part in parts:
            measures |= part[item]
        found.append(
            WordScores(
                scores[item], frame_timing.seconds(start), frame_timing.seconds(end), measures
            )
        )
    return found


def _paths(bank: Bank, scores: Tensor, lengths: Tensor, labels: Tensor) -> Tensor:
    """The `(batch, frames)` states of each item's best path through its word; 0 on padding."""
    chain = bank.topology.word_chains().rows(labels)
    path = bank.chain_trellis(scores, lengths, chain).best_path()[1].T
    return chain.states.gather(1, path.clamp_min(0)).masked_fill(path < 0, 0)
