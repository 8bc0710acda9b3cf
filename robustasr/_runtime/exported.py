"""Running an exported file in ONNX Runtime."""

import json
import os
import zlib
from pathlib import Path

import numpy as np

from .errors import InputError, check_range
from .samples import MAX_RATE, MIN_RATE
from .spotting import Layout, Spotting, Step
from .stream import BaseStream

FORMAT, FORMAT_VERSION = "robustasr-spotter", 1
MAX_BYTES, _DIGITS = 2**28, 8


class Exported:
    """An opened file. Any number of spotters can share it, on any threads."""

    def __init__(self, content: bytes, name: object) -> None:
        try:
            import onnxruntime
        except ImportError:
            raise InputError.lacks_extra("an exported model", "export") from None
        options = onnxruntime.SessionOptions()
        options.intra_op_num_threads = options.inter_op_num_threads = 1
        options.log_severity_level = 4
        options.enable_mem_pattern = options.enable_cpu_mem_arena = False  # They only cost memory.
        try:
            self.session = onnxruntime.InferenceSession(content, options, ["CPUExecutionProvider"])
        except Exception as error:  # Those of ONNX Runtime have no common base.
            header = content[8 : 8 + int.from_bytes(content[:8], "little")]  # Of safetensors.
            if header.startswith(b"{") and b'"format":"robustasr"' in header:
                raise InputError(
                    f"{name}: is a model file, which needs PyTorch; make a file for the runtime "
                    "from it with `robustasr export`"
                ) from error
            raise InputError(
                f"{name}: damaged, or not a file that `robustasr export` has written"
            ) from error
        metadata = self.session.get_modelmeta().custom_metadata_map
        self.layout = _layout(metadata, name)
        if "crc32" in metadata and checksum(content) != content[-_DIGITS:]:
            raise InputError(f"{name}: damaged; its content does not match its checksum")
        self.state_size: int = self.session.get_inputs()[-1].shape[0]

    @classmethod
    def read(cls, path: str | os.PathLike[str]) -> "Exported":
        try:
            if Path(path).stat().st_size > MAX_BYTES:
                raise InputError(f"{path}: larger than the limit of {MAX_BYTES // 2**20} MB")
            return cls(Path(path).read_bytes(), path)
        except OSError as error:
            raise InputError(f"{path}: {error.strerror or error}") from error

    def steps(self) -> Step:
        """The graph with a new state, for one recording."""
        state = np.zeros(self.state_size, np.float32)

        def step(samples: np.ndarray, heard: int) -> tuple[np.ndarray, np.ndarray]:
            nonlocal state
            given = {"samples": samples.astype(np.float32), "heard": np.array([heard], np.int64)}
            log_odds, lengths, state = self.session.run(None, given | {"state": state})
            return log_odds, lengths

        return step


def checksum(content: bytes) -> bytes:
    """A file ends with its metadata `crc32`, which covers all that comes before that value."""
    return b"%08x" % zlib.crc32(memoryview(content)[:-_DIGITS])


def _layout(metadata: dict[str, str], name: object) -> Layout:
    if metadata.get("format") != FORMAT:
        raise InputError(f"{name}: an ONNX file, but not one that `robustasr export` has written")
    if (version := metadata.get("format_version")) != str(FORMAT_VERSION):
        raise InputError(
            f"{name}: has format version {version}, and this release reads up to version "
            f"{FORMAT_VERSION}; upgrade it"
        )
    try:
        layout = Layout(*(json.loads(metadata[field]) for field in Layout._fields))
        check_range("sample_rate", layout.sample_rate, MIN_RATE, MAX_RATE)
    except (KeyError, TypeError, ValueError) as error:
        raise InputError(f"{name}: its metadata are damaged ({error})") from error
    return layout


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
        finder = Spotting(opened.steps(), layout)
        super().__init__(finder, self.sample_rate, layout.sample_rate, threshold)
