"""Matching the words of a grammar to the labels of a model's vocabulary.

A label is the index of an entry of the vocabulary. An entry may be a phrase of several words, which
then matches several steps of the grammar in a row.
"""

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
"""The nodes of a grammar at which every sentence begins and ends."""
ANY = "<ANY>"
"""The placeholder in a grammar that matches one or more words, whichever they are."""
Phrase = tuple[str, ...]
"""Consecutive words, in the normal form that `keys` gives."""


class Step(NamedTuple):
    """An arc that leaves a node of a grammar's graph, with at most one word."""

    target: int
    """The node that the step leads to."""
    line: int
    """The line of the grammar that the step comes from, for error messages."""
    text: str = ""
    """The word that is said on this step; empty if there is none."""
    weight: float = 0.0
    """The log weight of taking the step."""
    tag: str | None = None
    """The tag of the part that ends here, if a tagged part does."""
    opens: bool = False
    """Whether a tagged part begins here."""
    is_optional: bool = False
    """Whether the tagged part that ends here may be left out."""


@lru_cache(2**17)
def keys(text: str) -> list[str]:
    """Split a text into words in a normal form, for comparing texts however they are spelled.

    The words are in capitals, without the punctuation around them, and are split at hyphens. The
    list is cached, so callers must not change it.
    """
    parts = (re.split(r"(?<=\w)[-\u2010-\u2013](?=\w)", word) for word in bare_words(text))
    return [key(part).upper() for word in parts for part in word]


def label_steps(steps: Sequence[Sequence[Step]], words: Sequence[str], source: object) -> Automaton:
    """Turn a grammar's graph into an automaton over the labels of a vocabulary.

    Args:
        steps: For each node of the grammar, the steps that leave it.
        words: The vocabulary, whose entries may be single words or phrases.
        source: What error messages call the grammar.

    Raises:
        InputError: If some sentence of the grammar cannot be made from the vocabulary.
    """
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
                # A hyphenated word may need several labels, which get new nodes between them:
                #     node --labels[0]--> between[0] --labels[1]--> ... --> step.target
                between = range(count, count := count + max(len(labels) - 1, 0))
                ends = zip(
                    pairwise([node, *between, step.target]), labels or [NO_WORD], strict=True
                )
                arcs += [(*pair, label, step.weight) for pair, label in ends]
            # A phrase that begins with this word gets one arc across all the steps that it covers.
            if (begun := tuple(keys(step.text))) in labeller.beginnings:
                arcs += [(node, *way) for way in labeller.completions(step.target, begun)]
    return Automaton.of(arcs, np.where(np.arange(count) == END, 0.0, -np.inf))


class _Labeller:
    """Looks up the steps of a grammar in a vocabulary, with the arguments of `label_steps`."""

    def __init__(self, steps: Sequence[Sequence[Step]], words: Sequence[str]) -> None:
        self.steps, self.sort_out = steps, cache(Spellings(words).sort_out)
        self.phrases = {tuple(keys(word)): n for n, word in enumerate(words) if " " in word}
        """The label of each entry of the vocabulary that has several words."""
        self.beginnings = defaultdict[Phrase, set[str]](set)
        """For each incomplete beginning of one of the `phrases`, the words that may come next."""
        for phrase in self.phrases:
            for size in range(1, len(phrase)):
                self.beginnings[phrase[:size]].add(phrase[size])
        self.leaving = cache(self._leaving)

    def missing(self) -> dict[str, int]:
        """Find the words of sentences that the vocabulary cannot cover, each with its first line.

        The search walks the grammar. With each node it carries the set of phrases that may have
        been begun on the way there. In that set, the empty phrase `()` means that the words so far
        can be covered by whole labels. A word is missing if the set is empty after it.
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
                    still_open = [p for p in longer if p in self.beginnings]
                    if ends:
                        still_open.append(())
                    after = frozenset(still_open)
                if not after:
                    for word in unknown if () in begun else [" ".join(max(longer)).lower()]:
                        missing[word] = min(step.line, missing.get(word, step.line))
                pending.append((step.target, after or between, step.line))
        return missing

    def completions(self, node: int, begun: Phrase) -> Iterator[tuple[int, int, float]]:
        """Yield each way to finish a phrase of the vocabulary, whose words `begun` led to `node`.

        Each way is the node at which the phrase ends, the phrase's label, and the summed log weight
        of the steps from `node` on.
        """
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
        """The steps that leave a node, grouped by their first key; "" for those without a word."""
        found = defaultdict(list)
        for step in self.steps[node]:
            found["".join(keys(step.text)[:1])].append(step)
        return found
