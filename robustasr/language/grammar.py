"""Grammars: the sentences that may be said, and the tags that tell what each one means."""

import re
from collections.abc import Iterable, Sequence
from functools import lru_cache
from itertools import pairwise
from pathlib import Path
from typing import NamedTuple, Self

import numpy as np

from robustasr.data.files import read_small
from robustasr.data.spelling import Spellings, bare_words, key
from robustasr.data.text import MAX_TEXT_BYTES, read_text
from robustasr.errors import InputError, listed
from robustasr.language.automaton import NO_WORD, Arc, Automaton
from robustasr.language.jsgf import MAX_DEPTH, Expansion, parse

MAX_PARTS = 200_000
_START, _END = 0, 1


class _Step(NamedTuple):
    target: int
    line: int
    text: str = ""
    weight: float = 0.0
    tag: str | None = None


class Grammar:
    """The sentences that a recogniser should listen for, in JSGF.

    Args:
        text: The rules. Any `public` one may be said.
        source: What error messages call it.

    Examples:
        >>> grammar = Grammar('''
        ...     public <command> = turn (on {1} | off {0}) [the] <room> light;
        ...     <room> = kitchen {kitchen} | living room {living};
        ... ''')
        >>> grammar.tags("turn off the living room light")
        ['0', 'living']
    """

    def __init__(self, text: str, source: object = "the grammar") -> None:
        self.text, self.source = text, source
        self._bodies, public = parse(text, source)
        self._steps: list[list[_Step]] = [[], []]
        """What leaves each node."""
        self._parts = 0
        self.repeats = False
        """Whether any part may come again and again."""
        for name in public:
            self._add(Expansion("rule", self._bodies[name].line, text=name), _START, _END, {}, 0)
        if self._match(None) is None:
            raise InputError(f"{source}: no sentence can be said to its end")

    @classmethod
    def read(cls, path: str | Path, encoding: str | None = None) -> Self:
        """Read a JSGF file, in the encoding that its header names unless one is given."""
        start = read_small(Path(path), MAX_TEXT_BYTES)
        if named := re.match(rb"#JSGF +\S+ +(ISO[\w-]+|(?:windows|cp|koi|gb)[\w-]+)", start, re.I):
            encoding = encoding or (None if _is_utf8(start) else named[1].decode())
        return cls(read_text(Path(path), encoding), path)

    @classmethod
    def of_phrases(cls, phrases: Iterable[str], source: object = "the phrases") -> Self:
        """Make the grammar whose sentences are just these. Blank ones are left out."""
        quoted = (re.sub(r'(["\\])', r"\\\1", " ".join(phrase.split())) for phrase in phrases)
        lines = [f'| "{phrase}"' * bool(phrase) for phrase in quoted]  # Each keeps its line.
        if not any(lines):
            raise InputError(f"{source}: there must be at least one phrase")
        return cls("public <phrase> = <VOID> " + "\n".join(lines) + ";", source)

    @property
    def texts(self) -> dict[str, int]:
        """Each run of words in it, and the line where that first stands."""
        steps = sorted((step.line, step.text) for node in self._steps for step in node)
        return {text: line for line, text in reversed(steps) if text}

    def tags(self, text: str) -> list[str]:
        """The tags of a sentence, in the order in which their parts end."""
        if (tags := self._match(_keys(text))) is None:
            raise InputError(f"{self.source}: does not allow {text!r}")
        return tags

    def automaton(self, words: Sequence[str]) -> Automaton:
        """Its sentences as labels of a vocabulary. Words that are not there are listed together."""
        spellings, labels, missing = Spellings(words), {"": [NO_WORD]}, dict[str, int]()
        for text, line in self.texts.items():
            found, unknown = spellings.sort_out(text)
            labels[text] = found or [NO_WORD]
            missing |= {word: min(line, missing.get(word, line)) for word in unknown}
        if missing:
            names = [
                f"{word!r} (line {missing[word]})"
                for word in sorted(missing, key=missing.__getitem__)
            ]
            raise InputError(f"{self.source}: not in the model's vocabulary: {listed(names, 100)}")
        arcs: list[Arc] = []
        count = len(self._steps)
        for node, steps in enumerate(self._steps):
            for step in steps:
                between = range(count, count := count + len(labels[step.text]) - 1)
                ends = pairwise([node, *between, step.target])
                arcs += [
                    (*pair, n, step.weight) for pair, n in zip(ends, labels[step.text], strict=True)
                ]
        return Automaton.of(arcs, np.where(np.arange(count) == _END, 0.0, -np.inf))

    def _node(self) -> int:
        self._steps.append([])
        return len(self._steps) - 1

    def _add(
        self, part: Expansion, start: int, end: int, within: dict[str, tuple[int, int]], depth: int
    ) -> None:
        """Join two nodes by a part of a rule. `within` holds the ends of the unfinished rules."""
        kind, line, parts, text, weight = part
        self._parts += 1
        if self._parts > MAX_PARTS or depth > 3 * MAX_DEPTH:
            cause = f"has over {MAX_PARTS} parts" if self._parts > MAX_PARTS else "is too deep"
            raise InputError(f"{self.source}, line {line}: with its rules written out, it {cause}")

        def join(source: int, target: int, weight: float = 0.0, tag: str | None = None) -> int:
            self._steps[source].append(_Step(target, line, "", weight, tag))
            return target

        def add(inner: Expansion, source: int, target: int) -> int:
            self._add(inner, source, target, within, depth + 1)
            return target

        if kind == "words":
            self._steps[start].append(_Step(end, line, text))
        elif kind == "sequence":
            for inner in parts[:-1]:
                start = add(inner, start, self._node())
            add(parts[-1], start, end)
        elif kind in ("choice", "optional"):
            for inner in parts:
                add(inner, start, end)
            if kind == "optional":
                join(start, end)
        elif kind == "repeat":
            self.repeats, again = True, join(start, self._node())
            done = add(parts[0], again, self._node())
            join(done, again)
            join(done, end)
        elif kind == "tag":
            join(add(parts[0], start, self._node()), end, tag=text)
        elif kind == "weight":
            add(parts[0], join(start, self._node(), weight), end)
        elif text in within:
            if within[text][1] != end:
                raise InputError(
                    f"{self.source}, line {line}: <{text}> may refer to itself only at its very "
                    "end; use * or + to repeat"
                )
            self.repeats = True
            join(start, within[text][0])
        elif text == "NULL":
            join(start, end)
        elif text != "VOID":
            within = within | {text: (join(start, self._node()), end)}
            add(self._bodies[text], *within[text])

    def _match(self, words: list[str] | None) -> list[str] | None:
        """The tags on the first path that says these words, or that says anything."""
        pending: list[tuple[int, int, list[str]]] = [(_START, 0, [])]
        seen = set()
        while pending:
            node, said, tags = pending.pop()
            if node == _END and (words is None or said == len(words)):
                return tags
            if (node, said) not in seen:
                seen.add((node, said))
                for step in reversed(self._steps[node]):
                    own = [] if words is None else _keys(step.text)
                    if words is None or words[said : said + len(own)] == own:
                        more = [] if step.tag is None else [step.tag]
                        pending.append((step.target, said + len(own), tags + more))
        return None


@lru_cache(MAX_PARTS)
def _keys(text: str) -> list[str]:
    """The words of a text in the form that all their spellings share."""
    return [key(word).upper() for word in bare_words(text)]


def _is_utf8(content: bytes) -> bool:
    return content.decode("utf-8", "ignore").encode() == content
