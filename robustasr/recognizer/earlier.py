"""Reading the model files of earlier releases, so that they behave as they did then."""

from contextlib import suppress
from pathlib import Path
from typing import Any

from robustasr._runtime.calibrator import Calibration
from robustasr._runtime.language.jsgf import with_ranges_quoted
from robustasr.recognizer.calibration import weights_in
from robustasr.recognizer.options import System

_DECODING = {"adapt_silence": False, "threshold": 0.1, "string_threshold": None}
"""The values that apply to these keys of the section `decoding` if a file does not store them."""
_WEIGHTS = Path(__file__).with_name("earlier_calibration.json")
"""The calibration of the releases whose model files hold none. These weights are never refitted."""


def fill_in_decoding(stored: Any) -> None:
    """Add the missing keys of `_DECODING`, in place, to a configuration parsed from JSON."""
    with suppress(KeyError, TypeError):  # Validation reports a malformed configuration later.
        stored["system"]["decoding"] = _DECODING | stored["system"]["decoding"]


def keep_ranges_as_words(stored: Any) -> None:
    """Quote, in place, each range such as 16..30 in a stored grammar that is one of its `words`.

    Earlier releases took such a range for one word. Without quotes it would be read as a choice of
    numbers.
    """
    with suppress(KeyError, TypeError):
        stored["grammar"] = with_ranges_quoted(stored["grammar"], stored["words"])


def calibration_of(system: System) -> Calibration:
    """The calibration that earlier releases used for this system, for a file that holds none."""
    weights, kind = weights_in(_WEIGHTS), system.kind
    if kind == "phones" and system.compensation.method != "none":
        kind = "compensated"
    if not getattr(system.model, "silence_states", 1):
        kind = "without silence"
    uses = weights["kinds"]["default"] | weights["kinds"].get(kind, {})
    return {use: [weights["regressions"][each] for each in names] for use, names in uses.items()}
