"""A first guess at the state of each frame, from which training starts."""

import torch
from torch import Generator, Tensor

from robustasr._tensor import length_mask, zero_padding
from robustasr.frontend.loudness import moving_average
from robustasr.hmm.topology import Chain, Topology
from robustasr.vq.codebook import cell_sums, nearest_codeword, refine
from robustasr.vq.distances import distances

_SAMPLE_FRAMES = 4000
"""The most frames that k-means runs on. Raising it gives steadier clusters, more slowly."""
_TRIES = 5
"""How many runs of k-means the first start picks its best from; each restart makes one run.

Raising it makes a poor clustering less likely, and takes longer.
"""
_WINDOWS = (0, 2, 0, 8, 1, 0, 4, 16)
"""How many frames on each side are averaged with a frame before clustering, by restart.

The first entry is for the first start, and the restarts cycle through the entries. A larger window
smooths away more noise, and more of the short stays.
"""


def even_shares(
    topology: Topology, chain: Chain, lengths: Tensor, frames: int, speech: Tensor | None
) -> Tensor:
    """Share the speech frames evenly among the words' states, and give the rest to silence.

    Args:
        topology: The bank's topology. If it has no silence model, every frame counts as speech.
        chain: The word string of each sequence.
        lengths: `(batch,)`, the number of frames in each sequence.
        frames: The padded number of frames.
        speech: A `(batch, frames)` mask that is true on speech. None takes the first and last tenth
            of each sequence for silence.

    Returns:
        `(batch, frames)` positions in the chain.
    """
    time, present = torch.arange(frames, device=lengths.device), length_mask(lengths, frames)
    if topology.silence_states and speech is None:
        speech = (time >= lengths[:, None] // 10) & (time < (lengths - lengths // 10)[:, None])
    speech = present & speech if topology.silence_states and speech is not None else present
    # `word_states` counts the word positions so far, and `rank` is the word position, from 0, that
    # each speech frame falls to. Bisection finds where in the chain that position is:
    #     chain.words   -1  0  0 -1  1  1 -1
    #     word_states    0  1  2  2  3  4  4     rank 2 -> position 4
    word_states = (chain.words >= 0).cumsum(1)
    rank = (speech.cumsum(1) - 1) * word_states[:, -1:] // speech.sum(1, keepdim=True).clamp_min(1)
    position = torch.searchsorted(word_states, rank, right=True)
    # The other frames cycle through the states of the silence that opens the chain.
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
    """Give each frame a first state, by k-means on the frames of each ergodic model.

    Args:
        topology: The bank's topology. A model gets as many clusters as it has states.
        features: `(batch, frames, dim)` real values or integer symbols.
        lengths: `(batch,)`, the number of frames in each sequence.
        labels: `(batch,)`, the index of each sequence's model.
        known: `(batch, frames)` states that are known, and -1 elsewhere; or None. A known frame
            keeps its state, and the mean of a state's known frames fixes the centre of its cluster.
        restart: The number of this training run, from 0, which varies what is clustered.
        seed: The random seed of k-means.

    Returns:
        `(batch, frames)` states of the bank.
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
    """Make the `(batch, frames, width)` vectors that k-means clusters in this `restart`.

    Real values are centred, and each dimension is divided by its noise level. Symbols become
    one-hot vectors, modulo 64 to bound their width. Either is then averaged over a window of
    frames, which for symbols gives their local frequencies.
    """
    window = _WINDOWS[restart % len(_WINDOWS)]
    present = length_mask(lengths, features.shape[1])
    if features.is_floating_point():
        frames = (features - features[present].nanmean(0)).float()
        # A state lasts for many frames, so neighbouring frames mostly differ by noise alone.
        noise = frames.diff(dim=1)[present[:, 1:]].abs().nanmean(0)
        view = (frames / noise.where(noise > 0, 1.0)).nan_to_num(0.0)
        # States may differ only in their variance, so every fourth run adds the magnitudes.
        if restart % 4 == 3:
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
    """Assign `(frames, width)` vectors to `size` clusters, by the best of `tries` k-means runs.

    `given` is each frame's known cluster, or negative if it is unknown. A cluster that has such
    frames is anchored: its centre stays at their mean, and they stay in it.
    """
    named = (given >= 0) & (given < size)
    counts = cell_sums(torch.ones_like(frames[named, :1]), given[named], size)
    anchors, anchored = cell_sums(frames[named], given[named], size) / counts, counts > 0
    sample = frames[
        torch.randperm(len(frames), generator=generator)[:_SAMPLE_FRAMES].to(frames.device)
    ]
    # k-means needs at least as many frames as clusters.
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
    """Choose the first centres for k-means, by greedy k-means++.

    A cluster that is `anchored` takes its row of `anchors`. For each other cluster, three frames
    are drawn in proportion to their squared distance from the centres so far, and the one that
    lowers the total distance most becomes the centre.
    """
    centres, nearest = anchors.clone(), torch.full_like(frames[:, 0], 1e20)
    if any(anchored):
        nearest = distances(frames, anchors[anchored]).amin(1)
    for cell in (cell for cell, taken in enumerate(anchored) if not taken):
        draws = torch.multinomial(nearest.cpu() + 1e-10, 3, replacement=True, generator=generator)
        options = distances(frames, frames[draws.to(frames.device)]).minimum(nearest[:, None])
        best = int(options.sum(0).argmin())
        centres[cell], nearest = frames[int(draws[best])], options[:, best]
    return centres
