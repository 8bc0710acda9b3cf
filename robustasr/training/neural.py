"""Multi-condition training of the neural hybrid."""

import math
from typing import Any, Self

import torch
from lightning.pytorch import Callback
from torch import Tensor

from robustasr._progress import Track
from robustasr.data.clips import OnError
from robustasr.errors import InputError
from robustasr.recognizer import Recognizer, System, load_system
from robustasr.recognizer.extractor import Features
from robustasr.recognizer.part_options import HMMOptions
from robustasr.recognizer.storage import ModelConfig
from robustasr.recognizer.system import SystemLike
from robustasr.training.augmentation import mask_patches
from robustasr.training.base import RecognizerModule
from robustasr.training.criterion import Criterion, whole_word_loss
from robustasr.training.datamodule import CorpusDataModule, TrainingBatch
from robustasr.training.examples import Examples
from robustasr.training.mmi import MMI
from robustasr.training.preparation import Front
from robustasr.training.procedure import training_of
from robustasr.training.request import Request
from robustasr.training.running import run

BATCH_SIZE = MMI.batch_size
"""The number of utterances in a batch when `train` trains the system `neural`."""
_MOST_EPOCHS = 400
"""The limit on the number of epochs. A corpus with few batches reaches it before the system's
`model.steps` are done, so raising it trains such a corpus for longer."""


class NeuralHybrid(MMI):
    """A Lightning module that trains the system `neural`, by MMI plus a loss for each frame.

    A small Gaussian HMM with the same states aligns each batch before noise is added to it. Its
    state posteriors are the targets of the frame loss. They keep the states in their places in
    time, which MMI alone would not do. Once the module has its data, the attribute `epochs` is the
    number of epochs that training needs.

    Args:
        system: "neural", or a YAML file, a mapping or a `System` with such a model.
        data: The training data, on which the Gaussian HMM is trained at once. With None, the
            trainer's data module is used when fitting begins.
        on_error: If given, a recording whose transcript is too long for its audio is left out, and
            its error is passed to this function.

    Raises:
        InputError: If the system is invalid or its model has no network. Once there is data, also
            if a transcript is too long for its audio and there is no `on_error`.
    """

    epochs: int
    augments = True

    def __init__(
        self, system: SystemLike, data: CorpusDataModule | None = None, on_error: OnError = None
    ) -> None:
        # `MMI.__init__` is skipped: it needs a recogniser, which here is only made from the data.
        RecognizerModule.__init__(self, load_system(system))
        options = self.system.model.model_dump()
        if not options.keys() >= {"learning_rate", "steps"}:
            raise InputError(f"a {options['type']} model has no network to train")
        self.learning_rate, self.sharpness, self.weight_decay = options["learning_rate"], 0.2, 0.1
        self.steps, self.on_error, self.criterion = options["steps"], on_error, Criterion()
        if data is not None:
            self.prepare_for(data)

    @classmethod
    def from_recognizer(cls, recognizer: Recognizer, **options: Any) -> Self:
        module = cls(recognizer.system, **options)
        module.recognizer = recognizer
        return module

    def options(self) -> dict[str, Any]:
        return {}

    def prepare_for(self, data: CorpusDataModule) -> None:
        if hasattr(self, "aligner"):
            return
        request = Request(on_error=self.on_error)
        aligner = training_of(_aligner(self.system)).fit(data.examples, request)
        if not hasattr(self, "recognizer"):
            self.recognizer = _untrained(self.system, aligner, data.examples)
        self.recognizer.train().bank.topology.requires_grad_(False)
        self.aligner = aligner.requires_grad_(False).train()
        self.epochs = min(math.ceil(self.steps / len(data.batches(0))), _MOST_EPOCHS)

    def loss(self, batch: TrainingBatch) -> Tensor:
        speech = batch.speech
        with torch.no_grad():
            clean = self.aligner.extractor.values(speech.samples, speech.lengths)
            trellis, chain = self.aligner.bank.transcript_trellis(
                _trained_scores(self.aligner, clean),
                clean.lengths,
                speech.labels,
                speech.label_lengths,
            )
            targets = trellis.smooth().posteriors.permute(2, 0, 1)
        noisy = self.recognizer.enhancer(batch.noisy, speech.lengths)
        features = self.recognizer.extractor.values(noisy, speech.lengths)
        generator = torch.Generator().manual_seed(self.global_step)
        features = features._replace(values=mask_patches(features.values, generator))
        scores = _trained_scores(self.recognizer, features)
        # `targets` and `chain_scores` are (batch, frames, positions). The positions run along each
        # item's transcript, and `chain.states` gives the bank's state at each position.
        chain_scores = scores.gather(2, chain.states[:, None].expand_as(targets))
        frame_loss = -(targets.to(chain_scores) * chain_scores).sum() / features.lengths.sum()
        scores = scores * self.sharpness
        return frame_loss + whole_word_loss(self.recognizer, scores, features.lengths, speech)


def _trained_scores(recognizer: Recognizer, features: Features) -> Tensor:
    """The `(batch, frames, states)` scores to train on.

    Unlike in recognition, silence is not adapted to the recording, since it is being learnt.
    """
    scores = recognizer.bank.state_scores(recognizer.trainable.values(features), features.lengths)
    return scores * recognizer.system.decoding.acoustic_scale


def _untrained(system: System, aligner: Recognizer, examples: Examples) -> Recognizer:
    """A recogniser with a seeded, untrained network, and the aligner's states and transitions."""
    sizes = aligner.config.model_dump(include={"words", "num_states", "connected"})
    config = ModelConfig(system=system, **sizes)
    recognizer = Front(system, examples, "cpu").recognizer(config, examples.seed)
    recognizer.bank.topology.load_state_dict(aligner.bank.topology.state_dict())
    return recognizer


def _aligner(system: System) -> System:
    """The aligner's system: MFCC and two Gaussians a state, with `system`'s timing and states."""
    config = system.frontend
    timing = {key: getattr(config, key) for key in ("sample_rate", "frame_ms", "hop_ms")}
    states = system.model.model_dump(include=set(HMMOptions.model_fields) - {"type"})
    return load_system(
        "mfcc", {"units": system.units, "frontend": timing, "model": states | {"num_mixtures": 2}}
    )


class _Progress(Callback):
    """Advances a progress display by one step for each epoch."""

    def __init__(self, track: Track, epochs: int) -> None:
        self.ticks = iter(track(range(epochs), "Training neural"))

    def on_train_epoch_start(self, *_: Any) -> None:
        next(self.ticks)

    def on_train_end(self, *_: Any) -> None:
        next(self.ticks, None)


def fit_neural(system: System, examples: Examples, request: Request) -> Recognizer:
    """Train the system `neural` on one device and in this process, even within a cluster job."""
    data = CorpusDataModule(examples, BATCH_SIZE, examples.augmentation(), request.num_workers)
    module = NeuralHybrid(system, data, request.on_error)
    device = torch.device(request.device)
    devices = 1 if device.index is None else [device.index]
    progress = _Progress(request.track, module.epochs)
    where: dict[str, Any] = {"accelerator": device.type, "devices": devices, "num_nodes": 1}
    run(module, data, module.epochs, callbacks=[progress], **where)
    return module.recognizer.to(device)
