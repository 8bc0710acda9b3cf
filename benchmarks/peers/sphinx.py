"""PocketSphinx with its own pretrained US English acoustic model, as a peer."""

import tempfile
from collections.abc import Callable, Sequence
from pathlib import Path

import torch
from pocketsphinx import Decoder
from torch import Tensor

from robustasr.language import Grammar, LanguageModel, Lexicon

RATE = 16000


def pocketsphinx(
    lexicon: Lexicon, language: LanguageModel | Grammar | Sequence[str]
) -> Callable[[Tensor], str]:
    """From samples to text, under a language model or a grammar, or as one of some words."""
    with tempfile.TemporaryDirectory() as folder:
        dictionary, rules = Path(folder, "words.dic"), Path(folder, "language")
        dictionary.write_text(
            "".join(
                f"{word}{f'({number})' if number > 1 else ''} {' '.join(phones)}\n"
                for word, ways in lexicon.items()
                for number, phones in enumerate(ways, 1)
            )
        )
        if isinstance(language, LanguageModel):
            rules.write_text(language.text)
            search = {"lm": str(rules)}
        else:
            choice = "#JSGF V1.0;\ngrammar g;\npublic <word> = {};\n"
            is_grammar = isinstance(language, Grammar)
            rules.write_text(language.text if is_grammar else choice.format(" | ".join(language)))
            search = {"jsgf": str(rules)}
        decoder = Decoder(dict=str(dictionary), samprate=RATE, loglevel="FATAL", **search)

    def hear(samples: Tensor) -> str:
        scaled = samples * (30000 / samples.abs().max().clamp_min(1e-9))
        decoder.start_utt()
        decoder.process_raw(scaled.to(torch.int16).numpy().tobytes(), full_utt=True)
        decoder.end_utt()
        return found.hypstr if (found := decoder.hyp()) else ""

    return hear
