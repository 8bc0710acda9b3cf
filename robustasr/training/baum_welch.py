"""Baum-Welch under Lightning: an epoch is one pass, and its sums are added across processes."""

from dataclasses import asdict
from typing import Any

import torch

from robustasr.errors import InputError
from robustasr.hmm import HMM, History
from robustasr.hmm.emissions import Statistics
from robustasr.recognizer import load_system
from robustasr.recognizer.system import SystemLike
from robustasr.training.base import RecognizerModule
from robustasr.training.datamodule import CorpusDataModule, TrainingBatch
from robustasr.training.fitting import prepare


class BaumWelch(RecognizerModule):
    """Trains any system of HMMs but `neural`, `commands` among them, in `epochs` epochs."""

    def __init__(self, system: SystemLike, data: CorpusDataModule) -> None:
        system = load_system(system)
        if system.embedding is not None and data.augmentation is not None:
            raise InputError(f"{system.name} makes its own noisy copies; give it no augmentation")
        preparation = prepare(system, data.examples)
        super().__init__(preparation.recognizer)
        if not preparation.courses:
            kind = self.recognizer.system.model.type
            raise InputError(f"a {kind} model is not trained by Baum-Welch")
        self.preparation = preparation
        self.fixed = data.fixed
        self.passes = [step for course in preparation.courses for step in course.passes]
        self._courses = [course for course in preparation.courses for _ in course.passes]
        self.epochs = len(self.passes)
        self.history = History()
        self.statistics: Statistics = {}
        self.automatic_optimization = False

    @property
    def hmm(self) -> HMM:
        """The bank that this epoch trains."""
        return self._courses[self._pass].hmm

    @property
    def _pass(self) -> int:
        return min(self.current_epoch, self.epochs - 1)

    def configure_optimizers(self) -> torch.optim.Optimizer:
        # Lightning saves no checkpoint unless an optimizer has stepped. This one changes nothing.
        return torch.optim.SGD(self.parameters(), lr=0.0)

    def on_fit_start(self) -> None:
        for course in self.preparation.courses:
            course.forget()  # The device or the number of processes may have changed.

    def on_train_epoch_start(self) -> None:
        self.statistics = self.hmm.no_statistics()

    def training_step(self, batch: TrainingBatch, index: int) -> None:
        course, step = self._courses[self._pass], self.passes[self._pass]
        if batch.weight:
            speech, key = batch.speech._replace(samples=batch.noisy), index if self.fixed else None
            self.hmm.accumulate(course.batch(key, lambda: speech), step, self.statistics)
        if index + 1 < self.trainer.num_training_batches:
            return
        # The update belongs to the last step, so any checkpoint that follows it holds it.
        for name, value in self.statistics.items():
            self.statistics[name] = self.trainer.strategy.reduce(value, reduce_op="sum")
        self.hmm.update(step, self.statistics)
        optimizer: Any = self.optimizers()
        optimizer.step()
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
        super().on_load_checkpoint(checkpoint)
        self.history = History(**checkpoint["robustasr"]["history"])
