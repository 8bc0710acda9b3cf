"""Forward-backward and Viterbi on log emission scores from any source."""

from typing import NamedTuple

import torch
from torch import Tensor, nn

from robustasr._tensor import (
    NEG_INF,
    NEVER,
    at_least_float32,
    has_shape,
    is_transformed,
    needs_float64,
    precise,
    resolve_lengths,
    zero_padding,
)
from robustasr.errors import InputError
from robustasr.hmm.autograd import best_path, smooth
from robustasr.hmm.conversions import from_matrix
from robustasr.hmm.forbidden import Forbidding, is_allowed, log_distributions, strictly
from robustasr.hmm.transitions import Dense
from robustasr.hmm.trellis import Network, Trellis


class Posteriors(NamedTuple):
    """The result of `forward_backward`."""

    log_likelihood: Tensor
    """`(B,)`: the log of the summed scores of all paths; differentiable to any order."""
    posteriors: Tensor
    """`(B, T, S)`: the probability of each state at each frame; zero on padding.

    The posteriors carry a gradient only if `differentiable=True` was asked for.
    """


class BestPath(NamedTuple):
    """The result of `viterbi`."""

    score: Tensor
    """`(B,)`: the log score of the best path. Its gradient reaches the scores on that path."""
    path: Tensor
    """`(B, T)`: the state at each frame; -1 on padding."""


def forward_backward(
    log_emissions: Tensor,
    log_transitions: Tensor,
    log_initial: Tensor,
    log_final: Tensor | None = None,
    lengths: Tensor | None = None,
    *,
    differentiable: bool = False,
) -> Posteriors:
    """Sum over all state paths, and find how likely each state is at each frame.

    The scores are logs, and need not be normalised, so a network can give any of them. A score of
    -inf forbids that state or transition. A sequence that no path explains scores -inf, with zero
    posteriors and gradients. Second derivatives, `torch.func.grad` and `vmap` all work.

    Args:
        log_emissions: `(B, T, S)`, the log score of each frame in each state.
        log_transitions: The log score of moving from the row's state to the column's state:
            `(S, S)`, `(B, S, S)`, or `(B, T - 1, S, S)` if the scores change with time.
        log_initial: `(S,)` or `(B, S)`, the log score of starting in each state.
        log_final: `(S,)` or `(B, S)`, the log score of ending in each state. By default any state
            may end a sequence, at no cost.
        lengths: `(B,)`, the number of frames in each sequence, if the sequences are padded.
        differentiable: Whether the posteriors carry a gradient, as the log-likelihood does. This is
            slower.

    Returns:
        The `log_likelihood` `(B,)` and the `posteriors` `(B, T, S)`.

    Raises:
        InputError: If a tensor has none of the shapes above, or if `lengths` are not B integers
            from 0 to T (the range is checked only on a CPU).

    Examples:
        >>> half = torch.full((2, 2), 0.5).log()
        >>> forward_backward(half[None], half, half[0]).log_likelihood.exp()
        tensor([0.2500])
    """
    emissions, matrix, initial, final, lengths = standardize(
        log_emissions, log_transitions, log_initial, log_final, lengths
    )
    if matrix.ndim == 4:
        score, _, posteriors = smooth(*_step_by_step(emissions, matrix, initial, final), lengths)
        score, posteriors = score.to(emissions), posteriors.to(emissions)
        posteriors = posteriors if differentiable else posteriors.detach()
    else:
        network = Network(from_matrix(matrix), initial.T, final.T)
        trellis = Trellis(emissions.permute(1, 2, 0), network, lengths)
        score, _, posteriors = trellis.smooth(differentiable)
    return Posteriors(score, posteriors.permute(2, 0, 1)[:, : log_emissions.shape[1]])


def _step_by_step(
    emissions: Tensor, matrix: Tensor, initial: Tensor, final: Tensor
) -> tuple[Tensor, list[Dense], Tensor, Tensor]:
    """Convert the results of `standardize` to the arguments of the passes in `hmm.autograd`.

    The batch axis goes last, and each of the T - 1 steps gets a transition matrix of its own.
    """
    frames = emissions.shape[1]
    scores = precise(emissions) if needs_float64(frames, "dense") else emissions
    by_time = (
        matrix.to(scores) if matrix.ndim == 4 else matrix[:, None].expand(-1, frames - 1, -1, -1)
    )
    steps = [Dense(weights) for weights in by_time.permute(1, 2, 3, 0)]
    return scores.permute(1, 2, 0), steps, initial.T.to(scores), final.T.to(scores)


def viterbi(
    log_emissions: Tensor,
    log_transitions: Tensor,
    log_initial: Tensor,
    log_final: Tensor | None = None,
    lengths: Tensor | None = None,
) -> BestPath:
    """Find the most likely state path of each sequence.

    The scores are logs, and need not be normalised. A score of -inf forbids that state or
    transition.

    Args:
        log_emissions: `(B, T, S)`, the log score of each frame in each state.
        log_transitions: The log score of moving from the row's state to the column's state:
            `(S, S)`, `(B, S, S)`, or `(B, T - 1, S, S)` if the scores change with time.
        log_initial: `(S,)` or `(B, S)`, the log score of starting in each state.
        log_final: `(S,)` or `(B, S)`, the log score of ending in each state. By default any state
            may end a sequence, at no cost.
        lengths: `(B,)`, the number of frames in each sequence, if the sequences are padded.

    Returns:
        The best path's log `score` `(B,)`, whose gradient reaches the scores on that path, and its
        states, `path` `(B, T)`. A sequence that no path explains scores -inf and has a path of -1.

    Raises:
        InputError: If a tensor has none of the shapes above, or if `lengths` are not B integers
            from 0 to T (the range is checked only on a CPU).

    Examples:
        >>> sticky = torch.tensor([[0.9, 0.1], [0.1, 0.9]]).log()
        >>> scores = torch.tensor([[[0.0, -5], [-1, 0], [0, -5], [-9, 0]]])
        >>> viterbi(scores, sticky, torch.zeros(2)).path
        tensor([[0, 0, 0, 1]])
    """
    emissions, matrix, initial, final, lengths = standardize(
        log_emissions, log_transitions, log_initial, log_final, lengths
    )
    if matrix.ndim == 4 or is_transformed():
        scores = (part.detach() for part in (emissions, matrix, initial, final))
        score, path = best_path(*_step_by_step(*scores), lengths)
        score = score.to(emissions)
    else:
        network = Network(from_matrix(matrix.detach()), initial.T, final.T)
        score, path = Trellis(emissions.permute(1, 2, 0), network, lengths).best_path()
    path = path.T
    wanted = any(part.requires_grad for part in (emissions, matrix, initial, final))
    if is_transformed() or (wanted and torch.is_grad_enabled()):
        # The search has no gradient. Adding `along - along.detach()`, which is zero, gives the
        # score the gradient of the path's sum without changing its value.
        along = _score_along(path, emissions, matrix, initial, final, lengths)
        # An item whose score is NaN has no path, and its gradient must be NaN all the same.
        nans = torch.zeros_like(score).masked_fill(score.isnan(), torch.nan)
        first = emissions[:, 0, 0] + initial[:, 0]
        score = score + (along - along.detach()) + (nans * first).where(score.isnan(), 0)
    return BestPath(score, path[:, : log_emissions.shape[1]])


def _score_along(
    path: Tensor, emissions: Tensor, matrix: Tensor, initial: Tensor, final: Tensor, lengths: Tensor
) -> Tensor:
    """Sum the scores on each `(B, T)` path, differentiably; the rest come from `standardize`."""
    present, path = path >= 0, path.clamp_min(0)
    item = torch.arange(len(path), device=path.device)
    emitted = emissions.gather(2, path[..., None])[..., 0]
    time = [torch.arange(path.shape[1] - 1, device=path.device)] if matrix.ndim == 4 else []
    # matrix[item, (time,) from, to]. `item % len(x)` is 0 where the batch shares one row of x.
    moved = matrix[item[:, None] % len(matrix), *time, path[:, :-1], path[:, 1:]]
    last = path[item, (lengths - 1).clamp_min(0)]
    ends = initial[item % len(initial), path[:, 0]] + final[item % len(final), last]
    terms = torch.cat([emitted, moved, ends[:, None]], 1)
    return terms.where(torch.cat([present, present[:, 1:], present[:, :1]], 1), 0).sum(1)


def standardize(
    emissions: Tensor, matrix: Tensor, initial: Tensor, final: Tensor | None, lengths: Tensor | None
) -> tuple[Tensor, Tensor, Tensor, Tensor, Tensor]:
    """Check the arguments of `forward_backward`, give each a batch axis, and zero the padding.

    Returns:
        The five arguments in order, with defaults in place of None. Scores that all sequences share
        have a batch axis of size one. The emissions are at least float32, and have at least one
        frame.
    """
    if emissions.ndim != 3:
        raise InputError(f"log_emissions must be (B, T, S), not {tuple(emissions.shape)}")
    batch, frames, states = emissions.shape

    def batched(name: str, scores: Tensor, *shape: int) -> Tensor:
        if not any(has_shape(scores, *rows, *shape) for rows in ((), (1,), (batch,))):
            raise InputError(
                f"{name} must be {shape} or {(batch, *shape)}, not {tuple(scores.shape)}"
            )
        return scores if scores.ndim > len(shape) else scores[None]

    counts = resolve_lengths(emissions, lengths)
    if frames == 0:
        emissions = nn.functional.pad(emissions, (0, 0, 0, 1))
    varies = matrix.ndim == 4
    time_axis = [max(frames - 1, 0)] if varies else []
    matrix = batched("log_transitions", matrix, *time_axis, states, states)
    if varies and lengths is not None and len(matrix) == batch:
        matrix = zero_padding(matrix, counts - 1)
    return (
        at_least_float32(emissions if lengths is None else zero_padding(emissions, counts)),
        matrix,
        batched("log_initial", initial, states),
        batched("log_final", emissions.new_zeros(states) if final is None else final, states),
        counts,
    )


class _Scores(Forbidding):
    """The base of `ForwardBackward` and `Viterbi`, which holds all the scores but the emissions."""

    log_transitions: Tensor
    log_initial: Tensor
    log_final: Tensor

    def __init__(
        self,
        log_transitions: Tensor,
        log_initial: Tensor,
        log_final: Tensor | None = None,
        learnable: bool = False,
        normalize: bool = False,
    ) -> None:
        super().__init__()
        self.normalize = normalize
        final = torch.zeros_like(log_initial) if log_final is None else log_final
        scores = {"transitions": log_transitions, "initial": log_initial, "final": final}
        for name, value in scores.items():
            if learnable:
                self.register_parameter(f"log_{name}", nn.Parameter(value.detach().clone()))
            else:
                self.register_buffer(f"log_{name}", value.detach().clone())

    def scores(self) -> tuple[Tensor, Tensor, Tensor]:
        """The log transition, initial and final scores as they are used; -inf where forbidden."""
        transitions, initial, final = self.log_transitions, self.log_initial, self.log_final
        if not self.normalize:
            return strictly(transitions), strictly(initial), strictly(final)
        best_end = final.amax(-1, keepdim=True).clamp_min(NEVER)
        ends = (final - best_end).where(is_allowed(final), NEG_INF)
        return log_distributions(transitions), log_distributions(initial), ends


class ForwardBackward(_Scores):
    """A module for `forward_backward` that holds the transition, initial and final scores.

    Call it on the emissions and their lengths. `scores()` returns the three kinds of score as they
    are used, after any normalisation. An entry of -inf stays forbidden in training, even under
    weight decay.

    Args:
        log_transitions: The log score of moving from the row's state to the column's state:
            `(S, S)`, `(B, S, S)`, or `(B, T - 1, S, S)` if the scores change with time.
        log_initial: `(S,)` or `(B, S)`, the log score of starting in each state.
        log_final: `(S,)` or `(B, S)`, the log score of ending in each state. By default any state
            may end a sequence, at no cost.
        learnable: Whether the scores are parameters rather than buffers.
        normalize: Whether to normalise the initial scores and each row of the transitions to a
            distribution, and to shift the final scores so that the best is zero. Use it when
            training by likelihood, which could otherwise grow without bound by raising all the
            scores.
    """

    def forward(
        self, log_emissions: Tensor, lengths: Tensor | None = None, differentiable: bool = False
    ) -> Posteriors:
        """Run `forward_backward` with the module's transition, initial and final scores.

        Args:
            log_emissions: `(B, T, S)`, the log score of each frame in each state.
            lengths: `(B,)`, the number of frames in each sequence, if the sequences are padded.
            differentiable: Whether the posteriors carry a gradient, as the log-likelihood does.
                This is slower.

        Returns:
            The `log_likelihood` `(B,)` and the `posteriors` `(B, T, S)`.

        Raises:
            InputError: If the shapes of the emissions and the module's scores do not agree, or if
                `lengths` are not B integers from 0 to T (the range is checked only on a CPU).
        """
        scores = self.scores()
        return forward_backward(log_emissions, *scores, lengths, differentiable=differentiable)


class Viterbi(_Scores):
    """A module for `viterbi` that holds the transition, initial and final scores.

    Call it on the emissions and their lengths. An entry of -inf stays forbidden in training, even
    under weight decay.

    Args:
        log_transitions: The log score of moving from the row's state to the column's state:
            `(S, S)`, `(B, S, S)`, or `(B, T - 1, S, S)` if the scores change with time.
        log_initial: `(S,)` or `(B, S)`, the log score of starting in each state.
        log_final: `(S,)` or `(B, S)`, the log score of ending in each state. By default any state
            may end a sequence, at no cost.
        learnable: Whether the scores are parameters rather than buffers.
        normalize: Whether to normalise the initial scores and each row of the transitions to a
            distribution, and to shift the final scores so that the best is zero.
    """

    def forward(self, log_emissions: Tensor, lengths: Tensor | None = None) -> BestPath:
        """Run `viterbi` with the module's transition, initial and final scores.

        Args:
            log_emissions: `(B, T, S)`, the log score of each frame in each state.
            lengths: `(B,)`, the number of frames in each sequence, if the sequences are padded.

        Returns:
            The best path's log `score` `(B,)`, and its states, `path` `(B, T)`.

        Raises:
            InputError: If the shapes of the emissions and the module's scores do not agree, or if
                `lengths` are not B integers from 0 to T (the range is checked only on a CPU).
        """
        return viterbi(log_emissions, *self.scores(), lengths)
