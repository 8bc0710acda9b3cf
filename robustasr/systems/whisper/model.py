"""The kind `whisper`: a pretrained network whose decoder is constrained to a grammar."""

import re
from collections.abc import Iterable
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from torch import Tensor, nn

from robustasr._registry import register_built_in
from robustasr._runtime.calibrator import Calibration
from robustasr._runtime.language.labelling import ANY
from robustasr._runtime.results import Result
from robustasr.errors import InputError
from robustasr.language import Grammar, LanguageModel, Lexicon
from robustasr.recognizer.calibration import regressions
from robustasr.recognizer.decoders import Decoder, Task
from robustasr.recognizer.options import System
from robustasr.recognizer.searches import Searches
from robustasr.recognizer.storage import ModelConfig
from robustasr.systems.pretrained.checkpoint import Checkpoint
from robustasr.systems.pretrained.model import Pretrained
from robustasr.systems.whisper.decoder import TokenDecoder, TokenSearches

CALIBRATION = Path(__file__).with_name("calibration.json")
"""The file with this kind's regression weights for confidences."""
_ELLIPSIS = re.compile(r"""(\{[^}]*\})|(?<![^\s"(\[|=])(?:\.\.\.|\u2026)(?![^\s")\]|;{])""")
"""Matches an ellipsis that stands alone in a JSGF grammar. It also matches a whole `{tag}`, as
group 1, so that an ellipsis inside a tag can be left as it is."""


@register_built_in("kind", "whisper")
@dataclass
class WhisperModel(Pretrained):
    """Recognises the sentences of a grammar with a pretrained Whisper.

    Whisper scores text tokens and not frames. So this kind has a search of its own, and cannot
    align a transcript.
    """

    checkpoint: Checkpoint

    base_system = "whisper"

    @classmethod
    def build(cls, config: ModelConfig, limit: int) -> dict[str, nn.Module]:
        assert config.system.pretrained is not None
        return {"checkpoint": Checkpoint(config.system.pretrained)}

    @classmethod
    def training(cls) -> Any:
        from robustasr.systems.whisper.training import WhisperFromText

        return WhisperFromText

    @classmethod
    def calibration(cls, system: System) -> Calibration:
        assert system.pretrained is not None
        # Whisper tiny is less sure of its tokens than larger sizes, so it has its own weights.
        is_tiny = "tiny" in Path(system.pretrained.checkpoint).name.lower()
        own = "whisper-tiny sentence" if is_tiny else "whisper sentence"
        sentence = regressions("audible", "share", own, file=CALIBRATION)
        return super().calibration(system) | {"sentence": sentence}

    @classmethod
    def with_words(
        cls, config: ModelConfig, texts: Iterable[str], lexicon: Lexicon | None, strict: bool = True
    ) -> ModelConfig:
        if lexicon is not None:
            raise _takes_only_grammars(config)
        return config

    @classmethod
    def for_grammar(
        cls, config: ModelConfig, grammar: Grammar, lexicon: Lexicon | None
    ) -> tuple[ModelConfig, Grammar]:
        """Take the grammar's words, and turn each "..." in it into the wildcard for any words."""
        text = _ELLIPSIS.sub(lambda found: found[1] or ANY, grammar.text)
        grammar = grammar if text == grammar.text else Grammar(text, grammar.source)
        return super().for_grammar(config, grammar, lexicon)

    @classmethod
    def for_language_model(
        cls, config: ModelConfig, model: LanguageModel, lexicon: Lexicon | None
    ) -> ModelConfig:
        raise _takes_only_grammars(config)

    def align(self, searches: Searches, pieces: Iterable[Tensor], text: str) -> tuple[Result, str]:
        name = self.config.system.name
        raise InputError(f"{name} cannot align a transcript; make a model with --system ctc")

    def export(self, searches: Searches, path: Path, threshold: float | None) -> list[str]:
        from robustasr.systems.whisper.export import export  # Not loaded for recognition.

        assert isinstance(searches, TokenSearches)
        decoder = TokenDecoder(searches)
        export(
            decoder, self.checkpoint, path, decoder.threshold if threshold is None else threshold
        )
        return self.config.words

    def searches(self) -> Searches:
        return TokenSearches(self, self.checkpoint)

    def decoder(
        self, searches: Searches, task: Task, insertion_penalty: float | None = None
    ) -> Decoder:
        assert isinstance(searches, TokenSearches)
        return TokenDecoder(searches)


def _takes_only_grammars(config: ModelConfig) -> InputError:
    """The error for a user who gives Whisper a dictionary or a language model."""
    name = config.system.name
    return InputError(f"{name} takes a grammar or phrases, and no dictionary or language model")
