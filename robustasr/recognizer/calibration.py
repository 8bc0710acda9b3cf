"""The weights of the regressions that give confidences.

`python -m recipes.calibration` fits them.

The file `calibration.json` beside this module holds the regressions that serve any kind. A kind
with weights of its own keeps them in a `calibration.json` in its own folder.
"""

import json
from functools import cache
from pathlib import Path
from typing import Any

from robustasr._runtime.calibrator import Regression

COMMON = Path(__file__).with_name("calibration.json")
"""The file of the regressions that serve any kind."""


@cache
def weights_in(file: Path) -> dict[str, Any]:
    """The lists of regressions in a file, by name."""
    return json.loads(file.read_text(encoding="utf-8"))


def regressions(*names: str, file: Path = COMMON) -> list[Regression]:
    """The regressions with these names as one list; a kind's own `file` overrides `COMMON`."""
    known = weights_in(COMMON) | weights_in(file)
    return [regression for name in names for regression in known[name]]
