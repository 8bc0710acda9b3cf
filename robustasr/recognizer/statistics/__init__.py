"""What the package knows before it has seen a user's words. README.md here says whence."""

import json
from functools import cache
from pathlib import Path

import safetensors.torch
from torch import Tensor

SPEECH = Path(__file__).with_name("speech.safetensors")
CALIBRATION = Path(__file__).with_name("calibration.json")


def ordinary_speech() -> dict[str, Tensor]:
    """The `centre` and `projection` of the embedding, and the `background` directions after it."""
    return {name: value.float() for name, value in safetensors.torch.load_file(SPEECH).items()}


@cache
def calibration() -> dict[str, list[float]]:
    """The weights of each regression, in the order of the measures that the code gives it."""
    return json.loads(CALIBRATION.read_text())
