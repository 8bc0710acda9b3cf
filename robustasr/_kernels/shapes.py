"""What the kernels rely on in their arguments. The dispatch passes them only arguments that comply.

Arguments of another shape or type go to the definition. An index out of range is an error on a CPU.
A GPU's values cannot be read without waiting, so there the kernels keep indices in range.
"""

from collections.abc import Callable, Sequence
from typing import Any

import torch
from torch import Tensor

from robustasr._tensor import on_host
from robustasr.errors import InputError

Axis = int | tuple[int, ...]
"""The size that an axis must have, or the sizes that it may have."""
_MOST = 2**28
"""The limit on anything that a kernel counts in 32 bits, such as states and arcs."""


def suits(name: str, args: Sequence[Any]) -> bool:
    """Whether an operation's kernels may be given these arguments."""
    tensors, device = [x for x in args if isinstance(x, Tensor)], args[0].device
    if not args[0].numel() or any(x.device != device or x.layout != torch.strided for x in tensors):
        return False
    axes, rule = _RULES[name]
    return args[0].ndim in axes and args[0].is_floating_point() and rule(*args)


def _has(tensor: Tensor, dtype: torch.dtype, *shape: Axis) -> bool:
    if tensor.dtype != dtype or tensor.ndim != len(shape):
        return False
    pairs = zip(tensor.shape, shape, strict=True)
    return all(
        size in wanted if isinstance(wanted, tuple) else size == wanted for size, wanted in pairs
    )


def _are_indices(name: str, values: Tensor, low: int, high: int, *shape: Axis) -> bool:
    if not _has(values, torch.long, *shape):
        return False
    if values.numel() and on_host(values):
        least, most = map(int, values.aminmax())
        if least < low or most > high:
            found = least if least < low else most
            raise InputError(f"{name} must lie between {low} and {high}, and one is {found}")
    return True


def _are_lengths(lengths: Tensor, batch: int, frames: int) -> bool:
    return _are_indices("lengths", lengths, 0, frames, batch)


def _are_bands(offsets: Sequence[int], states: int) -> bool:
    """Whether the offsets of bands suit the states. A chain of one state may still have a skip."""
    return len(offsets) > 0 and offsets[0] == 0 and max(map(abs, offsets)) <= max(states, 2)


def _is_network(
    emissions: Tensor, weights: Tensor, ends: Sequence[Tensor], form: str, offsets: Sequence[int]
) -> bool:
    _, states, batch = emissions.shape
    rows = {"banded": len(offsets), "looped": len(offsets) + 2, "dense": states, "mixing": states}
    return (
        form in rows
        and (_are_bands(offsets, states) if form in ("banded", "looped") else not offsets)
        and _has(weights, emissions.dtype, rows[form], states, (1, batch))
        and all(_has(scores, emissions.dtype, states, (1, batch)) for scores in ends)
    )


def _scan(emissions: Tensor, weights: Tensor, start: Tensor, *options: Any) -> bool:
    return _is_network(emissions, weights, [start], *options[:2])


def _pass(emissions: Tensor, weights: Tensor, *others: Any) -> bool:
    *ends, lengths, form, offsets, _ = others
    frames, _, batch = emissions.shape
    return _is_network(emissions, weights, ends, form, offsets) and _are_lengths(
        lengths, batch, frames
    )


def _backward(emissions: Tensor, weights: Tensor, final: Tensor, *others: Any) -> bool:
    forward, score, lengths, form, offsets = others
    return (
        any(_has(forward, dtype, *emissions.shape) for dtype in (emissions.dtype, torch.float64))
        and _has(score, emissions.dtype, emissions.shape[2])
        and _pass(emissions, weights, final, lengths, form, offsets, False)
    )


def _counts(before: Tensor, arrivals: Tensor, weights: Tensor) -> bool:
    alike = _has(arrivals, before.dtype, *before.shape)
    return alike and _is_network(before, weights, [], "mixing", [])


def _statistics(features: Tensor, lengths: Tensor, states: Tensor, *others: Any) -> bool:
    centre, coefficients, network, path, offsets, _ = others
    if states.ndim != 2 or coefficients.ndim != 3 or not coefficients.numel():
        return False
    (batch, frames, dim), positions, dtype = features.shape, states.shape[1], features.dtype
    return (
        positions > 0
        and _are_bands(offsets, positions)
        and _has(centre, dtype, dim)
        and _has(coefficients, dtype, *coefficients.shape[:2], 2 * dim + 1)
        and _has(network, dtype, len(offsets) + 2, positions, batch)
        and _are_lengths(lengths, batch, frames)
        and _are_indices("states", states, 0, len(coefficients) - 1, batch, positions)
        and (path is None or _are_indices("a path", path, 0, positions - 1, batch, frames))
    )


def _vts(expanded: Tensor, noise_mean: Tensor, noise_variance: Tensor, *others: Any) -> bool:
    channel, means, variances, log_weights, dct, inverse, lengths, exponent = others
    if means.ndim != 3 or dct.ndim != 2 or not (means.numel() and dct.numel()):
        return False
    (batch, frames, width), (size, bands), dim = expanded.shape, dct.shape, means.shape[2]
    return (
        width == 2 * dim + 1
        and dim % size == 0
        and exponent > 0
        and all(_has(each, expanded.dtype, batch, dim) for each in (noise_mean, noise_variance))
        and _has(channel, expanded.dtype, batch, size)
        and all(_has(each, expanded.dtype, *means.shape) for each in (means, variances))
        and _has(log_weights, expanded.dtype, *means.shape[:2])
        and _has(dct, expanded.dtype, size, bands)
        and _has(inverse, expanded.dtype, bands, size)
        and _are_lengths(lengths, batch, frames)
    )


def _search(scores: Tensor, states: Tensor, first: Tensor, targets: Tensor, *others: Any) -> bool:
    (weights, start, nulls, _, most), nodes, arcs = others, states.numel(), targets.numel()
    return (
        0 <= nulls < nodes < _MOST
        and most > 0
        and _has(weights, scores.dtype, arcs)
        and _has(start, scores.dtype, nodes)
        and _has(states, torch.long, nodes)
        and _are_indices("states", states[nulls:], 0, scores.shape[1] - 1, nodes - nulls)
        and _are_indices("the starts of arcs", first, 0, arcs, nodes + 1)
        and _are_indices("targets", targets, 0, nodes - 1, arcs)
    )


def _best_nodes(scores: Tensor, weights: Tensor, endings: Tensor, *others: Any) -> bool:
    lengths, states, first, targets, first_arriving, arriving, sources, start, *options = others
    nodes, arcs = states.numel(), targets.numel()
    return (
        _search(scores[0], states, first, targets, weights, endings, *options)
        and 0 <= start < nodes
        and _are_lengths(lengths, *scores.shape[:2])
        and _are_indices("the starts of arriving arcs", first_arriving, 0, arcs, nodes + 1)
        and _are_indices("arriving arcs", arriving, 0, arcs - 1, arcs)
        and _has(sources, torch.long, arcs)
    )


def _graph(scores: Tensor, weights: Tensor, initial: Tensor, *others: Any) -> bool:
    """Check the arguments of a graph's pass.

    Arcs and states out of range are allowed, and ignored.
    """
    final, columns, sources, targets, lengths = others[:5]
    if weights.ndim != 2 or initial.ndim != 2:
        return False
    (batch, frames, width), arcs, states = scores.shape, weights.shape[1], initial.shape[1]
    return (
        0 < min(states, arcs) <= max(width, states, arcs) < _MOST
        and _has(weights, scores.dtype, (1, batch), arcs)
        and all(_has(ends, scores.dtype, (1, batch), states) for ends in (initial, final))
        and _has(columns, torch.long, (1, batch), states)
        and all(_has(ends, torch.long, (1, batch), arcs) for ends in (sources, targets))
        and _are_lengths(lengths, batch, frames)
    )


def _are_cells(table: Tensor, row: Tensor, column: Tensor, first: int) -> bool:
    """Whether `row` and `column` name a cell for each pair, counting from `first`."""
    rows, columns, pairs = table.shape
    return all(
        _are_indices("the ends of pairs", ends, first, size - 1 + first, pairs)
        for ends, size in ((row, rows), (column, columns))
    )


def _soft_warp(costs: Tensor, n: Tensor, m: Tensor, gamma: float) -> bool:
    return gamma > 0 and _are_cells(costs, n, m, 1)


def _soft_alignment(table: Tensor, gradient: Tensor, *others: Any) -> bool:
    return _has(gradient, table.dtype, table.shape[2]) and _soft_warp(table, *others)


def _pairs(left: Tensor, right: Tensor, n: Tensor, m: Tensor, *_: Any) -> bool:
    return (
        right.numel() > 0
        and _has(right, left.dtype, *right.shape[:2], left.shape[2])
        and _are_lengths(n, *left.shape[:2])
        and _are_lengths(m, *right.shape[:2])
    )


def _window(values: Tensor, lengths: Tensor, width: int) -> bool:
    return 0 < width <= 1000 and _are_lengths(lengths, *values.shape[:2])


def _first_order(inputs: Tensor, decays: Tensor, initial: Tensor) -> bool:
    branches, batch, _, channels = inputs.shape
    shapes = inputs.shape, (branches, 1, 1, channels)
    return (
        branches <= 2
        and any(_has(decays, inputs.dtype, *shape) for shape in shapes)
        and _has(initial, inputs.dtype, batch, channels)
    )


def _are_frames(waveforms: Tensor, window: Tensor, width: int, size: int, hop: int) -> bool:
    return (
        0 < size <= waveforms.shape[1] and 0 < hop < _MOST and _has(window, waveforms.dtype, width)
    )


def _bands(waveforms: Tensor, window: Tensor, filters: Tensor, hop: int) -> bool:
    is_bank = filters.ndim == 2 and filters.numel() > 0 and filters.dtype == waveforms.dtype
    return is_bank and _are_frames(waveforms, window, window.numel(), window.numel(), hop)


def _lags(waveforms: Tensor, window: Tensor, size: int, hop: int, *options: Any) -> bool:
    max_lag, one_sided, _ = options
    width = {"": size, "biased": size // 2 + 1, "coherence": size // 2 + 1}.get(one_sided, 0)
    return 0 <= max_lag < width and _are_frames(waveforms, window, width, size, hop)


def _one_sided(waveforms: Tensor, size: int, hop: int, estimator: str, _: float) -> bool:
    is_known = estimator in ("biased", "coherence")
    return is_known and 0 < size <= waveforms.shape[1] and 0 < hop < _MOST


def _fit_noise(power: Tensor, speech: Tensor, least: Tensor) -> bool:
    is_alike = _has(speech, power.dtype, *power.shape) and _has(least, power.dtype, len(power))
    return is_alike and power.shape[1] > 1


_ANY = range(1, 65)
_RULES: dict[str, tuple[Sequence[int], Callable[..., bool]]] = {
    "normalize_level": ([3], lambda frames: True),
    "framed_bands": ([2], _bands),
    "framed_lags": ([2], _lags),
    "framed_one_sided": ([2], _one_sided),
    "fit_noise": ([2], _fit_noise),
    "inverse_power": (_ANY, lambda a, fft_size: a.shape[-1] < fft_size <= 2**16),
    "least_squares_predictor": (_ANY, lambda x, order: 0 < order < min(x.shape[-1], 2**10)),
    "levinson_durbin": (_ANY, lambda r: r.shape[-1] > 1),
    "cepstrum": (_ANY, lambda a, n: 0 < n <= 2**16),
    "slopes": ([3], _window),
    "moving_average": ([2], _window),
    "first_order": ([4], _first_order),
    "decision_directed": ([3], lambda power, constants: _has(constants, power.dtype, 10)),
    "scan": ([3], _scan),
    "forward_pass": ([3], _pass),
    "backward_pass": ([3], _backward),
    "viterbi_pass": ([3], _pass),
    "mixing_counts": ([3], _counts),
    "gaussian_statistics": ([3], _statistics),
    "mixture_sums": ([4], lambda components: True),
    "vts_scores": ([3], _vts),
    "vts_moments": ([3], _vts),
    "beam_search": ([2], _search),
    "best_nodes": ([3], _best_nodes),
    "graph_pass": ([3], _graph),
    "graph_viterbi": ([3], _graph),
    "warp_": ([3, 4], lambda table: True),
    "warp_pairs": ([3], _pairs),
    "trace_symmetric": ([3], lambda table, row, column: _are_cells(table, row, column, 0)),
    "soft_warp": ([3], _soft_warp),
    "soft_alignment": ([3], _soft_alignment),
}
"""For each operation: the numbers of axes that its first argument may have, and a function that
checks the rest."""
