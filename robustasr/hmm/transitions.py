"""Transition scores in the form that makes one step of a recursion cheapest.

The scores of states are `(..., states, batch)`: with the batch last, every operation runs along
contiguous memory. The last axis of the weights is the batch too, or has size one if all the
sequences share the weights. The forms are:

    Banded   (bands, from, batch)       a few diagonals, as in left-to-right models
    Looped   (bands + 2, from, batch)   bands, and a hub that joins word ends to word starts
    Dense    (from, to, batch)          any matrix
    Mixing   (from, to, batch)          a matrix without very large or very small scores
"""

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property
from typing import ClassVar, Self

import torch
from torch import Tensor

from robustasr._kernels.dispatch import operation
from robustasr._tensor import NEG_INF, NEVER, exact_matmul

_CHUNK_ELEMENTS = 2**19
"""The size, in tensor elements, of the chunks of frames that `Dense.counts` works on.

Raising it takes fewer steps and more memory. A chunk always holds at least one frame.
"""


def peak(scores: Tensor) -> Tensor:
    """The greatest score over the states, kept as an axis; zero where all are -inf."""
    return scores.amax(-2, keepdim=True).nan_to_num_(neginf=0.0)


@dataclass(frozen=True)
class Transitions(ABC):
    """Log scores of the arcs between states."""

    weights: Tensor
    """The log scores, in the layout that the subclass describes."""
    offsets: tuple[int, ...] = ()
    """For each band, the target state minus the source state. Empty in the dense forms."""
    form: ClassVar[str]
    """The name of the subclass's layout, by which `from_parts` and the kernels know it."""

    def map(self, function: Callable[[Tensor], Tensor]) -> Self:
        """A copy whose weights are `function(weights)`."""
        return replace(self, weights=function(self.weights))

    def tile(self, copies: int) -> Self:
        """The transitions for `copies` copies of the batch, laid side by side on the last axis."""
        return self if self.weights.shape[-1] == 1 else self.map(lambda w: w.repeat(1, 1, copies))

    @property
    def mixing(self) -> bool:
        """Whether every state can follow every other, none of them at an extreme cost."""
        return False

    @abstractmethod
    def step(self, scores: Tensor, best: bool) -> Tensor:
        """Advance `(..., states, batch)` scores by one transition.

        Each state gets the log-sum over its predecessors of their score plus the arc's weight, or
        with `best` the maximum.
        """

    def autograd_step(self, scores: Tensor, best: bool) -> Tensor:
        """Do as `step` does, differentiably to any order. Scores and weights must be finite."""
        arcs = self._arcs(scores)
        return arcs.amax(0) if best else arcs.logsumexp(0)

    @abstractmethod
    def _arcs(self, scores: Tensor) -> Tensor:
        """`(arcs, states, batch)`: each arc into a state, as its weight plus its source's score."""

    @abstractmethod
    def reversed(self) -> "Transitions":
        """The transitions with the source and target of every arc swapped."""

    @abstractmethod
    def into(self, state: Tensor) -> Tensor:
        """`(states, batch)`: the weight of the arc from each state to the `(batch,)` `state`."""

    @abstractmethod
    def counts(self, before: Tensor, arrivals: Tensor) -> Tensor:
        """The expected number of uses of each weight over all frames, in the weights' shape.

        Args:
            before: `(frames - 1, states, batch)` log forward scores of every frame but the last.
                They decide how a state's posterior is divided among the arcs into that state.
            arrivals: `(frames - 1, states, batch)` posteriors of every frame but the first.
        """


def _shift(scores: Tensor, offset: int, fill: float) -> Tensor:
    """Move the value of each state i to state i + `offset`, and put `fill` in the gap."""
    return torch.nn.functional.pad(scores, (0, 0, offset, -offset), value=fill)


@dataclass(frozen=True)
class Banded(Transitions):
    """`weights[k, i]` scores the arc from state i to i + `offsets[k]`. The first offset is zero."""

    form = "banded"

    @cached_property
    def _bands(self) -> list[tuple[Tensor, int, int, int]]:
        """For each band but the self-loops: its weights, first source, first target and arc count.

        Arcs that would lead outside the states are cut off. With 4 states:

            offset  2:  sources 0 1    ->  targets 2 3
            offset -1:  sources 1 2 3  ->  targets 0 1 2
        """
        size = self.weights.shape[1]
        spans = [(max(-k, 0), max(k, 0), size - abs(k)) for k in self.offsets[1:]]
        return [
            (band[source : source + count], source, target, count)
            for band, (source, target, count) in zip(self.weights[1:], spans, strict=False)
        ]

    @cached_property
    def _loops(self) -> Tensor:
        return self.weights[0]

    def step(self, scores: Tensor, best: bool) -> Tensor:
        combine = torch.maximum if best else torch.logaddexp
        result = scores + self._loops
        for band, source, target, count in self._bands:
            reached = result.narrow(-2, target, count)
            combine(reached, scores.narrow(-2, source, count) + band, out=reached)
        return result

    def _arcs(self, scores: Tensor) -> Tensor:
        pairs = zip(self.weights, self.offsets, strict=False)
        return torch.stack([_shift(scores + band, k, NEVER) for band, k in pairs])

    def reversed(self) -> "Banded":
        bands = [_shift(w, k, NEG_INF) for w, k in zip(self.weights, self.offsets, strict=False)]
        return Banded(torch.stack(bands), tuple(-k for k in self.offsets))

    @cached_property
    def _targets(self) -> Tensor:
        """`(bands, states, 1)`: the state that each band's arc from each state leads to."""
        states = torch.arange(self.weights.shape[1], device=self.weights.device)
        return torch.stack([states + k for k in self.offsets])[..., None]

    def into(self, state: Tensor) -> Tensor:
        return torch.where(self._targets == state, self.weights[: len(self.offsets)], NEG_INF).amax(
            0
        )

    def counts(self, before: Tensor, arrivals: Tensor) -> Tensor:
        # `arriving` and `used` index each arc by its target, so that a softmax over the bands
        # divides the target's posterior. Shifting back indexes it by its source, as `weights` do.
        pairs = list(zip(self.weights, self.offsets, strict=True))
        arriving = torch.stack([_shift(before + band, k, NEG_INF) for band, k in pairs])
        used = arriving.softmax(0).nan_to_num_(0.0).mul_(arrivals).sum(1)
        bands = [_shift(band, -k, 0.0) for band, k in zip(used, self.offsets, strict=True)]
        return torch.stack(bands).sum_to_size(self.weights.shape)


@dataclass(frozen=True)
class Looped(Banded):
    """Bands, and a hub through which any word may follow any other.

    The hub emits nothing, and keeps the work of a step linear in the number of states. It takes two
    more rows of `weights`:

        weights[:-2]   the bands, as in `Banded`
        weights[-2]    the score of leaving each state for the hub
        weights[-1]    the score of entering each state from the hub
    """

    form = "looped"

    def step(self, scores: Tensor, best: bool) -> Tensor:
        within, leaving = super().step(scores, best), scores + self.weights[-2]
        if best:
            return torch.maximum(within, leaving.amax(-2, keepdim=True) + self.weights[-1])
        return torch.logaddexp(within, leaving.logsumexp(-2, keepdim=True) + self.weights[-1])

    def autograd_step(self, scores: Tensor, best: bool) -> Tensor:
        leaving = scores + self.weights[-2]
        hub = (leaving.amax(0) if best else leaving.logsumexp(0)) + self.weights[-1]
        arcs = torch.cat([self._arcs(scores), hub[None]])
        return arcs.amax(0) if best else arcs.logsumexp(0)

    def reversed(self) -> "Looped":
        bands = super().reversed()
        return Looped(torch.cat([bands.weights, self.weights[-2:].flip(0)]), bands.offsets)

    def into(self, state: Tensor) -> Tensor:
        entering = self.weights[-1].expand(-1, len(state)).gather(0, state[None])
        return torch.maximum(super().into(state), self.weights[-2] + entering)

    def counts(self, before: Tensor, arrivals: Tensor) -> Tensor:
        bands = Banded(self.weights[:-2], self.offsets)
        # The fraction of each state's posterior that arrived by a band; the rest came by the hub.
        share = (bands.step(before, False) - self.step(before, False)).exp().nan_to_num(0.0)
        entering = arrivals * (1 - share)
        leaving = (before + self.weights[-2]).softmax(-2).nan_to_num(0.0)
        hub = torch.stack([leaving * entering.sum(-2, keepdim=True), entering]).sum(1)
        hub = hub.sum_to_size(self.weights[-2:].shape)
        return torch.cat([bands.counts(before, arrivals * share), hub])


@dataclass(frozen=True)
class Dense(Transitions):
    """`weights[i, j]` scores the arc from state i to state j."""

    form = "dense"

    def step(self, scores: Tensor, best: bool) -> Tensor:
        arcs = scores.unsqueeze(-2) + self.weights
        return arcs.amax(-3) if best else arcs.logsumexp(-3)

    def _arcs(self, scores: Tensor) -> Tensor:
        return scores[:, None] + self.weights

    def reversed(self) -> Self:
        return self.map(lambda weights: weights.transpose(0, 1).contiguous())

    def into(self, state: Tensor) -> Tensor:
        if self.weights.shape[-1] == 1:
            return self.weights[..., 0].index_select(1, state)
        return self.weights.gather(1, state.expand(len(self.weights), 1, -1))[:, 0]

    def counts(self, before: Tensor, arrivals: Tensor) -> Tensor:
        total = torch.zeros_like(self.weights)
        frames = max(1, _CHUNK_ELEMENTS // (len(self.weights) ** 2 * before.shape[-1]))
        for scores, posteriors in zip(before.split(frames), arrivals.split(frames), strict=True):
            shares = (scores.unsqueeze(-2) + self.weights).softmax(-3).nan_to_num_(0.0)
            total += shares.mul_(posteriors.unsqueeze(-3)).sum(0).sum_to_size(total.shape)
        return total


@dataclass(frozen=True)
class Mixing(Dense):
    """Dense weights within a moderate range, for which a matrix product does the log-sum.

    The product works on probabilities, in which a state far below the best underflows to zero. That
    is harmless here, because the best state reaches every state at a moderate cost and so outweighs
    whatever was lost.
    """

    form = "mixing"

    @property
    def mixing(self) -> bool:
        return True

    @cached_property
    def _probabilities(self) -> Tensor:
        return self.weights.exp()

    def _spread(self, mass: Tensor) -> Tensor:
        """Multiply `(states, batch)` probabilities by the transition matrix."""
        if self.weights.shape[-1] == 1:
            return exact_matmul(self._probabilities[..., 0].T, mass)
        return exact_matmul(self._probabilities.permute(2, 1, 0), mass.T[..., None])[..., 0].T

    def step(self, scores: Tensor, best: bool) -> Tensor:
        if best:
            return super().step(scores, best)
        top = peak(scores)
        return self._spread((scores - top).exp_()).log_().add_(top)

    def autograd_step(self, scores: Tensor, best: bool) -> Tensor:
        if best:
            return super().autograd_step(scores, best)
        top = scores.detach().amax(0)
        return self._spread((scores - top).exp()).log() + top

    def counts(self, before: Tensor, arrivals: Tensor) -> Tensor:
        return mixing_counts(before, arrivals, self.weights)


@operation("c")
def mixing_counts(before: Tensor, arrivals: Tensor, weights: Tensor) -> Tensor:
    """Compute `Mixing.counts` by matrix products, for `(from, to, batch or 1)` log weights."""
    # With the forward probabilities `mass` and the transition probabilities P:
    #     counts[i, j] = P[i, j] x (sum over t of mass[t, i] x arrivals[t, j] / (mass @ P)[t, j])
    # The batch axis goes first. If the weights are shared, it is merged into the time axis.
    mass = (before - peak(before)).exp_().permute(2, 0, 1)
    arrivals, probabilities = arrivals.permute(2, 0, 1), weights.exp().permute(2, 0, 1)
    if weights.shape[-1] == 1:
        mass, arrivals = mass.flatten(0, 1)[None], arrivals.flatten(0, 1)[None]
    ratio = arrivals / exact_matmul(mass, probabilities).clamp_min_(1e-30)
    return (exact_matmul(mass.mT, ratio) * probabilities).permute(1, 2, 0)
