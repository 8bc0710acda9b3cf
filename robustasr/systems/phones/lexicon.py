"""Adding words that phone models were not trained on to their vocabulary."""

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
    """The configuration with the words of some texts added, if their pronunciations are known.

    Args:
        config: The configuration of phone models.
        texts: The words or sentences whose words are wanted.
        lexicon: Pronunciations, which replace the model's own for the words of `texts`. A model
            whose units are letters spells out any new word that the lexicon lacks.
        strict: Whether a word that needs a phone which the model lacks is an error. Otherwise the
            word is left out, with a warning.

    Raises:
        InputError: If `strict`, and every pronunciation of a word needs a phone that the model
            lacks.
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
    """Each word of the texts once, ignoring case, as it is first spelled.

    A text with spaces counts as one word if the dictionary has an entry for all of it.
    """
    found: dict[str, str] = {}
    for text in texts:
        is_entry = lexicon is not None and " " in text and text in lexicon
        for word in [text] if is_entry else bare_words(text):
            found.setdefault(word.lower(), word)
    return list(found.values())
