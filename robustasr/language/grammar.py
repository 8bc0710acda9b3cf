"""Reading grammars from files. The rest of `Grammar` is in the runtime, which needs it too."""

from pathlib import Path
from typing import Self

from robustasr._runtime.language.grammar import BaseGrammar
from robustasr._runtime.language.jsgf import declared_encoding
from robustasr.data.text import decode, read_bytes, read_text
from robustasr.errors import InputError
from robustasr.language.intents import as_jsgf


class Grammar(BaseGrammar):
    """The sentences that a recogniser should listen for, in JSGF.

    Args:
        text: The rules. A sentence may follow any rule that is `public`.
        source: What error messages call the grammar, such as the name of its file.

    Raises:
        InputError: If the text is not JSGF that can be followed, or allows no whole sentence.

    Examples:
        >>> grammar = Grammar('''
        ...     public <command> = turn (on {1} | off {0}) [the] <room> light;
        ...     <room> = kitchen {kitchen} | (living room) {living};
        ... ''')
        >>> grammar.tags("turn off the living room light")
        ['0', 'living']
        >>> grammar.slots("turn off the living room light")
        {'0': 'off', 'living': 'living room'}
    """

    @classmethod
    def read(cls, path: str | Path, encoding: str | None = None) -> Self:
        """Read a JSGF file, in the encoding that its header names unless one is given.

        Raises:
            InputError: If the file cannot be read, is too large, or is not text in the encoding, or
                its rules cannot be used.
        """
        content = read_bytes(Path(path))
        return cls(decode(content, Path(path), encoding or declared_encoding(content)), path)

    @classmethod
    def read_intents(cls, path: str | Path, encoding: str | None = None) -> Self:
        """Read a YAML file of Home Assistant's sentence templates. It needs the extra `intents`.

        Raises:
            InputError: If the extra is not installed, the file cannot be read or holds no valid
                templates, or the templates are too large once their rules are written out.
        """
        text, language = as_jsgf(read_text(Path(path), encoding), path)
        grammar = cls(text, path)
        grammar.language = language
        return grammar


def check_one_language(grammar: object, phrases: object, language_model: object) -> None:
    """Refuse more than one of a grammar, phrases and a language model, or phrases as one text."""
    if sum(given is not None for given in (grammar, phrases, language_model)) > 1:
        raise InputError("give only one of a grammar, phrases and a language model")
    if isinstance(phrases, str):
        raise InputError("phrases must be a list of texts, and not one text")
