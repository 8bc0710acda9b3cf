"""The arguments of `train` that come after the corpus and the system."""

from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path

import torch

from robustasr._progress import Track, untracked
from robustasr.data.clips import OnError
from robustasr.data.corpus import Source
from robustasr.language import Grammar, LanguageModel, Lexicon

_FOR_TEXT = (
    "takes no {}: a grammar, phrases, a language and a checkpoint are for the system whisper, and "
    "any other system gets a grammar from `with_language`"
)
"""The refusal of an argument that only the systems made from text take; `{}` is its name."""
REFUSALS = {
    "background": "has no model of background; use the system commands",
    "say": "learns nothing from typed phrases; use the system commands",
    "verify": "spots no wake words that Whisper could verify; use the system commands",
    "lexicon": "has no use for a dictionary; use the system phones",
    "language_model": "is trained without a language model; add one later",
    **{name: _FOR_TEXT.format(name) for name in ("grammar", "phrases", "language", "checkpoint")},
}
"""The arguments that only some kinds take. Each maps to the error message for a system that does
not take it, which is printed after the system's name."""


@dataclass(frozen=True)
class Request:
    """The options of one call of `robustasr.train`, whose documentation describes each field."""

    seed: int = 0
    device: str | torch.device = "cpu"
    on_error: OnError = None
    track: Track = untracked
    num_workers: int = 0
    background: Sequence[Source] = ()
    lexicon: Lexicon | str | Path | None = None
    language_model: LanguageModel | str | Path | None = None
    grammar: Grammar | str | Path | None = None
    phrases: Sequence[str] | None = None
    language: str | None = None
    checkpoint: str | Path | None = None
    say: Sequence[str] = ()
    voices: Sequence[str | Path] = ()
    keep_takes: str | Path | None = None
    verify: str | Path | None = None

    def has(self, name: str) -> bool:
        """Whether the caller gave the argument `name`, which is one of the keys of `REFUSALS`."""
        value = getattr(self, name)
        return bool(value) if name in ("background", "say") else value is not None
