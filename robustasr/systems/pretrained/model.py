"""What the kinds share that rest on a fixed checkpoint: any written word may be in a grammar."""

from collections.abc import Iterable
from typing import Any

from robustasr.data.spelling import bare_words
from robustasr.errors import InputError, listed
from robustasr.frontend import FrontendConfig
from robustasr.language import Grammar, LanguageModel, Lexicon
from robustasr.language.lists import spoken_form
from robustasr.language.writing import letters
from robustasr.recognizer.acoustic import AcousticModel
from robustasr.recognizer.options import PretrainedOptions, System
from robustasr.recognizer.storage import MAX_WORDS, ModelConfig


class Pretrained(AcousticModel):
    """Its model file names a checkpoint, and holds none of that checkpoint's weights."""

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
        return super().for_grammar(config.changed(words=_written_words(grammar)), grammar, lexicon)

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


def _written_words(rules: Grammar) -> list[str]:
    """Every spelling in a grammar."""
    lines = {word: line for text, line in rules.texts.items() for word in bare_words(text)}
    if mute := [
        f"{word!r} (line {line})" for word, line in lines.items() if not letters(spoken_form(word))
    ]:
        raise InputError(f"{rules.source}: cannot be spoken: {listed(mute)}")
    if not 0 < len(lines) <= MAX_WORDS:
        raise InputError(f"{rules.source}: must have between 1 and {MAX_WORDS} different words")
    return list(lines)
