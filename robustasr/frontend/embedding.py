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
"""The lower and upper edge of the mel bands, in hertz."""
BEFORE, AFTER = WINDOW // 2, WINDOW // 2 - 1
"""How many mel frames the encoder needs before and after the frame at its centre."""
EDGE_FRAMES = 60
"""The silence beyond each end of a recording is estimated from the quietest sixth of this many
frames at that end. Raising it looks further into the recording for a pause."""
REACH = 150
"""A frame is scaled by the loudest stretch within this many frames of 10 ms. Raising it makes the
level steadier, and slower to follow a change of speaker or distance."""
STRETCH = 11
"""How many frames of 10 ms are averaged to give a stretch's loudness. Raising it makes the level
less sensitive to clicks."""

_LOUDEST = 8.0
"""The encoder's input at the level of the loudest stretch: the log10 energy of ordinary speech in
16-bit samples, plus two."""
_RANGE = 3e-6
"""The floor of the bands, as a fraction of the loudest stretch's energy (-55 dB). Raising it hides
more faint detail from the encoder."""


def slaney_filters(fft_size: int, sample_rate: int) -> Tensor:
    """Make `(bins, 32)` triangular filters of area one, on Slaney's mel scale.

    That scale is linear below 1 kHz and logarithmic above.
    """
    step = math.log(6.4) / 27
    top = 15 + math.log(HIGH_HZ / 1000) / step
    mels = torch.linspace(LOW_HZ * 0.015, top, BANDS + 2, dtype=torch.float64)
    edges = torch.where(mels < 15, mels / 0.015, 1000 * (step * (mels - 15)).exp())
    hertz = torch.fft.rfftfreq(fft_size, 1 / sample_rate, dtype=torch.float64)[:, None]
    low, centre, high = edges[:-2], edges[1:-1], edges[2:]
    shape = torch.minimum((hertz - low) / (centre - low), (high - hertz) / (high - centre))
    return shape.clamp_min(0) * 2 / (high - low)


def edge_floor(bands: Tensor, first: Tensor, count: Tensor) -> Tensor:
    """Estimate the `(batch, 1, 32)` energies of the silence at one end of each recording.

    The estimate is the mean of the quietest sixth of the `count` frames that begin at `first`.
    """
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
    """Turns `(batch, samples)` waveforms into `(batch, frames, dim)` embeddings, one every 40 ms.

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
        """Compute the encoder's input, and the number of the encoder's outputs for each item.

        The input is padded with enough silence for `margin` more outputs beyond each end.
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
        """Interpolate the embeddings at the centres of `count` frames of this `size` and `hop`."""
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
