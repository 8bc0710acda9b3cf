"""A hybrid of network and HMM: a small convolutional network gives the emission scores."""

import torch
from torch import Tensor, nn

from robustasr._tensor import length_mask, resolve_lengths, weighted_mean
from robustasr.hmm.bank import Bank
from robustasr.hmm.topology import Topology


class _Block(nn.Module):
    """A residual layer that sees each frame and those `dilation` before and after it."""

    def __init__(self, channels: int, dilation: int) -> None:
        super().__init__()
        self.norm = nn.LayerNorm(channels)
        # A 2-D convolution can work on channels-last memory, which is how the norm leaves it.
        self.convolution = nn.Conv2d(channels, channels, (1, 3), 1, (0, dilation), (1, dilation))

    def forward(self, hidden: Tensor, mask: Tensor) -> Tensor:
        # (batch, frames, channels) -> (batch, channels, 1, frames), and back after convolving.
        planes = (self.norm(hidden) * mask)[:, None].permute(0, 3, 1, 2)
        return hidden + self.convolution(planes).relu().permute(0, 2, 3, 1).squeeze(1)


class NeuralHMM(Bank):
    """Word models whose state scores are the log posteriors of a network on log band energies.

    Two layers convolve over time and frequency, so that a pattern learnt at one speaker's formant
    frequencies also serves at another's. Dilated convolutions over time follow.

    Args:
        topology: The states of the models, and the transitions between them.
        dim: The number of frequency bands in a frame.
        channels: The width of the dilated layers.
        layers: The number of dilated layers. Their dilation doubles from 1 up to at most 8 frames.
    """

    def __init__(self, topology: Topology, dim: int, channels: int = 128, layers: int = 5) -> None:
        super().__init__(topology, dim)
        self.first = nn.Conv2d(2, 16, (3, 5), (1, 2), (1, 2))
        self.second = nn.Conv2d(16, 32, 3, (1, 2), 1)
        # Each of the two convolutions halves the bands, rounding up.
        self.project = nn.Linear(32 * -(-dim // 4), channels)
        self.blocks = nn.ModuleList(_Block(channels, min(2**n, 8)) for n in range(layers))
        self.norm = nn.LayerNorm(channels)
        self.output = nn.Linear(channels, topology.num_states)

    def state_scores(self, features: Tensor, lengths: Tensor | None = None) -> Tensor:
        features = self.checked(features, lengths)
        mask = length_mask(resolve_lengths(features, lengths), features.shape[1]).to(features.dtype)
        # The network sees two planes: the log energies as they are, and with each band's mean over
        # time removed, which cancels the response of a fixed channel.
        centred = features - weighted_mean(features, mask)[:, None]
        mask = mask[..., None]
        planes = torch.stack([features / 4, centred / 2], -1) * mask[..., None]
        planes = self.first(planes.permute(0, 3, 1, 2)).relu() * mask[:, None]
        hidden = self.project(self.second(planes).relu().permute(0, 2, 3, 1).flatten(2))
        for block in self.blocks:
            hidden = block(hidden, mask)
        return self.output(self.norm(hidden)).log_softmax(-1).to(features.dtype)
