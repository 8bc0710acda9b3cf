"""Codebook training."""

import torch
from torch import Tensor

from robustasr._tensor import check_finite
from robustasr.errors import InputError, check_choice
from robustasr.vq.distances import distances


def nearest_codeword(frames: Tensor, codebook: Tensor, metric: str) -> tuple[Tensor, Tensor]:
    """Each frame's distance to its nearest codeword, and that codeword's index."""
    parts = [distances(part, codebook, metric).min(-1) for part in frames.split(8192)]
    return torch.cat([part.values for part in parts]), torch.cat([part.indices for part in parts])


def cell_sums(values: Tensor, cells: Tensor, size: int) -> Tensor:
    """The rows of `values` summed by cell."""
    return values.new_zeros(size, *values.shape[1:]).index_add_(0, cells, values)


@torch.no_grad()
def train_codebook(
    frames: Tensor,
    size: int,
    method: str = "lbg",
    metric: str = "euclidean",
    iterations: int = 10,
    seed: int = 0,
) -> Tensor:
    """Find `size` codewords that represent a set of frames with little distortion.

    Args:
        frames: `(frames, dim)` training vectors.
        size: The number of codewords.
        method: "lbg" grows the codebook by splitting the cells of most distortion; "kmeans"
            starts from random frames.
        metric: "euclidean" or "projection", as in `distances`. A centroid is the mean under either,
            as in Hernando, Nadeu and Mariño (1997).
        iterations: The number of k-means iterations at each size of the codebook.
        seed: The seed of the random starting frames, or of the directions in which cells are split.

    Returns:
        `(size, dim)`.

    Raises:
        InputError: If the method or the metric is unknown, `size` is not between 1 and the number
            of frames, or the frames hold NaN or infinity.

    Examples:
        >>> train_codebook(torch.tensor([[0.0], [2], [10], [12]]), 2).flatten().sort().values
        tensor([ 1., 11.])
    """
    check_choice("codebook method", method, ("lbg", "kmeans"))
    if not 1 <= size <= len(frames):
        raise InputError(
            f"a codebook of {size} codewords needs at least as many frames, and there are "
            f"{len(frames)}; use more speech or a smaller codebook"
        )
    check_finite(frames)
    generator = torch.Generator().manual_seed(seed)
    if method == "kmeans":
        chosen = torch.randperm(len(frames), generator=generator)[:size].to(frames.device)
        return refine(frames, frames[chosen], metric, iterations)[0]
    codebook, distortion = refine(frames, frames[:1], metric, 1)
    spread = 0.01 * frames.std(0, correction=0)
    while len(codebook) < size:
        parents = distortion.topk(min(len(codebook), size - len(codebook))).indices
        nudge = torch.randn(len(parents), frames.shape[1], generator=generator).to(frames) * spread
        codebook = torch.cat([codebook.index_add(0, parents, -nudge), codebook[parents] + nudge])
        codebook, distortion = refine(frames, codebook, metric, iterations)
    return codebook


def refine(frames: Tensor, codebook: Tensor, metric: str, iterations: int) -> tuple[Tensor, Tensor]:
    """Lloyd iterations; returns the codebook and each cell's distortion."""
    size = len(codebook)
    distortion = frames.new_zeros(size)
    for _ in range(iterations):
        distance, cells = nearest_codeword(frames, codebook, metric)
        counts = cell_sums(torch.ones_like(distance), cells, size)
        distortion = cell_sums(distance, cells, size)
        # An empty cell restarts on one of the frames that the codebook serves worst.
        empty = counts == 0
        restart = frames[distance.topk(size).indices[(empty.cumsum(0) - 1).clamp_min(0)]]
        means = cell_sums(frames, cells, size) / counts.clamp_min(1)[:, None]
        codebook = torch.where(empty[:, None], restart, means)
    return codebook, distortion
