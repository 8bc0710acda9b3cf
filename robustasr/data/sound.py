"""What a decoder of audio files provides."""

from collections.abc import Callable, Iterator
from pathlib import Path
from typing import NamedTuple

import numpy as np

from robustasr.errors import InputError

BLOCK_VALUES = 2**20
"""About how many values, over all channels, are decoded at a time. Raising it takes more memory."""


class Sound(NamedTuple):
    """An audio file that is open for decoding."""

    rate: int
    length: int | None
    """The number of samples, if it is known without decoding them."""
    blocks: Callable[[int, float], Iterator[np.ndarray]]
    """Takes the first wanted sample and the most that are wanted, and yields float32 blocks of
    `(samples, channels)`."""


def cut_short(path: Path, sign: str = "it holds fewer samples than it should") -> InputError:
    """The error for a file whose end is missing."""
    return InputError(
        f"{path}: truncated or damaged; {sign}. `ffmpeg -i IN OUT.wav` saves what is left"
    )
