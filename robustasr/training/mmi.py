"""Maximum mutual information training, by gradients through the forward algorithm."""

import math
from pathlib import Path
from typing import Any, Self

import torch
from lightning.pytorch.utilities.types import OptimizerLRSchedulerConfig
from torch import Tensor

from robustasr.recognizer import Recognizer
from robustasr.training.base import RecognizerModule
from robustasr.training.datamodule import TrainingBatch
from robustasr.training.procedure import training_of


class MMI(RecognizerModule):
    """A Lightning module that refines a trained recogniser by maximum mutual information.

    The weights of all the recogniser's parts are trained. Phone models are trained by lattice-free
    MMI, against every string of their states that their words could make.

    Args:
        recognizer: A trained recogniser, which is changed in place, or the path of a model file.
        learning_rate: The learning rate of AdamW. It is warmed up over the first twentieth of the
            steps, and decays to zero along a cosine. Phone models get a third of it, since the full
            rate undoes their training.
        sharpness: Multiplies the scores before they become posteriors. Nearly all training speech
            is recognised correctly already, so this must be small for the competing words to count.
        weight_decay: The weight decay of AdamW.

    Raises:
        InputError: If the model file cannot be opened, or the system is `whisper` or `ctc`, which
            are not trained here.
    """

    batch_size = 32

    def __init__(
        self,
        recognizer: str | Path | Recognizer,
        learning_rate: float = 3e-3,
        sharpness: float = 0.1,
        weight_decay: float = 0.0,
    ) -> None:
        model = recognizer if isinstance(recognizer, Recognizer) else Recognizer.load(recognizer)
        super().__init__(model.trainable.config.system)  # A pretrained kind is refused here.
        self.recognizer = model.train()
        self.learning_rate, self.sharpness = learning_rate, sharpness
        self.weight_decay = weight_decay
        self.criterion = training_of(model.system).criterion(model)

    @classmethod
    def from_recognizer(cls, recognizer: Recognizer, **options: Any) -> Self:
        return cls(recognizer, **options)

    def options(self) -> dict[str, Any]:
        return {
            name: getattr(self, name) for name in ("learning_rate", "sharpness", "weight_decay")
        }

    def loss(self, batch: TrainingBatch) -> Tensor:
        """The scalar loss of a batch's noisy speech."""
        recognizer, lengths = self.recognizer, batch.speech.lengths
        features = recognizer.extractor(recognizer.enhancer(batch.noisy, lengths), lengths)
        return self.criterion(recognizer, features, batch.speech, self.sharpness)

    def training_step(self, batch: TrainingBatch, index: int) -> Tensor:
        loss = self.loss(batch)
        self.log("loss", loss, batch_size=len(batch.noisy))
        return loss * batch.weight

    def configure_optimizers(self) -> OptimizerLRSchedulerConfig:
        steps = self.trainer.estimated_stepping_batches
        parameters = [parameter for parameter in self.parameters() if parameter.requires_grad]
        # A fused step unscales the gradients itself, which is too late for clipping them.
        fused = not self.trainer.gradient_clip_val
        rate = self.learning_rate / self.criterion.slowing
        optimizer = torch.optim.AdamW(parameters, rate, weight_decay=self.weight_decay, fused=fused)

        def warm_up_and_decay(step: int) -> float:
            return min(1, 20 * (step + 1) / steps) * (1 + math.cos(math.pi * step / steps)) / 2

        scheduler = torch.optim.lr_scheduler.LambdaLR(optimizer, warm_up_and_decay)
        return {
            "optimizer": optimizer,
            "lr_scheduler": {"scheduler": scheduler, "interval": "step"},
        }
