"""Multi-condition training of the neural hybrid."""

import math
from typing import Any

import torch
from lightning.pytorch import Callback
from torch import Tensor

from robustasr._progress import Track
from robustasr.data.clips import OnError
from robustasr.errors import InputError
from robustasr.recognizer import Recognizer, System, load_system
from robustasr.recognizer.options import HMMOptions, NeuralOptions
from robustasr.recognizer.system import SystemLike
from robustasr.training.augmentation import Augmentation, mask_patches
from robustasr.training.datamodule import CorpusDataModule, TrainingBatch
from robustasr.training.examples import Examples
from robustasr.training.mmi import MMI, mmi_loss
from robustasr.training.preparation import Preparation, fitted_extractor
from robustasr.training.running import run

BATCH_SIZE = 32
_MOST_EPOCHS = 400


class NeuralHybrid(MMI):
    """Trains the system `neural` in `epochs` epochs, on MMI plus a loss for each frame.

    A small Gaussian HMM with the same states aligns each batch before its noise is added.
    Those targets keep the states in their places in time, which MMI alone would not.
    """

    def __init__(
        self, system: SystemLike, data: CorpusDataModule, on_error: OnError = None
    ) -> None:
        system = load_system(system)
        options = system.model
        if not isinstance(options, NeuralOptions):
            raise InputError(f"a {options.type} model has no network to train")
        aligner = Preparation(_aligner(system), data.examples, on_error=on_error).fit()
        with torch.random.fork_rng(devices=[]):
            torch.manual_seed(data.examples.seed)
            recognizer = Recognizer(aligner.description.model_copy(update={"system": system}))
        recognizer.extractor.load_state_dict(fitted_extractor(system, data.examples).state_dict())
        recognizer.bank.topology.load_state_dict(aligner.bank.topology.state_dict())
        recognizer.bank.topology.requires_grad_(False)
        super().__init__(recognizer, options.learning_rate, sharpness=0.2, weight_decay=0.1)
        self.aligner = aligner.requires_grad_(False).train()
        self.epochs = min(math.ceil(options.steps / len(data.batches(0))), _MOST_EPOCHS)

    def loss(self, batch: TrainingBatch) -> Tensor:
        speech = batch.speech
        with torch.no_grad():
            clean = self.aligner.extractor.values(speech.samples, speech.lengths)
            trellis, chain = self.aligner.bank.transcript_trellis(
                self.aligner.state_scores(clean), clean.lengths, speech.labels, speech.label_lengths
            )
            targets = trellis.posteriors.permute(2, 0, 1)
        features = self.recognizer.extractor.values(batch.noisy, speech.lengths)
        generator = torch.Generator().manual_seed(self.global_step)
        features = features._replace(values=mask_patches(features.values, generator))
        scores = self.recognizer.state_scores(features)
        along = scores.gather(2, chain.states[:, None].expand_as(targets))
        frames = -(targets.to(along) * along).sum() / features.lengths.sum()
        return frames + mmi_loss(self.recognizer, scores * self.sharpness, features.lengths, speech)


def _aligner(system: System) -> System:
    config = system.frontend
    timing = {key: getattr(config, key) for key in ("sample_rate", "frame_ms", "hop_ms")}
    states = system.model.model_dump(include=set(HMMOptions.model_fields))
    return load_system(
        "mfcc", {"units": system.units, "frontend": timing, "model": states | {"num_mixtures": 2}}
    )


class _Progress(Callback):
    def __init__(self, track: Track, epochs: int) -> None:
        self.ticks = iter(track(range(epochs), "Training neural"))

    def on_train_epoch_start(self, *_: Any) -> None:
        next(self.ticks)

    def on_train_end(self, *_: Any) -> None:
        next(self.ticks, None)


def fit_neural(
    system: System,
    examples: Examples,
    device: str | torch.device,
    on_error: OnError,
    track: Track,
) -> Recognizer:
    """Train on one device, without logs or checkpoints."""
    augmentation = Augmentation(system.frontend.sample_rate, examples.noises)
    data = CorpusDataModule(examples, BATCH_SIZE, augmentation)
    module = NeuralHybrid(system, data, on_error)
    device = torch.device(device)
    devices = 1 if device.index is None else [device.index]
    progress = _Progress(track, module.epochs)
    run(module, data, module.epochs, accelerator=device.type, devices=devices, callbacks=[progress])
    return module.recognizer.to(device)
