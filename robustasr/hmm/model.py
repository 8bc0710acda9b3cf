"""HMMs that are trained by Baum-Welch."""

from collections.abc import Iterable, Sequence
from typing import NamedTuple

import torch
from torch import Generator, Tensor

from robustasr._batching import length_buckets
from robustasr._tensor import (
    NEG_INF,
    check_finite,
    has_data,
    length_mask,
    resolve_lengths,
    zero_padding,
)
from robustasr.errors import InputError, check_range
from robustasr.hmm import reestimation
from robustasr.hmm.bank import Bank
from robustasr.hmm.emissions import Emissions, Statistics
from robustasr.hmm.reestimation import Batch, History, Pass
from robustasr.hmm.topology import Topology

_SAMPLE_FRAMES = 25_000
"""The most frames that codebooks and global moments are taken from."""


class Sample(NamedTuple):
    """Sequences drawn from word models."""

    features: Tensor
    lengths: Tensor
    states: Tensor
    """`(batch, frames)` states of the bank; -1 on padding."""


def _subset(count: int, seed: int) -> Tensor:
    return torch.randperm(count, generator=Generator().manual_seed(seed))[:_SAMPLE_FRAMES]


class HMM(Bank):
    """What the families share. `fit` is `initialize`, then `accumulate` and `update` by turns."""

    def __init__(self, topology: Topology, dim: int, emissions: Emissions) -> None:
        super().__init__(topology, dim)
        self.emissions = emissions

    def state_scores(self, features: Tensor, lengths: Tensor | None = None) -> Tensor:
        return self.emissions(self.checked(features, lengths))

    @torch.no_grad()
    def fit(
        self,
        features: Tensor,
        lengths: Tensor | None = None,
        labels: Tensor | None = None,
        iterations: int = 10,
        *,
        label_lengths: Tensor | None = None,
        speech: Tensor | None = None,
        initialize: bool = True,
        tolerance: float = 0.0,
        seed: int = 0,
    ) -> History:
        """Train on `(batch, frames, dim)` features with `iterations` of Baum-Welch.

        `labels` are `(batch,)` model indices, or `(batch, words)` word strings with
        `label_lengths`. `speech`, a `(batch, frames)` mask, tells the flat start where silence
        is. Without `initialize`, training goes on from the present parameters. It ends early
        once the log-likelihood per frame rises by less than `tolerance`.
        """
        lengths = resolve_lengths(features, lengths)
        labels, label_lengths = self._word_strings(labels, label_lengths, lengths)
        sizes = lengths.tolist()
        if not any(sizes):
            raise InputError("there are no frames to train on")
        if initialize:
            item, time = length_mask(lengths, features.shape[1]).nonzero(as_tuple=True)
            chosen = _subset(len(item), seed).to(item.device)
            self.initialize(self.checked(features[item[chosen], time[chosen]][None], None)[0], seed)
        batches = []
        for bucket in length_buckets(sizes, overhead=150, max_size=2**17):
            rows = torch.tensor(bucket, device=lengths.device)
            # In the order of their words, neighbours share the kernel's weights.
            rows = rows[labels[rows, 0].argsort(stable=True)]
            frames = max(sizes[bucket[0]], 1)
            part = features[:, :frames].index_select(0, rows)
            mask = None if speech is None else speech[rows, :frames]
            batches.append(
                self.prepare(part, lengths[rows], labels[rows], label_lengths[rows], mask)
            )
        history = self.reestimate(batches, self.schedule(iterations, initialize), tolerance)
        history.warn_of_skipped()
        return history

    def schedule(self, iterations: int, initialize: bool = True) -> list[Pass]:
        """The passes of a training run."""
        check_range("iterations", iterations, 1, 10_000)
        mixtures = self.emissions.num_mixtures
        passes = reestimation.schedule(mixtures, iterations)
        return passes if initialize else passes[-iterations:]

    def is_iteration(self, step: Pass) -> bool:
        """Whether a pass is Baum-Welch with all the mixtures, the kind that `History` records."""
        return step.alignment == "posterior" and step.mixtures == self.emissions.num_mixtures

    def initialize(self, frames: Tensor, seed: int = 0) -> None:
        """Start afresh from unlabelled `(frames, dim)`: their moments, or codebooks."""
        if len(frames) > _SAMPLE_FRAMES:
            frames = frames[_subset(len(frames), seed).to(frames.device)]
        self.emissions.initialize(check_finite(frames), seed)

    @torch.no_grad()
    def prepare(
        self,
        features: Tensor,
        lengths: Tensor,
        labels: Tensor,
        label_lengths: Tensor | None = None,
        speech: Tensor | None = None,
    ) -> Batch:
        """A batch for `accumulate`. It stays valid until the next `initialize`."""
        lengths = resolve_lengths(features, lengths)
        chain = self.topology.chain(*self._word_strings(labels, label_lengths, lengths))
        return Batch(
            self.emissions.encode(check_finite(self.checked(features, lengths))),
            lengths,
            chain,
            speech,
        )

    def no_statistics(self) -> Statistics:
        """Zeros to `accumulate` into."""
        return reestimation.no_statistics(self.topology, self.emissions)

    def accumulate(self, batch: Batch, step: Pass, statistics: Statistics) -> None:
        """Add a batch to the statistics of a pass."""
        reestimation.accumulate(self.topology, self.emissions, batch, step, statistics)

    def update(self, step: Pass, statistics: Statistics) -> None:
        """Re-estimate the parameters from the statistics of a whole pass."""
        reestimation.update(self.topology, self.emissions, step, statistics)

    def reestimate(
        self, batches: Iterable[Batch], passes: Iterable[Pass], tolerance: float = 0.0
    ) -> History:
        """Run the passes, going through `batches` once in each."""
        history = History()
        for step in passes:
            statistics = self.no_statistics()
            for batch in batches:
                self.accumulate(batch, step, statistics)
            self.update(step, statistics)
            if self.is_iteration(step):
                history.record(statistics, tolerance)
                if history.converged:
                    break
        return history

    @torch.no_grad()
    def sample(
        self, labels: Tensor | Sequence[int], max_frames: int, generator: Generator | None = None
    ) -> Sample:
        """One sequence from the model of each label, until it leaves the model or is cut off."""
        labels = torch.as_tensor(labels, device=self.topology.first.device)
        chain = self.topology.chain(*self._word_strings(labels, None, labels))
        transitions, scores, final = self.topology.network(chain)
        outgoing = transitions.reversed()
        if self.topology.kind == "ergodic":
            final = torch.full_like(final, NEG_INF)
        end, positions = len(final), []
        leaving = torch.full_like(final[:1], NEG_INF)
        for _ in range(max_frames):
            choices = torch.cat([scores, leaving]).T.softmax(-1)
            positions.append(torch.multinomial(choices, 1, generator=generator)[:, 0])
            ended, position = positions[-1] == end, positions[-1].clamp_max(end - 1)
            scores = outgoing.into(position).masked_fill(ended, NEG_INF)
            leaving = final.gather(0, position[None]).masked_fill(ended, 0.0)
        path = torch.stack(positions, 1)
        states, lengths = chain.states.gather(1, path.clamp_max(end - 1)), (path < end).sum(1)
        features = self.emissions.sample(states.flatten(), generator).unflatten(0, states.shape)
        return Sample(zero_padding(features, lengths), lengths, states.masked_fill(path == end, -1))

    def _word_strings(
        self, labels: Tensor | None, label_lengths: Tensor | None, like: Tensor
    ) -> tuple[Tensor, Tensor]:
        """Checked `(batch, words)` labels and their lengths."""
        if labels is None and self.num_models > 1:
            raise InputError(f"a bank of {self.num_models} models needs labels")
        labels = torch.zeros_like(like) if labels is None else torch.as_tensor(labels)
        if labels.is_floating_point() or labels.ndim not in (1, 2) or len(labels) != len(like):
            raise InputError(
                f"labels must be integers, one or one row for each of {len(like)} items"
            )
        labels = labels.to(like.device, torch.long).reshape(len(like), -1)
        label_lengths = resolve_lengths(labels, label_lengths)
        labels = zero_padding(labels, label_lengths)
        if has_data(labels) and ((labels < 0) | (labels >= self.num_models)).any():
            raise InputError(f"labels must lie between 0 and {self.num_models - 1}")
        return labels, label_lengths
