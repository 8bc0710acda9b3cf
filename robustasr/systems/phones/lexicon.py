"""Teaching phone models words that they were not trained on."""

import warnings
from collections.abc import Iterable

from robustasr._runtime.language.spelling import Spellings, bare_words
from robustasr.errors import InputError, listed
from robustasr.language import Lexicon
from robustasr.recognizer.phones import Phones
from robustasr.recognizer.storage import ModelConfig
from robustasr.recognizer.system import validate


def with_words(
    config: ModelConfig, texts: Iterable[str], lexicon: Lexicon | None, strict: bool = True
) -> ModelConfig:
    """Add the words of some texts, as far as their pronunciations are known.

    The dictionary's replace the model's own. A word whose phones the model lacks is an error if
    `strict`, and else is left out with a warning.
    """
    phones = config.phones
    assert phones is not None
    spellings, spoken = Spellings(config.words), _words_in(texts, lexicon)
    new = [word for word in spoken if not spellings.find(word)]
    sources = [lexicon or {}, Lexicon.of_letters(new) if phones.letters and new else {}]
    ways = dict(zip(config.words, phones.pronunciations, strict=True))
    units, lacking = set(phones.units), dict[str, set[str]]()
    for word in spoken:
        given = next((source[word] for source in sources if word in source), [])
        if usable := [" ".join(way) for way in given if units.issuperset(way)]:
            ways[spellings.find(word) or word] = usable
        elif given:
            lacking[word] = set(given[0]) - units
    if lacking:
        names = listed([f"{word} ({' '.join(sorted(own))})" for word, own in lacking.items()], 20)
        kind = "letters" if phones.letters else "phones"
        message = f"the model was not trained on all the {kind} of {names}"
        if strict:
            raise InputError(message)
        warnings.warn(f"{message}; they are left out", stacklevel=4)
    fields = dict(phones) | {"pronunciations": list(ways.values())}
    return config.changed(words=list(ways), phones=validate(Phones, fields, "phones"))


def _words_in(texts: Iterable[str], lexicon: Lexicon | None) -> list[str]:
    """Each word once, in its first spelling. An entry of the dictionary may have spaces."""
    found: dict[str, str] = {}
    for text in texts:
        is_entry = lexicon is not None and " " in text and text in lexicon
        for word in [text] if is_entry else bare_words(text):
            found.setdefault(word.lower(), word)
    return list(found.values())
