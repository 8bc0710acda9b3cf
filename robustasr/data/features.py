"""Feature files: HTK's, and NumPy's .npy."""

import io
import math
import struct
from pathlib import Path
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from robustasr.data.files import read_small, write_atomically
from robustasr.errors import InputError, check_choice

MAX_FEATURE_BYTES = 2**31
"""The largest feature file that is read, in bytes."""
_HEADER = struct.Struct(">iihH")
_KINDS = {"LPC": 1, "LPREFC": 2, "LPCEPSTRA": 3, "LPDELCEP": 4, "MFCC": 6}
_KINDS |= {"FBANK": 7, "MELSPEC": 8, "USER": 9, "PLP": 11}
_QUALIFIERS = {"E": 0o100, "0": 0o20000, "N": 0o200, "D": 0o400, "A": 0o1000, "T": 0o100000}
_QUALIFIERS |= {"Z": 0o4000}
_COMPRESSED, _CHECKSUM = 0o2000, 0o10000
"""The bits of HTK's parameter kind for a compressed file (_C) and for one with a checksum (_K)."""


class HTKFile(NamedTuple):
    """The content of an HTK feature file."""

    features: Tensor
    """The `(frames, dim)` features."""
    hop_ms: float
    kind: str
    """HTK's parameter kind, such as "MFCC_0_D_A"."""


def read_htk(path: str | Path) -> HTKFile:
    """Read a big-endian HTK file of real-valued features, compressed or not.

    Returns:
        The `features` `(frames, dim)`, the `hop_ms` between frames, and HTK's parameter `kind`.

    Raises:
        InputError: If the file cannot be read, is over 2 GB, is no such HTK file, or does not have
            the size that its header states.
    """
    content = read_small(Path(path), MAX_FEATURE_BYTES)
    if len(content) < _HEADER.size:
        raise InputError(f"{path}: too short for an HTK header")
    frames, period, width, code = _HEADER.unpack_from(content)
    base = next((name for name, number in _KINDS.items() if number == code & 0o77), None)
    value = 2 if code & _COMPRESSED else 4
    # The scale and offset of a compressed file count as four frames.
    least = 4 if code & _COMPRESSED else 0
    if base is None or width <= 0 or width % value or frames < least or period <= 0:
        raise InputError(f"{path}: not a big-endian HTK file of real-valued features")
    held = len(content) - _HEADER.size - (2 if code & _CHECKSUM else 0)
    if frames * width != held:
        raise InputError(
            f"{path}: the header claims {frames} frames of {width} bytes, but {held} bytes follow"
        )
    dim = width // value
    if code & _COMPRESSED:
        scale, offset = np.frombuffer(content, ">f4", 2 * dim, _HEADER.size).reshape(2, dim)
        packed = np.frombuffer(content, ">i2", (frames - 4) * dim, _HEADER.size + 8 * dim)
        with np.errstate(all="ignore"):
            values = (packed.reshape(-1, dim) + offset) / scale
    else:
        values = np.frombuffer(content, ">f4", frames * dim, _HEADER.size).reshape(frames, dim)
    kind = "_".join([base, *(name for name, bit in _QUALIFIERS.items() if code & bit)])
    return HTKFile(torch.from_numpy(values.astype(np.float32)), period / 1e4, kind)


def write_htk(path: str | Path, features: Tensor, hop_ms: float, kind: str = "USER") -> None:
    """Write features as an uncompressed HTK file.

    Args:
        path: The file to write. An existing file is replaced.
        features: `(frames, dim)`.
        hop_ms: The time from one frame to the next, in milliseconds.
        kind: HTK's parameter kind, such as "MFCC_0_D_A". A front-end's `htk_kind` gives it.

    Raises:
        InputError: If the kind is unknown, the features are not `(frames, dim)` with a `dim` from 1
            to 8191, the hop is not positive, or the file cannot be written.
    """
    base, *qualifiers = kind.split("_")
    check_choice("HTK parameter kind", base, _KINDS)
    for qualifier in qualifiers:
        check_choice("HTK qualifier", qualifier, _QUALIFIERS)
    period = round(hop_ms * 1e4) if math.isfinite(hop_ms) else 0
    if features.ndim != 2 or not 0 < features.shape[1] < 8192 or not 0 < period < 2**31:
        raise InputError(f"{path}: HTK takes (frames, dim) with dim below 8192, and a positive hop")
    code = _KINDS[base] + sum(_QUALIFIERS[qualifier] for qualifier in set(qualifiers))
    header = _HEADER.pack(len(features), period, 4 * features.shape[1], code)
    write_atomically(Path(path), header + features.numpy(force=True).astype(">f4").tobytes())


def write_npy(path: str | Path, features: Tensor) -> None:
    """Write `(frames, dim)` for `numpy.load`."""
    buffer = io.BytesIO()
    np.save(buffer, features.numpy(force=True), allow_pickle=False)
    write_atomically(Path(path), buffer.getvalue())
