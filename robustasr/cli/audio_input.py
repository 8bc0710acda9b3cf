"""What `listen` and `record` share: the source of audio, and a level meter."""

import math
import sys
import time
from argparse import Namespace
from collections.abc import Iterator
from contextlib import AbstractContextManager
from typing import TYPE_CHECKING

from robustasr._runtime import running
from robustasr.cli.session import Session

if TYPE_CHECKING:
    import numpy as np

    from robustasr._runtime.live import LiveAudio

_METER_DB, _METER_WIDTH = 60, 30
"""The range of the level meter in decibels, and its width in characters."""


def open_input(args: Namespace, session: Session) -> AbstractContextManager["LiveAudio"]:
    # The progress bar redirects standard error, which opening a microphone also does.
    session.end_progress()
    return running.open_input(args.input, args.raw_rate)


def with_meter(audio: "LiveAudio", session: Session) -> Iterator["np.ndarray"]:
    """The samples as they arrive, with their peak shown on a terminal."""
    shown = 0.0
    for samples in audio:
        if len(samples) and sys.stderr.isatty() and time.monotonic() - shown > 0.05:
            decibels = 20 * math.log10(min(max(1e-5, float(abs(samples).max())), 1.0))
            bar = "#" * round(_METER_WIDTH * (1 + decibels / _METER_DB))
            session.status(f"[{bar:<{_METER_WIDTH}}] {decibels:4.0f} dB")
            shown = time.monotonic()
        yield samples
