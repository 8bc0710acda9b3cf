"""Padding, precision and device helpers that every tensor package shares."""

import math
from collections.abc import Iterable
from contextlib import AbstractContextManager, nullcontext, suppress

import torch
from torch import Tensor
from torch._C import _functorch
from torch._subclasses.fake_tensor import is_fake
from torch.autograd import forward_ad

from robustasr._kernels.library import setting
from robustasr.errors import InputError

NEG_INF = -math.inf
NEVER = -1e30
"""Stands for -inf in code that autograd follows, where -inf minus -inf would give NaN."""
FLOAT32_FRAMES = 500
"""The most frames over which an HMM's scores are kept in float32. Raising it makes longer sequences
faster and less exact."""


def has_data(tensor: Tensor) -> bool:
    """Whether the values can be read: not on the meta device, fake, traced or under `vmap`."""
    if torch.compiler.is_compiling() or torch.jit.is_tracing() or tensor.is_meta or is_fake(tensor):
        return False
    while _functorch.is_functorch_wrapped_tensor(tensor):
        if _functorch.is_batchedtensor(tensor):
            return False
        tensor = _functorch.get_unwrapped(tensor)
    return torch._C._get_dispatch_mode(torch._C._TorchDispatchModeKey.PROXY) is None


def refuse_tracing(subject: str) -> None:
    """Raise an error under `torch.jit.trace`, which would freeze steps that depend on the input."""
    if not torch.compiler.is_compiling() and torch.jit.is_tracing():
        raise InputError(f"torch.jit.trace is not supported for {subject}; use torch.compile")


def readable(module: object, names: Iterable[str]) -> list[str]:
    """Filter the names of `__dir__`, dropping the properties that this kind of model refuses.

    `torch.jit.trace` reads every name that a module lists, and would fail on those.
    """
    found = []
    for name in names:
        with suppress(InputError):
            if isinstance(getattr(type(module), name, None), property):
                hasattr(module, name)
            found.append(name)
    return found


def is_transformed() -> bool:
    """Whether `torch.func` or forward-mode autograd is at work; they need plain tensor code."""
    return torch._C._are_functorch_transforms_active() or forward_ad._current_level >= 0


def is_for_onnx() -> bool:
    """Whether `torch.onnx.export` is at work."""
    return torch.compiler.is_exporting() and torch.onnx.is_in_onnx_export()


def plus_tiny(values: Tensor, tiny: float) -> Tensor:
    """Add `tiny` to values that are never negative, to keep them away from zero.

    Under ONNX export the values are clamped instead. The exporter drops the addition of so small a
    constant, and silence would then give NaN.
    """
    return values.clamp_min(tiny) if is_for_onnx() else values + tiny


def on_host(tensor: Tensor) -> bool:
    """Whether the values can be read without waiting for a device."""
    return tensor.device.type == "cpu" and has_data(tensor) and setting() != "triton"


def check_finite(features: Tensor) -> Tensor:
    """Return training features unchanged, or raise an error if they hold NaN or infinity."""
    if has_data(features) and not features.sum().isfinite():
        raise InputError("the training features hold NaN or infinity")
    return features


def resolve_lengths(padded: Tensor, lengths: Tensor | None) -> Tensor:
    """Check the `(batch,)` lengths of a `(batch, time, ...)` tensor, and move them to its device.

    None means that no item is padded.
    """
    batch, size = padded.shape[:2]
    if lengths is None:
        return torch.full((batch,), size, device=padded.device)
    lengths = torch.as_tensor(lengths)
    if lengths.shape != (batch,) or lengths.is_floating_point():
        raise InputError(
            f"lengths must be {batch} integers, one per item; "
            f"got {lengths.dtype} of shape {tuple(lengths.shape)}"
        )
    if on_host(lengths) and not torch.equal(lengths, lengths.clamp(0, size)):
        raise InputError(f"lengths must lie between 0 and the padded size, {size}")
    return lengths.to(padded.device, torch.long)


def length_mask(lengths: Tensor, size: int) -> Tensor:
    """Make a `(batch, size)` mask that is true before each item's end."""
    return torch.arange(size, device=lengths.device) < lengths[:, None]


def padding_mask(lengths: Tensor, size: int) -> Tensor:
    """Make a `(batch, size)` mask that is true on the padding after each item's end."""
    return torch.arange(size, device=lengths.device) >= lengths[:, None]


def zero_padding(padded: Tensor, lengths: Tensor) -> Tensor:
    """Replace whatever follows each item's end, NaN included, with zeros."""
    mask = padding_mask(lengths, padded.shape[1])
    return padded.masked_fill(mask.view(mask.shape + (1,) * (padded.ndim - 2)), 0)


def take_frames(features: Tensor, index: Tensor) -> Tensor:
    """`features[b, index[b, t]]` for `(batch, frames, dim)` features."""
    return features.gather(1, index[..., None].expand(-1, -1, features.shape[-1]))


def weighted_mean(features: Tensor, weights: Tensor) -> Tensor:
    """Average over frames with `(batch, frames)` weights, giving `(batch, dim)`.

    An item whose weights are all zero gives zeros.
    """
    return (features * weights[..., None]).sum(1) / weights.sum(1, keepdim=True).clamp_min(1e-10)


def has_float64(tensor: Tensor) -> bool:
    """Whether the tensor's device supports float64. Apple's GPUs do not."""
    return precise(tensor[..., :0]).dtype == torch.float64


def precise(tensor: Tensor) -> Tensor:
    """The tensor in float64, or in float32 on Apple's GPUs, which have no float64."""
    return tensor.float() if tensor.device.type == "mps" else tensor.double()


def needs_float64(frames: int, form: str) -> bool:
    """Whether an HMM pass over this many frames needs float64, given its form of transitions.

    The scores of the states drift apart over time, unless the model mixes.
    """
    return frames > FLOAT32_FRAMES and form != "mixing"


def empty_by_item(scores: Tensor) -> Tensor:
    """Make an empty tensor like `(frames, states, batch)` scores, but batch-first in memory."""
    frames, states, batch = scores.shape
    return scores.new_empty(batch, frames, states).permute(1, 2, 0)


def promoted(tensor: Tensor, dtype: torch.dtype) -> Tensor:
    """Convert the tensor to the smallest type that holds both its own type and `dtype`."""
    return tensor if tensor.dtype == dtype else tensor.to(torch.promote_types(tensor.dtype, dtype))


def at_least_float32(tensor: Tensor) -> Tensor:
    """Promote half precision, which is too coarse for spectra and summed log scores."""
    return promoted(tensor, torch.float32)


def no_autocast(tensor: Tensor) -> AbstractContextManager[object]:
    """A context in which products on this tensor's device keep their dtype."""
    kind = tensor.device.type
    if kind != "meta" and torch.is_autocast_enabled(kind):
        return torch.autocast(kind, enabled=False)
    return nullcontext()


def without_subnormals(shares: Tensor) -> Tensor:
    """Set weights below 1e-15 to zero. Subnormal numbers slow Intel's CPUs many times over."""
    return torch.nn.functional.threshold(shares, 1e-15, 0.0)


def exact_matmul(left: Tensor, right: Tensor) -> Tensor:
    """A matrix product that neither autocast nor TF32 may round.

    Expanded squares such as x^2 - 2 x m + m^2 cancel, so a ten-bit mantissa ruins them.
    """
    left, right = promoted(left, right.dtype), promoted(right, left.dtype)
    with no_autocast(left):
        if left.dtype == torch.float32 and _products_are_rounded(left):
            return (precise(left) @ precise(right)).float()
        return left @ right


def _products_are_rounded(tensor: Tensor) -> bool:
    if torch.compiler.is_compiling():
        return False
    backend = torch.backends.cuda if tensor.is_cuda else torch.backends.mkldnn
    return backend.matmul.fp32_precision in ("tf32", "bf16")


def safe_log(values: Tensor) -> Tensor:
    """The logarithm, with -inf and a zero gradient at zero."""
    positive = values > 0
    return torch.where(positive, torch.where(positive, values, 1).log(), NEG_INF)


def stretch(features: Tensor, lengths: Tensor, least: Tensor | int) -> tuple[Tensor, Tensor]:
    """Repeat frames evenly in each item that has fewer than `least`, and give the new lengths."""
    longer = lengths.clamp_min(least)
    frames = max(features.shape[1], least if isinstance(least, int) else int(least.max()))
    time = torch.arange(frames, device=features.device)
    index = (time * lengths[:, None] // longer[:, None]).clamp_max(features.shape[1] - 1)
    return take_frames(features, index), longer


def has_shape(values: Tensor, *shape: int) -> bool:
    """Whether a tensor has this shape.

    The sizes are compared one by one, since older versions of `torch.compile` find whole shapes
    with dynamic sizes unequal.
    """
    return values.ndim == len(shape) and all(
        values.shape[n] == size for n, size in enumerate(shape)
    )
