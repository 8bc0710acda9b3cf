"""Choosing a form of `Transitions` for given weights, and converting between bands and matrices."""

from collections.abc import Sequence

import torch
from torch import Tensor

from robustasr._tensor import NEG_INF, has_data
from robustasr.hmm.transitions import Banded, Dense, Looped, Mixing, Transitions

_FORMS = {kind.form: kind for kind in (Banded, Looped, Dense, Mixing)}
"""The class of each `Transitions.form`."""


def from_parts(weights: Tensor, form: str, offsets: Sequence[int]) -> Transitions:
    """Rebuild a `Transitions` from the plain arguments that an operation takes in its place."""
    return _FORMS[form](weights, tuple(offsets))


def from_matrix(matrix: Tensor) -> Transitions:
    """Choose the cheapest form for `(batch or 1, from, to)` log scores, by reading their values.

    The form is `Mixing` if every score lies between -20 and 20, `Banded` if the allowed arcs lie on
    few diagonals, and otherwise `Dense`. It is also `Dense` where values cannot be read, as under
    `torch.compile`.
    """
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
    """Choose the cheapest form for the `(bands, from, batch)` weights of a chain.

    A left-to-right chain stays banded. The bands of an ergodic model, which has negative offsets
    too, fill the whole matrix, so `from_matrix` chooses their form.
    """
    bands = Banded(weights, offsets)
    if min(offsets) >= 0 or not has_data(weights):
        return bands
    matrix = to_matrix(bands, NEG_INF)
    # Equal matrices are merged into one, unless they need a gradient: equal values may come from
    # different parameters.
    is_shared = not matrix.requires_grad and bool((matrix == matrix[:1]).all())
    return from_matrix(matrix[:1] if is_shared else matrix)


def to_bands(matrix: Tensor, offsets: Sequence[int], fill: float) -> Tensor:
    """Take the diagonals at `offsets` from `(batch, from, to)`, giving `(bands, from, batch)`.

    An arc that would lead outside the matrix gets the value `fill`.
    """
    pad = torch.nn.functional.pad
    return torch.stack(
        [pad(matrix.diagonal(k, 1, 2), (max(-k, 0), max(k, 0)), value=fill).T for k in offsets]
    )


def to_matrix(arcs: Transitions, fill: float) -> Tensor:
    """Banded or dense weights as `(batch, from, to)`, with `fill` where there is no arc."""
    if not arcs.offsets:
        return arcs.weights.permute(2, 0, 1)
    if arcs.offsets[-1] in arcs.offsets[:-1]:
        # A chain's last band jumps over the silence between words. If that has one state, a skip
        # spans as many positions, and the two arcs are added: as counts, or as log probabilities.
        others = to_matrix(Banded(arcs.weights[:-1], arcs.offsets[:-1]), fill)
        jumps = to_matrix(Banded(arcs.weights[-1:], arcs.offsets[-1:]), fill)
        return others + jumps if fill == 0 else others.logaddexp(jumps)
    states = torch.arange(arcs.weights.shape[1], device=arcs.weights.device)
    # Entry (i, j) is `rows[band, i]`, for the band whose offset is j - i. `bands` looks that band
    # up for each offset from 1 - S to S - 1, and points to a last row of `fill` if there is none.
    # With S = 3 states and offsets (0, 1):
    #     j - i:  -2  -1   0   1   2
    #     bands:   2   2   0   1   2
    rows = torch.cat([arcs.weights, torch.full_like(arcs.weights[:1], fill)])
    band_of = dict(zip(arcs.offsets, range(len(arcs.offsets)), strict=True))
    steps = range(1 - len(states), len(states))
    bands = states.new_tensor([band_of.get(step, len(arcs.offsets)) for step in steps])
    return rows[bands[states - states[:, None] + len(states) - 1], states[:, None]].permute(2, 0, 1)
