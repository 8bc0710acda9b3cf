"""Keeping an alignment near the diagonal."""

import warnings

import torch
from torch import Tensor

from robustasr._tensor import has_data


def outside_band(table: Tensor, n: Tensor, m: Tensor, band: int, slanted: bool) -> Tensor:
    """Mask the cells of an `(N, M, ...)` table that lie outside the band.

    The pairs' lengths `n` and `m` have the shape `...`. A cell is outside if it is more than `band`
    frames off the line i = j. If `slanted`, the line runs from the first cell to the pair's last,
    and the distance is in frames of the shorter sequence.
    """
    ones = [1] * (table.ndim - 2)
    i = torch.arange(table.shape[0], device=table.device).view(-1, 1, *ones)
    j = torch.arange(table.shape[1], device=table.device).view(1, -1, *ones)
    if not slanted:
        return (i - j).abs() > band
    # Half a frame more keeps a band of zero connected, however steep the line is.
    return 2 * (i * (m - 1) - j * (n - 1)).abs() > (2 * band + 1) * (torch.maximum(n, m) - 1)


def warn_of_no_path(n: Tensor, m: Tensor, band: int | None, slanted: bool, steps: str) -> None:
    """Warn if the lengths of a pair leave it no path, and so an infinite distance."""
    straight = band is not None and not slanted
    if not (straight or steps == "itakura") or not has_data(n):
        return
    present = (n > 0) & (m > 0)
    if band is not None and straight and (present & ((n - m).abs() > band)).any():
        warnings.warn(
            f"sequences whose lengths differ by more than band={band} have no path, and an "
            "infinite distance; widen the band, or let it follow the diagonal with slanted=True",
            stacklevel=3,
        )
    elif steps == "itakura" and (present & ((m > 2 * n - 1) | (n > 2 * m))).any():
        warnings.warn(
            "with Itakura's steps, a sequence over twice as long as the other has no path to it, "
            'and an infinite distance; steps="symmetric" has no such limit',
            stacklevel=3,
        )
