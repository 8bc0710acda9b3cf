"""Converting between a model's log parameters and the plain probabilities that users see."""

import torch
from torch import Tensor

from robustasr._tensor import safe_log
from robustasr.errors import InputError
from robustasr.hmm.sequences import Array, as_tensor
from robustasr.hmm.topology import Topology
from robustasr.vq.codebook import cell_sums

_TOLERANCE = 1e-3
"""How far from one the sum of given probabilities may be. Raising it accepts coarser rounding."""


def checked(name: str, given: Array, like: Tensor) -> Tensor:
    """Convert `given` to the dtype and device of `like`; it must be finite and of that shape."""
    values = as_tensor(given, like).detach().to(like)
    if values.shape != like.shape:
        raise InputError(
            f"{name} must have the shape {tuple(like.shape)}, not {tuple(values.shape)}"
        )
    if not values.isfinite().all():
        raise InputError(f"{name} must be finite")
    return values


def log_probabilities(name: str, given: Array, like: Tensor) -> Tensor:
    """Check that `given` holds distributions along its last axis, and return their logs."""
    values = checked(name, given, like)
    _check_sums(name, values, values.sum(-1))
    return safe_log(values / values.sum(-1, keepdim=True))


def _check_sums(name: str, values: Tensor, sums: Tensor) -> None:
    if (values < 0).any() or ((sums - 1).abs() > _TOLERANCE).any():
        raise InputError(f"{name} must be probabilities that sum to one")


def _targets(topology: Topology) -> tuple[Tensor, Tensor]:
    """For each entry of the `(states, moves)` transitions, find the state that the move leads to.

    Returns:
        The target states, clamped to the bank's range, and a mask that is true where the move stays
        within its own model.
    """
    owner = topology.owner
    targets = torch.arange(len(owner), device=owner.device)[:, None] + owner.new_tensor(
        topology.steps
    )
    clamped = targets.clamp(0, len(owner) - 1)
    return clamped, (targets == clamped) & (owner[clamped] == owner[:, None])


def start_of(topology: Topology) -> Tensor:
    """The `(S,)` start probabilities, which sum to one within each model."""
    values = topology.log_initial.exp()
    return values / cell_sums(values, topology.owner, len(topology.size))[topology.owner]


def set_start(topology: Topology, given: Array) -> None:
    """Check and store `(S,)` start probabilities, which must sum to one within each model."""
    values = checked("start", given, topology.log_initial)
    sums = cell_sums(values, topology.owner, len(topology.size))[topology.owner]
    _check_sums("start", values, sums)
    topology.log_initial.copy_(safe_log(values / sums))


def transitions_of(topology: Topology) -> Tensor:
    """The `(S, S)` transition probabilities, without the moves that leave a model."""
    (targets, inside), moves = _targets(topology), topology.log_transitions.detach().softmax(-1)
    return moves.new_zeros(len(moves), len(moves)).scatter_add(1, targets, moves * inside)


@torch.no_grad()
def set_transitions(topology: Topology, given: Array) -> None:
    """Check an `(S, S)` matrix of probabilities, and store it as `(states, moves)` log scores."""
    matrix = checked("transitions", given, transitions_of(topology))
    if topology.log_durations is not None and matrix.diagonal().any():
        raise InputError("with durations, a state cannot follow itself; the diagonal must be zero")
    targets, inside = _targets(topology)
    moves = matrix.gather(1, targets) * inside
    if (matrix.abs().sum(1) - moves.abs().sum(1) > 1e-6).any():
        raise InputError(f"transitions hold a move that a {topology.kind} topology does not have")
    if topology.kind != "ergodic":
        # Column 1 is the move to the next state. From a model's last state that move leaves the
        # model, and gets the probability that the state's row has left over.
        last = ~inside[:, 1]
        moves[last, 1] = 1 - moves[last].sum(1)
        if (moves[last, 1] <= 0).any():
            raise InputError(
                "the last state's transitions must sum to less than one, since a sequence ends by "
                'leaving it; for a state that is never left, use topology="ergodic"'
            )
    topology.log_transitions.copy_(log_probabilities("transitions", moves, moves))
