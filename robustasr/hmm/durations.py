"""Hidden semi-Markov models, in which each state has a distribution over how long it lasts.

A stay is a run of consecutive frames in one state, ended by a transition. Inference expands the
model into an ordinary `StateGraph` whose states count the frames of a stay.
"""

from typing import NamedTuple

import torch
from torch import Generator, Tensor

from robustasr._tensor import NEG_INF, NEVER
from robustasr.errors import InputError
from robustasr.hmm.graph_passes import sample_graph
from robustasr.hmm.inference import BestPath, Posteriors, standardize
from robustasr.hmm.state_graph import StateGraph, rows_of
from robustasr.hmm.transitions import Dense, Transitions
from robustasr.hmm.trellis import Network, Smoothed, Trellis


def graph_of(network: Network) -> StateGraph:
    """Convert banded or dense transitions to a graph in which state s reads column s."""
    arcs, initial, final = network
    rows, size, _ = arcs.weights.shape
    state = torch.arange(size, device=initial.device)
    # There is one arc for each weight, `(bands, from)` or `(from, to)`. The arcs of a band that
    # lead outside the states are forbidden.
    if arcs.offsets:
        sources, targets = state.expand(rows, -1), state + state.new_tensor(arcs.offsets)[:, None]
    else:
        sources, targets = torch.meshgrid(state, state, indexing="ij")
    weights = arcs.weights.where(((targets >= 0) & (targets < size))[..., None], NEG_INF)
    ends = sources.reshape(1, -1), targets.clamp(0, size - 1).reshape(1, -1)
    return StateGraph(state[None], *ends, weights.flatten(0, 1).T, initial.T, final.T)


class Durations(NamedTuple):
    """How long a path stays in each state of a graph."""

    scores: Tensor
    """`(batch or 1, states, longest)`: the log score of staying for 1, 2, ... `longest` frames."""
    open_end: bool
    """Whether the last stay may go on after the last frame."""

    def at_least(self) -> Tensor:
        """The log score of staying for at least 1, 2, ... frames; `NEVER` in place of -inf."""
        return self.scores.clamp_min(NEVER).flip(2).logcumsumexp(2).flip(2)

    def spell_out(self, graph: StateGraph) -> StateGraph:
        """Expand a graph into an ordinary one whose states count the frames of each stay.

        Each state s becomes a row of `longest + 1` states, which all read the column of s. Place k
        of the row is state `s * (longest + 1) + k` of the new graph:

            place:   0        1        ...  longest - 1     longest
            frame:   1        2        ...  longest         the last of the stay

        A stay that goes on moves one place to the right. For its last frame it jumps to the last
        place, and that arc carries the score of the whole duration. Only the last place has arcs to
        other rows, so the number of arcs grows as states x (states + longest).
        """
        rows, (_, size, longest) = rows_of(self.scores, *graph), self.scores.shape
        columns, sources, targets, weights, initial, final = (x.expand(rows, -1) for x in graph)
        scores, width = self.scores.to(weights).expand(rows, -1, -1), longest + 1
        place = torch.arange(size * width, device=scores.device).view(size, width)
        going, last = place[:, :-2].flatten(), place[:, -1].repeat_interleave(longest - 1)
        going, last, longer = going.expand(rows, -1), last.expand(rows, -1), scores[..., 1:]
        leaving, entering, once = sources * width + longest, targets * width, scores[..., 0]
        # The (sources, targets, weights) of four groups of arcs:
        #     a stay goes on
        #     a stay of two frames or more reaches its last frame
        #     a transition starts a stay that goes on
        #     a transition starts a stay of one frame
        arcs = (
            (going, going + 1, torch.zeros_like(longer).flatten(1)),
            (going, last, longer.flatten(1)),
            (leaving, entering, weights),
            (leaving, entering + longest, weights + once.gather(1, targets)),
        )
        starts, ends = (scores.new_full((rows, size, width), NEG_INF) for _ in range(2))
        starts[..., 0], starts[..., -1] = initial, initial + once
        # With an open end, a path stops at a counting place, and gets the score of a stay of at
        # least that many frames. Otherwise it must stop at the last frame of a stay.
        if self.open_end:
            remaining = self.at_least().to(scores)
            ends[..., :-1] = final[..., None] + remaining.where(remaining > NEVER / 2, NEG_INF)
        else:
            ends[..., -1] = final
        sources, targets, weights = (torch.cat(part, 1) for part in zip(*arcs, strict=True))
        columns = columns.repeat_interleave(width, 1)
        return StateGraph(columns, sources, targets, weights, starts.flatten(1), ends.flatten(1))

    def stretch(self, visits: Tensor, generator: Generator | None) -> Tensor:
        """Draw a duration for each visit to a state, and repeat the state for that many frames.

        `visits` are the `(batch, T)` states in the order of their stays. The result is the state at
        each of the first T frames.
        """
        states, frames = self.scores.shape[1], torch.arange(visits.shape[1], device=visits.device)
        own = self.scores.take_along_dim(visits.clamp_max(states - 1)[..., None], 1)
        stays = torch.multinomial(own.flatten(0, 1).exp(), 1, generator=generator) + 1
        ends = stays.view_as(visits).cumsum(1)
        return visits.gather(1, torch.searchsorted(ends, frames.repeat(len(ends), 1), right=True))


class _DurationTrellis(Trellis):
    """A `Trellis` with explicit durations, which runs on the graph from `Durations.spell_out`.

    `smooth` returns no forward scores. Dividing a state of that graph by `longest + 1` gives the
    state of the trellis.
    """

    durations: Durations

    def log_likelihood(self) -> Tensor:
        return self._graph().log_likelihood(self.emissions.permute(2, 0, 1), self.lengths)

    def smooth(self, differentiable: bool = False) -> Smoothed:
        if differentiable:
            raise InputError("the posteriors of a model with max_duration carry no gradient")
        score, shares = self._graph().posteriors(self.emissions.permute(2, 0, 1), self.lengths)
        return Smoothed(score, shares.new_empty(0), shares.permute(1, 2, 0))

    def best_score(self) -> Tensor:
        return self.best_path()[0]

    @torch.no_grad()
    def best_path(self) -> tuple[Tensor, Tensor]:
        score, path = self._graph().viterbi(self.emissions.permute(2, 0, 1), self.lengths)
        return score, path.T // (self.durations.scores.shape[2] + 1)

    @torch.no_grad()
    def sample(self, count: int, generator: Generator | None) -> Tensor:
        scores = self.emissions.permute(2, 0, 1)
        arguments = self._graph()._arguments(scores, self.lengths)
        paths = sample_graph(count, generator, *arguments)
        return paths.T // (self.durations.scores.shape[2] + 1)

    @torch.inference_mode(False)
    @torch.enable_grad()
    def transition_counts(self) -> Transitions:
        """Find each arc's expected count, as the log-likelihood's derivative by its weight."""
        emissions, lengths, stays, initial, final = (
            part.detach().clone()
            for part in (self.emissions, self.lengths, self.durations.scores, *self.network[1:])
        )
        arcs = self._arcs_of_each_item().map(lambda w: w.detach().clone().requires_grad_())
        durations = self.durations._replace(scores=stays)
        trellis = trellis_of(emissions, Network(arcs, initial, final), lengths, durations)
        (counts,) = torch.autograd.grad(trellis.log_likelihood().sum(), arcs.weights)
        return arcs.map(lambda _: counts)

    def _graph(self) -> StateGraph:
        return self.durations.spell_out(graph_of(self.network))


def trellis_of(
    emissions: Tensor, network: Network, lengths: Tensor, durations: Durations | None
) -> Trellis:
    """Make a trellis that uses `durations`, or an ordinary `Trellis` if they are None."""
    if durations is None:
        return Trellis(emissions, network, lengths)
    trellis = _DurationTrellis(emissions, network, lengths)
    trellis.durations = durations
    return trellis


def semi_markov(
    log_emissions: Tensor,
    log_durations: Tensor,
    log_transitions: Tensor,
    log_initial: Tensor,
    log_final: Tensor | None = None,
    lengths: Tensor | None = None,
    *,
    open_end: bool = True,
) -> Posteriors:
    """Run `forward_backward` with explicit durations, as in a hidden semi-Markov model.

    A path stays in a state for some frames, and then makes a transition. So the diagonal of the
    transitions is usually -inf. Time and memory grow with T x S x D.

    Args:
        log_emissions: `(B, T, S)`, the log score of each frame in each state.
        log_durations: `(S, D)` or `(B, S, D)`, the log score of staying in each state for 1 to D
            frames.
        log_transitions: `(S, S)` or `(B, S, S)`, the log score of moving from the row's state to
            the column's state when a stay ends.
        log_initial: `(S,)` or `(B, S)`, the log score of starting in each state.
        log_final: `(S,)` or `(B, S)`, the log score of ending in each state. By default any state
            may end a sequence, at no cost.
        lengths: `(B,)`, the number of frames in each sequence, if the sequences are padded.
        open_end: Whether the last stay may go on after the sequence, which is usual when a
            recording is simply cut off. Otherwise the stay ends with the last frame.

    Returns:
        The `log_likelihood` `(B,)`, which is differentiable in all the scores, and the `posteriors`
        `(B, T, S)`, which carry no gradient.

    Raises:
        InputError: If a tensor has none of the shapes above, or if `lengths` are not B integers
            from 0 to T (the range is checked only on a CPU).

    Examples:
        Each stay lasts two frames:

        >>> two, other = torch.tensor([0.0, 1]).log().expand(2, 2), (1 - torch.eye(2)).log()
        >>> found = semi_markov(torch.zeros(1, 5, 2), two, other, other[1])
        >>> found.posteriors[0, :, 0].round()
        tensor([1., 1., 0., 0., 1.])
    """
    scores = log_emissions, log_durations, log_transitions, log_initial, log_final
    return _graph(*scores, open_end).posteriors(log_emissions, lengths)


def semi_markov_viterbi(
    log_emissions: Tensor,
    log_durations: Tensor,
    log_transitions: Tensor,
    log_initial: Tensor,
    log_final: Tensor | None = None,
    lengths: Tensor | None = None,
    *,
    open_end: bool = True,
) -> BestPath:
    """Run `viterbi` with explicit durations, as in a hidden semi-Markov model.

    Args:
        log_emissions: `(B, T, S)`, the log score of each frame in each state.
        log_durations: `(S, D)` or `(B, S, D)`, the log score of staying in each state for 1 to D
            frames.
        log_transitions: `(S, S)` or `(B, S, S)`, the log score of moving from the row's state to
            the column's state when a stay ends. The diagonal is usually -inf.
        log_initial: `(S,)` or `(B, S)`, the log score of starting in each state.
        log_final: `(S,)` or `(B, S)`, the log score of ending in each state. By default any state
            may end a sequence, at no cost.
        lengths: `(B,)`, the number of frames in each sequence, if the sequences are padded.
        open_end: Whether the last stay may go on after the sequence, which is usual when a
            recording is simply cut off. Otherwise the stay ends with the last frame.

    Returns:
        The best path's log `score` `(B,)`, and its states, `path` `(B, T)`. The states are -1 on
        padding, and if there is no path.

    Raises:
        InputError: If a tensor has none of the shapes above, or if `lengths` are not B integers
            from 0 to T (the range is checked only on a CPU).
    """
    scores = log_emissions, log_durations, log_transitions, log_initial, log_final
    score, path = _graph(*scores, open_end).viterbi(log_emissions, lengths)
    # The expanded graph has D + 1 states for each state of the model.
    return BestPath(score, path // (log_durations.shape[-1] + 1))


def _graph(
    emissions: Tensor,
    durations: Tensor,
    matrix: Tensor,
    initial: Tensor,
    final: Tensor | None,
    open_end: bool,
) -> StateGraph:
    """Check the arguments of `semi_markov`, and build the expanded graph that it runs on."""
    if matrix.ndim > 3:
        raise InputError("with durations, log_transitions cannot change with time")
    emissions, matrix, initial, final, _ = standardize(emissions, matrix, initial, final, None)
    batch, _, states = emissions.shape
    if (
        durations.shape[:-1] not in ((states,), (1, states), (batch, states))
        or not durations.numel()
    ):
        raise InputError(
            f"log_durations must be ({states}, D) or ({batch}, {states}, D), "
            f"not {tuple(durations.shape)}"
        )
    network = Network(Dense(matrix.to(emissions).permute(1, 2, 0)), initial.T, final.T)
    return Durations(durations.reshape(-1, *durations.shape[-2:]), open_end).spell_out(
        graph_of(network)
    )
