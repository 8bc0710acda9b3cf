"""The pretrained speech embedding, from samples: its mel bands, their level, and the encoder."""

import math

import torch
from torch import Tensor, nn

from robustasr._constants import WithConstants
from robustasr._tensor import (
    exact_matmul,
    length_mask,
    plus_tiny,
    take_frames,
    weighted_mean,
    zero_padding,
)
from robustasr.frontend.encoder import BANDS, STRIDE, WINDOW, Encoder
from robustasr.frontend.framing import frame
from robustasr.frontend.loudness import quietest_frames
from robustasr.frontend.spectrum import fft_size_for, power_spectrum

LOW_HZ, HIGH_HZ = 60.0, 3800.0
BEFORE, AFTER = WINDOW // 2, WINDOW // 2 - 1
"""The mel frames that the encoder needs on each side of the one at its centre."""
EDGE_FRAMES = 60
"""What lies beyond an end of a recording is taken to be the quietest of this many frames there."""
REACH = 150
"""The level of a frame is that of the loudest stretch within this many frames of it."""
STRETCH = 11

_LOUDEST = 8.0
"""What the encoder is given for that level: the log10 of ordinary speech in 16 bits, plus two."""
_RANGE = 3e-6
"""Whatever lies more than 55 dB below that level is all alike."""


def slaney_filters(fft_size: int, sample_rate: int) -> Tensor:
    """`(bins, 32)` triangles of area one, evenly spaced below 1 kHz and by ratios above it."""
    step = math.log(6.4) / 27
    top = 15 + math.log(HIGH_HZ / 1000) / step
    mels = torch.linspace(LOW_HZ * 0.015, top, BANDS + 2, dtype=torch.float64)
    edges = torch.where(mels < 15, mels / 0.015, 1000 * (step * (mels - 15)).exp())
    hertz = torch.fft.rfftfreq(fft_size, 1 / sample_rate, dtype=torch.float64)[:, None]
    low, centre, high = edges[:-2], edges[1:-1], edges[2:]
    shape = torch.minimum((hertz - low) / (centre - low), (high - hertz) / (high - centre))
    return shape.clamp_min(0) * 2 / (high - low)


def edge_floor(bands: Tensor, first: Tensor, count: Tensor) -> Tensor:
    """The `(batch, 1, 32)` energies of the silence beside `count` frames from the `first` on."""
    index = torch.arange(EDGE_FRAMES, device=bands.device) + first[:, None]
    edge = take_frames(bands, index.clamp(0, bands.shape[1] - 1))
    quiet = quietest_frames(plus_tiny(edge, 1e-30).log().sum(-1), count, 1 / 6)
    return weighted_mean(edge, quiet.to(edge))[:, None]


def at_local_level(bands: Tensor, lookahead: int) -> Tensor:
    """The encoder's input: log energies relative to the loudest speech nearby.

    That speech is sought in the `REACH` frames before each one and the `lookahead` after it, so
    nothing depends on the level of a whole recording.
    """
    loudness = nn.functional.pad(bands.mean(-1)[:, None], (STRETCH - 1, 0))
    loudness = nn.functional.pad(nn.functional.avg_pool1d(loudness, STRETCH, 1), (REACH, lookahead))
    # In an exported graph, `max_pool1d` would fix the length.
    level = nn.functional.max_pool2d(loudness[:, None], (1, REACH + lookahead + 1), 1)[:, 0].mT
    return (bands / plus_tiny(level, 1e-16) + _RANGE).log10() + _LOUDEST


class Embedding(WithConstants):
    """Waveforms `(batch, samples)` to embeddings `(batch, frames, dim)`, one every 40 ms.

    Frame t is centred on the 25 ms that begin at 40 t ms, and sees 0.78 s around them.
    """

    window: Tensor
    filters: Tensor

    def __init__(
        self, sample_rate: int, inner_layers: bool = False, learnable: bool = False
    ) -> None:
        super().__init__()
        self.size, self.hop = round(0.025 * sample_rate), round(0.01 * sample_rate)
        self.fft_size = fft_size_for(self.size)
        self.register_constant("window", lambda: torch.hann_window(self.size, dtype=torch.float64))
        self.register_constant("filters", lambda: slaney_filters(self.fft_size, sample_rate))
        self.encoder = Encoder(inner_layers, learnable)

    def bands(self, waveforms: Tensor) -> Tensor:
        """The `(batch, frames, 32)` mel energies of every 10 ms, without any DC offset."""
        frames = frame(waveforms, self.size, self.hop) * self.window
        frames = frames - frames.sum(-1, keepdim=True) * (self.window / self.window.sum())
        return exact_matmul(power_spectrum(frames, self.fft_size), self.filters)

    def log_mel(
        self, waveforms: Tensor, lengths: Tensor, margin: int = 0, lookahead: int = REACH
    ) -> tuple[Tensor, Tensor]:
        """The encoder's input, and how many outputs it gives for each item.

        It reaches far enough into the silence beyond each end for `margin` more outputs there.
        """
        missing = max(self.size - waveforms.shape[1], 0)
        bands = self.bands(nn.functional.pad(zero_padding(waveforms, lengths), (0, missing)))
        counts = ((lengths - self.size) // self.hop + 1).clamp_min(1)
        edge = counts.clamp_max(EDGE_FRAMES)
        head, tail = (edge_floor(bands, first, edge) for first in (0 * counts, counts - edge))
        bands = bands.where(length_mask(counts, bands.shape[1])[..., None], tail)
        extra = STRIDE * margin
        head, tail = head.expand(-1, BEFORE + extra, -1), tail.expand(-1, AFTER + extra, -1)
        log_mel = at_local_level(torch.cat([head, bands, tail], 1), lookahead)
        return log_mel, (counts - 1) // STRIDE + 1 + 2 * margin

    def forward(self, waveforms: Tensor, lengths: Tensor, margin: int = 0) -> tuple[Tensor, Tensor]:
        log_mel, counts = self.log_mel(waveforms, lengths, margin)
        return self.encoder(log_mel.to(self.window.dtype)), counts

    def at_frames(
        self, waveforms: Tensor, lengths: Tensor, count: int, size: int, hop: int
    ) -> Tensor:
        """The embeddings at the centres of `count` frames of `size` samples, `hop` apart."""
        values, counts = self(waveforms, lengths)
        step = STRIDE * self.hop
        if (size, hop) == (self.size, step):
            return values
        centres = torch.arange(count, device=values.device) * hop + (size - self.size) // 2
        centres = torch.minimum(centres.clamp_min(0), (counts[:, None] - 1) * step)
        earlier = centres // step
        later = torch.minimum(earlier + 1, counts[:, None] - 1)
        share = (centres % step).to(values)[..., None] / step
        return take_frames(values, earlier).lerp(take_frames(values, later), share)
