"""The passes for a batch that shares one mixing model, as products of matrices."""

from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor
from torch.nn.functional import pad

from robustasr._kernels.cpu.calling import are_float32, call
from robustasr._kernels.memory import on_huge_pages
from robustasr._tensor import NEG_INF, empty_by_item

_PANEL = 16
"""How many states the C kernels multiply side by side. It must agree with the C code."""


def _suits(form: str, weights: Tensor) -> bool:
    return form == "mixing" and weights.shape[-1] == 1 and are_float32(weights)


def _panels(matrix: Tensor, fill: float = 0.0) -> Tensor:
    padded = pad(matrix, (0, -len(matrix) % _PANEL), value=fill)
    return padded.unflatten(1, (-1, _PANEL)).transpose(0, 1).contiguous()


def _layout(scores: Tensor, rows: int, tasks: int) -> dict[str, Any]:
    """The sizes that every kernel here takes, and `rows` rows of scratch memory for each thread."""
    frames, states, batch = scores.shape
    padded, parts = states + -states % _PANEL, min(torch.get_num_threads(), tasks)
    sizes = {"frames": frames, "states": states, "padded": padded, "batch": batch, "parts": parts}
    return sizes | {"scratch": scores.new_zeros(parts, rows, padded + _PANEL)}


def _by_frame(emissions: Tensor) -> Tensor:
    """Lay the emissions out so that the states of each frame are side by side in memory."""
    return emissions if emissions.stride(1) == 1 else empty_by_item(emissions).copy_(emissions)


def _in_place(emissions: Tensor) -> dict[str, int]:
    frame_stride, _, item_stride = emissions.stride()
    return {
        "emissions": emissions.data_ptr(),
        "frame_stride": frame_stride,
        "item_stride": item_stride,
    }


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
    if not _suits(form, weights):
        return NotImplemented
    emissions, matrix = _by_frame(emissions), weights[..., 0].exp()
    scores, forward = emissions.new_empty(len(lengths)), on_huge_pages(empty_by_item(emissions))
    posteriors = on_huge_pages(empty_by_item(emissions)) if smooth else emissions.new_empty(0)
    unsound = call(
        "mixing_pass",
        **_in_place(emissions), **_layout(emissions, 24, len(lengths)),
        arcs=_panels(matrix), reversed=_panels(matrix.T) if smooth else None,
        initial=_by_item(initial.expand(forward.shape[1:])),
        final=_by_item(final.expand(forward.shape[1:])), lengths=lengths.contiguous(),
        scores=scores, forward=_by_item(forward),
        posteriors=_by_item(posteriors) if smooth else None,
    )  # fmt: skip
    return NotImplemented if unsound else (scores, forward, posteriors)


def mixing_counts(before: Tensor, arrivals: Tensor, weights: Tensor) -> Any:
    if not _suits("mixing", weights):
        return NotImplemented
    states, probabilities = len(weights), weights.exp()
    if before.stride()[:2] != (states, 1) or arrivals.stride() != before.stride():
        before, arrivals = (empty_by_item(x).copy_(x) for x in (before, arrivals))
    layout = _layout(before, 129, before.numel())
    sums = before.new_zeros(layout["parts"], layout["padded"], layout["padded"])
    unsound = call(
        "mixing_counts",
        before=before.data_ptr(), arrivals=arrivals.data_ptr(), item_stride=before.stride(2),
        **layout, arcs=_panels(probabilities[..., 0]), sums=sums,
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
    if not _suits(form, weights) or final.isnan().any():
        return NotImplemented
    frames, states, batch = emissions.shape
    emissions, layout = _by_frame(emissions), _layout(emissions, 0, batch)
    table = emissions.new_empty(layout["parts"], frames, layout["padded"])
    layout["scratch"] = on_huge_pages(table)
    scores = emissions.new_full([batch], NEG_INF)
    path = lengths.new_full((frames if trace else 0, batch), -1)
    unsound = call(
        "mixing_viterbi",
        **_in_place(emissions), **layout, arcs=_panels(weights[..., 0], NEG_INF),
        into=_by_item(weights[..., 0]),
        initial=_by_item(initial.expand(states, batch)),
        final=_by_item(final.expand(states, batch)),
        lengths=lengths.contiguous(), scores=scores, path=path if trace else None,
    )  # fmt: skip
    return NotImplemented if unsound else (scores, path)
