"""Recognising one word in each recording."""

from typing import TYPE_CHECKING

import torch
from torch import Tensor

from robustasr.errors import check_range
from robustasr.recognizer.confidence import PathConfidence, audibility
from robustasr.recognizer.extractor import Features
from robustasr.recognizer.results import Alternative, Result, Word

if TYPE_CHECKING:
    from robustasr.recognizer.recognizer import Recognizer

_TEMPLATE_SHARPNESS = 20.0
"""A template 5 % farther away than the best is e times less likely."""


def recognize(
    recognizer: "Recognizer", features: Features, n_best: int, threshold: float
) -> list[Result]:
    """The `Result` of each item."""
    check_range("n_best", n_best, 1, 100_000)
    scores, state_scores, lengths = recognizer.word_scores(features)
    if state_scores is None:
        scores = _TEMPLATE_SHARPNESS * scores / scores.amax(1, keepdim=True).abs().clamp_min(1e-10)
    best = scores.nan_to_num(nan=-1e30, neginf=-1e30).log_softmax(1)
    log_probabilities, labels = best.topk(min(n_best, len(recognizer.words)))
    paths = (
        None if state_scores is None else _paths(recognizer, state_scores, lengths, labels[:, 0])
    )

    results = []
    for item, frames in enumerate(features.lengths.tolist()):
        ranked = zip(labels[item].tolist(), log_probabilities[item].exp().tolist(), strict=True)
        alternatives = [Alternative(recognizer.words[label], p) for label, p in ranked]
        size = int(lengths[item])
        excess = features.excess[item, torch.arange(size) * frames // size]
        if paths is None or state_scores is None:
            start, end, confidence = 0, size, audibility(excess)
        else:
            topology, states = recognizer.bank.topology, paths[item, :size].clamp_min(0)
            inside = (states < sum(topology.sizes)).nonzero()[:, 0]
            start, end = int(inside[0]), int(inside[-1]) + 1
            confidence = PathConfidence(topology, state_scores[item, :size], states, excess)(
                start, end
            )
        confidence *= alternatives[0].probability
        begins, ends = (
            seconds(recognizer, n * frames / size, features.offset[item]) for n in (start, end)
        )
        word = Word(alternatives[0].text, begins, ends, confidence)
        accepted = confidence >= threshold
        results.append(Result(word.text * accepted, confidence, [word] * accepted, alternatives))
    return results


def seconds(recognizer: "Recognizer", frame: float, offset: float | Tensor) -> float:
    """The time of the boundary before a frame, which lies half a hop before the frame's centre."""
    config = recognizer.system.frontend
    samples = frame * config.hop_size + max(config.frame_size - config.hop_size, 0) / 2
    return round(float(offset) + samples / config.sample_rate, 3)


def _paths(recognizer: "Recognizer", scores: Tensor, lengths: Tensor, labels: Tensor) -> Tensor:
    """The `(batch, frames)` states of the bank along each item's word; -1 on padding."""
    trellis, chain = recognizer.bank.transcript_trellis(
        scores, lengths, labels[:, None], torch.ones_like(labels), viterbi=True
    )
    path = trellis.path().T
    return chain.states.gather(1, path.clamp_min(0)).masked_fill(path < 0, -1)
