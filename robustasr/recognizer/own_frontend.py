"""Running a registered front-end that is not one of the package's `Frontend`s."""

from typing import Any

import torch
from torch import Tensor, nn

from robustasr._registry import label
from robustasr._tensor import has_data, take_frames, zero_padding
from robustasr.errors import InputError
from robustasr.recognizer import parts
from robustasr.recognizer.part_options import OwnFrontend

_SHORTEST_SECONDS = 0.25
"""Audio shorter than this many seconds is padded with zeros, to fill any front-end's window."""
_MOST_EDGE_SECONDS = 0.15
"""How far a front-end's number of frames may differ from the usual number, in seconds and on top of
two frames. Front-ends differ a little in their windows and in how they pad the ends, but a larger
difference is taken to mean that `hop_ms` is wrong. Raising it makes that check more lenient."""


def build(config: OwnFrontend) -> Any:
    """Make the front-end's module, and check its attributes `dim`, `hop_ms` and `streams`."""
    module = parts.make("frontend", config.name, config.own, sample_rate=config.sample_rate)
    what, dim = label("frontend", config.name), getattr(module, "dim", None)
    if not isinstance(dim, int) or dim < 1:
        raise InputError(f"{what} must set self.dim to the number of features in a frame")
    if getattr(module, "hop_ms", config.hop_ms) != config.hop_ms:
        raise InputError(f"{what} must give hop_ms as an attribute of the class, or as an option")
    if sum(streams_of(module).values()) != dim:
        raise InputError(f"the streams of {what} must add up to its dim, {dim}")
    return module


def streams_of(frontend: Any) -> dict[str, int]:
    """The name and width of each part of any front-end's feature vector."""
    return getattr(frontend, "streams", None) or {"features": frontend.dim}


def features(
    module: Any, config: OwnFrontend, waveforms: Tensor, lengths: Tensor
) -> tuple[Tensor, Tensor]:
    """Run a front-end's module on `(batch, samples)`, and check what it returns.

    Returns:
        The `(batch, frames, dim)` features, and their `(batch,)` numbers of valid frames.
    """
    what, waveforms = label("frontend", config.name), zero_padding(waveforms, lengths)
    output = module(waveforms, lengths)
    if not (isinstance(output, (tuple, list)) and len(output) == 2):
        raise InputError(f"{what} must return the features and their lengths; {parts.got(output)}")
    values, frames = output
    size = values.shape[1] if isinstance(values, Tensor) and values.ndim == 3 else -1
    shape = len(waveforms), size, module.dim
    values = parts.checked_shape(what, values, shape, "(batch, frames, dim)")
    if not isinstance(frames, Tensor) or frames.shape != lengths.shape:
        raise InputError(f"{what} must return a length for each item; {parts.got(frames)}")
    frames = frames.to(lengths)
    if has_data(frames):
        _check_counts(what, config, frames, lengths, size)
    return parts.checked_values(what, values, frames, waveforms), frames


def on_usual_frames(
    module: Any, config: OwnFrontend, waveforms: Tensor, lengths: Tensor
) -> tuple[Tensor, Tensor]:
    """Like `features`, but with as many frames as a built-in front-end would give.

    The speech detector and the times of words rely on that number of frames. Surplus frames are
    dropped, or the first and last frames repeated, equally at both ends.
    """
    shortest = round(_SHORTEST_SECONDS * config.sample_rate)
    padded = nn.functional.pad(waveforms, (0, max(shortest - waveforms.shape[1], 0)))
    padded, samples = zero_padding(padded, lengths), lengths.clamp_min(shortest)
    values, frames = features(module, config, padded, samples)
    # Output frame t is the module's frame t + surplus // 2, clamped to the item's valid frames.
    surplus = frames - _usual_frames(config, samples)
    time = torch.arange(_usual_frames(config, waveforms.shape[1]), device=frames.device)
    index = (time + surplus[:, None] // 2).clamp_min(0).minimum(frames[:, None] - 1)
    usual = _usual_frames(config, lengths)
    return zero_padding(take_frames(values, index), usual), usual


def _usual_frames(config: OwnFrontend, samples: Any) -> Any:
    """How many whole frames fit into a number of samples, given as an integer or a tensor."""
    return (samples - config.frame_size) // config.hop_size + 1


def _check_counts(
    what: str, config: OwnFrontend, frames: Tensor, samples: Tensor, padded_size: int
) -> None:
    """Refuse numbers of `frames` that exceed the tensor's `padded_size` or contradict `hop_ms`."""
    if frames.max() > padded_size:
        raise InputError(f"{what} returned a length of {frames.max()}, but {padded_size} frames")
    slack = 2 + _MOST_EDGE_SECONDS * 1000 / config.hop_ms
    is_wrong = ((frames - _usual_frames(config, samples)).abs() > slack) | (frames < 1)
    if is_wrong.any():
        count, seconds = frames[is_wrong][0], samples[is_wrong][0] / config.sample_rate
        raise InputError(
            f"{what} returned {count} frames for {seconds:.2f} s, which does not fit its hop_ms "
            f"of {config.hop_ms:g}"
        )
