"""Converting the forms in which a caller may give audio to floating-point tensors."""

import math
import warnings
from collections.abc import Iterable, Iterator, Sequence
from os import PathLike
from pathlib import Path

import numpy as np
import torch
from torch import Tensor

from robustasr._batching import pad_batch
from robustasr._runtime import samples as arrays
from robustasr._runtime.samples import MOST_CHANNELS, Downmix, warn_of_clipping
from robustasr.errors import InputError

Samples = Tensor | np.ndarray
Audio = Samples | str | PathLike[str]
"""One recording: `(samples,)`, `(samples, channels)` or the path of a file."""
AudioBatch = Audio | Sequence[Audio]
"""Padded `(batch, samples)`, one recording, or a list of recordings."""


def as_array(waveform: Tensor) -> np.ndarray:
    """Convert samples to a NumPy array, without a copy if they are on the CPU."""
    return (waveform.float() if waveform.dtype == torch.bfloat16 else waveform).numpy(force=True)


def as_floats(samples: Samples) -> Tensor:
    """Convert samples to a floating-point tensor. Integers are scaled to a full scale of one.

    A floating-point tensor is returned as it is, and anything else is copied.
    """
    if not isinstance(samples, Tensor):
        return torch.from_numpy(arrays.as_floats(samples))
    if samples.is_floating_point():
        return samples
    return as_floats(as_array(samples)).to(samples.device)


def mono(samples: Samples, downmix: Downmix | None = None) -> Tensor:
    """Mix one recording down to `(samples,)`. The pieces of a stream should share a `downmix`."""
    waveform = as_floats(samples)
    if not arrays.has_channels(tuple(waveform.shape)):
        return waveform.reshape(-1)
    mixed = arrays.mono(as_array(waveform), downmix or Downmix())
    return torch.from_numpy(mixed).to(waveform.device)


def finite(waveform: Tensor) -> Tensor:
    """Return the waveform unchanged, or raise an error if it holds NaN or infinity."""
    if not math.isfinite(waveform.detach().sum()):
        arrays.finite(as_array(waveform))
    return waveform


def recording(audio: Audio, sample_rate: int) -> Tensor:
    """The `(samples,)` of one recording. Only a file is resampled, since only it has a rate."""
    if isinstance(audio, str | PathLike):
        # Imported here, so that the tensor modules load no audio decoder.
        from robustasr.data.audio import read_audio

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
    """Convert audio to `(batch, samples)` and their lengths.

    Arrays, files and lists get the dtype and device of `like`; a single tensor keeps its own.
    """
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
    if len(shape) == 2 and 1 <= shape[1] <= MOST_CHANNELS < shape[0] and not has_lengths:
        raise InputError(
            f"the shape {shape} would be {shape[0]} recordings of {shape[1]} sample(s); for one "
            "recording of (samples, channels), pass it in a list, as [waveform]"
        )
    return waveforms if len(shape) == 2 else waveforms[None]


def usable_items(waveforms: Tensor, lengths: Tensor) -> list[bool]:
    """Whether each item of `(batch, samples)` is free of NaN and infinity.

    An item that is not gets a warning, and so does one that is clipped.
    """
    usable = []
    for item, (row, length) in enumerate(
        zip(waveforms.float().cpu(), lengths.tolist(), strict=True)
    ):
        name = f"item {item}" if len(waveforms) > 1 else "the audio"
        usable.append(bool(np.isfinite(as_array(row[:length])).all()))
        if usable[-1]:
            warn_of_clipping(as_array(row[:length]), name)
        else:
            warnings.warn(f"{name}: holds NaN or infinity, so no word is heard", stacklevel=4)
    return usable
