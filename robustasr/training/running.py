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


def run(
    module: RecognizerModule,
    data: CorpusDataModule,
    epochs: int,
    folder: str | Path | None = None,
    logger: str | bool | Logger | Iterable[Logger] | None = None,
    **options: Any,
) -> Trainer:
    """Fit the module; `options` go to Lightning's `Trainer`, and `max_epochs` replaces `epochs`.

    With a `folder`, each epoch ends with `last.ckpt` in it, from which a later call resumes.
    `logger` is one of Lightning's, or "csv" or "tensorboard" for one that writes to the folder.
    """
    options = {
        "accelerator": "cpu",
        "devices": int(os.environ.get("LOCAL_WORLD_SIZE", 1)),  # These two are torchrun's.
        "num_nodes": int(os.environ.get("GROUP_WORLD_SIZE", 1)),
        "max_epochs": epochs,
        "logger": _logger(logger, folder),
        "enable_checkpointing": folder is not None,
        "enable_model_summary": False,
        "enable_progress_bar": False,
    } | options
    callbacks, plugins = (_as_list(options.pop(name, None)) for name in ("callbacks", "plugins"))
    if _is_one_process(options) and not any(isinstance(x, ClusterEnvironment) for x in plugins):
        plugins.append(LightningEnvironment())  # Or a job's other tasks would be taken for peers.
    resume = None
    if folder is not None and options["enable_checkpointing"]:
        callbacks.append(ModelCheckpoint(folder, "last", enable_version_counter=False))
        resume = next(Path(folder).glob("last.ckpt"), None)
    for name in ("lightning.pytorch", "lightning.fabric"):
        logging.getLogger(name).setLevel(logging.WARNING)
    with warnings.catch_warnings():
        # Advice on workers, logging intervals and a used folder, none of which applies here.
        warnings.filterwarnings("ignore", module="lightning")
        trainer = Trainer(callbacks=callbacks, plugins=plugins, **options)
        trainer.fit(module, datamodule=data, ckpt_path=resume, weights_only=True)
    module.recognizer.eval()
    return trainer


def _logger(wanted: Any, folder: str | Path | None) -> Any:
    if not isinstance(wanted, str):
        return wanted or False
    check_choice("logger", wanted, _LOGGERS)
    if folder is None:
        raise InputError("a logger needs a folder to write to")
    return _LOGGERS[wanted](folder, name="logs")


def _as_list(given: Any) -> list[Any]:
    return list(given) if isinstance(given, list | tuple) else [given] * (given is not None)


def _is_one_process(options: dict[str, Any]) -> bool:
    devices = options["devices"]
    count = len(devices) if isinstance(devices, list) else devices
    return str(count) == "1" and options["num_nodes"] == 1 and "strategy" not in options
