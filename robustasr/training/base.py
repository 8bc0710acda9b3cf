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
"""What Lightning runs if it is given no limit."""


class RecognizerModule(LightningModule):
    """Trains `recognizer` in place. Its checkpoints say which model they belong to.

    A module that is made without data meets the trainer's data when fitting begins.
    """

    recognizer: Recognizer
    epochs: int | None = None
    """How many it needs, if it knows. A trainer without `max_epochs` runs so many."""
    batch_size: int | None = None
    augments = False
    """What suits it, for a data module that is given only a corpus."""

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
        # Labels are places in the corpus's own vocabulary, so another one would mislabel it all.
        theirs, ours = data.examples.words, self.recognizer.words
        if training_of(self.system).adds_words:
            ours = ours[: len(theirs)]
        if [*map(key, theirs)] != [*map(key, ours)]:
            raise InputError(
                "the corpus and the model must have the same words; "
                f"not shared: {sorted(set(theirs) ^ set(ours))}"
            )
        if self.epochs and trainer.max_epochs == _UNSET_EPOCHS:
            trainer.fit_loop.max_epochs = self.epochs

    def options(self) -> dict[str, Any]:
        """The arguments, apart from the model and the data, that a checkpoint keeps."""
        return {}

    def on_save_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        checkpoint["robustasr"] = {
            "format_version": FORMAT_VERSION,
            "config": self.recognizer.config.model_dump_json(),
            "options": self.options(),
        }

    def on_load_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        # Training that is resumed ends with this module's calibration, the thresholds that go
        # with it, and its treatment of silence. The defaults of those may have changed.
        ours = self.recognizer.config
        stored = stored_config(checkpoint).model_copy(update={"calibration": ours.calibration})
        keys = {"threshold", "string_threshold", "adapt_silence"}
        if stored.with_decoding(**ours.system.decoding.model_dump(include=keys)) != ours:
            raise InputError("the checkpoint belongs to another system or corpus; move it away")

    @classmethod
    def from_recognizer(cls, recognizer: Recognizer, **options: Any) -> Self:
        """A module that holds this recogniser, and has met no data."""
        module = cls(recognizer.system, **options)
        module.recognizer = recognizer
        return module

    @classmethod
    def load_from_checkpoint(
        cls, checkpoint_path: Any, map_location: Any = None, *args: Any, **kwargs: Any
    ) -> Self:
        """The module with its trained `recognizer`, from the checkpoint alone.

        Keyword arguments replace the stored ones. With the model or the data among them, this is
        Lightning's own method.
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
    """That of the model which a checkpoint holds."""
    stored = checkpoint.get("robustasr", {})
    if stored.get("format_version") != FORMAT_VERSION:
        raise InputError(f"the checkpoint is not of robustasr's format version {FORMAT_VERSION}")
    return ModelConfig.stored(stored["config"], "the checkpoint")
