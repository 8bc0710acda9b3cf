"""Changing what a model listens for: new words, a grammar or a language model."""

import warnings
from collections.abc import Sequence
from pathlib import Path

from robustasr._runtime.language.spelling import Spellings
from robustasr.errors import InputError, listed
from robustasr.language import Grammar, LanguageModel, Lexicon
from robustasr.language.grammar import check_one_language
from robustasr.recognizer.acoustic import kind_of
from robustasr.recognizer.storage import ModelConfig

File = str | Path
MAX_NEW_WORDS = 20_000
"""The most words that a dictionary may have if all of them are to be added, which happens when no
grammar or language model is given to choose among them."""


def with_language(
    config: ModelConfig,
    lexicon: Lexicon | File | None = None,
    grammar: Grammar | File | None = None,
    phrases: Sequence[str] | None = None,
    language_model: LanguageModel | File | None = None,
) -> ModelConfig:
    """The configuration with another dictionary, grammar or language model.

    `Recognizer.with_language` describes the arguments and the errors.
    """
    check_one_language(grammar, phrases, language_model)
    kind = kind_of(config.system)
    lexicon = Lexicon.read(lexicon) if isinstance(lexicon, File) else lexicon
    grammar = grammar if phrases is None else Grammar.of_phrases(phrases)
    if grammar is None and language_model is None:
        return config if lexicon is None else _with_dictionary(config, lexicon)
    if not kind.takes_language:
        raise kind.lacks_states(config.system)
    if grammar is not None:
        rules = grammar if isinstance(grammar, Grammar) else Grammar.read(grammar)
        config, rules = kind.for_grammar(config, rules, lexicon)
        rules.automaton(config.words)  # Refuses the words that are still unknown.
        # The file of an earlier release may lack the regressions for sentences.
        weights = kind.calibration(config.system) | config.calibration
        return config.changed(grammar=rules.text, language_model="", calibration=weights)
    model = (
        LanguageModel.read(language_model) if isinstance(language_model, File) else language_model
    )
    assert model is not None
    config = kind.for_language_model(config, model, lexicon)
    _check_overlap(model, config.words)
    return config.changed(grammar="", language_model=model.text)


def _with_dictionary(config: ModelConfig, lexicon: Lexicon) -> ModelConfig:
    """Add all the words of a dictionary, to the language model too if there is one."""
    if len(lexicon) > MAX_NEW_WORDS:
        raise InputError(
            f"{lexicon.source}: has over {MAX_NEW_WORDS} words; choose among them with phrases, "
            "a grammar or a language model"
        )
    extended = kind_of(config.system).with_words(config, lexicon, lexicon, strict=False)
    if not config.language_model:
        return extended
    new = extended.words[len(config.words) :]
    return extended.changed(
        language_model=LanguageModel(config.language_model).with_words(new).text
    )


def _check_overlap(model: LanguageModel, words: Sequence[str]) -> None:
    """Warn of a language model's words that are not in `words`, and refuse it if none is."""
    spellings = Spellings(words)
    unknown = [word for word in model.words if not spellings.find(word)]
    if len(unknown) == len(model.words):
        raise InputError(f"{model.source}: has no word of the model's vocabulary")
    if unknown:
        message = f"{len(unknown)} of its words are not in the vocabulary, and are left out"
        warnings.warn(f"{model.source}: {message}: {listed(unknown)}", stacklevel=4)
