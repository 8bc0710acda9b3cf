"""Forward-backward and Viterbi on log emission scores from any source."""

from typing import NamedTuple

import torch
from torch import Tensor, nn

from robustasr._tensor import resolve_lengths, zero_padding
from robustasr.errors import InputError
from robustasr.hmm.transitions import from_matrix
from robustasr.hmm.trellis import Network, Trellis


class Posteriors(NamedTuple):
    """The result of `forward_backward`."""

    log_likelihood: Tensor
    """`(B,)`; differentiable, once, with respect to all four kinds of score."""
    posteriors: Tensor
    """`(B, T, S)`; zero on padding. They carry no gradient."""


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
) -> Posteriors:
    """The log of the summed score of all paths, and each state's posterior at each frame.

    `log_emissions` is `(B, T, S)`; `log_transitions` is `(S, S)` or `(B, S, S)` with row = from;
    `log_initial` and `log_final` are `(S,)` or `(B, S)`. Scores need not be normalised, and -inf
    forbids. A sequence that no path explains scores -inf, with zero posteriors and gradients.

    >>> half = torch.full((2, 2), 0.5).log()
    >>> forward_backward(half[None], half, half[0]).log_likelihood.exp()
    tensor([0.2500])
    """
    emissions, matrix, initial, final, lengths = _standardize(
        log_emissions, log_transitions, log_initial, log_final, lengths
    )
    network = Network(from_matrix(matrix), initial.T, final.T)
    score, _, posteriors = Trellis(emissions.permute(1, 2, 0), network, lengths).smooth()
    return Posteriors(score, posteriors.permute(2, 0, 1)[:, : log_emissions.shape[1]])


def viterbi(
    log_emissions: Tensor,
    log_transitions: Tensor,
    log_initial: Tensor,
    log_final: Tensor | None = None,
    lengths: Tensor | None = None,
) -> BestPath:
    """The best path and its score, for the arguments of `forward_backward`.

    A sequence that no path explains scores -inf and has a path of -1.
    """
    emissions, matrix, initial, final, lengths = _standardize(
        log_emissions, log_transitions, log_initial, log_final, lengths
    )
    network = Network(from_matrix(matrix.detach()), initial.T, final.T)
    score, path = Trellis(emissions.permute(1, 2, 0), network, lengths).best_path()
    path = path.T
    if torch.is_grad_enabled() and any(
        x.requires_grad for x in (emissions, matrix, initial, final)
    ):
        along = _score_along(path, emissions, matrix, initial, final, lengths)
        score = score + (along - along.detach())
    return BestPath(score, path[:, : log_emissions.shape[1]])


def _score_along(
    path: Tensor, emissions: Tensor, matrix: Tensor, initial: Tensor, final: Tensor, lengths: Tensor
) -> Tensor:
    present, path = path >= 0, path.clamp_min(0)
    item = torch.arange(len(path), device=path.device)
    emitted = emissions.gather(2, path[..., None])[..., 0]
    moved = matrix[item[:, None] % len(matrix), path[:, :-1], path[:, 1:]]
    last = path[item, (lengths - 1).clamp_min(0)]
    ends = initial[item % len(initial), path[:, 0]] + final[item % len(final), last]
    terms = torch.cat([emitted, moved, ends[:, None]], 1)
    return terms.where(torch.cat([present, present[:, 1:], present[:, :1]], 1), 0).sum(1)


def _standardize(
    emissions: Tensor, matrix: Tensor, initial: Tensor, final: Tensor | None, lengths: Tensor | None
) -> tuple[Tensor, Tensor, Tensor, Tensor, Tensor]:
    """Check the shapes, give everything a batch axis, and clear the padding."""
    if emissions.ndim != 3:
        raise InputError(f"log_emissions must be (B, T, S), not {tuple(emissions.shape)}")
    batch, frames, states = emissions.shape

    def batched(name: str, scores: Tensor, *shape: int) -> Tensor:
        if scores.shape not in (shape, (1, *shape), (batch, *shape)):
            raise InputError(
                f"{name} must be {shape} or {(batch, *shape)}, not {tuple(scores.shape)}"
            )
        return scores.reshape(-1, *shape)

    counts = resolve_lengths(emissions, lengths)
    if frames == 0:
        emissions = nn.functional.pad(emissions, (0, 0, 0, 1))
    return (
        emissions if lengths is None else zero_padding(emissions, counts),
        batched("log_transitions", matrix, states, states),
        batched("log_initial", initial, states),
        batched("log_final", emissions.new_zeros(states) if final is None else final, states),
        counts,
    )


class _Scores(nn.Module):
    log_transitions: Tensor
    log_initial: Tensor
    log_final: Tensor

    def __init__(
        self,
        log_transitions: Tensor,
        log_initial: Tensor,
        log_final: Tensor | None = None,
        learnable: bool = False,
    ) -> None:
        super().__init__()
        final = torch.zeros_like(log_initial) if log_final is None else log_final
        scores = {"transitions": log_transitions, "initial": log_initial, "final": final}
        for name, value in scores.items():
            if learnable:
                self.register_parameter(f"log_{name}", nn.Parameter(value.detach().clone()))
            else:
                self.register_buffer(f"log_{name}", value.detach().clone())


class ForwardBackward(_Scores):
    """`forward_backward` with a topology of its own, as buffers or as `learnable` parameters."""

    def forward(self, log_emissions: Tensor, lengths: Tensor | None = None) -> Posteriors:
        return forward_backward(
            log_emissions, self.log_transitions, self.log_initial, self.log_final, lengths
        )


class Viterbi(_Scores):
    """`viterbi` with a topology of its own, as buffers or as `learnable` parameters."""

    def forward(self, log_emissions: Tensor, lengths: Tensor | None = None) -> BestPath:
        return viterbi(
            log_emissions, self.log_transitions, self.log_initial, self.log_final, lengths
        )
