"""The base of the kinds that use a fixed checkpoint, whose grammars may hold any written word."""

from collections.abc import Iterable
from typing import Any

from robustasr.errors import InputError
from robustasr.frontend import FrontendConfig
from robustasr.language import Grammar, LanguageModel, Lexicon
from robustasr.recognizer.acoustic import AcousticModel
from robustasr.recognizer.options import System
from robustasr.recognizer.sections import PretrainedOptions
from robustasr.recognizer.storage import ModelConfig


class Pretrained(AcousticModel):
    """A kind whose model file names a checkpoint, and holds none of that checkpoint's weights."""

    section = "pretrained"
    needs_words = False
    refuses_talk = True

    @classmethod
    def check(cls, system: System) -> None:
        if system.frontend.sample_rate != 16_000:
            raise ValueError(f"{system.kind} needs a sample_rate of 16000")
        if system.multi_condition:
            raise ValueError(f"{system.kind} is not trained here, so it takes no noises")
        if system.normalization.name or not isinstance(system.frontend, FrontendConfig):
            raise ValueError(
                f"{system.kind} has its own features; only an enhancer can change them"
            )

    @classmethod
    def training(cls) -> Any:
        from robustasr.systems.pretrained.training import FromText

        return FromText

    @classmethod
    def with_words(
        cls, config: ModelConfig, texts: Iterable[str], lexicon: Lexicon | None, strict: bool = True
    ) -> ModelConfig:
        if lexicon is not None:
            raise InputError(f"{config.system.name} spells its words, and takes no dictionary")
        return config

    @classmethod
    def for_grammar(
        cls, config: ModelConfig, grammar: Grammar, lexicon: Lexicon | None
    ) -> tuple[ModelConfig, Grammar]:
        return super().for_grammar(config.changed(words=grammar.written_words()), grammar, lexicon)

    @classmethod
    def for_language_model(
        cls, config: ModelConfig, model: LanguageModel, lexicon: Lexicon | None
    ) -> ModelConfig:
        return super().for_language_model(config.changed(words=[*model.words]), model, lexicon)

    @property
    def options(self) -> PretrainedOptions:
        assert self.config.system.pretrained is not None
        return self.config.system.pretrained

    def facts(self) -> dict[str, Any]:
        return self.options.model_dump(exclude={"rows", "ignored_words"})
