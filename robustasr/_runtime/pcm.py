"""Samples from bytes that arrive in pieces."""

from typing import NamedTuple

import numpy as np

from .samples import Downmix


class PcmFormat(NamedTuple):
    """Of little-endian samples, which are unsigned only if they have one byte."""

    rate: int
    channels: int = 1
    width: int = 2
    floating: bool = False

    def decode(self, data: bytes) -> np.ndarray:
        """Float32 `(samples, channels)`."""
        if self.floating:
            values = np.frombuffer(data, f"<f{self.width}")
        elif self.width == 2:
            values = np.frombuffer(data, "<i2") / np.float32(2**15)
        elif self.width == 1:
            values = np.frombuffer(data, np.uint8) / 128 - 1
        else:  # Samples of any width become the upper bytes of 32-bit ones.
            wide = np.zeros((len(data) // self.width, 4), np.uint8)
            wide[:, 4 - self.width :] = np.frombuffer(data, np.uint8).reshape(-1, self.width)
            values = wide.view("<i4") / 2**31
        return values.reshape(-1, self.channels).astype(np.float32)


class PcmDecoder:
    """Turns consecutive pieces, which may end within a sample, into mono."""

    def __init__(self, form: PcmFormat) -> None:
        self.form, self._downmix, self._rest = form, Downmix(), b""

    def __call__(self, data: bytes) -> np.ndarray:
        data = self._rest + data
        whole = len(data) - len(data) % (self.form.width * self.form.channels)
        self._rest = data[whole:]
        return self._downmix(self.form.decode(data[:whole]))
