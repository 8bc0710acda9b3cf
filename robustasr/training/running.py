"""Running a Lightning module so that a killed run resumes."""

import logging
import os
import warnings
from collections.abc import Iterable
from pathlib import Path
from typing import Any

from lightning.pytorch import Trainer
from lightning.pytorch.callbacks import ModelCheckpoint
from lightning.pytorch.loggers import CSVLogger, Logger, TensorBoardLogger
from lightning.pytorch.plugins.environments import ClusterEnvironment, LightningEnvironment

from robustasr.errors import InputError, check_choice
from robustasr.training.base import RecognizerModule
from robustasr.training.datamodule import CorpusDataModule

_LOGGERS = {"csv": CSVLogger, "tensorboard": TensorBoardLogger}
"""Lightning's loggers that `run` accepts by name."""


def run(
    module: RecognizerModule,
    data: CorpusDataModule,
    epochs: int,
    folder: str | Path | None = None,
    logger: str | bool | Logger | Iterable[Logger] | None = None,
    **options: Any,
) -> Trainer:
    """Fit a module with Lightning, in such a way that an interrupted run can resume.

    Args:
        module: A `BaumWelch`, `MMI` or `NeuralHybrid`. Its `recognizer` is trained in place, and
            left in evaluation mode.
        data: The training data.
        epochs: The number of epochs. `max_epochs` among the `options` overrides it.
        folder: If given, `last.ckpt` is written there after each epoch, and a later call with the
            same folder resumes from that checkpoint.
        logger: One or more of Lightning's loggers, or "csv" or "tensorboard" for a logger that
            writes to `folder`. By default nothing is logged.
        **options: Further arguments of Lightning's `Trainer`. By default it runs on the CPU, in as
            many processes as `torchrun` has started, or else in one.

    Returns:
        The trainer, after fitting.

    Raises:
        InputError: If the logger's name is unknown, or a name is given without a `folder`; if the
            checkpoint in the folder belongs to another system or corpus; if the data and the model
            have different words; or if `precision` is a true 16-bit or lower one.
    """
    options = {
        "accelerator": "cpu",
        "devices": int(os.environ.get("LOCAL_WORLD_SIZE", 1)),  # torchrun sets these two.
        "num_nodes": int(os.environ.get("GROUP_WORLD_SIZE", 1)),
        "max_epochs": epochs,
        "logger": _logger(logger, folder),
        "enable_checkpointing": folder is not None,
        "enable_model_summary": False,
        "enable_progress_bar": False,
    } | options
    callbacks, plugins = (_as_list(options.pop(name, None)) for name in ("callbacks", "plugins"))
    if _is_one_process(options) and not any(isinstance(x, ClusterEnvironment) for x in plugins):
        # Otherwise Lightning would take the other tasks of a cluster job for peers of this run.
        plugins.append(LightningEnvironment())
    resume = None
    if folder is not None and options["enable_checkpointing"]:
        callbacks.append(ModelCheckpoint(folder, "last", enable_version_counter=False))
        resume = next(Path(folder).glob("last.ckpt"), None)
    for name in ("lightning.pytorch", "lightning.fabric"):
        logging.getLogger(name).setLevel(logging.WARNING)
    with warnings.catch_warnings():
        # Lightning warns of few workers, logging intervals and a used folder. None applies here.
        warnings.filterwarnings("ignore", module="lightning")
        trainer = Trainer(callbacks=callbacks, plugins=plugins, **options)
        trainer.fit(module, datamodule=data, ckpt_path=resume, weights_only=True)
    module.recognizer.eval()
    return trainer


def _logger(wanted: Any, folder: str | Path | None) -> Any:
    """The `logger` argument of Lightning's `Trainer`, from the one that `run` was given."""
    if not isinstance(wanted, str):
        return wanted or False
    check_choice("logger", wanted, _LOGGERS)
    if folder is None:
        raise InputError("a logger needs a folder to write to")
    return _LOGGERS[wanted](folder, name="logs")


def _as_list(given: Any) -> list[Any]:
    if given is None:
        return []
    return list(given) if isinstance(given, list | tuple) else [given]


def _is_one_process(options: dict[str, Any]) -> bool:
    """Whether the trainer's options ask for one device on one node, and name no strategy."""
    devices = options["devices"]
    count = len(devices) if isinstance(devices, list) else devices
    return str(count) == "1" and options["num_nodes"] == 1 and "strategy" not in options
