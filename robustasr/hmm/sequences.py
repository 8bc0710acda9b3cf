"""Whatever a caller gives as sequences, as one padded tensor and its lengths."""

from collections.abc import Sequence
from contextlib import suppress

import numpy as np
import torch
from torch import Tensor

from robustasr._batching import pad_batch
from robustasr.errors import InputError

Array = Tensor | np.ndarray | Sequence[float] | Sequence[Sequence[float]]
Sequences = Array | Sequence[Array]
"""Padded `(batch, frames, dim)`, one `(frames, dim)` sequence, or a list of such sequences."""
Integers = Tensor | np.ndarray | Sequence[int]
_NESTED = (list, tuple)
"""A tuple of types, since `torch.compile` of older PyTorch versions cannot trace `list | tuple`."""


def as_tensor(values: object, like: Tensor, whole: bool = False) -> Tensor:
    """A tensor as it is; else on the device of `like`, and in its dtype unless `whole` integers."""
    if isinstance(values, Tensor):
        return values
    try:
        array = np.array(values)
        tensor = torch.from_numpy(array.astype(array.dtype.newbyteorder("=")))
    except (TypeError, ValueError) as error:
        raise InputError(
            f"expected an array of numbers, not this {type(values).__name__}"
        ) from error
    if whole:
        return tensor.to(like.device, like.dtype if tensor.is_floating_point() else torch.long)
    return tensor.to(like)


def padded(
    sequences: Sequences, lengths: Integers | None, dim: int, like: Tensor, symbols: bool
) -> tuple[Tensor, Tensor | None]:
    """`(batch, frames, dim)` features or integer `symbols`, and their lengths if they differ.

    One `(frames, dim)` array with `lengths` holds the sequences end to end, as for hmmlearn.
    Where `dim` is one, that axis may be left out. A nested list of numbers means what its array
    means, and only one that is no such array is a list of sequences.
    """
    sizes = None if lengths is None else as_tensor(lengths, like, whole=True)
    if isinstance(sequences, _NESTED) and not _is_one_array(sequences, dim, symbols):
        if sizes is not None:
            raise InputError("lengths go with one array, and not with a list of sequences")
        return pad_batch([_frames(as_tensor(each, like, symbols), dim) for each in sequences])
    values = as_tensor(sequences, like, symbols)
    if values.ndim == 3:
        return values, sizes
    is_column = values.shape[1:] == (1,) and not isinstance(sequences, Tensor)
    if symbols and dim == 1 and values.ndim == 2 and not is_column:
        return values[..., None], sizes
    values = _frames(values, dim)
    if sizes is None:
        return values[None], None
    if (
        sizes.ndim != 1
        or sizes.is_floating_point()
        or sizes.sum() != len(values)
        or sizes.min() < 0
    ):
        raise InputError(f"lengths must be integers that add up to the {len(values)} frames")
    return pad_batch(values.split(sizes.tolist()))


def _is_one_array(nested: Sequence[object], dim: int, symbols: bool) -> bool:
    """Whether a list holds the frames of an array, and not sequences that each have a length."""
    first: object = nested
    while isinstance(first, _NESTED) and first:
        first = first[0]
    if not nested or isinstance(first, (int, float, np.generic)):
        with suppress(ValueError):  # Its rows differ in length.
            shape = np.array(nested).shape
            return len(shape) != 2 or shape[1] == dim or (symbols and dim == 1)
    return False


def _frames(values: Tensor, dim: int) -> Tensor:
    values = values[:, None] if values.ndim == 1 and dim == 1 else values
    if values.shape[1:] != (dim,):
        raise InputError(
            f"features must be (batch, frames, {dim}), (frames, {dim}) or a list of the latter, "
            f"not {tuple(values.shape)}"
        )
    return values
