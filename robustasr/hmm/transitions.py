"""Transition scores in the form that makes one step of a recursion cheapest.

Scores are `(..., states, batch)`: with the batch last, every operation runs along contiguous
memory. Weights end in an axis of that size too, or of size one if the batch shares them.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import ClassVar, Self

import torch
from torch import Tensor

from robustasr._kernels.dispatch import operation
from robustasr._tensor import NEG_INF, NEVER, exact_matmul, has_data

_CHUNK_ELEMENTS = 2**19


def peak(scores: Tensor) -> Tensor:
    """The greatest score over the states, kept as an axis; zero where all are -inf."""
    return scores.amax(-2, keepdim=True).nan_to_num_(neginf=0.0)


@dataclass(frozen=True)
class Transitions(ABC):
    """Log scores of the arcs between states."""

    weights: Tensor
    offsets: tuple[int, ...] = ()
    """Of the bands, in the forms that have them."""
    form: ClassVar[str]

    def map(self, function: Callable[[Tensor], Tensor]) -> Self:
        return replace(self, weights=function(self.weights))

    def tile(self, copies: int) -> Self:
        """The same for `copies` batches laid side by side."""
        return self if self.weights.shape[-1] == 1 else self.map(lambda w: w.repeat(1, 1, copies))

    @property
    def mixing(self) -> bool:
        """Whether every state can follow every other, none of them at an extreme cost."""
        return False

    @abstractmethod
    def step(self, scores: Tensor, best: bool) -> Tensor:
        """For each state, the log-sum (or the `best`) over its predecessors of score plus arc."""

    def autograd_step(self, scores: Tensor, best: bool) -> Tensor:
        """`step` on finite scores and weights, in code that can be differentiated at will."""
        arcs = self._arcs(scores)
        return arcs.amax(0) if best else arcs.logsumexp(0)

    @abstractmethod
    def _arcs(self, scores: Tensor) -> Tensor:
        """`(ways, states, batch)`: the score of each way into each state."""

    @abstractmethod
    def reversed(self) -> "Transitions":
        """Every arc turned round."""

    @abstractmethod
    def into(self, state: Tensor) -> Tensor:
        """The `(states, batch)` scores of the arcs that end in each item's `state`."""

    @abstractmethod
    def counts(self, before: Tensor, arrivals: Tensor) -> Tensor:
        """The expected use of each weight, summed over the first axis, time.

        `arrivals` is the posterior of each state, and `before` the forward score a frame
        earlier, which decides how that posterior is shared among the arcs into the state.
        """


def _shift(scores: Tensor, offset: int, fill: float) -> Tensor:
    """Move every state's value `offset` states up."""
    return torch.nn.functional.pad(scores, (0, 0, offset, -offset), value=fill)


@dataclass(frozen=True)
class Banded(Transitions):
    """`weights[k, i]` scores the arc from state i to i + `offsets[k]`. The first offset is zero."""

    form = "banded"

    @cached_property
    def _bands(self) -> list[tuple[Tensor, int, int, int]]:
        """Beyond the first: the weights, first source, first target and number of the arcs."""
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
        states = torch.arange(self.weights.shape[1], device=self.weights.device)
        return torch.stack([states + k for k in self.offsets])[..., None]

    def into(self, state: Tensor) -> Tensor:
        return torch.where(self._targets == state, self.weights[: len(self.offsets)], NEG_INF).amax(
            0
        )

    def counts(self, before: Tensor, arrivals: Tensor) -> Tensor:
        pairs = list(zip(self.weights, self.offsets, strict=True))
        arriving = torch.stack([_shift(before + band, k, NEG_INF) for band, k in pairs])
        used = arriving.softmax(0).nan_to_num_(0.0).mul_(arrivals).sum(1)
        bands = [_shift(band, -k, 0.0) for band, k in zip(used, self.offsets, strict=True)]
        return torch.stack(bands).sum_to_size(self.weights.shape)


@dataclass(frozen=True)
class Looped(Banded):
    """Bands, and a hub through which any word may follow any other at a cost linear in the states.

    Two further rows of `weights` score leaving each state for the hub and entering it from there.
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

    The best state reaches every state, so whatever underflows beside it would not have counted.
    """

    form = "mixing"

    @property
    def mixing(self) -> bool:
        return True

    @cached_property
    def _probabilities(self) -> Tensor:
        return self.weights.exp()

    def _spread(self, mass: Tensor) -> Tensor:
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
    """`Mixing.counts`."""
    mass = (before - peak(before)).exp_().permute(2, 0, 1)
    arrivals, probabilities = arrivals.permute(2, 0, 1), weights.exp().permute(2, 0, 1)
    if weights.shape[-1] == 1:
        mass, arrivals = mass.flatten(0, 1)[None], arrivals.flatten(0, 1)[None]
    ratio = arrivals / exact_matmul(mass, probabilities).clamp_min_(1e-30)
    return (exact_matmul(mass.mT, ratio) * probabilities).permute(1, 2, 0)


_FORMS = {kind.form: kind for kind in (Banded, Looped, Dense, Mixing)}


def from_parts(weights: Tensor, form: str, offsets: Sequence[int]) -> Transitions:
    """The transitions again, from the plain arguments that an operation takes."""
    return _FORMS[form](weights, tuple(offsets))


def from_matrix(matrix: Tensor) -> Transitions:
    """The cheapest form of `(batch or 1, from, to)` scores, found by one look at their values."""
    weights = matrix.permute(1, 2, 0)
    if not has_data(matrix):
        return Dense(weights.contiguous())
    if matrix.numel() == 0 or matrix.detach().abs().max() < 20:
        return Mixing(weights.contiguous())
    sources, targets = (matrix != NEG_INF).any(0).nonzero(as_tuple=True)
    steps = (targets - sources)[targets != sources].unique()
    if len(steps) >= max(3, len(weights) // 3):
        return Dense(weights.contiguous())
    offsets = (0, *map(int, steps))  # Under `torch.func.grad`, PyTorch 2.9 has no `tolist`.
    return Banded(to_bands(matrix, offsets, NEG_INF), offsets)


def from_bands(weights: Tensor, offsets: tuple[int, ...]) -> Transitions:
    """The cheapest form of a chain's bands. Those of an ergodic model fill the whole matrix."""
    bands = Banded(weights, offsets)
    if min(offsets) >= 0 or not has_data(weights):
        return bands
    matrix = to_matrix(bands, NEG_INF)
    # With a gradient, equal values need not be the same parameters.
    is_shared = not matrix.requires_grad and bool((matrix == matrix[:1]).all())
    return from_matrix(matrix[:1] if is_shared else matrix)


def to_bands(matrix: Tensor, offsets: Sequence[int], fill: float) -> Tensor:
    """`(batch, from, to)` as `(bands, from, batch)`, with `fill` where a band leaves the matrix."""
    pad = torch.nn.functional.pad
    return torch.stack(
        [pad(matrix.diagonal(k, 1, 2), (max(-k, 0), max(k, 0)), value=fill).T for k in offsets]
    )


def to_matrix(arcs: Transitions, fill: float) -> Tensor:
    """Banded or dense weights as `(batch, from, to)`, with `fill` where there is no arc."""
    if not arcs.offsets:
        return arcs.weights.permute(2, 0, 1)
    states = torch.arange(arcs.weights.shape[1], device=arcs.weights.device)
    rows = torch.cat([arcs.weights, torch.full_like(arcs.weights[:1], fill)])
    band_of = dict(zip(arcs.offsets, range(len(arcs.offsets)), strict=True))
    steps = range(1 - len(states), len(states))
    bands = states.new_tensor([band_of.get(step, len(arcs.offsets)) for step in steps])
    return rows[bands[states - states[:, None] + len(states) - 1], states[:, None]].permute(2, 0, 1)
