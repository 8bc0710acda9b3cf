"""The speech embedding of a recording that arrives in pieces."""

import torch
from torch import Tensor

from robustasr.frontend.embedding import (
    AFTER,
    BEFORE,
    EDGE_FRAMES,
    REACH,
    STRETCH,
    Embedding,
    at_local_level,
    edge_floor,
)
from robustasr.frontend.encoder import BANDS, STRIDE, Memory

LOOKAHEAD = 5
"""A stream cannot wait for the speech that is to come, so its level looks only 50 ms ahead."""


class EmbeddingStream:
    """Gives what the encoder makes of `Embedding.log_mel`, with `margin` and `LOOKAHEAD`.

    Each output comes 0.44 s after its centre, and no frame is analysed or encoded twice.
    """

    def __init__(self, embedding: Embedding, margin: int = 0) -> None:
        self.embedding, self.extra = embedding, STRIDE * margin
        self.samples = embedding.window.new_zeros(0)
        self.bands = embedding.window.new_zeros(1, 0, BANDS)
        """The frames that are not yet encoded, after those that their level still depends on."""
        self.encoded = 0
        """How many of `bands` are of the second kind."""
        self.memory: Memory = {}

    def push(self, samples: Tensor) -> Tensor:
        """The `(frames, dim)` embeddings that these `(samples,)` complete."""
        self._analyse(samples)
        if not self.memory:
            if self.bands.shape[1] < EDGE_FRAMES:
                return self._nothing()
            self.bands = torch.cat([self._silence(at_end=False), self.bands], 1)
        return self._encode(LOOKAHEAD)

    def finish(self, samples: Tensor) -> Tensor:
        """All the remaining embeddings, if the recording ends with these `(samples,)`."""
        self._analyse(samples)
        if not self.bands.shape[1]:
            return self._nothing()
        head = [] if self.memory else [self._silence(at_end=False)]
        self.bands = torch.cat([*head, self.bands, self._silence(at_end=True)], 1)
        return self._encode(0)

    def samples_for(self, frames: int) -> int:
        """How many more samples will complete so many more embeddings, once the first has come."""
        bands = STRIDE * frames + LOOKAHEAD - (self.bands.shape[1] - self.encoded)
        return (bands - 1) * self.embedding.hop + self.embedding.size - len(self.samples)

    def _analyse(self, samples: Tensor) -> None:
        self.samples = torch.cat([self.samples, samples.to(self.samples)])
        if len(self.samples) >= self.embedding.size:
            bands = self.embedding.bands(self.samples[None])
            self.samples = self.samples[bands.shape[1] * self.embedding.hop :]
            self.bands = torch.cat([self.bands, bands], 1)

    def _silence(self, at_end: bool) -> Tensor:
        lengths = torch.tensor([self.bands.shape[1]], device=self.bands.device)
        frames = self.extra + (AFTER if at_end else BEFORE)
        return edge_floor(self.bands, lengths, at_end).expand(-1, frames, -1)

    def _encode(self, held_back: int) -> Tensor:
        count = (self.bands.shape[1] - self.encoded - held_back) // STRIDE * STRIDE
        if count <= 0:
            return self._nothing()
        log_mel = at_local_level(self.bands, LOOKAHEAD).narrow(1, self.encoded, count)
        dropped = max(self.encoded + count - REACH - STRETCH, 0)
        self.bands, self.encoded = self.bands[:, dropped:], self.encoded + count - dropped
        return self.embedding.encoder.advance(log_mel, self.memory)[0]

    def _nothing(self) -> Tensor:
        return self.samples.new_zeros(0, self.embedding.encoder.dim)
