"""Running a Lightning module so that a killed run resumes."""

import logging
import warnings
from pathlib import Path
from typing import Any

from lightning.pytorch import Trainer
from lightning.pytorch.callbacks import ModelCheckpoint
from lightning.pytorch.loggers import CSVLogger, TensorBoardLogger

from robustasr.errors import InputError, check_choice
from robustasr.training.base import RecognizerModule
from robustasr.training.datamodule import CorpusDataModule

_LOGGERS = {"csv": CSVLogger, "tensorboard": TensorBoardLogger}


def run(
    module: RecognizerModule,
    data: CorpusDataModule,
    epochs: int,
    folder: str | Path | None = None,
    logger: str | None = None,
    **options: Any,
) -> Trainer:
    """Fit the module; `options` go to Lightning's `Trainer`.

    With a `folder`, each epoch ends with `last.ckpt` in it, from which a later call resumes.
    `logger` is "csv" or "tensorboard", and writes there too.
    """
    defaults: dict[str, Any] = {"accelerator": "cpu", "devices": 1, "enable_progress_bar": False}
    options = defaults | options
    callbacks, resume, log = list(options.pop("callbacks", [])), None, False
    if logger is not None:
        check_choice("logger", logger, _LOGGERS)
        if folder is None:
            raise InputError("a logger needs a folder to write to")
        log = _LOGGERS[logger](folder, name="logs")
    if folder is not None:
        callbacks.append(ModelCheckpoint(folder, "last", enable_version_counter=False))
        resume = next(Path(folder).glob("last.ckpt"), None)
    for name in ("lightning.pytorch", "lightning.fabric"):
        logging.getLogger(name).setLevel(logging.WARNING)
    with warnings.catch_warnings():
        # Advice on workers, logging intervals and a used folder, none of which applies here.
        warnings.filterwarnings("ignore", module="lightning")
        trainer = Trainer(
            max_epochs=epochs,
            callbacks=callbacks,
            logger=log,
            enable_checkpointing=folder is not None,
            enable_model_summary=False,
            **options,
        )
        trainer.fit(module, datamodule=data, ckpt_path=resume, weights_only=True)
    module.recognizer.eval()
    return trainer
