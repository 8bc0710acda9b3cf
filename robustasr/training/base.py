"""What the Lightning modules share."""

from typing import Any

from lightning.pytorch import LightningModule

from robustasr.data.spelling import key
from robustasr.errors import InputError
from robustasr.recognizer import Recognizer
from robustasr.recognizer.storage import FORMAT_VERSION, Description
from robustasr.training.datamodule import CorpusDataModule


class RecognizerModule(LightningModule):
    """Trains `recognizer` in place. Its checkpoints say which model they belong to."""

    def __init__(self, recognizer: Recognizer) -> None:
        super().__init__()
        self.recognizer = recognizer.train()

    def setup(self, stage: str) -> None:
        # Labels are places in the corpus's own vocabulary, so another one would mislabel it all.
        data = getattr(self.trainer, "datamodule", None)
        if not isinstance(data, CorpusDataModule):
            return
        theirs, ours = ([*map(key, each.words)] for each in (data.examples, self.recognizer))
        if theirs != ours:
            odd = sorted(set(data.examples.words) ^ set(self.recognizer.words))
            raise InputError(
                f"the corpus and the model must have the same words; not shared: {odd}"
            )

    def on_save_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        config = self.recognizer.description.model_dump_json()
        checkpoint["robustasr"] = {"format_version": FORMAT_VERSION, "config": config}

    def on_load_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        stored = checkpoint.get("robustasr", {})
        if stored.get("format_version") != FORMAT_VERSION:
            raise InputError(
                f"the checkpoint is not of robustasr's format version {FORMAT_VERSION}"
            )
        if Description.model_validate_json(stored["config"]) != self.recognizer.description:
            raise InputError("the checkpoint belongs to another system or corpus; move it away")
