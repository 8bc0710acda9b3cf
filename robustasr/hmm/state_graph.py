"""HMMs of any shape, as sparse graphs over the frame scores that a neural network gives."""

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
    """The batch size of tensors whose first axis is either the batch or 1. It may be zero."""
    return next((part.shape[0] for part in parts if part.shape[0] != 1), 1)


class StateGraph(NamedTuple):
    """An HMM as a graph: states that each read one column of the frame scores, and weighted arcs.

    A path is in one state at each frame. Its score is the sum of the columns that it reads, of its
    arcs' weights, and of its initial and final scores. All scores are logs, need not be normalised,
    and may carry gradients; -inf forbids. The first axis of every field, G, is the batch size, or 1
    if all the sequences share the field. Make a graph with `of`, `stack` or `ctc`, or from the six
    fields.

    The methods take `scores` `(B, T, C)` and `lengths` `(B,)`, and need memory in proportion to B x
    T x states. A sequence that no path explains scores -inf, with zero gradients. NaN or +inf, in a
    sequence's scores or anywhere in its graph, makes its results and gradients NaN.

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
    """`(G, arcs)`: the state that each arc enters."""
    weights: Tensor
    """`(G, arcs)`: the log score of each arc."""
    initial: Tensor
    """`(G, states)`: the log score of starting in each state."""
    final: Tensor
    """`(G, states)`: the log score of ending in each state."""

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
            columns: For each state, the column of the scores that it reads.
            arcs: Each is `(source, target)` or `(source, target, log weight)`. The weight is zero
                by default.
            initial: The states in which a path may start.
            final: The states in which a path may end; by default all.

        Raises:
            InputError: If there are no states, or if `arcs`, `initial` or `final` name a state that
                does not exist.
        """
        size, rows = len(columns), [(*arc, 0.0)[:3] for arc in arcs]
        final = range(size) if final is None else final
        named = [*initial, *final, *(state for row in rows for state in row[:2])]
        if not size or not all(0 <= state < size for state in named):
            raise InputError(f"the graph has {size} states, and names one that is not among them")
        sources, targets, weights = ([[row[part] for row in rows]] for part in range(3))
        # `ends[0]` becomes the initial scores, and `ends[1]` the final scores.
        ends = torch.full((2, 1, size), NEG_INF)
        ends[0, 0, [*initial]] = ends[1, 0, [*final]] = 0
        whole = (torch.tensor(each, dtype=torch.long) for each in ([columns], sources, targets))
        return cls._make([*whole, torch.tensor(weights, dtype=ends.dtype), *ends])

    @classmethod
    def stack(cls, graphs: Sequence["StateGraph"]) -> Self:
        """Join graphs of any sizes into a batch, padded with forbidden states and arcs.

        Raises:
            InputError: If `graphs` is empty.
        """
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
        """Make the graphs of CTC (Graves et al., 2006) for known tokens.

        State 2n + 1 is token n. The even states are the blanks around the tokens, and a path may
        skip a blank unless it separates two equal tokens. So the negative of `log_likelihood` is
        `torch.nn.functional.ctc_loss` with `reduction="none"`.

        Args:
            targets: `(B, L)` or `(L,)` tokens, without blanks.
            target_lengths: `(B,)`, the number of tokens in each row, if the rows are padded.
            blank: The blank's column in the scores.

        Raises:
            InputError: If the targets or their lengths have the wrong shape or are not integers. On
                a CPU, also if a length is out of range or the targets hold the blank.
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
        # The states alternate between blanks and tokens:
        #     state:   0      1        2      3        4      ...
        #     reads:   blank  token 0  blank  token 1  blank  ...
        # The arcs come in three groups:
        #     [ s -> s, every state | s - 1 -> s, from state 1 | s - 2 -> s, states 3, 5, ... ]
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

        Args:
            log_bigrams: `(C, C)`, the log score of the column's token following the row's token.
                The blank's row stands for the start of the string, and its column for the end.
            blank: The blank's column in the scores.

        Raises:
            InputError: If `log_bigrams` is not square, or has no row for `blank`.
        """
        size, device = len(log_bigrams), log_bigrams.device
        if log_bigrams.shape != (size, size) or not 0 <= blank < size:
            raise InputError("log_bigrams must be a square matrix, with a row for the blank")
        # State c is token c, and state C + c is the blanks after token c, so `state % C` is always
        # the last token. State C + blank is the blanks before the first token, and state `blank` is
        # forbidden. The arcs come in three groups:
        #     [ 2 C self-loops | C from a token to its blanks | 2 C x C from a state to a token ]
        # The last group scores the bigram, and forbids repeating a token without a blank.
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
        """Sum over all paths, giving `(B,)` log-likelihoods that are differentiable to any order.

        The arguments and errors are as in `posteriors`.
        """
        return self._summed(scores, lengths, smooth=False).log_likelihood

    def posteriors(self, scores: Tensor, lengths: Tensor | None = None) -> Posteriors:
        """Find how likely each column is at each frame, by forward-backward.

        Args:
            scores: `(B, T, C)` log scores of the frames.
            lengths: `(B,)`, the number of frames in each sequence, if the sequences are padded.

        Returns:
            The `log_likelihood` `(B,)`, and the `posteriors` `(B, T, C)`, which carry no gradient.
            A column's posterior is the sum over all the states that read the column.

        Raises:
            InputError: If `scores` are not `(B, T, C)` floats, or if the shapes of the lengths or
                of the graph's fields do not agree. On a CPU, also if a length, a column or a state
                is out of range.
        """
        return self._summed(scores, lengths, smooth=True)

    def viterbi(self, scores: Tensor, lengths: Tensor | None = None) -> BestPath:
        """Find the best path. The arguments and errors are as in `posteriors`.

        Returns:
            The path's log `score` `(B,)`, whose gradient reaches the scores on that path, and its
            states, `path` `(B, T)`. The states are -1 on padding, and if there is no path.
        """
        arguments = self._arguments(scores, lengths)
        score, path, arcs = graph_viterbi(*(part.detach() for part in arguments))
        if is_transformed() or _wants_gradient(arguments[:4]):
            # The search has no gradient. Adding `along - along.detach()`, which is zero, gives the
            # score the gradient of the path's sum without changing its value.
            along = _score_along(path, arcs, *arguments)
            score = score + (along - along.detach())
        score = score + _nan_if_spoiled(*arguments)
        return BestPath(score, path.masked_fill(score.isnan()[:, None], -1)[:, : scores.shape[1]])

    def _summed(self, scores: Tensor, lengths: Tensor | None, smooth: bool) -> Posteriors:
        """Sum over all paths. The posteriors in the result are valid only with `smooth`."""
        arguments = self._arguments(scores, lengths)
        # Under `torch.func`, the total comes from plain tensor code. Otherwise the pass is also
        # asked for the posteriors and counts that a later gradient will need.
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
        """The six fields, each with a row for every sequence."""
        return [part.expand(rows_of(*self), -1) for part in self]

    def _arguments(self, scores: Tensor, lengths: Tensor | None) -> tuple[Tensor, ...]:
        """Check the inputs, and put them in the order that the passes in `graph_passes` take.

        The order is: scores, weights, initial, final, columns, sources, targets, lengths. The
        passes need a frame and an arc, so a padding frame or a forbidden arc is added if there is
        none.
        """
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
    """`(batch,)`: NaN for each sequence whose scores or graph hold NaN or +inf, and otherwise 0.

    The arguments come from `StateGraph._arguments`. The result is added to the total score, because
    the passes would treat NaN or +inf as forbidden and so hide the fault. The gradient of such a
    sequence is NaN too, or an optimiser would go on as if nothing had happened.
    """
    graph, lengths = others[:3], others[-1]
    spoiled = zero_padding(~(scores.detach().amax(2) < torch.inf), lengths).any(1)
    for part in graph:
        spoiled = spoiled | ~(part.detach().amax(1) < torch.inf)
    nans = torch.zeros_like(scores[:, 0, 0]).masked_fill(spoiled, torch.nan)
    if on_host(spoiled) and not spoiled.any():
        return nans
    # These zeros depend on every input, so the product carries a NaN into each gradient.
    zeros = [(part - part.detach()).nan_to_num(0.0).flatten(1).sum(1) for part in (scores, *graph)]
    return nans * sum(zeros)


def _score_along(path: Tensor, arcs: Tensor, scores: Tensor, *others: Tensor) -> Tensor:
    """Sum the scores on each path, differentiably.

    `path` and `arcs` are the `(batch, frames)` results of `graph_viterbi`. The other arguments come
    from `StateGraph._arguments`.
    """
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
    """Compute the lattice-free maximum mutual information (MMI) loss.

    The loss is the log-likelihood of the graph of all transcripts, minus the log-likelihood of the
    correct transcript (Povey et al., "Purely sequence-trained neural networks for ASR based on
    lattice-free MMI").

    Args:
        scores: `(B, T, C)` log scores of the frames, which need not be normalised.
        numerator: The graph of each sequence's correct transcript.
        denominator: The graph of all transcripts, usually one graph for the whole batch.
        lengths: `(B,)`, the number of frames in each sequence, if the sequences are padded.

    Returns:
        `(B,)` losses. A sequence that has no path through its numerator, for example because it is
        too short, has a loss of zero and no gradient.

    Raises:
        InputError: If `scores` are not `(B, T, C)` floats, or if the shapes of the lengths or of a
            graph's fields do not agree. On a CPU, also if a length, a column or a state is out of
            range.
    """
    right = numerator.log_likelihood(scores, lengths)
    anything = denominator.log_likelihood(scores, lengths)
    return (anything - right).where((right != NEG_INF) | anything.isnan(), 0.0)
