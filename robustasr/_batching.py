"""Grouping sequences of similar length."""

from collections.abc import Sequence

import torch
from torch import Tensor


def length_buckets(lengths: Sequence[int], overhead: float, max_size: int) -> list[list[int]]:
    """Group the indices of sequences by similar length, longest first.

    A new group starts once the present group's padding would exceed `overhead` sequences, which is
    taken to be the cost of one more group. It also starts if the padded size would pass `max_size`.
    """
    buckets: list[list[int]] = []
    longest = padding = 0
    for index in sorted(range(len(lengths)), key=lambda index: -lengths[index]):
        padding += longest - lengths[index]
        if (
            not buckets
            or padding > overhead * longest
            or (len(buckets[-1]) + 1) * longest > max_size
        ):
            buckets.append([])
            longest, padding = lengths[index], 0
        buckets[-1].append(index)
    return buckets


def pad_batch(sequences: Sequence[Tensor]) -> tuple[Tensor, Tensor]:
    """Sequences as one zero-padded `(batch, time, ...)` tensor, and their lengths."""
    lengths, first = [len(sequence) for sequence in sequences], sequences[0]
    zeros = first.new_zeros(max(lengths), *first.shape[1:])
    # `pad_sequence` would copy each sequence in an operation of its own; this takes one for all.
    pieces = [part for x, n in zip(sequences, lengths, strict=True) for part in (x, zeros[n:])]
    padded = torch.cat(pieces).to(first.dtype).view(len(lengths), *zeros.shape)
    return padded, torch.tensor(lengths, device=padded.device)
