"""The data of one call of `fit`, and its way into batches."""

from collections.abc import Callable
from typing import NamedTuple, Self

import torch
from torch import Generator, Tensor

from robustasr._batching import length_buckets
from robustasr._tensor import length_mask
from robustasr.errors import InputError
from robustasr.hmm.bank import Bank
from robustasr.hmm.emissions import Emissions
from robustasr.hmm.reestimation import Batch
from robustasr.hmm.sequences import Sequences, padded
from robustasr.hmm.starting import by_clustering
from robustasr.hmm.topology import Topology

_SAMPLE_FRAMES = 25_000
"""The most frames that codebooks and global moments are taken from."""


def sample_of(count: int, seed: int, keeps_order: bool = False) -> Tensor:
    """Seeded indices of a bounded sample. If all fit and it `keeps_order`, they are in order."""
    if keeps_order and count <= _SAMPLE_FRAMES:
        return torch.arange(count)
    return torch.randperm(count, generator=Generator().manual_seed(seed))[:_SAMPLE_FRAMES]


class TrainingSet(NamedTuple):
    """Padded sequences with their words, and whatever is known of their frames."""

    features: Tensor
    lengths: Tensor
    labels: Tensor
    label_lengths: Tensor
    speech: Tensor | None
    known: Tensor | None
    """`(batch, frames)` states of the bank; -1 where unknown."""

    @classmethod
    def of(
        cls,
        bank: Bank,
        features: Tensor,
        lengths: Tensor,
        labels: Tensor,
        label_lengths: Tensor,
        speech: Tensor | None,
        states: Sequences | None,
    ) -> Self:
        """Check the arguments of `fit`."""
        if not lengths.any():
            raise InputError("there are no frames to train on")
        bank.checked(features[:, :1], None)
        known = None if states is None else _known(states, features, lengths, bank.topology)
        return cls(features, lengths, labels, label_lengths, speech, known)

    def frames(self, seed: int) -> Tensor:
        """A bounded sample, `(frames, dim)`."""
        item, time = length_mask(self.lengths, self.features.shape[1]).nonzero(as_tuple=True)
        chosen = sample_of(len(item), seed).to(item.device)
        return self.features[item[chosen], time[chosen]]

    def first_states(
        self, topology: Topology, emissions: Emissions, restart: int, seed: int
    ) -> Tensor | None:
        """The `(batch, frames)` states to start from; -1 or None where an even split decides."""
        if topology.kind != "ergodic":
            return self.known
        data = self.features, self.lengths, self.labels[:, 0], self.known
        states = by_clustering(topology, *data, restart, seed)
        present = length_mask(self.lengths, states.shape[1])
        emissions.start_from_clusters(self.features[present], states[present])
        return states

    def batches(self, prepare: Callable[..., Batch], first: Tensor | None = None) -> list[Batch]:
        """Sequences of similar length together, each batch made by `HMM.prepare`."""
        sizes, batches = self.lengths.tolist(), []
        for bucket in length_buckets(sizes, overhead=150, max_size=2**17):
            rows = torch.tensor(bucket, device=self.lengths.device)
            # In the order of their words, neighbours share the kernel's weights.
            rows, frames = rows[self.labels[rows, 0].argsort(stable=True)], max(sizes[bucket[0]], 1)
            part = self.features[:, :frames].index_select(0, rows)
            speech, known, start = (
                None if each is None else each[rows, :frames]
                for each in (self.speech, self.known, first)
            )
            words = self.labels[rows], self.label_lengths[rows]
            batch = prepare(part, self.lengths[rows], *words, speech)
            batches.append(batch._replace(known=known, first=start))
        return batches


def _known(states: Sequences, features: Tensor, lengths: Tensor, topology: Topology) -> Tensor:
    known, sizes = padded(states, None, 1, topology.log_initial, symbols=True)
    if len(known) == 1 < len(features):  # They lie end to end.
        known, sizes = padded(known[0, :, 0], lengths, 1, topology.log_initial, symbols=True)
    fits = known.shape[:2] == features.shape[:2] and (sizes is None or torch.equal(sizes, lengths))
    if not fits or known.is_floating_point():
        raise InputError("states must be integers, one for each frame of the features")
    known = known[..., 0].to(lengths).masked_fill(~length_mask(lengths, known.shape[1]), -1)
    if ((known < -1) | (known >= topology.num_states)).any():
        raise InputError(f"states must lie between 0 and {topology.num_states - 1}, or be -1")
    return known
