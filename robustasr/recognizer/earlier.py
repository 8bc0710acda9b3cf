"""What the model files of earlier releases leave unsaid, as those releases had it."""

from contextlib import suppress
from pathlib import Path
from typing import Any

from robustasr._runtime.calibrator import Calibration
from robustasr._runtime.language.jsgf import with_ranges_quoted
from robustasr.recognizer.calibration import weights_in
from robustasr.recognizer.options import System

_DECODING = {"adapt_silence": False, "threshold": 0.1, "string_threshold": None}
_WEIGHTS = Path(__file__).with_name("earlier_calibration.json")
"""The weights of the releases whose model files hold none. They are never fitted again."""


def fill_in_decoding(stored: Any) -> None:
    """Add to a stored configuration the keys whose default has changed since it was written."""
    with suppress(KeyError, TypeError):  # Validation names whatever is malformed.
        stored["system"]["decoding"] = _DECODING | stored["system"]["decoding"]


def keep_ranges_as_words(stored: Any) -> None:
    """A range such as 16..30 in a stored grammar was once one word of the model's vocabulary."""
    with suppress(KeyError, TypeError):
        stored["grammar"] = with_ranges_quoted(stored["grammar"], stored["words"])


def calibration_of(system: System) -> Calibration:
    """The weights that a model had, if its file holds none."""
    weights, kind = weights_in(_WEIGHTS), system.kind
    if kind == "phones" and system.compensation.method != "none":
        kind = "compensated"
    if not getattr(system.model, "silence_states", 1):
        kind = "without silence"
    uses = weights["kinds"]["default"] | weights["kinds"].get(kind, {})
    return {use: [weights["regressions"][each] for each in names] for use, names in uses.items()}
