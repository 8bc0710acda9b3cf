"""Making a model of `whisper` from a grammar or from phrases, with no training."""

from robustasr.errors import InputError
from robustasr.recognizer.storage import ModelConfig
from robustasr.systems.pretrained.training import FromText


class WhisperFromText(FromText):
    """Makes the recogniser as `FromText` does, but insists on a grammar or phrases."""

    def check_language(self, config: ModelConfig) -> None:
        if not config.grammar:
            raise InputError(f"{config.system.name} needs a grammar or phrases")
