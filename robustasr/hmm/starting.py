"""A first guess at the state of each frame, from which training starts."""

import torch
from torch import Generator, Tensor

from robustasr._tensor import length_mask, zero_padding
from robustasr.frontend.loudness import moving_average
from robustasr.hmm.topology import Chain, Topology
from robustasr.vq.codebook import cell_sums, nearest_codeword, refine
from robustasr.vq.distances import distances

_SAMPLE_FRAMES, _TRIES = 4000, 5
_WINDOWS = (0, 2, 0, 8, 1, 0, 4, 16)
"""Successive restarts cluster the mean of so many frames each side."""


def even_shares(
    topology: Topology, chain: Chain, lengths: Tensor, frames: int, speech: Tensor | None
) -> Tensor:
    """Share the speech frames evenly among the words' states, and give the rest to silence."""
    time, present = torch.arange(frames, device=lengths.device), length_mask(lengths, frames)
    if topology.silence_states and speech is None:
        speech = (time >= lengths[:, None] // 10) & (time < (lengths - lengths // 10)[:, None])
    speech = present & speech if topology.silence_states and speech is not None else present
    word_states = (chain.words >= 0).cumsum(1)
    rank = (speech.cumsum(1) - 1) * word_states[:, -1:] // speech.sum(1, keepdim=True).clamp_min(1)
    position = torch.searchsorted(word_states, rank, right=True)
    position = position.where(speech, time % max(topology.silence_states, 1))
    return position.clamp_max(word_states.shape[1] - 1)


def by_clustering(
    topology: Topology,
    features: Tensor,
    lengths: Tensor,
    labels: Tensor,
    known: Tensor | None,
    restart: int,
    seed: int,
) -> Tensor:
    """`(batch, frames)` states of the bank: k-means on the frames of each ergodic model.

    `known` states, -1 elsewhere, keep their frames and decide which cluster is which state.
    """
    generator = Generator().manual_seed(seed)
    present, states = (
        length_mask(lengths, features.shape[1]),
        torch.zeros_like(features[..., 0]).long(),
    )
    view = _view(features, lengths, restart)
    for label in labels.unique().tolist():
        own, first = present & (labels == label)[:, None], sum(topology.sizes[:label])
        if own.any():
            given = torch.full_like(states[own], -1) if known is None else known[own] - first
            tries = 1 if restart else _TRIES
            cells = _cluster(view[own], topology.sizes[label], given, tries, generator)
            states[own] = first + cells
    return states


def _view(features: Tensor, lengths: Tensor, restart: int) -> Tensor:
    """What is clustered: the frames in units of their noise, or the local shares of symbols."""
    window = _WINDOWS[restart % len(_WINDOWS)]
    present = length_mask(lengths, features.shape[1])
    if features.is_floating_point():
        frames = (features - features[present].nanmean(0)).float()
        # States last, so neighbouring frames mostly differ by noise alone.
        noise = frames.diff(dim=1)[present[:, 1:]].abs().nanmean(0)
        view = (frames / noise.where(noise > 0, 1.0)).nan_to_num(0.0)
        if restart % 4 == 3:  # Regimes may differ only in how much they vary.
            view = torch.cat([view, view.abs()], 2)
    else:
        symbols = zero_padding(features, lengths).long() % 64
        view, window = (
            torch.nn.functional.one_hot(symbols).flatten(2).float(),
            max(2 - restart, window),
        )
    rows = view.mT.flatten(0, 1)
    rows = moving_average(rows, lengths.repeat_interleave(view.shape[2]), window)
    return rows.view(view.mT.shape).mT


def _cluster(frames: Tensor, size: int, given: Tensor, tries: int, generator: Generator) -> Tensor:
    """Each frame's cell in the best of some runs of k-means."""
    named = (given >= 0) & (given < size)
    counts = cell_sums(torch.ones_like(frames[named, :1]), given[named], size)
    anchors, anchored = cell_sums(frames[named], given[named], size) / counts, counts > 0
    sample = frames[
        torch.randperm(len(frames), generator=generator)[:_SAMPLE_FRAMES].to(frames.device)
    ]
    sample = sample.repeat(-(-size // len(sample)), 1)
    runs = []
    for _ in range(tries):
        centres = _spread_out(sample, anchors, anchored[:, 0].tolist(), generator)
        for _ in range(10):
            centres = anchors.where(anchored, refine(sample, centres, "euclidean", 1)[0])
        runs.append((float(nearest_codeword(sample, centres, "euclidean")[0].sum()), centres))
    best = min(runs, key=lambda run: run[0])[1]
    return given.where(named, nearest_codeword(frames, best, "euclidean")[1])


def _spread_out(
    frames: Tensor, anchors: Tensor, anchored: list[bool], generator: Generator
) -> Tensor:
    """Greedy k-means++: each free centre is the best of a few frames far from the others."""
    centres, nearest = anchors.clone(), torch.full_like(frames[:, 0], 1e20)
    if any(anchored):
        nearest = distances(frames, anchors[anchored]).amin(1)
    for cell in (cell for cell, taken in enumerate(anchored) if not taken):
        draws = torch.multinomial(nearest.cpu() + 1e-10, 3, replacement=True, generator=generator)
        options = distances(frames, frames[draws.to(frames.device)]).minimum(nearest[:, None])
        best = int(options.sum(0).argmin())
        centres[cell], nearest = frames[int(draws[best])], options[:, best]
    return centres
