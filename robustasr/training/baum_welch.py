"""Baum-Welch under Lightning: an epoch is one pass, and its sums are added across processes."""

import warnings
from dataclasses import asdict
from typing import Any

import torch
from torch import Tensor

from robustasr.errors import InputError
from robustasr.hmm import HMM, History
from robustasr.hmm.emissions import Statistics
from robustasr.hmm.reestimation import Pass
from robustasr.recognizer import load_system
from robustasr.recognizer.system import SystemLike
from robustasr.training.base import RecognizerModule, stored_config
from robustasr.training.datamodule import CorpusDataModule, TrainingBatch
from robustasr.training.preparation import Preparation
from robustasr.training.procedure import training_of
from robustasr.training.request import Request


class BaumWelch(RecognizerModule):
    """A Lightning module that trains HMMs by Baum-Welch, one pass over the data in each epoch.

    It trains any system of HMMs except `neural`, including `commands`. Once it has its data, the
    attribute `epochs` is the number of epochs that training needs.

    Args:
        system: The name of a system, a YAML file, a mapping or a `System`.
        data: The training data, from which the untrained model is sized. With None, the trainer's
            data module is used when fitting begins.

    Raises:
        InputError: If the system is invalid. Once there is data, also if Baum-Welch does not train
            the system's model, or if the data has an augmentation although the system makes its own
            noisy copies.
    """

    epochs: int

    def __init__(self, system: SystemLike, data: CorpusDataModule | None = None) -> None:
        super().__init__(load_system(system))
        self.preparation: Preparation | None = None
        self.history = History()
        self.statistics: Statistics = {}
        if data is not None:
            self.prepare_for(data)

    def prepare_for(self, data: CorpusDataModule) -> None:
        if self.preparation is not None:
            return
        system, training = self.system, training_of(self.system)
        if training.makes_own_noise and data.augmentation is not None:
            raise InputError(f"{system.name} makes its own noisy copies; give it no augmentation")
        preparation = training.prepare(data.examples, Request())
        if not preparation.stages:
            raise InputError(f"a {system.model.type} model is not trained by Baum-Welch")
        self.history, self.fixed = History(), data.fixed
        self._follow(preparation)

    def _follow(self, preparation: Preparation) -> None:
        """Adopt a preparation's recogniser, and lay out the passes of its stages as epochs."""
        self.preparation, self.recognizer = preparation, preparation.recognizer.train()
        # Both lists have an entry for each epoch: its pass, and the stage that the pass is part of.
        self.passes = [step for stage in preparation.stages for step in stage.passes]
        self._stages = [stage for stage in preparation.stages for _ in stage.passes]
        self.epochs = len(self.passes)

    @property
    def hmm(self) -> HMM:
        """The bank of HMMs that the current epoch trains."""
        return self._stages[self._pass].hmm

    @property
    def _pass(self) -> int:
        """The index of the current epoch's pass. Any surplus epochs repeat the last pass."""
        return min(self.current_epoch, self.epochs - 1)

    def configure_optimizers(self) -> torch.optim.Optimizer:
        # Lightning saves no checkpoint unless an optimizer has stepped. This one changes nothing.
        return torch.optim.SGD(self.parameters(), lr=0.0)

    def on_fit_start(self) -> None:
        if self.preparation is None:
            raise InputError("give this module a CorpusDataModule, or the trainer one")
        if 0 < (limit := self.trainer.max_epochs or 0) < self.epochs:
            message = (
                f"max_epochs={limit} stops Baum-Welch before the last of its {self.epochs} passes"
            )
            warnings.warn(message, stacklevel=1)
        for stage in self.preparation.stages:
            stage.forget()  # The device or the number of processes may have changed.

    def on_train_epoch_start(self) -> None:
        self.statistics = self.hmm.no_statistics()

    def training_step(self, batch: TrainingBatch, index: int) -> Tensor:
        stage, step = self._stages[self._pass], self.passes[self._pass]
        if batch.weight:
            speech, key = batch.speech._replace(samples=batch.noisy), index if self.fixed else None
            self.hmm.accumulate(stage.batch(key, lambda: speech), step, self.statistics)
        # The model is updated within the epoch's last step, so that any checkpoint written after
        # that step holds the update.
        if index + 1 == self.trainer.num_training_batches:
            self._update(step)
        # The loss is a sum over no elements: zero, but connected to every parameter. Gradient
        # scaling, clipping and accumulation then all run and change nothing.
        return torch.cat([p.flatten()[:0] for p in self.parameters() if p.requires_grad]).sum()

    def _update(self, step: Pass) -> None:
        """Sum the statistics of all processes, re-estimate the model and log its likelihood."""
        for name, value in self.statistics.items():
            self.statistics[name] = self.trainer.strategy.reduce(value, reduce_op="sum")
        self.hmm.update(step, self.statistics)
        if self.hmm.is_iteration(step):
            self.history.record(self.statistics, tolerance=0.0)
            per_frame = self.history.log_likelihoods[-1] / max(self.history.frames, 1)
            self.log(
                "log_likelihood",
                per_frame,
                on_step=False,
                on_epoch=True,
                batch_size=1,
                sync_dist=True,
            )

    def on_save_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        super().on_save_checkpoint(checkpoint)
        checkpoint["robustasr"]["history"] = asdict(self.history)

    def on_load_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        stored, ours = stored_config(checkpoint), self.recognizer.config
        is_same_model = (stored.words, stored.system.name) == (ours.words, ours.system.name)
        # A model that an earlier release began is finished as that release would have.
        if self.preparation and is_same_model:
            self._follow(self.preparation.for_checkpoint(stored))
        # Releases without the key `normalization.pauses` took the pauses of word strings for
        # speech, so a checkpoint without that key is resumed with it turned off.
        pauses_unset = all(
            each.normalization.pauses is None for each in (stored.system, self.system)
        )
        if self.preparation and is_same_model and pauses_unset and ours.system.normalization.pauses:
            before = {"normalization.pauses": False}
            training = training_of(load_system(self.system, before))
            self._follow(training.prepare(self.preparation.examples, Request()))
            stored = stored.model_copy(update={"system": load_system(stored.system, before)})
            checkpoint["robustasr"]["config"] = stored.model_dump_json()
        super().on_load_checkpoint(checkpoint)
        self.history = History(**checkpoint["robustasr"].get("history", {}))
