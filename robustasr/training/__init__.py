"""Training: `train` in one process, or Lightning modules for devices, logs and checkpoints."""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from robustasr.training.augmentation import Augmentation
from robustasr.training.fitting import train

if TYPE_CHECKING:
    from robustasr.training.baum_welch import BaumWelch
    from robustasr.training.datamodule import CorpusDataModule
    from robustasr.training.mmi import MMI
    from robustasr.training.neural import NeuralHybrid
    from robustasr.training.running import run

__all__ = ["MMI", "Augmentation", "BaumWelch", "CorpusDataModule", "NeuralHybrid", "run", "train"]
_MODULES = {
    "BaumWelch": "baum_welch",
    "CorpusDataModule": "datamodule",
    "MMI": "mmi",
    "NeuralHybrid": "neural",
    "run": "running",
}
"""The module that defines each name which needs Lightning, and so is imported on first use."""


def __getattr__(name: str) -> Any:
    # Lightning takes seconds to import, and `train` needs it for one system only.
    if name in _MODULES:
        return getattr(import_module(f"{__name__}.{_MODULES[name]}"), name)
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
