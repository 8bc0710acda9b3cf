"""The speech embedding of a recording that arrives in pieces, with a state of a fixed size."""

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
from robustasr.frontend.encoder import BANDS, STRIDE, WINDOW, Memory

LOOKAHEAD = 5
"""How many later mel frames a stream uses to set a frame's level (50 ms). Raising it adds as much
delay to every result."""
_PAST = REACH + STRETCH - 1
"""How many earlier mel frames the level of a frame depends on."""
_UNUSED = -LOOKAHEAD % STRIDE
"""How many mel frames at the very start no output sees. With the `LOOKAHEAD` by which the encoder
lags, they fill whole strides."""
_MOST_STEPS = 2**20
"""The counter of steps stops at this value, so that float32 holds it exactly."""


class EmbeddingStream:
    """Computes the embedding piece by piece, and analyses or encodes no frame twice.

    The outputs equal the encoder's for `Embedding.log_mel` with `margin` and `LOOKAHEAD`. Every
    step of `size` samples gives one output, and the first `idle` outputs mean nothing.

    The caller puts `lead` zeros before the recording, and at least `tail` zeros after it, up to a
    whole number of steps. The first piece must have `first` steps, unless it is also the last.
    """

    def __init__(self, embedding: Embedding, margin: int = 0) -> None:
        self.embedding, hop = embedding, embedding.hop
        self.size, self.overlap = STRIDE * hop, embedding.size - hop
        self.begin = _UNUSED + STRIDE * margin + BEFORE
        """The index of the mel frame at which the recording begins, after the leading zeros."""
        self.lead = self.begin * hop - self.overlap
        self.tail = (AFTER + STRIDE * margin + LOOKAHEAD) * hop
        self.idle = (_UNUSED + LOOKAHEAD + WINDOW) // STRIDE - 1
        self.first = -(-(self.begin + EDGE_FRAMES) // STRIDE)

    def new_memory(self) -> Memory:
        """The state before a recording, which is all zeros."""
        zeros, memory = self.embedding.window.new_zeros, Memory()
        self.embedding.encoder.advance(zeros(1, WINDOW, BANDS), memory)
        own = {"steps": (1,), "samples": (self.overlap,), "bands": (1, _PAST + LOOKAHEAD, BANDS)}
        encoder = {name: torch.zeros_like(planes) for name, planes in memory.items()}
        return {name: zeros(shape) for name, shape in own.items()} | encoder

    def advance(self, samples: Tensor, valid_samples: Tensor, memory: Memory) -> Tensor:
        """Encode the next piece of a recording.

        Args:
            samples: `(steps, size)`, the next samples.
            valid_samples: `(1,)`, the number of samples from the start of this piece to the end of
                the recording. Later samples are padding.
            memory: The state from `new_memory`, which is updated in place.

        Returns:
            `(steps, dim)`.
        """
        steps, done = samples.shape[0], memory["steps"].long()
        samples = torch.cat([memory["samples"], samples.flatten()])
        bands = torch.cat([memory["bands"], self.embedding.bands(samples[None])], 1)
        past = _PAST + LOOKAHEAD
        bands = self._with_silence(
            bands, past + self.begin - STRIDE * done, past + valid_samples // self.embedding.hop
        )
        memory["steps"] = (memory["steps"] + steps).clamp_max(_MOST_STEPS)
        memory["samples"], memory["bands"] = samples[-self.overlap :], bands[:, -past:]
        log_mel = at_local_level(bands, LOOKAHEAD)[:, _PAST:-LOOKAHEAD]
        return self.embedding.encoder.advance(log_mel, memory)[0]

    def _with_silence(self, bands: Tensor, start: Tensor, end: Tensor) -> Tensor:
        """Replace the bands before frame `start` and from frame `end` on by that end's silence."""
        place = torch.arange(bands.shape[1], device=bands.device)[:, None]
        count = (end - start).clamp(1, EDGE_FRAMES)
        firsts = torch.cat([start, end - count])
        head, tail = edge_floor(bands.expand(2, -1, -1), firsts, count.expand(2)).unbind()
        before = (place < start) & (place >= start - self.begin + _UNUSED)
        return torch.where(before, head, torch.where(place >= end, tail, bands))
