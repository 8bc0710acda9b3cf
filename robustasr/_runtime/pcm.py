"""Decoding PCM bytes that arrive in pieces into samples."""

from typing import NamedTuple

import numpy as np

from .samples import Downmix


class PcmFormat(NamedTuple):
    """The format of interleaved little-endian PCM. Only samples of one byte are unsigned."""

    rate: int
    """The sample rate, in Hz."""
    channels: int = 1
    width: int = 2
    """The number of bytes in one sample of one channel."""
    floating: bool = False
    """Whether the samples are floats, and not integers."""

    def decode(self, data: bytes) -> np.ndarray:
        """Decode whole samples to float32 `(samples, channels)`. Integers are scaled to -1 to 1."""
        if self.floating:
            values = np.frombuffer(data, f"<f{self.width}")
        elif self.width == 2:
            values = np.frombuffer(data, "<i2") / np.float32(2**15)
        elif self.width == 1:
            values = np.frombuffer(data, np.uint8) / 128 - 1
        else:
            # Each sample becomes the upper bytes of a 32-bit integer, which keeps its sign.
            # With 24 bits, | low | middle | high | becomes | 0 | low | middle | high |.
            wide = np.zeros((len(data) // self.width, 4), np.uint8)
            wide[:, 4 - self.width :] = np.frombuffer(data, np.uint8).reshape(-1, self.width)
            values = wide.view("<i4") / 2**31
        return values.reshape(-1, self.channels).astype(np.float32)


class PcmDecoder:
    """Decodes consecutive pieces of PCM bytes, which may end within a sample, to mono float32."""

    def __init__(self, form: PcmFormat) -> None:
        self.form, self._downmix = form, Downmix()
        self._rest = b""
        """The bytes of an incomplete last sample, which wait for the next piece."""

    def __call__(self, data: bytes) -> np.ndarray:
        data = self._rest + data
        whole = len(data) - len(data) % (self.form.width * self.form.channels)
        self._rest = data[whole:]
        return self._downmix(self.form.decode(data[:whole]))
