"""The passes for a batch that shares one mixing model, as products of matrices."""

from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor
from torch.nn.functional import pad

from robustasr._kernels.cpu.calling import are_float32, call
from robustasr._tensor import NEG_INF, empty_by_item

_PANEL = 16


def _suits(form: str, weights: Tensor, *others: Tensor) -> bool:
    return form == "mixing" and weights.shape[-1] == 1 and are_float32(weights, *others)


def _layout(
    scores: Tensor, matrix: Tensor, rows: int, tasks: int, fill: float = 0.0
) -> dict[str, Any]:
    """The sizes, a matrix as panels, and `rows` of scratch for each thread."""
    frames, states, batch = scores.shape
    padded, parts = states + -states % _PANEL, min(torch.get_num_threads(), tasks)
    panels = (
        pad(matrix, (0, padded - states), value=fill).unflatten(1, (-1, _PANEL)).transpose(0, 1)
    )
    sizes = {"frames": frames, "states": states, "padded": padded, "batch": batch, "parts": parts}
    scratch = scores.new_zeros(parts, rows, padded + _PANEL)
    return sizes | {"arcs": panels.contiguous(), "scratch": scratch}


def _in_place(emissions: Tensor) -> dict[str, int]:
    names = "emissions", "frame_stride", "state_stride", "item_stride"
    return dict(zip(names, (emissions.data_ptr(), *emissions.stride()), strict=True))


def _by_item(scores: Tensor) -> Tensor:
    return scores.movedim(-1, 0).contiguous()


def forward_pass(
    emissions: Tensor,
    weights: Tensor,
    initial: Tensor,
    final: Tensor,
    lengths: Tensor,
    form: str,
    offsets: Sequence[int],
    smooth: bool,
) -> Any:
    if not _suits(form, weights, emissions, initial, final):
        return NotImplemented
    forward, taken = empty_by_item(emissions), torch.zeros_like(lengths, dtype=torch.float64)
    if call(
        "mixing_forward",
        **_in_place(emissions), **_layout(emissions, weights[..., 0].exp(), 24, len(lengths)),
        initial=_by_item(initial.expand(forward.shape[1:])), lengths=lengths.contiguous(),
        forward=_by_item(forward), taken=taken,
    ):  # fmt: skip
        return NotImplemented
    last = forward.gather(0, (lengths - 1).clamp_min(0).expand(1, len(weights), -1))[0]
    score = (taken + (last + final).logsumexp(0)).masked_fill(lengths == 0, NEG_INF).float()
    if not smooth:
        return score, forward, emissions.new_empty(0)
    posteriors = backward_pass(emissions, weights, final, forward, score, lengths, form, offsets)
    return posteriors if posteriors is NotImplemented else (score, forward, posteriors)


def backward_pass(
    emissions: Tensor,
    weights: Tensor,
    final: Tensor,
    forward: Tensor,
    score: Tensor,
    lengths: Tensor,
    form: str,
    offsets: Sequence[int],
) -> Any:
    if not _suits(form, weights, emissions, final, forward):
        return NotImplemented
    posteriors = empty_by_item(emissions)
    unsound = call(
        "mixing_backward",
        **_in_place(emissions), **_layout(emissions, weights[..., 0].T.exp(), 32, len(lengths)),
        final=_by_item(final.expand(forward.shape[1:])), forward=_by_item(forward),
        lengths=lengths.masked_fill(score == NEG_INF, 0), posteriors=_by_item(posteriors),
    )  # fmt: skip
    return NotImplemented if unsound else posteriors


def mixing_counts(before: Tensor, arrivals: Tensor, weights: Tensor) -> Any:
    if not _suits("mixing", weights, before, arrivals):
        return NotImplemented
    states, probabilities = len(weights), weights.exp()
    if before.stride()[:2] != (states, 1) or arrivals.stride() != before.stride():
        before, arrivals = (empty_by_item(x).copy_(x) for x in (before, arrivals))
    layout = _layout(before, probabilities[..., 0], 128, before.numel())
    sums = before.new_zeros(layout["parts"], layout["padded"], layout["padded"])
    unsound = call(
        "mixing_counts",
        before=before.data_ptr(), arrivals=arrivals.data_ptr(), item_stride=before.stride(2),
        **layout, sums=sums,
    )  # fmt: skip
    counts = sums.sum(0)[:states, :states, None] * probabilities
    return NotImplemented if unsound else counts.contiguous()


def viterbi_pass(
    emissions: Tensor,
    weights: Tensor,
    initial: Tensor,
    final: Tensor,
    lengths: Tensor,
    form: str,
    offsets: Sequence[int],
    trace: bool,
) -> Any:
    if not _suits(form, weights, emissions, initial, final) or final.isnan().any():
        return NotImplemented
    frames, states, batch = emissions.shape
    layout = _layout(emissions, weights[..., 0], 0, batch, NEG_INF)
    layout["scratch"] = emissions.new_empty(layout["parts"], frames, layout["padded"])
    scores = emissions.new_full([batch], NEG_INF)
    path = lengths.new_full((frames if trace else 0, batch), -1)
    unsound = call(
        "mixing_viterbi",
        **_in_place(emissions), **layout, into=_by_item(weights[..., 0]),
        initial=_by_item(initial.expand(states, batch)),
        final=_by_item(final.expand(states, batch)),
        lengths=lengths.contiguous(), scores=scores, path=path if trace else None,
    )  # fmt: skip
    return NotImplemented if unsound else (scores, path)
