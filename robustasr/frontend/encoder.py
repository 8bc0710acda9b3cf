"""The network of Google's `speech_embedding`: twenty plain convolutions over log mel energies."""

from itertools import pairwise
from pathlib import Path

import torch
from torch import Tensor, nn

from robustasr._tensor import no_autocast, on_host
from robustasr.frontend.encoder_weights import read_weights

BANDS, WINDOW, STRIDE = 32, 76, 4
"""The number of mel bands, the frames that one output sees, and the frames between outputs."""
OUTPUTS, INNER_OUTPUTS = 96, 576
"""The width of the network's output, and the width that its inner layers add."""

Memory = dict[str, Tensor]
"""For a sequence that comes in pieces: the earlier frames that each layer still needs."""

_CHANNELS = (1, *[24] * 3, *[48] * 4, *[72] * 4, *[96] * 9)
_KERNELS = ((3, 3), *[(1, 3), (3, 1)] * 9, (3, 1))
_POOLS = {2: (2, 2), 6: (1, 1), 10: (2, 2), 14: (1, 1), 18: (2, 1)}
"""The size and stride in time of the pooling after a layer; each also halves the bands.

The original strides by two after layer 18. Dilating the last layer instead doubles the frame rate.
"""
_TAPS = {10: (6, 7), 14: (4, 5), 18: (2, 2)}
"""For each inner layer whose output can be used, its two frames that lie around the centre of the
network's first output."""
_BLOCK_FRAMES = 1024
"""On a CPU, this many frames go through the network at a time, so that they stay in the processor's
cache. Larger blocks take fewer steps, but no longer fit there."""


class _Layer(nn.Module):
    """A convolution that is padded across the bands, but not in time."""

    weight: Tensor
    bias: Tensor | None

    def __init__(self, shape: tuple[int, ...], last: bool, learnable: bool) -> None:
        super().__init__()
        self.dilation = 2 if last else 1
        self.span = (shape[2] - 1) * self.dilation + 1
        weight = torch.zeros(shape).contiguous(memory_format=torch.channels_last)
        for name, value in (("weight", weight), ("bias", None if last else torch.zeros(shape[0]))):
            if learnable and value is not None:
                self.register_parameter(name, nn.Parameter(value))
            else:
                self.register_buffer(name, value)

    def forward(self, planes: Tensor) -> Tensor:
        padding = (0, self.weight.shape[3] // 2)
        return nn.functional.conv2d(planes, self.weight, self.bias, 1, padding, (self.dilation, 1))


class Encoder(nn.Module):
    """Log mel energies `(batch, frames, 32)` to `(batch, (frames - 76) // 4 + 1, dim)`.

    `dim` is 96. With `inner_layers` it is 672: the outputs are followed by those of three inner
    layers at the same moment, which see less of the word and keep more of its detail.
    The weights are zero until `load_pretrained` or `load_state_dict` fills them.
    """

    def __init__(self, inner_layers: bool = False, learnable: bool = False) -> None:
        super().__init__()
        self.taps = _TAPS if inner_layers else {}
        self.dim = OUTPUTS + INNER_OUTPUTS * inner_layers
        shapes = zip(pairwise(_CHANNELS), _KERNELS, strict=True)
        self.layers = nn.ModuleList(
            _Layer((outputs, inputs, *kernel), index == len(_KERNELS) - 1, learnable)
            for index, ((inputs, outputs), kernel) in enumerate(shapes)
        )

    @torch.no_grad()
    def load_pretrained(self, path: str | Path | None = None) -> None:
        """Load the published weights from a file, by default the one of the extra `commands`."""
        for own, stored in zip(self.state_dict().values(), read_weights(path), strict=True):
            own.copy_(stored.view(own.shape))

    def forward(self, log_mel: Tensor) -> Tensor:
        if not on_host(log_mel):
            return self.advance(log_mel, {})
        log_mel = log_mel[:, : log_mel.shape[1] // STRIDE * STRIDE]
        results = []
        for rows in log_mel.split(max(1, _BLOCK_FRAMES // log_mel.shape[1])):
            memory: Memory = {}
            blocks = [self.advance(block, memory) for block in rows.split(_BLOCK_FRAMES, 1)]
            results.append(torch.cat(blocks, 1))
        return torch.cat(results)

    def advance(self, log_mel: Tensor, memory: Memory) -> Tensor:
        """Encode the next frames of a sequence, and return the outputs that they complete.

        `memory` starts empty, and carries the state from call to call. The first piece needs
        `WINDOW` frames, and every piece but the last a multiple of `STRIDE`.
        """
        planes = log_mel[:, None].contiguous(memory_format=torch.channels_last)
        tapped = {}
        with no_autocast(planes):
            for index, layer in enumerate(self.layers):
                assert isinstance(layer, _Layer)
                planes = layer(_with_past(planes, memory, f"layer {index}", layer.span))
                if index in _POOLS:
                    size, stride = _POOLS[index]
                    planes = _with_past(planes, memory, f"pool {index}", size, stride)
                    planes = nn.functional.max_pool2d(planes, (size, 2), (stride, 2))
                # The activation is monotonic, so it can follow the pooling, on fewer numbers.
                if layer.bias is not None:
                    planes = _activate(planes)
                if index in self.taps:
                    tapped[index] = planes
        parts, count = [planes], planes.shape[2]
        for index, (before, after) in self.taps.items():
            name, inner = f"tap {index}", tapped[index]
            inner = torch.cat([memory[name], inner], 2) if name in memory else inner
            memory[name] = inner[:, :, count:]
            parts.append((inner.narrow(2, before, count) + inner.narrow(2, after, count)) / 2)
        return torch.cat([part.permute(0, 2, 3, 1).flatten(2) for part in parts], 2)


def _activate(planes: Tensor) -> Tensor:
    if planes.requires_grad:
        return nn.functional.leaky_relu(planes, 0.2).clamp_min(-0.4)
    return nn.functional.leaky_relu_(planes, 0.2).clamp_min_(-0.4)


def _with_past(planes: Tensor, memory: Memory, name: str, span: int, stride: int = 1) -> Tensor:
    """Put the frames that the last piece left in `memory` before `planes`, and update `memory`."""
    if span == stride:  # Windows that do not overlap need no frames of the last piece.
        return planes
    if name in memory:
        planes = torch.cat([memory[name], planes], 2)
    memory[name] = planes[:, :, stride - span :]
    return planes
