"""Spotting the wake words of an exported file in ONNX Runtime."""

import binascii
import os
from typing import TYPE_CHECKING, Self

import numpy as np

from .errors import InputError, check_range
from .files import LISTENER, VERIFIED_SPOTTER, ExportedFile, new_session
from .samples import MAX_RATE, MIN_RATE
from .spotting import Layout, SpotterDriver, Step
from .stream import BaseStream, Finder

if TYPE_CHECKING:
    from .whisper.verifying import Verifier


class Exported:
    """An opened file of wake words. Any number of spotters can share it, on any threads."""

    def __init__(self, file: ExportedFile) -> None:
        if file.format == LISTENER:
            raise InputError(f"{file.name}: holds sentences, and no wake words")
        with file.reading_metadata():
            self.layout = Layout(*map(file.value, Layout._fields))
            check_range("sample_rate", self.layout.sample_rate, MIN_RATE, MAX_RATE)
        self.session = new_session(file.graph, file.name)
        self.state_size: int = self.session.get_inputs()[-1].shape[0]
        self.verifier = _verifier_of(file) if file.format == VERIFIED_SPOTTER else None

    @classmethod
    def read(cls, path: str | os.PathLike[str]) -> Self:
        return cls(ExportedFile.read(path))

    def steps(self) -> Step:
        """The graph with a new state, for one recording."""
        state = np.zeros(self.state_size, np.float32)

        def step(samples: np.ndarray, heard: int) -> tuple[np.ndarray, np.ndarray]:
            nonlocal state
            given = {"samples": samples.astype(np.float32), "heard": np.array([heard], np.int64)}
            log_odds, lengths, state = self.session.run(None, given | {"state": state})
            return log_odds, lengths

        return step


def _verifier_of(file: ExportedFile) -> "Verifier":
    # Only now, so that a spotter without Whisper starts no slower for it.
    from .whisper.onnx_network import network_of
    from .whisper.verifying import Verifier

    # The decoding skips the quotation marks of JSON, which saves a copy of the network.
    network = network_of(file, lambda: binascii.a2b_base64(file.metadata.pop("whisper")))
    with file.reading_metadata():
        return Verifier(network, *map(file.value, ("prompt", "language", "calibration")))


class Spotter(BaseStream):
    """Spots the words of an exported model in one recording that comes in pieces.

    It gives the words and times that `Recognizer.stream` gives, whatever the size of the pieces.

    Args:
        model: The file that `robustasr export` wrote.
        sample_rate: Of the audio, by default the model's.
        threshold: Words of less confidence are left out. By default the model's.
    """

    def __init__(
        self,
        model: str | os.PathLike[str] | Exported,
        sample_rate: int | None = None,
        *,
        threshold: float | None = None,
    ) -> None:
        opened = model if isinstance(model, Exported) else Exported.read(model)
        layout = opened.layout
        self.words = layout.wanted
        """Those that it listens for."""
        self.sample_rate = layout.sample_rate if sample_rate is None else sample_rate
        threshold = layout.threshold if threshold is None else threshold
        check_range("threshold", threshold, 0, 1)
        spotting = SpotterDriver(opened.steps(), layout)
        finder: Finder = opened.verifier.after(spotting) if opened.verifier else spotting
        super().__init__(finder, self.sample_rate, layout.sample_rate, threshold)
