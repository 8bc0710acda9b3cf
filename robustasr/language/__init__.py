"""What can be said: pronunciation dictionaries, grammars and n-gram models."""

from robustasr.language.grammar import Grammar
from robustasr.language.lexicon import Lexicon
from robustasr.language.ngrams import LanguageModel

__all__ = ["Grammar", "LanguageModel", "Lexicon"]
