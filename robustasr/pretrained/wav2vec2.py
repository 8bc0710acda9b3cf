"""A layer of a pretrained wav2vec 2.0 (Baevski et al., 2020) as a front-end."""

import copy
from functools import lru_cache
from typing import Any

import torch
from torch import Tensor, nn
from torch.nn.utils import parametrize

from robustasr._registry import register_built_in
from robustasr._tensor import (
    check_finite,
    exact_matmul,
    length_mask,
    on_host,
    promoted,
    resolve_lengths,
    zero_padding,
)
from robustasr._waveforms import AudioBatch, batch
from robustasr.data.resampling import resample
from robustasr.errors import InputError, check_range
from robustasr.frontend.deltas import Deltas
from robustasr.pretrained.checkpoints import (
    PINNED,
    audio_settings,
    frame_and_hop,
    locate,
    read_json,
    read_network,
)

_RATE, _FRAME, _HOP = 16_000, 400, 320
"""`_RATE` is the network's sample rate in hertz. `_FRAME` is the length of its frames and `_HOP`
the step between them, both in samples. The network fixes all three."""
_BLOCK_FRAMES = 600
"""A longer recording is run in blocks of this many frames (12 s). Raising it gives the network more
context, but attention costs the square of the length."""
_CONTEXT_FRAMES = 100
"""The frames (2 s) that the network also gets on each side of a block, and whose results are
dropped. Raising it makes the joins smoother, and repeats more work."""
_GROUP_SAMPLES = 2**18
"""On a CPU, the items of a batch are run in groups of about this many samples; other devices take
32 times as many items. Raising it takes more memory, since the first convolution makes about a
hundred numbers of each sample."""


@register_built_in("frontend", "wav2vec2")
class Wav2Vec2(nn.Module):
    """Turns waveforms into the hidden states of one layer of a pretrained wav2vec 2.0.

    It is called like a `Frontend`, and gives a frame every 20 ms. The network is frozen, but
    gradients pass through it. Its weights are not in the `state_dict`: a model file names the
    checkpoint, which must be available when the file is opened.

    Args:
        sample_rate: The sample rate of the waveforms, in hertz. They are resampled to the network's
            16 kHz.
        layer: How many layers of the transformer are run. With the default checkpoint, deeper ones
            do better on clean speech and worse in noise, and cost more.
        num_components: If given, the states are reduced to this many principal components, which
            suit diagonal Gaussians. `fit` finds them.
        delta_ms: If given, deltas over a window of this many milliseconds are appended.
        checkpoint: A name on Hugging Face, or a folder.
        revision: The checkpoint's branch, tag or commit on Hugging Face. The default checkpoint has
            a pinned revision.
        bfloat16: Whether the network computes in 16 bits. That is about twice as fast on a
            processor with instructions for it, and slower on any other.

    Raises:
        InputError: If `sample_rate`, `layer` or `num_components` is out of range; if the extra
            `pretrained` is not installed; or if the checkpoint cannot be found or read, or is not a
            wav2vec 2.0 network for 16 kHz with frames of 25 ms every 20 ms.
    """

    frame_ms, hop_ms = 25.0, 20.0
    is_pretrained = True
    mean: Tensor
    """`(width,)`: the mean hidden state that `fit` found, where `width` is the hidden size."""
    projection: Tensor
    """`(width, num_components)`: the scaled principal directions, or zeros until `fit`."""

    def __init__(
        self,
        sample_rate: int,
        layer: int = 2,
        num_components: int | None = None,
        delta_ms: float | None = None,
        checkpoint: str = "facebook/wav2vec2-base-960h",
        revision: str | None = None,
        bfloat16: bool = False,
    ) -> None:
        super().__init__()
        self.uses_bfloat16 = bfloat16
        check_range("sample_rate", sample_rate, 8000, 768_000)
        self.sample_rate, self.reduces = sample_rate, num_components is not None
        self.source = checkpoint, revision or PINNED.get(checkpoint), layer
        width = _first_layers(*self.source, torch.device("cpu"), torch.float32).config.hidden_size
        kept = width if num_components is None else num_components
        check_range("num_components", kept, 1, width)
        self.deltas = Deltas(delta_ms, self.hop_ms) if delta_ms else None
        self.dim = kept * (2 if delta_ms else 1)
        self.register_buffer("mean", torch.zeros(width))
        self.register_buffer("projection", torch.zeros(width, kept if self.reduces else 0))

    def forward(
        self, waveforms: AudioBatch, lengths: Tensor | None = None
    ) -> tuple[Tensor, Tensor]:
        """Compute the features of a batch.

        Args:
            waveforms: Padded `(batch, samples)` at `sample_rate`, or a list of waveforms or files.
            lengths: `(batch,)` numbers of samples, if `waveforms` is padded.

        Returns:
            The `(batch, frames, dim)` features, zero on padding, and `(batch,)` numbers of frames.

        Raises:
            InputError: If `num_components` was given and `fit` has not been called, or if the
                waveforms or lengths have the wrong shape.
        """
        if self.reduces and on_host(self.projection) and not self.projection.any():
            raise InputError("num_components of wav2vec2 needs training data; call `fit` first")
        values, frames = self._states(waveforms, lengths)
        if self.reduces:
            values = exact_matmul(values - self.mean, self.projection)
        if self.deltas:
            values = torch.cat([values, self.deltas(values, frames)], 2)
        return zero_padding(values, frames), frames

    @torch.no_grad()
    def fit(self, waveforms: AudioBatch, lengths: Tensor | None = None) -> None:
        """Find the principal components of some training speech, and give each a variance of 1.

        The arguments are as in `forward`. Without `num_components`, this does nothing.

        Raises:
            InputError: If the speech has no more frames than `num_components`.
        """
        if not self.reduces:
            return
        states, frames = self._states(waveforms, lengths)
        states = check_finite(states[length_mask(frames, states.shape[1])]).cpu().double()
        if len(states) <= (kept := self.projection.shape[1]):
            raise InputError(f"{len(states)} frames of speech are too few for {kept} components")
        variances, directions = torch.linalg.eigh(states.T.cov())  # The greatest come last.
        self.mean.copy_(states.mean(0))
        self.projection.copy_(directions[:, -kept:] * variances[-kept:].clamp_min(1e-10).rsqrt())

    def _states(self, audio: AudioBatch, lengths: Tensor | None) -> tuple[Tensor, Tensor]:
        """The `(batch, frames, width)` hidden states, block by block, and the numbers of frames."""
        waveforms, lengths = batch(audio, lengths, self.sample_rate, self.mean)
        lengths = resolve_lengths(waveforms, lengths)
        waveforms = zero_padding(promoted(waveforms, self.mean.dtype), lengths)
        waveforms = resample(waveforms, self.sample_rate, _RATE)
        lengths = (lengths * _RATE // self.sample_rate).clamp_max(waveforms.shape[1])
        total = max((waveforms.shape[1] - _FRAME) // _HOP + 1, 0)
        parts = [waveforms.new_zeros(len(waveforms), 0, len(self.mean))]
        for first in range(0, total if len(waveforms) else 0, _BLOCK_FRAMES):
            before = min(first, _CONTEXT_FRAMES)
            start, end = (first - before) * _HOP, (first + _BLOCK_FRAMES + _CONTEXT_FRAMES) * _HOP
            block = waveforms[:, start:end]
            states = self._in_groups(block, (lengths - start).clamp(0, block.shape[1]))
            parts.append(states[:, before : before + _BLOCK_FRAMES])
        return torch.cat(parts, 1), _count_frames(lengths)

    def _in_groups(self, waveforms: Tensor, lengths: Tensor) -> Tensor:
        """The hidden states of one block of `(batch, samples)` at 16 kHz, a few items at a time."""
        dtype = torch.bfloat16 if self.uses_bfloat16 else waveforms.dtype
        network = _first_layers(*self.source, waveforms.device, dtype)
        # A convolution is prepared anew for each length of input. Padding to a multiple of eight
        # hops leaves fewer different lengths.
        frames = (waveforms.shape[1] - _FRAME) // _HOP + 1
        waveforms = nn.functional.pad(waveforms, (0, -waveforms.shape[1] % (8 * _HOP)))
        size = max(_GROUP_SAMPLES // waveforms.shape[1], 1) * (1 if waveforms.is_cpu else 32)
        groups = zip(waveforms.split(size), lengths.split(size), strict=True)
        return torch.cat([_hidden_states(network, *group) for group in groups])[:, :frames]


def _count_frames(samples: Tensor) -> Tensor:
    return ((samples - _FRAME) // _HOP + 1).clamp_min(0)


def _standardized(values: Tensor, lengths: Tensor, epsilon: float) -> Tensor:
    """`(batch, channels, time)` with a mean of 0 and a variance of 1 within each item's length."""
    present = length_mask(lengths, values.shape[2])[..., None].to(values)
    counts = lengths.clamp_min(1)[:, None, None]
    centred = values - values @ present / counts
    return centred * (centred.square() @ present / counts + epsilon).rsqrt()


def _hidden_states(network: Any, waveforms: Tensor, lengths: Tensor) -> Tensor:
    """The `(batch, frames, width)` hidden states, as if each item were run alone.

    The network's own `forward` would include the padding in the statistics that it normalises by,
    so its layers are called one by one here.
    """
    hidden = _standardized(waveforms[:, None], lengths, 1e-7).to(network.dtype)
    first, *others = network.feature_extractor.conv_layers
    # A `GroupNorm` here normalises each channel over time, so it must leave out the padding.
    if isinstance(norm := getattr(first, "layer_norm", None), nn.GroupNorm):
        steps = (lengths - first.conv.kernel_size[0]) // first.conv.stride[0] + 1
        hidden = _standardized(first.conv(hidden), steps, norm.eps)
        hidden = first.activation(torch.addcmul(norm.bias[:, None], hidden, norm.weight[:, None]))
    else:
        hidden = first(hidden)
    for layer in others:
        hidden = layer(hidden)
    hidden, _ = network.feature_projection(hidden.mT)
    present = length_mask(_count_frames(lengths).clamp_min(1), hidden.shape[1])
    return network.encoder(hidden, attention_mask=present)[0].to(waveforms.dtype)


@lru_cache(maxsize=4)
def _first_layers(
    name: str, revision: str | None, layer: int, device: torch.device, dtype: torch.dtype
) -> Any:
    """A checkpoint's network with only the first `layer` layers of its transformer.

    Nothing in it changes, so front-ends share it.
    """
    if (device.type, dtype) != ("cpu", torch.float32):
        usual = _first_layers(name, revision, layer, torch.device("cpu"), torch.float32)
        return copy.deepcopy(usual).to(device, dtype)
    folder = locate(name, revision)
    settings = read_json(folder / "config.json")
    is_wav2vec2 = settings.get("model_type") == "wav2vec2"
    has_convolutions = {"conv_stride", "conv_kernel"} <= settings.keys()
    if not (is_wav2vec2 and has_convolutions and frame_and_hop(settings) == (_FRAME, _HOP)):
        raise InputError(f"{name}: is not a wav2vec 2.0 network with frames of 25 ms every 20 ms")
    if audio_settings(folder).get("sampling_rate", 16_000) != 16_000:
        raise InputError(f"{name}: its network is not for 16000 Hz")
    check_range(f"the layer of {name}", layer, 0, settings["num_hidden_layers"])
    with torch.inference_mode(False), torch.random.fork_rng(devices=[]):
        network = read_network(folder, "wav2vec2", "Wav2Vec2Model", dtype=dtype)
    if settings.get("do_stable_layer_norm") and layer < len(network.encoder.layers):
        # In such a network this norm belongs after the last layer, which is cut off.
        network.encoder.layer_norm = nn.Identity()
    network.encoder.layers = network.encoder.layers[:layer]
    # The weights of this convolution would otherwise be normalised anew in every call.
    parametrize.remove_parametrizations(network.encoder.pos_conv_embed.conv, "weight")
    return network.requires_grad_(False)
