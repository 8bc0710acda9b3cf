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
from robustasr.hmm.forbidden import Forbidding, is_allowed, log_distributions, strictly
from robustasr.hmm.transitions import Dense, from_matrix
from robustasr.hmm.trellis import Network, Trellis


class Posteriors(NamedTuple):
    """The result of `forward_backward`."""

    log_likelihood: Tensor
    """`(B,)`; differentiable, to any order."""
    posteriors: Tensor
    """`(B, T, S)`; zero on padding. They carry a gradient only on request."""


class BestPath(NamedTuple):
    """The result of `viterbi`."""

    score: Tensor
    """`(B,)`; differentiable along the path."""
    path: Tensor
    """`(B, T)` states; -1 on padding."""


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

    The scores are logs, and need not be normalised, so a network can give any of them. A score
    of -inf forbids. A sequence that no path explains scores -inf, with zero posteriors and
    gradients. Second derivatives, `torch.func.grad` and `vmap` all work.

    Args:
        log_emissions: `(B, T, S)`, of each frame in each state.
        log_transitions: From the state of a row to that of a column: `(S, S)`, `(B, S, S)`, or
            `(B, T - 1, S, S)` if they change with time.
        log_initial: `(S,)` or `(B, S)`, of starting in each state.
        log_final: The same of ending in it; by default any state may end a sequence.
        lengths: `(B,)`, if the sequences are padded.
        differentiable: Whether the posteriors carry a gradient too, which is slower.

    Returns:
        The `log_likelihood` `(B,)` and the `posteriors` `(B, T, S)`.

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
    """The scores as `by_autograd` takes them."""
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

    The arguments are those of `forward_backward`.

    Returns:
        The path's `score` `(B,)`, which is differentiable along it, and its states, `path`
        `(B, T)`. A sequence that no path explains scores -inf and has a path of -1.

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
        along = _score_along(path, emissions, matrix, initial, final, lengths)
        # An item whose score is NaN has no path, and its gradient must be NaN all the same.
        nans = torch.zeros_like(score).masked_fill(score.isnan(), torch.nan)
        first = emissions[:, 0, 0] + initial[:, 0]
        score = score + (along - along.detach()) + (nans * first).where(score.isnan(), 0)
    return BestPath(score, path[:, : log_emissions.shape[1]])


def _score_along(
    path: Tensor, emissions: Tensor, matrix: Tensor, initial: Tensor, final: Tensor, lengths: Tensor
) -> Tensor:
    present, path = path >= 0, path.clamp_min(0)
    item = torch.arange(len(path), device=path.device)
    emitted = emissions.gather(2, path[..., None])[..., 0]
    time = [torch.arange(path.shape[1] - 1, device=path.device)] * (matrix.ndim == 4)
    moved = matrix[item[:, None] % len(matrix), *time, path[:, :-1], path[:, 1:]]
    last = path[item, (lengths - 1).clamp_min(0)]
    ends = initial[item % len(initial), path[:, 0]] + final[item % len(final), last]
    terms = torch.cat([emitted, moved, ends[:, None]], 1)
    return terms.where(torch.cat([present, present[:, 1:], present[:, :1]], 1), 0).sum(1)


def standardize(
    emissions: Tensor, matrix: Tensor, initial: Tensor, final: Tensor | None, lengths: Tensor | None
) -> tuple[Tensor, Tensor, Tensor, Tensor, Tensor]:
    """Check the shapes, give everything a batch axis, and clear the padding."""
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
    matrix = batched("log_transitions", matrix, *[max(frames - 1, 0)] * varies, states, states)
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
        """The log transition, initial and final scores that are in use, with -inf to forbid."""
        transitions, initial, final = self.log_transitions, self.log_initial, self.log_final
        if not self.normalize:
            return strictly(transitions), strictly(initial), strictly(final)
        best_end = final.amax(-1, keepdim=True).clamp_min(NEVER)
        ends = (final - best_end).where(is_allowed(final), NEG_INF)
        return log_distributions(transitions), log_distributions(initial), ends


class ForwardBackward(_Scores):
    """A module for `forward_backward` that holds the transition, initial and final scores.

    Call it on the emissions and their lengths. `scores()` gives the three as they are used.

    Args:
        log_transitions: As in `forward_backward`, like the next two. What -inf forbids stays
            forbidden in training, even under weight decay.
        log_initial: Of starting in each state.
        log_final: Of ending in it.
        learnable: Whether the scores are parameters, and not buffers.
        normalize: Whether the initial scores and each row of the transitions are made into a
            distribution, and the best final score into zero. Use it to learn by likelihood,
            which otherwise rises without bound as all the scores do.
    """

    def forward(
        self, log_emissions: Tensor, lengths: Tensor | None = None, differentiable: bool = False
    ) -> Posteriors:
        scores = self.scores()
        return forward_backward(log_emissions, *scores, lengths, differentiable=differentiable)


class Viterbi(_Scores):
    """A module for `viterbi`, with the arguments of `ForwardBackward`."""

    def forward(self, log_emissions: Tensor, lengths: Tensor | None = None) -> BestPath:
        return viterbi(log_emissions, *self.scores(), lengths)
