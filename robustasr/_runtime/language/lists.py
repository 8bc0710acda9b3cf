"""Writing plain texts, such as the names of contacts, as the alternatives of a JSGF rule."""

import json
import re
import unicodedata
import warnings
from collections.abc import Iterable, Mapping
from typing import Any

from ..errors import InputError, listed
from .labelling import keys
from .meaning import GIVES_VALUE
from .spelling import bare_words

Entries = Iterable[str] | Mapping[str, str | Iterable[str]]
"""The entries of a list: plain texts, or a mapping from each text to the other ways in which it may
be said or spelled."""


def without_emoji(text: str) -> str:
    """Replace each emoji by a space, and likewise the marks that join and colour emoji."""

    def is_emoji(letter: str) -> bool:
        # The variation selectors, the keycap, and the tag characters that spell some flags.
        is_mark = letter in "\ufe0e\ufe0f\u20e3" or "\U000e0020" <= letter <= "\U000e007f"
        is_unit = "\u3300" <= letter <= "\u33ff"  # Such as the sign for square metres.
        is_symbol = unicodedata.category(letter) in ("So", "Sk") and letter > "\u2189"
        return is_mark or (is_symbol and not is_unit)

    spaced = "".join(" " if is_emoji(letter) else letter for letter in text)
    return spaced.replace(" \u200d", " ")


def spoken_form(text: str) -> str:
    """The words of a text, without the emoji and the marks that nobody says."""
    words = bare_words(re.sub(r"[/\\_*()\[\]{}<>|=~^]", " ", without_emoji(text)))
    return " ".join(word for word in words if re.search(r"[^\W_]|[%°+&#@$€£]", word))


def quoted(text: str) -> str:
    """Write any text as one quoted token of JSGF, with the escapes that it needs."""
    return '"' + re.sub(r'(["\\])', r"\\\1", " ".join(text.split())) + '"'


def tag(text: str) -> str:
    """Write any text as a tag of JSGF, in braces and with the escapes that it needs."""
    return "{" + re.sub(r"([\\{}])", r"\\\1", text) + "}"


def value_tag(value: Any, name: str = "") -> str:
    """Write the tag `{name=value}`, with the value in JSON.

    Without a name, the tag is `{:=value}`, which gives the value to the tag around it.
    """
    written = json.dumps(value, ensure_ascii=False, default=str)
    return tag((f"{name}=" if name else GIVES_VALUE) + written)


def alternatives(entries: Entries, subject: str) -> str:
    """Write the right-hand side of a JSGF rule that is a choice among the entries.

    Each spelling of an entry gets a tag whose value is the entry's exact text. If two entries share
    a spoken form, the earlier entry keeps it and a warning is issued.

    Args:
        entries: The texts, with any other spellings.
        subject: What errors and warnings call the list.

    Raises:
        InputError: If `entries` is a single text or holds something other than texts, or if an
            entry has no spelling that can be spoken.
    """
    if isinstance(entries, str):
        raise InputError(f"{subject}: needs a list of texts, and not one text")
    others = entries if isinstance(entries, Mapping) else dict.fromkeys(entries, ())
    owners: dict[tuple[str, ...], str] = {}
    options, alike = ["<VOID>"], []  # <VOID> matches nothing, and keeps an empty list valid JSGF.
    for entry, more in others.items():
        texts = [entry, *([more] if isinstance(more, str) else more or ())]
        if not all(isinstance(text, str) for text in texts):
            raise InputError(f"{subject}: {entry!r} and its spellings must be texts")
        if not (ways := [way for way in map(spoken_form, texts) if way]):
            raise InputError(f"{subject}: {entry!r} cannot be said; give it a spelling")
        for way in dict.fromkeys(ways):
            if (owner := owners.setdefault(tuple(keys(way)), entry)) == entry:
                options.append(f"{quoted(way)} {value_tag(entry)}")
            else:
                alike.append(f"{entry!r} like {owner!r}")
    if alike:
        warnings.warn(
            f"{subject}: some are said like an earlier one: {listed(alike)}", stacklevel=3
        )
    return " | ".join(options)
