"""HMMs of any shape, as sparse graphs over the scores of a network."""

from collections.abc import Sequence
from typing import Any, NamedTuple, Self

import torch
from torch import Tensor, nn

from robustasr._tensor import (
    NEG_INF,
    at_least_float32,
    has_shape,
    is_transformed,
    on_host,
    resolve_lengths,
    zero_padding,
)
from robustasr.errors import InputError
from robustasr.hmm.graph_passes import autograd_log_likelihood, graph_pass, graph_viterbi
from robustasr.hmm.inference import BestPath, Posteriors


def rows_of(*parts: Tensor) -> int:
    """The size of the batch, among tensors whose first axis is that or one. It may be zero."""
    return next((part.shape[0] for part in parts if part.shape[0] != 1), 1)


class StateGraph(NamedTuple):
    """States that each read one column of some frame scores, and weighted arcs between them.

    A path is in one state at each frame. Its score is the sum of the columns that it reads, of
    its arcs, and of its initial and final scores. All are logs, need not be normalised, and may
    carry gradients; -inf forbids. Every part has a first axis of one, for a graph that all items
    share, or of the batch. Make one with `of`, `stack` or `ctc`.

    The methods take `scores` `(B, T, C)` and `lengths` `(B,)`, and need memory in proportion to
    B x T x states. An item that no path explains scores -inf, with zero gradients. NaN or
    +inf, in its scores or anywhere in its graph, makes its results and gradients NaN.

    Examples:
        Column 2 for a while, and then column 0:

        >>> graph = StateGraph.of([2, 0], [(0, 0), (0, 1), (1, 1)], initial=[0], final=[1])
        >>> scores = torch.tensor([[[0.0, 0, 5], [1, 9, 3], [4, 0, 0]]])
        >>> graph.viterbi(scores)
        BestPath(score=tensor([12.]), path=tensor([[0, 0, 1]]))
    """

    columns: Tensor
    """`(G, states)`: the column of the scores that each state reads."""
    sources: Tensor
    """`(G, arcs)`: the state that each arc leaves."""
    targets: Tensor
    """`(G, arcs)`: the state that it enters."""
    weights: Tensor
    """`(G, arcs)`."""
    initial: Tensor
    """`(G, states)`: the score of starting in each state."""
    final: Tensor
    """`(G, states)`: the score of ending in it."""

    @classmethod
    def of(
        cls,
        columns: Sequence[int],
        arcs: Sequence[tuple[int, int] | tuple[int, int, float]],
        initial: Sequence[int] = (0,),
        final: Sequence[int] | None = None,
    ) -> Self:
        """Make one graph from lists.

        Args:
            columns: That of each state.
            arcs: Each is its source, its target, and perhaps a weight, which is otherwise zero.
            initial: The states in which a path may start.
            final: Those in which it may end; by default all.
        """
        size, rows = len(columns), [(*arc, 0.0)[:3] for arc in arcs]
        final = range(size) if final is None else final
        named = [*initial, *final, *(state for row in rows for state in row[:2])]
        if not size or not all(0 <= state < size for state in named):
            raise InputError(f"the graph has {size} states, and names one that is not among them")
        sources, targets, weights = ([[row[part] for row in rows]] for part in range(3))
        ends = torch.full((2, 1, size), NEG_INF)
        ends[0, 0, [*initial]] = ends[1, 0, [*final]] = 0
        whole = (torch.tensor(each, dtype=torch.long) for each in ([columns], sources, targets))
        return cls._make([*whole, torch.tensor(weights, dtype=ends.dtype), *ends])

    @classmethod
    def stack(cls, graphs: Sequence["StateGraph"]) -> Self:
        """Join graphs of any sizes into a batch, padded with states and arcs that are forbidden."""
        if not graphs:
            raise InputError("there are no graphs to stack")
        stacked = []
        for parts in zip(*(graph._expanded() for graph in graphs), strict=True):
            size = max(part.shape[1] for part in parts)
            fill = NEG_INF if parts[0].is_floating_point() else 0
            rows = [nn.functional.pad(x, (0, size - x.shape[1]), value=fill) for x in parts]
            stacked.append(torch.cat(rows))
        return cls(*stacked)

    @classmethod
    def ctc(cls, targets: Tensor, target_lengths: Tensor | None = None, blank: int = 0) -> Self:
        """Make the graphs of CTC (Graves et al., 2006) for `(B, L)` tokens, or for `(L,)`.

        State 2n + 1 is token n. The even states are the blanks around them, which a path may
        pass over unless two equal tokens would meet. So minus the `log_likelihood` is
        `torch.nn.functional.ctc_loss` with `reduction="none"`.
        """
        tokens = torch.atleast_2d(torch.as_tensor(targets))
        if tokens.ndim != 2 or (tokens.is_floating_point() and tokens.numel()):
            raise InputError(f"targets must be (B, L) integers, not {tuple(tokens.shape)}")
        sizes = 2 * resolve_lengths(tokens, target_lengths)[:, None] + 1
        state = torch.arange(2 * tokens.shape[1] + 1, device=tokens.device)
        columns = torch.full((len(tokens), len(state)), blank, device=tokens.device)
        columns[:, 1::2] = tokens
        columns = columns.where(inside := state < sizes, blank)
        if on_host(columns) and (inside & (columns == blank))[:, 1::2].any():
            raise InputError(
                f"the targets hold the blank, {blank}; for padding, give their lengths"
            )
        arrivals = torch.cat([state, state[1:], state[3::2]])[None]
        departures = torch.cat([state, state[1:] - 1, state[3::2] - 2])[None]
        differ = columns[:, 3::2] != columns[:, 1:-2:2]
        allowed = torch.cat([inside, inside[:, 1:], inside[:, 3::2] & differ], 1)
        masks = allowed, inside & (state < 2), inside & (state >= sizes - 2)
        weights, initial, final = (torch.where(mask, 0.0, NEG_INF) for mask in masks)
        return cls(columns, departures, arrivals, weights, initial, final)

    @classmethod
    def ctc_bigrams(cls, log_bigrams: Tensor, blank: int = 0) -> Self:
        """Make the graph of every string of tokens under CTC, as a denominator for `mmi_loss`.

        `log_bigrams` `(C, C)` score the token of a column after that of a row. The blank's row
        stands for the start, and its column for the end.
        """
        size, device = len(log_bigrams), log_bigrams.device
        if log_bigrams.shape != (size, size) or not 0 <= blank < size:
            raise InputError("log_bigrams must be a square matrix, with a row for the blank")
        # A state for each token, and then one for the blanks that follow it.
        state, token = torch.arange(2 * size, device=device), torch.arange(size, device=device)
        before, after = (x.flatten() for x in torch.meshgrid(state, token, indexing="ij"))
        onward = log_bigrams[before % size, after].where(before != after, NEG_INF)
        sources, targets = (
            torch.cat([state, token, before]),
            torch.cat([state, token + size, after]),
        )
        weights = torch.cat([onward.new_zeros(3 * size), onward]).where(targets != blank, NEG_INF)
        initial = torch.cat([log_bigrams[blank], torch.where(token == blank, 0.0, NEG_INF)])
        initial, final = initial.where(state != blank, NEG_INF), log_bigrams[state % size, blank]
        parts = state.where(state < size, blank), sources, targets, weights, initial, final
        return cls(*(part[None] for part in parts))

    def log_likelihood(self, scores: Tensor, lengths: Tensor | None = None) -> Tensor:
        """Sum over all paths: `(B,)`, differentiable to any order."""
        return self._summed(scores, lengths, smooth=False).log_likelihood

    def posteriors(self, scores: Tensor, lengths: Tensor | None = None) -> Posteriors:
        """Find how likely each column is at each frame, by forward-backward.

        Returns:
            The `log_likelihood` `(B,)`, and the `posteriors` `(B, T, C)`, which carry no gradient.
            Those of states that read the same column are added.
        """
        return self._summed(scores, lengths, smooth=True)

    def viterbi(self, scores: Tensor, lengths: Tensor | None = None) -> BestPath:
        """Find the best path.

        Returns:
            Its `score` `(B,)`, which is differentiable along it, and its states, `path` `(B, T)`.
            Those are -1 on padding, and if there is no path.
        """
        arguments = self._arguments(scores, lengths)
        score, path, arcs = graph_viterbi(*(part.detach() for part in arguments))
        if is_transformed() or _wants_gradient(arguments[:4]):
            along = _score_along(path, arcs, *arguments)
            score = score + (along - along.detach())
        score = score + _nan_if_spoiled(*arguments)
        return BestPath(score, path.masked_fill(score.isnan()[:, None], -1)[:, : scores.shape[1]])

    def _summed(self, scores: Tensor, lengths: Tensor | None, smooth: bool) -> Posteriors:
        arguments = self._arguments(scores, lengths)
        by_autograd, lengths = is_transformed(), arguments[-1]
        smooth = smooth or (not by_autograd and _wants_gradient(arguments[:4]))
        given = [part.detach() for part in arguments] if by_autograd else arguments
        options: Any = *given, smooth, _wants_gradient(given[1:4])
        total, shares, _ = graph_pass(*options)
        total = autograd_log_likelihood(*arguments) if by_autograd else total
        total = total + _nan_if_spoiled(*arguments)
        if smooth and (not on_host(total) or total.isnan().any()):
            shares = zero_padding(shares.where(~total.isnan()[:, None, None], torch.nan), lengths)
        return Posteriors(total, shares[:, : scores.shape[1]] if smooth else shares)

    def _expanded(self) -> list[Tensor]:
        return [part.expand(rows_of(*self), -1) for part in self]

    def _arguments(self, scores: Tensor, lengths: Tensor | None) -> tuple[Tensor, ...]:
        """Those of the passes, checked, with at least one frame and one arc."""
        if scores.ndim != 3 or not scores.is_floating_point():
            raise InputError(f"scores must be (B, T, C) floats, not {tuple(scores.shape)}")
        states, arcs = self.columns.shape[-1], self.weights.shape[-1]
        for name, size in zip(self._fields, (states, *[arcs] * 3, states, states), strict=True):
            part = getattr(self, name)
            if not any(has_shape(part, rows, size) for rows in (1, scores.shape[0])):
                raise InputError(
                    f"the graph's {name} must be (1, {size}) or ({len(scores)}, {size}), "
                    f"not {tuple(part.shape)}"
                )
        for name, size in (("columns", scores.shape[2]), ("sources", states), ("targets", states)):
            part = getattr(self, name)
            if on_host(part) and ((part < 0) | (part >= size)).any():
                raise InputError(f"the graph's {name} must lie between 0 and {size - 1}")
        counts, scores = resolve_lengths(scores, lengths), at_least_float32(scores)
        whole = [part.to(scores.device, torch.long) for part in self[:3]]
        floats = [part.to(scores) for part in self[3:]]
        if not arcs:
            whole[1:] = [whole[0].new_zeros(1, 1)] * 2
            floats[0] = scores.new_full((1, 1), NEG_INF)
        scores = scores if scores.shape[1] else nn.functional.pad(scores, (0, 0, 0, 1))
        return scores, *floats, *whole, counts


def _wants_gradient(tensors: Sequence[Tensor]) -> bool:
    return torch.is_grad_enabled() and any(each.requires_grad for each in tensors)


def _nan_if_spoiled(scores: Tensor, *others: Tensor) -> Tensor:
    """`(batch,)`: NaN for each item that holds NaN or +inf, and zero for the others.

    The passes would take such a value for a prohibition. The gradient of an item's NaN is NaN
    too, or an optimiser would go on as if nothing had happened.
    """
    graph, lengths = others[:3], others[-1]
    spoiled = zero_padding(~(scores.detach().amax(2) < torch.inf), lengths).any(1)
    for part in graph:
        spoiled = spoiled | ~(part.detach().amax(1) < torch.inf)
    nans = torch.zeros_like(scores[:, 0, 0]).masked_fill(spoiled, torch.nan)
    if on_host(spoiled) and not spoiled.any():
        return nans
    zeros = [(part - part.detach()).nan_to_num(0.0).flatten(1).sum(1) for part in (scores, *graph)]
    return nans * sum(zeros)


def _score_along(path: Tensor, arcs: Tensor, scores: Tensor, *others: Tensor) -> Tensor:
    weights, initial, final, columns = (part.expand(len(path), -1) for part in others[:4])
    states, present = path.clamp_min(0), path >= 0
    last = states.gather(1, (others[-1][:, None] - 1).clamp_min(0))
    terms = (
        (scores.gather(2, columns.gather(1, states)[..., None])[..., 0], present),
        (weights.gather(1, arcs.clamp_min(0)), arcs >= 0),
        (initial.gather(1, states[:, :1]) + final.gather(1, last), present[:, :1]),
    )
    return torch.cat([values.where(used, 0.0) for values, used in terms], 1).sum(1)


def mmi_loss(
    scores: Tensor, numerator: StateGraph, denominator: StateGraph, lengths: Tensor | None = None
) -> Tensor:
    """Compute the lattice-free loss of maximum mutual information.

    It is the log-likelihood of all that might have been said, less that of what was (Povey et
    al., "Purely sequence-trained neural networks for ASR based on lattice-free MMI").

    Args:
        scores: `(B, T, C)`, which need not be normalised.
        numerator: The graph of each item's transcript.
        denominator: The graph of every transcript, usually one for all items.
        lengths: `(B,)`, if the scores are padded.

    Returns:
        `(B,)`. An item that its transcript cannot explain counts zero, and has no gradient.
    """
    right = numerator.log_likelihood(scores, lengths)
    anything = denominator.log_likelihood(scores, lengths)
    return (anything - right).where((right != NEG_INF) | anything.isnan(), 0.0)
