"""Speech recognition in noise, as batched and differentiable PyTorch modules."""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from robustasr._registry import register, registered
from robustasr.errors import InputError

if TYPE_CHECKING:
    from robustasr import (
        adaptation,
        data,
        decoding,
        dtw,
        enhancement,
        frontend,
        functional,
        hmm,
        vq,
    )
    from robustasr.recognizer import Recognizer, adapt
    from robustasr.training import train

__version__ = "0.1.0"
__all__ = [
    "InputError",
    "Recognizer",
    "adapt",
    "adaptation",
    "data",
    "decoding",
    "dtw",
    "enhancement",
    "frontend",
    "functional",
    "hmm",
    "register",
    "registered",
    "train",
    "vq",
]
_HOMES = {"Recognizer": "recognizer", "adapt": "recognizer", "train": "training"}
"""The subpackage that defines each top-level name which is imported on first use."""


def __getattr__(name: str) -> Any:
    # Loaded on first use, so that the command line can print its help without torch.
    if name in _HOMES:
        return getattr(import_module(f"robustasr.{_HOMES[name]}"), name)
    if name in __all__:
        return import_module(f"robustasr.{name}")
    raise AttributeError(f"module 'robustasr' has no attribute {name!r}")
