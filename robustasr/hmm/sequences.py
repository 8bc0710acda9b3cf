"""Converting the forms in which a caller may give sequences to one padded tensor and lengths."""

from collections.abc import Sequence
from contextlib import suppress

import numpy as np
import torch
from torch import Tensor

from robustasr._batching import pad_batch
from robustasr.errors import InputError

Array = Tensor | np.ndarray | Sequence[float] | Sequence[Sequence[float]]
"""A tensor, a NumPy array, or a list of numbers that may be nested."""
Sequences = Array | Sequence[Array]
"""Padded `(batch, frames, dim)`, one `(frames, dim)` sequence, or a list of such sequences."""
Integers = Tensor | np.ndarray | Sequence[int]
"""Lengths or labels: a tensor, a NumPy array or a list of integers."""
_NESTED = (list, tuple)
"""The types of a nested list. `torch.compile` in older PyTorch cannot trace `list | tuple`."""


def as_tensor(values: object, like: Tensor, whole: bool = False) -> Tensor:
    """Convert an array or list to a tensor with the device and dtype of `like`.

    A tensor is returned unchanged. With `whole`, integers become int64 rather than take the dtype
    of `like`.
    """
    if isinstance(values, Tensor):
        return values
    try:
        array = np.array(values)
        # PyTorch accepts only arrays in the machine's own byte order.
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
    """Convert sequences in any accepted form to one padded tensor.

    Args:
        sequences: Padded `(batch, frames, dim)`, one `(frames, dim)` sequence, or a list of
            sequences. Where `dim` is one, that axis may be left out. A nested list of numbers is
            read as one array if it can be, and otherwise as a list of sequences.
        lengths: The number of frames in each sequence, or None. With one `(frames, dim)` array, the
            sequences lie end to end in it, as for hmmlearn.
        dim: The number of values in a frame.
        like: Gives the device and dtype for data that is not yet a tensor.
        symbols: Whether the features are integer symbols, which stay integers.

    Returns:
        The `(batch, frames, dim)` tensor and the lengths. The lengths are None if one array was
        given without lengths.
    """
    sizes = None if lengths is None else as_tensor(lengths, like, whole=True)
    if isinstance(sequences, _NESTED) and not _is_one_array(sequences, dim, symbols):
        if sizes is not None:
            raise InputError("lengths go with one array, and not with a list of sequences")
        return pad_batch([_frames(as_tensor(each, like, symbols), dim) for each in sequences])
    values = as_tensor(sequences, like, symbols)
    if values.ndim == 3:
        return values, sizes
    # A 2-D array of symbols in one stream is `(batch, frames)`. The exception is a single column
    # that is not a tensor, which is one sequence, as for hmmlearn.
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
    """Whether a nested list is to be read as one array, rather than as a list of sequences.

    It is a list of sequences if it holds arrays or tensors, if its rows differ in length, or if it
    is 2-D and its rows cannot be frames of `dim` values (or rows of symbols).
    """
    first: object = nested
    while isinstance(first, _NESTED) and first:
        first = first[0]
    if not nested or isinstance(first, (int, float, np.generic)):
        # NumPy raises a ValueError if the rows differ in length.
        with suppress(ValueError):
            shape = np.array(nested).shape
            return len(shape) != 2 or shape[1] == dim or (symbols and dim == 1)
    return False


def _frames(values: Tensor, dim: int) -> Tensor:
    """Check that one sequence is `(frames, dim)`, adding the last axis if `dim` is one."""
    values = values[:, None] if values.ndim == 1 and dim == 1 else values
    if values.shape[1:] != (dim,):
        raise InputError(
            f"features must be (batch, frames, {dim}), (frames, {dim}) or a list of the latter, "
            f"not {tuple(values.shape)}"
        )
    return values
