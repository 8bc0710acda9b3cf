"""Home Assistant's sentence templates as JSGF. The library `hassil` parses them."""

import math
import warnings
from collections import ChainMap
from collections.abc import Iterator, Sequence
from itertools import groupby, permutations, product
from typing import Any

import yaml

from robustasr._runtime.language.jsgf import MAX_CHARACTERS, MAX_DEPTH, number_range
from robustasr._runtime.language.lists import quoted, spoken_form, tag, value_tag
from robustasr.errors import InputError, listed

_MOST_JOINED = 256
"""Parts of one word, as in `light[s]`, are multiplied out if that gives at most this many texts.
Raising it makes larger grammars."""
_MOST_PERMUTED = 5
"""The most parts that a template may allow in any order. Every order is written out, so the grammar
grows with the factorial of this number."""


def as_jsgf(text: str, source: object) -> tuple[str, str | None]:
    """Convert a YAML file of templates to JSGF, and also give the language that the file names."""
    try:
        from hassil import Intents
    except ImportError:
        raise InputError.lacks_extra(str(source), "intents") from None
    if len(text) > MAX_CHARACTERS:
        raise InputError(f"{source}: larger than the limit of 4 MB for templates")
    try:
        content = yaml.safe_load(text)
        if not (isinstance(content, dict) and content.get("intents")):
            raise InputError(f"{source}: has no `intents`")
        # YAML reads Norwegian's code as false.
        language = "no" if content.get("language") is False else content.get("language")
        writer = _Writer(Intents.from_dict(content | {"language": language or "en"}), source)
        rules = writer.rules()
    except InputError:
        raise
    except Exception as error:  # hassil checks little, so a faulty file may raise any error.
        cause = f"lacks the key {error}" if isinstance(error, KeyError) else str(error)
        advice = "; put numbers, on, off, yes and no in quotes" if "object" in cause else ""
        raise InputError(
            f"{source}: is no file of templates: {' '.join(cause.split())[:200]}{advice}"
        ) from error
    if writer.undefined:
        names = listed(sorted(writer.undefined))
        message = f"{source}: has no values for the lists {names}, so their sentences are not heard"
        warnings.warn(f"{message}; add them under `lists`, or use `replace_list`", stacklevel=3)
    return rules, language and str(language)


class _Writer:
    """Writes templates as JSGF: a public rule for each intent, and a private one for each list."""

    def __init__(self, intents: Any, source: object) -> None:
        self.intents, self.source = intents, source
        self.lists: dict[str, str] = {}
        self.undefined: set[str] = set()
        self.block: Any = None
        """The group of sentences that is being written. It may have its own lists and rules."""

    def rules(self) -> str:
        skipped = [quoted(way) for way in map(spoken_form, self.intents.skip_words) if way]
        skip, lines = f"[{' | '.join(skipped)}]" if skipped else "", []
        for name, intent in self.intents.intents.items():
            blocks = ["<VOID>"]
            for self.block in intent.data:
                sentences = _choice([self.write(each.expression) for each in self.block.sentences])
                fixed = (value_tag(value, key) for key, value in self.block.slots.items())
                blocks.append(" ".join([sentences, *fixed]))
            lines.append(f"public <{name}> = {skip} {_choice(blocks)} {skip};")
        return "\n".join(lines + [f"<{name}> = {body};" for name, body in self.lists.items()])

    def write(self, part: Any, depth: int = 0) -> str:
        """One expression of `hassil` in JSGF."""
        kind = type(part).__name__
        if depth > MAX_DEPTH:
            raise InputError(f"{self.source}: an expansion rule refers to itself")
        if kind == "TextChunk":
            return _words(part.original_text)
        if kind == "RuleReference":
            written = self.write(self.rule(part), depth + 1)
        elif kind == "ListReference":
            written = f"({self.list_of(part, depth)}) {tag(part.slot_name)}"
        elif kind == "Sequence":
            written = " ".join(self.sequence(part.items, depth + 1)) or "<NULL>"
        else:
            inner = [self.write(item, depth + 1) for item in part.items]
            if kind == "Permutation" and len(inner) > _MOST_PERMUTED:
                raise InputError(f"{self.source}: over {_MOST_PERMUTED} parts are in any order")
            orders = map(" ".join, permutations(inner)) if kind == "Permutation" else inner
            written = _choice(list(orders))
        if len(written) > MAX_CHARACTERS:
            raise InputError(f"{self.source}: with its rules written out, it is over 4 MB")
        return written

    def rule(self, reference: Any) -> Any:
        rules = ChainMap(self.block.expansion_rules, self.intents.expansion_rules)
        if reference.rule_name not in rules:
            raise InputError(f"{self.source}: the rule <{reference.rule_name}> is not defined")
        return rules[reference.rule_name].expression

    def sequence(self, items: Sequence[Any], depth: int) -> Iterator[str]:
        """Write a sequence of parts.

        Only a space separates words, so neighbours may form one word.
        """
        for is_text, group in groupby(items, lambda item: self.texts(item, depth) is not None):
            if not is_text:
                yield from (self.write(item, depth) for item in group)
                continue
            joined = [""]
            for item in group:
                texts = self.texts(item, depth) or []
                is_apart = all(text[-1:].isspace() for text in joined) or all(
                    text[:1].isspace() for text in texts
                )
                if is_apart or len(joined) * len(texts) > _MOST_JOINED:
                    yield _choice(list(map(_words, joined)))
                    joined = [""]
                joined = [before + after for before in joined for after in texts]
            yield _choice(list(map(_words, joined)))

    def texts(self, part: Any, depth: int) -> list[str] | None:
        """List every text that a part can be; None if it has a list, a free order or too many."""
        kind = type(part).__name__
        if kind == "TextChunk":
            return [part.original_text]
        if kind in ("ListReference", "Permutation") or depth > MAX_DEPTH:
            return None
        inner = []
        for item in [self.rule(part)] if kind == "RuleReference" else part.items:
            if (texts := self.texts(item, depth + 1)) is None:
                return None
            inner.append(texts)
        if kind == "Alternative":
            found = [text for texts in inner for text in texts]
            return found if len(found) <= _MOST_JOINED else None
        is_small = math.prod(map(len, inner)) <= _MOST_JOINED
        return list(map("".join, product(*inner))) if is_small else None

    def list_of(self, reference: Any, depth: int) -> str:
        """Write a list as a reference to its rule, or in full if this block has its own version."""
        name = reference.list_name
        if getattr(reference, "is_inline_range", False):
            return self.numbers(*reference.get_inline_range())
        if name in self.block.slot_lists:
            return self.values(self.block.slot_lists[name], depth, self.fits)
        if (shared := self.intents.slot_lists.get(name)) is None:
            self.undefined.add(name)
        elif not all(map(self.fits, getattr(shared, "values", ()))):
            return self.values(shared, depth, self.fits)
        if name not in self.lists:
            self.lists[name] = self.values(shared, depth, lambda _: True) if shared else "<VOID>"
        return f"<{name}>"

    def fits(self, value: Any) -> bool:
        """Whether the block's context allows a list's value.

        Keys that the value lacks are ignored.
        """

        def is_among(key: str, wanted: Any) -> bool:
            own = value.context[key]
            own, wanted = (x.get("value") if isinstance(x, dict) else x for x in (own, wanted))
            return wanted is None or own in (wanted if isinstance(wanted, list) else [wanted])

        required, excluded = (
            [is_among(key, wanted) for key, wanted in rules.items() if key in (value.context or {})]
            for rules in (self.block.requires_context, self.block.excludes_context)
        )
        return all(required) and not any(excluded)

    def values(self, slot_list: Any, depth: int, is_wanted: Any) -> str:
        kind = type(slot_list).__name__
        if kind == "WildcardSlotList":
            return "<ANY>"
        if kind == "RangeSlotList":
            fractions = getattr(slot_list, "fraction_type", None)
            parts = {"halves": 2, "tenths": 10}.get(fractions.value if fractions else "", 1)
            limits = slot_list.start, slot_list.stop, slot_list.step
            return self.numbers(*limits, parts, getattr(slot_list, "multiplier", None))
        options = []
        for value in filter(is_wanted, slot_list.values):
            given = "" if value.value_out is None else value_tag(value.value_out)
            options.append(f"({self.write(value.text_in, depth + 1)}) {given}")
        return _choice(options)

    def numbers(
        self, first: int, last: int, step: int, parts: int = 1, factor: float | None = None
    ) -> str:
        """Write a range of numbers.

        With `parts`, each step from a whole number is divided that often.
        """
        try:
            wholes = number_range(first, last, step)
        except ValueError as error:
            raise InputError(f"{self.source}: {error}") from None
        numbers = [
            round(whole + n / parts, 1) if n else whole for whole in wholes for n in range(parts)
        ]
        return _choice(
            [
                f"{number}"
                if factor is None
                else f"{number} {value_tag(round(number * factor, 9))}"
                for number in numbers
                if number <= last
            ]
        )


def _words(text: str) -> str:
    return quoted(said) if (said := spoken_form(text)) else "<NULL>"


def _choice(options: Sequence[str]) -> str:
    return "(" + (" | ".join(dict.fromkeys(options)) or "<VOID>") + ")"
