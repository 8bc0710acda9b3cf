"""Writing the files that the runtime reads, and the sound that they are checked on."""

import json
import math
from collections.abc import Mapping
from importlib.util import find_spec
from typing import Any

import numpy as np

from robustasr._runtime.files import FORMATS, checksum
from robustasr.errors import InputError


def check_installed() -> None:
    """Refuse to export without the libraries that it takes."""
    if not all(map(find_spec, ("onnx", "onnxscript", "onnxruntime"))):
        raise InputError.lacks_extra("exporting", "export")


def with_metadata(graph: bytes, form: str, notice: str, values: Mapping[str, Any]) -> bytes:
    """Append `values` as JSON, the notice, the format and last a checksum to a serialised model."""
    import onnx

    metadata = {key: json.dumps(value) for key, value in values.items()}
    metadata |= {"notice": notice, "format": form, "format_version": str(FORMATS[form])}
    entries = [{"key": key, "value": text} for key, text in metadata.items()]
    entries.append({"key": "crc32", "value": "0" * 8})
    # Joined protocol buffers are read as one, so the checksum can be the file's last bytes.
    content = graph + onnx.ModelProto(metadata_props=entries).SerializeToString()
    return content[:-8] + checksum(content)


def buzz(count: int, rate: int) -> np.ndarray:
    """Make `count` samples of a test sound: a buzz that varies as speech does, over faint noise.

    A stretch of digital silence interrupts the sound.
    """
    time, orders = np.arange(count) / rate, np.arange(1, 20)[:, None]
    phase = math.tau * (130 * time + 2 * np.sin(7 * time))
    tone = (np.sin(orders * phase) * np.sin(orders + 9 * time) ** 2 / orders).sum(0)
    noise = np.random.default_rng(0).standard_normal(count)
    sound = 0.1 * tone * np.sin(5 * time).clip(0) + 0.003 * noise
    return np.where(abs(time - 3.5) < 1.2, 0, sound).astype(np.float32)
