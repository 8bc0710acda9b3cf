"""The training data of one call of `HMM.fit`, and how it is divided into batches."""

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
"""The most frames that codebooks and the global mean and variance are estimated from.

Raising it makes those estimates steadier, and the start of training slower.
"""


def sample_of(count: int, seed: int, keeps_order: bool = False) -> Tensor:
    """Draw at most `_SAMPLE_FRAMES` of the indices below `count`, in a seeded random order.

    With `keeps_order`, a `count` within that limit gives all the indices in their own order.
    """
    if keeps_order and count <= _SAMPLE_FRAMES:
        return torch.arange(count)
    return torch.randperm(count, generator=Generator().manual_seed(seed))[:_SAMPLE_FRAMES]


class TrainingSet(NamedTuple):
    """Padded training sequences with their word labels, and whatever is known of their frames."""

    features: Tensor
    lengths: Tensor
    labels: Tensor
    """`(batch, words)` indices of models."""
    label_lengths: Tensor
    """`(batch,)`: the number of words in each row of `labels`."""
    speech: Tensor | None
    """A `(batch, frames)` mask that is true on speech, for the flat start."""
    known: Tensor | None
    """`(batch, frames)`: the state of the bank that each frame is known to be in, or -1."""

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
        """Check the arguments of `fit` against the `bank`, and gather them."""
        if not lengths.any():
            raise InputError("there are no frames to train on")
        bank.checked(features[:, :1], None)
        known = None if states is None else _known(states, features, lengths, bank.topology)
        return cls(features, lengths, labels, label_lengths, speech, known)

    def frames(self, seed: int) -> Tensor:
        """A random sample of at most `_SAMPLE_FRAMES` frames, as `(frames, dim)`."""
        item, time = length_mask(self.lengths, self.features.shape[1]).nonzero(as_tuple=True)
        chosen = sample_of(len(item), seed).to(item.device)
        return self.features[item[chosen], time[chosen]]

    def first_states(
        self, topology: Topology, emissions: Emissions, restart: int, seed: int
    ) -> Tensor | None:
        """Choose the `(batch, frames)` states that the flat start uses.

        An ergodic model gets a clustering of the frames, which `emissions` are also told of. Other
        models get the known states. An even split decides wherever the result is -1, and everywhere
        if it is None.
        """
        if topology.kind != "ergodic":
            return self.known
        data = self.features, self.lengths, self.labels[:, 0], self.known
        states = by_clustering(topology, *data, restart, seed)
        present = length_mask(self.lengths, states.shape[1])
        emissions.start_from_clusters(self.features[present], states[present])
        return states

    def batches(self, prepare: Callable[..., Batch], first: Tensor | None = None) -> list[Batch]:
        """Group the sequences by length, and make a `Batch` of each group with `HMM.prepare`.

        `first` is the result of `first_states`.
        """
        sizes, batches = self.lengths.tolist(), []
        for bucket in length_buckets(sizes, overhead=150, max_size=2**17):
            rows = torch.tensor(bucket, device=self.lengths.device)
            # Sorting by first word puts a model's sequences side by side, so that the kernel can
            # use the same weights for neighbours.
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
    """Check the `states` argument of `fit`, and pad it to `(batch, frames)` with -1."""
    known, sizes = padded(states, None, 1, topology.log_initial, symbols=True)
    # One row of states for several sequences means that the sequences lie end to end in it.
    if len(known) == 1 < len(features):
        known, sizes = padded(known[0, :, 0], lengths, 1, topology.log_initial, symbols=True)
    fits = known.shape[:2] == features.shape[:2] and (sizes is None or torch.equal(sizes, lengths))
    if not fits or known.is_floating_point():
        raise InputError("states must be integers, one for each frame of the features")
    known = known[..., 0].to(lengths).masked_fill(~length_mask(lengths, known.shape[1]), -1)
    if ((known < -1) | (known >= topology.num_states)).any():
        raise InputError(f"states must lie between 0 and {topology.num_states - 1}, or be -1")
    return known
