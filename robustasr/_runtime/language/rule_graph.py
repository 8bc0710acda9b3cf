"""Compiling the rules of a grammar into a graph whose paths are its sentences."""

from collections.abc import Iterator, Sequence
from typing import Any

from ..errors import InputError
from .jsgf import MAX_DEPTH, Expansion, parse
from .labelling import ANY, END, START, Step

MAX_PARTS = 200_000
"""The most parts (runs of words, sequences, choices and so on) that a grammar may have once every
reference to a rule is written out. Raising it lets a grammar take more time and memory to build."""
MAX_WORDS = 500_000
"""The most words that a grammar may have once every reference to a rule is written out, counting
repeats. Raising it lets a grammar take more time and memory to build."""


class RuleGraph:
    """A text in JSGF as nodes joined by `Step`s, each of which says at most one word.

    Each path from the node `START` to the node `END` is a sentence. Error messages call the text
    `source`.
    """

    def __init__(self, text: str, source: object) -> None:
        self.source = source
        self._bodies, public = parse(text, source)
        self.steps: list[list[Step]] = [[], []]
        """For each node, the steps that leave it. The first two nodes are `START` and `END`."""
        self._parts = self._words = 0
        """The parts and the words compiled so far, to check against `MAX_PARTS` and `MAX_WORDS`."""
        self.texts: dict[str, int] = {}
        """Each run of consecutive words in the grammar, with the line on which it first appears."""
        self.repeats = False
        """Whether some part may be repeated without limit, by `*`, `+` or a recursive rule."""
        self.intents: dict[int, str] = {}
        """The name of each public rule, by its first node."""
        for name in public:
            self.intents[len(self.steps)] = name
            self._add(Expansion("rule", self._bodies[name].line, text=name), START, END, {}, 0)
        # This makes a node for each word, so it comes after `_add` has checked `MAX_WORDS`.
        self._split_runs()
        if not any(step.target == END for step in self.steps_from([START])):
            raise InputError(f"{source}: no sentence can be said to its end")

    def steps_from(self, nodes: Sequence[int]) -> Iterator[Step]:
        """Yield every step that can be reached from any of the nodes."""
        pending, seen = list(nodes), set(nodes)
        while pending:
            for step in self.steps[pending.pop()]:
                yield step
                if step.target not in seen:
                    seen.add(step.target)
                    pending.append(step.target)

    def _node(self) -> int:
        """Add a node without any steps, and return its index."""
        self.steps.append([])
        return len(self.steps) - 1

    def _split_runs(self) -> None:
        """Replace each step that has several words by a chain of steps with one word each.

        The step for `<ANY>` always starts from a node that no other step leaves, so that `_match`
        can loop on that node.
        """
        for leaving in self.steps[:]:
            for place, step in enumerate(leaving):
                words = step.text.split()
                if not words or words[0] == ANY:
                    words.insert(0, "")
                first, *later = words
                # The chain is built from its end, and each new node gets one step:
                #     node --first--> new node --later[0]--> ... new node --later[-1]--> target
                for word in reversed(later):
                    self.steps.append([step._replace(text=word)])
                    step = step._replace(target=len(self.steps) - 1)
                leaving[place] = step._replace(text=first)

    def _add(
        self, part: Expansion, start: int, end: int, within: dict[str, tuple[int, int]], depth: int
    ) -> None:
        """Add the nodes and steps by which one part of a rule leads from `start` to `end`.

        Args:
            part: The part, whose inner parts and referenced rules are added recursively.
            start: The node at which the part begins.
            end: The node at which the part ends.
            within: The first and the last node of each rule that is being written out around this
                part, by name. A reference to one of those rules becomes a loop.
            depth: How many parts enclose this part.
        """
        kind, line, parts, text, weight = part
        self._parts += 1
        self._words += len(text.split()) if kind == "words" else 0
        for is_past, cause in (
            (self._parts > MAX_PARTS, f"has over {MAX_PARTS} parts"),
            (self._words > MAX_WORDS, f"has over {MAX_WORDS} words"),
            (depth > 3 * MAX_DEPTH, "is too deep"),
        ):
            if is_past:
                raise InputError(
                    f"{self.source}, line {line}: with its rules written out, it {cause}"
                )

        def join(source: int, target: int, **step: Any) -> int:
            self.steps[source].append(Step(target, line, **step))
            return target

        def add(inner: Expansion, source: int, target: int) -> int:
            self._add(inner, source, target, within, depth + 1)
            return target

        if kind == "words":
            self.texts[text] = min(line, self.texts.get(text, line))
            join(start, end, text=text)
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
            inner_end = add(parts[0], join(start, self._node(), opens=True), self._node())
            join(inner_end, end, tag=text, is_optional=parts[0].kind == "optional")
        elif kind == "weight":
            add(parts[0], join(start, self._node(), weight=weight), end)
        elif text in within:  # From here on the part refers to a rule, and `text` is its name.
            if within[text][1] != end:
                raise InputError(
                    f"{self.source}, line {line}: <{text}> may refer to itself only at its very "
                    "end; use * or + to repeat"
                )
            self.repeats = True
            join(start, within[text][0])
        elif text == "NULL":
            join(start, end)
        elif text == "ANY" and text not in self._bodies:
            add(Expansion("words", line, text=ANY), start, end)
        elif text != "VOID":
            within = within | {text: (join(start, self._node()), end)}
            add(self._bodies[text], *within[text])
