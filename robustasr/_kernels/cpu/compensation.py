"""Adapting every Gaussian to each recording. c/compensation.c describes the layouts."""

from typing import Any

import torch
from torch import Tensor
from torch.nn.functional import pad

from robustasr._kernels.cpu.calling import are_float32, call
from robustasr._tensor import exact_matmul

_PANEL = 16
"""How many states the C kernels score side by side. It must agree with the C code."""
_NO_WEIGHT = -1e20
"""The log weight of a Gaussian that only pads a panel. It is finite, because it may be multiplied
by zero."""


def _in_eights(values: Tensor, axis: int) -> Tensor:
    """Add zeros along a negative `axis`, up to a multiple of eight."""
    return pad(values, (0, 0) * (-1 - axis) + (0, -values.shape[axis] % 8)).contiguous()


def _arguments(
    expanded: Tensor,
    noise_mean: Tensor,
    noise_variance: Tensor,
    channel: Tensor,
    means: Tensor,
    variances: Tensor,
    log_weights: Tensor,
    dct: Tensor,
    inverse: Tensor,
    lengths: Tensor,
    exponent: float,
) -> dict[str, Any] | None:
    """Lay out the arguments of both VTS kernels; None if the tensor code must do the work."""
    if not are_float32(expanded):
        return None
    size, bands = dct.shape
    rows = exact_matmul(means[..., :size], inverse.T), means, variances, log_weights[..., None]
    model = torch.cat(rows, 2).clamp_min(_NO_WEIGHT)
    filler = model[:1].repeat(-len(model) % _PANEL, 1, 1)
    filler[..., -1] = _NO_WEIGHT
    # From (states, mixtures, rows) to (groups of states, mixtures, rows, a panel of states).
    model = torch.cat([model, filler]).unflatten(0, (-1, _PANEL)).permute(0, 2, 3, 1).contiguous()
    spectra = (exact_matmul(each[:, :size], inverse.T) for each in (channel, noise_mean))
    environments = torch.cat([*spectra, noise_mean, noise_variance], 1)
    # The kernels' maxima would drop a NaN, which must reach the result.
    if not (expanded.sum() + model.sum() + environments.sum()).isfinite():
        return None
    expanded, jacobian = _in_eights(expanded, -1), (dct[:, None] * inverse.T).flatten(0, 1)
    expanded = _in_eights(expanded, -2)
    return {
        "expanded": expanded, "lengths": lengths.contiguous(), "model": model,
        "environments": environments, "dct": _in_eights(dct, -2),
        "jacobian": _in_eights(jacobian, -2), "exponent": dct.new_tensor([exponent]),
        "batch": len(expanded), "frames": expanded.shape[1], "bands": bands, "size": size,
        "dim": means.shape[2],
    }  # fmt: skip


def vts_scores(*args: Any) -> Any:
    if (given := _arguments(*args)) is None:
        return NotImplemented
    (groups, mixtures, *_), frames, states = given["model"].shape, args[0].shape[1], len(args[4])
    scores = args[0].new_zeros(given["batch"], given["frames"], groups * _PANEL)
    if call("vts_scores", **given, groups=groups, mixtures=mixtures, scores=scores):
        raise MemoryError("no memory for the adapted Gaussians")
    return scores[:, :frames, :states].contiguous()


def vts_moments(*args: Any) -> Any:
    if (given := _arguments(*args)) is None:
        return NotImplemented
    size, dim, panels = given["size"], given["dim"], given["model"].shape[:2].numel()
    widths = [size**2, size**2, size, size, size, 2 * dim]
    moments = args[0].new_zeros(given["batch"], sum(widths), _PANEL)
    if call("vts_moments", **given, panels=panels, moments=moments):
        raise MemoryError("no memory for the adapted Gaussians")
    upper, weighted, certainty, slope, residual, scatter = moments.double().sum(2).split(widths, 1)
    upper, weighted = (each.unflatten(1, (size, size)) for each in (upper, weighted))
    # The channel moves the means by the Jacobian J, and the noise by I - J. All four blocks of the
    # curvature therefore follow from the sums over J.
    channel = upper + upper.triu(1).mT
    across = weighted.mT - channel
    noise = certainty.diag_embed() - weighted - across
    curvature = torch.cat([torch.cat([channel, across], 2), torch.cat([across.mT, noise], 2)], 1)
    slopes = torch.cat([slope, residual - slope], 1)
    return curvature.float(), slopes.float(), scatter.unflatten(1, (2, dim)).float().contiguous()
