"""From the words of a grammar to the labels of a vocabulary, of which some have several words."""

import re
from collections import defaultdict
from collections.abc import Iterator, Sequence
from functools import cache, lru_cache
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from ..errors import InputError, listed
from .automaton import NO_WORD, Arc, Automaton
from .spelling import Spellings, bare_words, key

START, END = 0, 1
ANY = "<ANY>"
"""The word that stands for one or more of any words."""
Phrase = tuple[str, ...]


class Step(NamedTuple):
    """A way from a node of a grammar, with at most one word."""

    target: int
    line: int
    text: str = ""
    weight: float = 0.0
    tag: str | None = None
    opens: bool = False
    """Whether a tagged part begins here."""
    is_optional: bool = False
    """Whether the part before its `tag` may be left out."""


@lru_cache(2**17)
def keys(text: str) -> list[str]:
    """The words of a text in the form that all their spellings share. A hyphen parts them."""
    parts = (re.split(r"(?<=\w)[-\u2010-\u2013](?=\w)", word) for word in bare_words(text))
    return [key(part).upper() for word in parts for part in word]


def label_steps(steps: Sequence[Sequence[Step]], words: Sequence[str], source: object) -> Automaton:
    """The automaton of the steps that leave each node, unless a sentence of it cannot be said."""
    labeller = _Labeller(steps, words)
    if ANY in (missing := labeller.missing()):
        raise InputError(f"{source}, line {missing[ANY]}: only the system whisper can hear {ANY}")
    if missing:
        names = [
            f"{word!r} (line {missing[word]})" for word in sorted(missing, key=missing.__getitem__)
        ]
        raise InputError(f"{source}: not in the model's vocabulary: {listed(names, 100)}")
    arcs: list[Arc] = []
    count = len(steps)
    for node, leaving in enumerate(steps):
        for step in leaving:
            labels, unknown = labeller.sort_out(step.text)
            if not unknown:
                between = range(count, count := count + max(len(labels) - 1, 0))
                ends = zip(
                    pairwise([node, *between, step.target]), labels or [NO_WORD], strict=True
                )
                arcs += [(*pair, label, step.weight) for pair, label in ends]
            if (begun := tuple(keys(step.text))) in labeller.beginnings:
                arcs += [(node, *way) for way in labeller.completions(step.target, begun)]
    return Automaton.of(arcs, np.where(np.arange(count) == END, 0.0, -np.inf))


class _Labeller:
    def __init__(self, steps: Sequence[Sequence[Step]], words: Sequence[str]) -> None:
        self.steps, self.sort_out = steps, cache(Spellings(words).sort_out)
        self.phrases = {tuple(keys(word)): n for n, word in enumerate(words) if " " in word}
        self.beginnings = defaultdict[Phrase, set[str]](set)
        """Of the labels that have several words, each with the words that may come next."""
        for phrase in self.phrases:
            for size in range(1, len(phrase)):
                self.beginnings[phrase[:size]].add(phrase[size])
        self.leaving = cache(self._leaving)

    def missing(self) -> dict[str, int]:
        """The words that no label covers in some sentence, each with its first line.

        Beside each node it follows the labels that may have been begun; `()` is between labels.
        """
        between, missing = frozenset[Phrase]([()]), dict[str, int]()
        pending, seen = [(START, between, 0)], set()
        while pending:
            node, begun, line = pending.pop()
            if node == END and () not in begun:
                missing.setdefault(" ".join(max(begun)).lower(), line)
            if (node, begun) in seen:
                continue
            seen.add((node, begun))
            for step in reversed(self.steps[node]):
                after, unknown = begun, self.sort_out(step.text)[1]
                if keys(step.text) and (self.phrases or unknown):
                    longer = [(*phrase, *keys(step.text)) for phrase in begun]
                    ends = (() in begun and not unknown) or any(p in self.phrases for p in longer)
                    after = frozenset([p for p in longer if p in self.beginnings] + [()] * ends)
                if not after:
                    for word in unknown if () in begun else [" ".join(max(longer)).lower()]:
                        missing[word] = min(step.line, missing.get(word, step.line))
                pending.append((step.target, after or between, step.line))
        return missing

    def completions(self, node: int, begun: Phrase) -> Iterator[tuple[int, int, float]]:
        """The target, label and weight of each way to finish a label from a node."""
        pending, best = [(node, begun, 0.0)], dict[tuple[int, Phrase], float]()
        while pending:
            node, said, weight = pending.pop()
            if best.get((node, said), -np.inf) >= weight:
                continue
            best[node, said] = weight
            for word in ("", *sorted(self.beginnings.get(said, ()))):
                for step in self.leaving(node).get(word, ()):
                    longer = (*said, *keys(step.text))
                    if word and longer in self.phrases:
                        yield step.target, self.phrases[longer], weight + step.weight
                    if longer in self.beginnings:
                        pending.append((step.target, longer, weight + step.weight))

    def _leaving(self, node: int) -> dict[str, list[Step]]:
        """The steps from a node, by their first word."""
        found = defaultdict(list)
        for step in self.steps[node]:
            found["".join(keys(step.text)[:1])].append(step)
        return found
