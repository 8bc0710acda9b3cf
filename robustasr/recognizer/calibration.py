"""The weights behind the confidences. `python -m recipes.calibration` fits them.

The file beside this one has those that serve any kind. A kind with weights of its own keeps them
in a file of the same name in its folder.
"""

import json
from functools import cache
from pathlib import Path
from typing import Any

from robustasr._runtime.calibrator import Regression

COMMON = Path(__file__).with_name("calibration.json")


@cache
def weights_in(file: Path) -> dict[str, Any]:
    """The lists of regressions in a file, by name."""
    return json.loads(file.read_text(encoding="utf-8"))


def regressions(*names: str, file: Path = COMMON) -> list[Regression]:
    """The regressions of these names, from a kind's own `file` or else from the common one."""
    known = weights_in(COMMON) | weights_in(file)
    return [regression for name in names for regression in known[name]]
