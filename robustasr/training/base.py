"""What the Lightning modules share."""

from typing import Any, Self

import torch
from lightning.pytorch import LightningModule

from robustasr._runtime.language.spelling import key
from robustasr.errors import InputError
from robustasr.recognizer import Recognizer, System
from robustasr.recognizer.storage import FORMAT_VERSION, ModelConfig
from robustasr.training.datamodule import CorpusDataModule
from robustasr.training.procedure import training_of

_UNSET_EPOCHS = 1000
"""The `max_epochs` that Lightning sets if it is given no limit. A trainer with this value is taken
to have been given none."""


class RecognizerModule(LightningModule):
    """The base of the Lightning modules, each of which trains its `recognizer` in place.

    A checkpoint stores the configuration of the model that it belongs to. A module that is made
    without data prepares itself from the trainer's data module when fitting begins.
    """

    recognizer: Recognizer
    epochs: int | None = None
    """How many epochs the module needs, if known. A trainer without `max_epochs` runs that many."""
    batch_size: int | None = None
    """The batch size for a data module that is given only a corpus; None for large, fixed
    batches."""
    augments = False
    """Whether a data module that is given only a corpus should augment the speech for this
    module."""

    def __init__(self, system: System) -> None:
        super().__init__()
        self.system = system

    def prepare_for(self, data: CorpusDataModule) -> None:
        """Make whatever depends on the data, unless that has been done."""

    def setup(self, stage: str) -> None:
        trainer = self.trainer
        if str(trainer.precision).endswith(("16-true", "transformer-engine")):
            raise InputError(
                f"precision={trainer.precision} is too coarse for spectra and summed log scores; "
                "use 16-mixed or bf16-mixed"
            )
        data = getattr(trainer, "datamodule", None)
        if not isinstance(data, CorpusDataModule):
            if not hasattr(self, "recognizer"):
                raise InputError("give this module a CorpusDataModule, or the trainer one")
            return
        self.prepare_for(data)
        # Labels are indices into the corpus's vocabulary, so the model must have the same words in
        # the same order, or every example would be mislabelled.
        corpus_words, model_words = data.examples.words, self.recognizer.words
        if training_of(self.system).adds_words:
            model_words = model_words[: len(corpus_words)]
        if [*map(key, corpus_words)] != [*map(key, model_words)]:
            raise InputError(
                "the corpus and the model must have the same words; "
                f"not shared: {sorted(set(corpus_words) ^ set(model_words))}"
            )
        if self.epochs and trainer.max_epochs == _UNSET_EPOCHS:
            trainer.fit_loop.max_epochs = self.epochs

    def options(self) -> dict[str, Any]:
        """The constructor's arguments that a checkpoint stores, apart from the model and data."""
        return {}

    def on_save_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        checkpoint["robustasr"] = {
            "format_version": FORMAT_VERSION,
            "config": self.recognizer.config.model_dump_json(),
            "options": self.options(),
        }

    def on_load_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        # The calibration, its thresholds and `adapt_silence` are left out of the comparison, since
        # their defaults differ between releases. Resumed training keeps this module's values.
        ours = self.recognizer.config
        stored = stored_config(checkpoint).model_copy(update={"calibration": ours.calibration})
        keys = {"threshold", "string_threshold", "adapt_silence"}
        if stored.with_decoding(**ours.system.decoding.model_dump(include=keys)) != ours:
            raise InputError("the checkpoint belongs to another system or corpus; move it away")

    @classmethod
    def from_recognizer(cls, recognizer: Recognizer, **options: Any) -> Self:
        """Make a module around an existing recogniser, without preparing it for any data."""
        module = cls(recognizer.system, **options)
        module.recognizer = recognizer
        return module

    @classmethod
    def load_from_checkpoint(
        cls, checkpoint_path: Any, map_location: Any = None, *args: Any, **kwargs: Any
    ) -> Self:
        """Restore the module with its trained `recognizer`, from the checkpoint alone.

        Keyword arguments replace the stored options. If there are further positional arguments, or
        `system`, `data` or `recognizer` is given, Lightning's own method does the loading.
        """
        if args or kwargs.keys() & {"system", "data", "recognizer"}:
            return super().load_from_checkpoint(checkpoint_path, map_location, *args, **kwargs)
        checkpoint = torch.load(checkpoint_path, map_location or "cpu", weights_only=True)
        recognizer, prefix = Recognizer(stored_config(checkpoint)), "recognizer."
        tensors = checkpoint["state_dict"].items()
        own = {name.removeprefix(prefix): x for name, x in tensors if name.startswith(prefix)}
        recognizer.to(own["speech_mean"]).load_state_dict(own)
        options = {k: v for k, v in kwargs.items() if k not in ("strict", "weights_only")}
        module = cls.from_recognizer(
            recognizer, **checkpoint["robustasr"].get("options", {}) | options
        )
        module.on_load_checkpoint(checkpoint)
        return module


def stored_config(checkpoint: dict[str, Any]) -> ModelConfig:
    """The configuration of the model that a checkpoint holds."""
    stored = checkpoint.get("robustasr", {})
    if stored.get("format_version") != FORMAT_VERSION:
        raise InputError(f"the checkpoint is not of robustasr's format version {FORMAT_VERSION}")
    return ModelConfig.stored(stored["config"], "the checkpoint")
