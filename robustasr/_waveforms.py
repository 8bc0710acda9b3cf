"""Whatever a caller gives as audio, as floating-point tensors of a shape that can be meant."""

import math
import warnings
from collections.abc import Iterable, Iterator, Sequence
from os import PathLike
from pathlib import Path

import numpy as np
import torch
from torch import Tensor

from robustasr._batching import pad_batch
from robustasr._samples import (
    HEAVY_CLIPPING,
    ClippingWarning,
    Downmix,
    clipped_share,
    clipping_advice,
)
from robustasr.errors import InputError

Samples = Tensor | np.ndarray
Audio = Samples | str | PathLike[str]
"""One recording: `(samples,)`, `(samples, channels)` or the path of a file."""
AudioBatch = Audio | Sequence[Audio]
"""Padded `(batch, samples)`, one recording, or a list of recordings."""
_MOST_CHANNELS = 8


def as_floats(samples: Samples) -> Tensor:
    """A floating-point tensor as it is, and a copy of anything else. Integers are scaled to one."""
    if isinstance(samples, np.ndarray) and samples.dtype.kind in "fiu":
        samples = torch.from_numpy(samples.astype(samples.dtype.newbyteorder("=")))
    if not isinstance(samples, Tensor) or samples.is_complex() or samples.dtype == torch.bool:
        kind = getattr(samples, "dtype", type(samples).__name__)
        raise InputError(f"samples must be a tensor or an array of real numbers; got {kind}")
    if samples.is_floating_point():
        return samples
    # Python's integers become 64-bit ones, but no recording has that range.
    half = 2 ** (15 if samples.element_size() == 8 else 8 * samples.element_size() - 1)
    return samples.float() / half - (0 if samples.dtype.is_signed else 1)


def mono(samples: Samples, downmix: Downmix | None = None) -> Tensor:
    """The `(samples,)` of one recording, or of its next piece for the `downmix` of the others."""
    waveform = as_floats(samples)
    if waveform.ndim == 2 and len(waveform) == 1 and waveform.shape[1] > _MOST_CHANNELS:
        return waveform[0]  # A batch of one.
    if waveform.ndim < 2:
        return waveform.reshape(-1)
    if waveform.ndim > 2 or not 1 <= waveform.shape[1] <= _MOST_CHANNELS:
        raise InputError(
            "one recording must have the shape (samples,) or (samples, channels), "
            f"not {tuple(waveform.shape)}"
        )
    channels = finite(waveform).detach().cpu().float().numpy()
    return torch.from_numpy((downmix or Downmix())(channels)).to(waveform.device)


def finite(waveform: Tensor) -> Tensor:
    """The waveform, provided that it holds only numbers."""
    if not math.isfinite(waveform.detach().sum()) and not waveform.isfinite().all():
        raise InputError("the samples hold NaN or infinity")
    return waveform


def recording(audio: Audio, sample_rate: int) -> Tensor:
    """The `(samples,)` of one recording. Only a file is resampled, since only it has a rate."""
    if isinstance(audio, str | PathLike):
        from robustasr.data.audio import read_audio  # The tensor modules load no decoder.

        return read_audio(Path(audio), sample_rate)
    return mono(audio)


def pieces(audio: Audio | Iterable[Samples], sample_rate: int) -> Iterator[Tensor]:
    """One recording of any length, given whole or in consecutive blocks, as `(samples,)` blocks."""
    if isinstance(audio, str | PathLike):
        from robustasr.data.audio import stream_audio

        return stream_audio(Path(audio), sample_rate)
    if isinstance(audio, Samples) or not isinstance(audio, Iterable):
        return iter([mono(audio)])
    downmix = Downmix()
    return (mono(block, downmix) for block in audio)


def batch(
    audio: AudioBatch, lengths: Tensor | None, sample_rate: int, like: Tensor
) -> tuple[Tensor, Tensor | None]:
    """`(batch, samples)` and their lengths. All but tensors get the dtype and device of `like`."""
    if isinstance(audio, Tensor):
        return _rows(as_floats(audio), lengths is not None), lengths
    if not isinstance(audio, Sequence | PathLike):
        return _rows(as_floats(audio).to(like), lengths is not None), lengths
    if lengths is not None:
        raise InputError("lengths go with padded (batch, samples), not with files or a list")
    items = [audio] if isinstance(audio, str | PathLike) else audio
    if not items:
        raise InputError("the batch holds no waveforms")
    return pad_batch([recording(item, sample_rate).to(like) for item in items])


def _rows(waveforms: Tensor, has_lengths: bool) -> Tensor:
    shape = tuple(waveforms.shape)
    if len(shape) not in (1, 2):
        raise InputError(f"waveforms must have the shape (batch, samples), not {shape}")
    if len(shape) == 2 and 1 <= shape[1] <= _MOST_CHANNELS < shape[0] and not has_lengths:
        raise InputError(
            f"the shape {shape} would be {shape[0]} recordings of {shape[1]} sample(s); for one "
            "recording of (samples, channels), pass it in a list, as [waveform]"
        )
    return waveforms if len(shape) == 2 else waveforms[None]


def warn_of_clipping(waveform: Tensor, name: str = "the audio") -> bool:
    """Whether `(samples,)` are heavily clipped, of which a warning then tells."""
    clipped = clipped_share(waveform.float().numpy(force=True)) > HEAVY_CLIPPING
    if clipped:
        warnings.warn(clipping_advice(name), ClippingWarning, stacklevel=4)
    return clipped


def usable_items(waveforms: Tensor, lengths: Tensor) -> list[bool]:
    """Whether each of `(batch, samples)` holds only numbers. Any fault gets a warning."""
    usable = []
    for item, (row, length) in enumerate(
        zip(waveforms.float().cpu(), lengths.tolist(), strict=True)
    ):
        name = f"item {item}" if len(waveforms) > 1 else "the audio"
        usable.append(bool(np.isfinite(row[:length].numpy(force=True)).all()))
        if usable[-1]:
            warn_of_clipping(row[:length], name)
        else:
            warnings.warn(f"{name}: holds NaN or infinity, so no word is heard", stacklevel=4)
    return usable
