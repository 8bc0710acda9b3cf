"""Recognising and serving exported wake words and sentences, with NumPy and ONNX Runtime.

This package is also installed alone, as `robustasr_runtime`. So it never imports PyTorch or the
rest of robustasr, and its imports are relative.
"""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from .errors import InputError

if TYPE_CHECKING:
    from .exported import Spotter
    from .results import Candidate, Event, Result, Sentence
    from .sentences import Listener
    from .words import Word

__version__ = "0.1.0"
__all__ = ["Candidate", "Event", "InputError", "Listener", "Result", "Sentence", "Spotter", "Word"]
_HOMES = {"Listener": ".sentences", "Spotter": ".exported", "Word": ".words"}
_HOMES |= dict.fromkeys(("Candidate", "Event", "Result", "Sentence"), ".results")
"""For each public name that is loaded on first use, the module that defines the name."""


def __getattr__(name: str) -> Any:
    # Loaded on first use, so that a command line can print its help without NumPy.
    if name in _HOMES:
        return getattr(import_module(_HOMES[name], __name__), name)
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
