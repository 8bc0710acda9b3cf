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
    """An opened file of wake words. Any number of spotters can share it, on any threads.

    Raises:
        InputError: If the file holds sentences or is damaged, or ONNX Runtime is not installed.
    """

    def __init__(self, file: ExportedFile) -> None:
        if file.format == LISTENER:
            raise InputError(f"{file.name}: holds sentences, and no wake words")
        with file.reading_metadata():
            self.layout = Layout(*map(file.value, Layout._fields))
            check_range("sample_rate", self.layout.sample_rate, MIN_RATE, MAX_RATE)
        self.session = new_session(file.graph, file.name)
        self.state_size: int = self.session.get_inputs()[-1].shape[0]
        """The length of the float32 vector in which the graph keeps its state between calls."""
        self.verifier = _verifier_of(file) if file.format == VERIFIED_SPOTTER else None
        """Checks each spotted word with Whisper, if the file holds Whisper's network too."""

    @classmethod
    def read(cls, path: str | os.PathLike[str]) -> Self:
        """Read, check and open the file at a path."""
        return cls(ExportedFile.read(path))

    def steps(self) -> Step:
        """Make a function that runs the graph on one recording, starting from a state of zeros."""
        state = np.zeros(self.state_size, np.float32)

        def step(samples: np.ndarray, valid_samples: int) -> tuple[np.ndarray, np.ndarray]:
            nonlocal state
            # The graph's input `heard` is the number of samples that are not padding.
            given = {
                "samples": samples.astype(np.float32),
                "heard": np.array([valid_samples], np.int64),
            }
            log_odds, lengths, state = self.session.run(None, given | {"state": state})
            return log_odds, lengths

        return step


def _verifier_of(file: ExportedFile) -> "Verifier":
    """Open Whisper's network, which a verified spotter's file holds in its metadata as Base64."""
    # Imported here, so that a spotter without Whisper does not spend time loading these modules.
    from .whisper.onnx_network import network_of
    from .whisper.verifying import Verifier

    # The entry is a JSON string. The Base64 decoder skips its quotation marks, so the JSON need not
    # be parsed, which would make one more copy of the network.
    network = network_of(file, lambda: binascii.a2b_base64(file.metadata.pop("whisper")))
    with file.reading_metadata():
        return Verifier(network, *map(file.value, ("prompt", "language", "calibration")))


class Spotter(BaseStream):
    """Spots the words of an exported model in one recording that comes in pieces.

    It gives the words and times that `Recognizer.stream` gives, whatever the size of the pieces.

    Args:
        model: The path of a file of wake words that `robustasr export` wrote.
        sample_rate: The sample rate of the audio that will be pushed, in Hz. By default the
            model's.
        threshold: Words with a confidence below this, from 0 to 1, are left out. Raising it gives
            fewer false alarms and more misses. By default the threshold in the file.

    Raises:
        InputError: If the file cannot be read, is damaged or too new, or holds sentences; if
            `sample_rate` or `threshold` is out of range; or if ONNX Runtime is not installed.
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
        """The words that the spotter listens for."""
        self.sample_rate = layout.sample_rate if sample_rate is None else sample_rate
        threshold = layout.threshold if threshold is None else threshold
        check_range("threshold", threshold, 0, 1)
        spotting = SpotterDriver(opened.steps(), layout)
        finder: Finder = opened.verifier.after(spotting) if opened.verifier else spotting
        super().__init__(finder, self.sample_rate, layout.sample_rate, threshold)
