"""Grammars: the sentences that may be said, and the tags that tell what each one means."""

from collections import defaultdict
from collections.abc import Iterable, Iterator, Sequence
from typing import Any, NamedTuple, Self

from ..errors import InputError, listed
from .automaton import Automaton
from .jsgf import MAX_DEPTH, Expansion, parse, with_rule
from .labelling import ANY, END, START, Step, keys, label_steps
from .lists import Entries, alternatives, quoted, spoken_form
from .meaning import GIVES_VALUE, Meaning, Tagged, meaning_of, name_of
from .spelling import bare_words
from .writing import letters

MAX_PARTS, MAX_WORDS, MAX_DIFFERENT_WORDS = 200_000, 500_000, 100_000


class Parse(NamedTuple):
    """What a sentence means."""

    tags: list[str]
    slots: dict[str, str]


class BaseGrammar:
    """The sentences of a text in JSGF. `robustasr.language.Grammar` adds the reading of files."""

    def __init__(self, text: str, source: object = "the grammar") -> None:
        self.text, self.source = text, source
        self._bodies, public = parse(text, source)
        self._steps: list[list[Step]] = [[], []]
        """What leaves each node."""
        self._parts = self._words = 0
        self.texts: dict[str, int] = {}
        """Each run of words in it, and the line where that first stands."""
        self.repeats = False
        """Whether any part may come again and again."""
        self.language: str | None = None
        """The code that a file of intents names."""
        self._intents: dict[int, str] = {}
        """The name of each public rule, by its first node."""
        self._repeated: dict[int, set[str]] = {}
        for name in public:
            self._intents[len(self._steps)] = name
            self._add(Expansion("rule", self._bodies[name].line, text=name), START, END, {}, 0)
        self._split_runs()  # Only now that their words have been counted.
        if not any(step.target == END for step in self._steps_from([START])):
            raise InputError(f"{source}: no sentence can be said to its end")

    @classmethod
    def of_phrases(cls, phrases: Iterable[str], source: object = "the phrases") -> Self:
        """Make the grammar whose sentences are just these. Blank ones are left out."""
        # Each keeps its line, for the sake of error messages.
        lines = [f"| {quoted(phrase)}" if phrase.strip() else "" for phrase in phrases]
        if not any(lines):
            raise InputError(f"{source}: there must be at least one phrase")
        return cls("public <phrase> = <VOID> " + "\n".join(lines) + ";", source)

    def with_list(self, name: str, entries: Entries) -> Self:
        """Make a copy in which the rule `<name>` is a choice among plain texts.

        Args:
            name: Of the rule, without its brackets.
            entries: The texts, which need no escaping. Or a dictionary that gives each text its
                other spellings. The tag around the rule gets the text itself as its value.

        Examples:
            >>> from robustasr.language import Grammar
            >>> grammar = Grammar("public <call> = call <contact> {who}; <contact> = home;")
            >>> grammar = grammar.with_list("contact", {"Jo / Acme": ["Joe"], "Mum": []})
            >>> grammar.meaning("call Joe").values
            {'who': 'Jo / Acme'}
        """
        body = alternatives(entries, f"the list <{name}>")
        return type(self)(with_rule(self.text, name, body, self.source), self.source)

    @property
    def all_tags(self) -> list[str]:
        """Each tag that any sentence may have."""
        tags = dict.fromkeys(step.tag for own in self._steps for step in own)
        return [tag for tag in tags if tag and not tag.startswith(GIVES_VALUE)]

    def tags(self, text: str) -> list[str]:
        """The tags of a sentence, in the order in which their parts end."""
        return self.parse(text).tags

    def slots(self, text: str) -> dict[str, str]:
        """For each tag of a sentence, the words of the part before it.

        A tag that comes several times gets all its words, and one that has none is left out.
        """
        return self.parse(text).slots

    def parse(self, text: str) -> Parse:
        """Both `tags` and `slots`."""
        meaning = self.meaning(text)
        return Parse(meaning.tags, meaning.slots)

    def meaning(self, text: str, language: str = "en") -> Meaning:
        """The `tags`, `slots`, `intent` and `values` of a sentence, as a `Result` has them.

        Number words are read in the `language`.

        Examples:
            >>> from robustasr.language import Grammar
            >>> grammar = Grammar("public <set> = (heating {device=heat}) to (16..30) {degrees};")
            >>> grammar.meaning("heating to 21")[2:]
            ('set', {'device': 'heat', 'degrees': 21})
        """
        (entry, _), *marks = self._path(text)
        words = bare_words(text)
        owners = [number for number, word in enumerate(words) for _ in keys(word)]
        parts: list[Tagged] = []
        opened: list[tuple[int, int]] = []  # How many keys and parts lie before each open part.
        last_free = -1
        for step, said in marks:
            if step.opens:
                opened.append((said, len(parts)))
            elif step.tag is None:
                last_free = said
            else:
                start, inner = opened.pop()
                own = [words[number] for number in dict.fromkeys(owners[start:said])]
                is_left_out = step.is_optional and not own
                parts.append(Tagged(step.tag, own, parts[inner:], last_free >= start, is_left_out))
        return meaning_of(self._intents[entry.target], parts, self._lists(entry.target), language)

    def fixed_words(self, text: str) -> list[str]:
        """The words of a sentence that `<ANY>` did not take, in the form that spellings share."""
        free = {said for step, said in self._path(text) if step.text == ANY}
        return [word for place, word in enumerate(keys(text)) if place not in free]

    def can_go_on(self, text: str) -> bool:
        """Whether some longer sentence begins with these words."""
        return self._match(keys(text), longer=True) is not None

    def _path(self, text: str) -> list[tuple[Step, int]]:
        if (marks := self._match(keys(text))) is None:
            raise InputError(f"{self.source}: does not allow {text!r}")
        return marks

    def _lists(self, first: int) -> set[str]:
        """The names that a sentence of the public rule which begins at a node can give twice."""
        if first not in self._repeated:
            after = defaultdict[str, list[int]](list)
            for step in self._steps_from([first]):
                if step.tag and not step.tag.startswith(GIVES_VALUE):
                    after[name_of(step.tag)].append(step.target)
            self._repeated[first] = {
                name
                for name, nodes in after.items()
                if (self.repeats or len(nodes) > 1)
                and any(name_of(step.tag or "") == name for step in self._steps_from(nodes))
            }
        return self._repeated[first]

    def _steps_from(self, nodes: Sequence[int]) -> Iterator[Step]:
        """Every step that can be reached from some nodes."""
        pending, seen = list(nodes), set(nodes)
        while pending:
            for step in self._steps[pending.pop()]:
                yield step
                if step.target not in seen:
                    seen.add(step.target)
                    pending.append(step.target)

    def sentences(self, most: int) -> dict[str, float] | None:
        """Each sentence with its log weight, or None if there are more than `most` ways to one."""
        found, ways, pending = dict[str, float](), 0, [(START, "", 0.0)]
        while pending and ways <= most and not self.repeats:
            node, text, weight = pending.pop()
            if node == END:
                found[text] = max(weight, found.get(text, weight))
            ways += not self._steps[node]
            for step in reversed(self._steps[node]):
                pending.append((step.target, f"{text} {step.text}".strip(), weight + step.weight))
        return None if pending or ways > most else found

    def written_words(self) -> list[str]:
        """Every spelling in the grammar, as the vocabulary of a model that can hear any word."""
        lines = {word: line for text, line in self.texts.items() for word in bare_words(text)}
        mute = [f"{w!r} (line {line})" for w, line in lines.items() if not letters(spoken_form(w))]
        if mute:
            raise InputError(f"{self.source}: cannot be spoken: {listed(mute)}")
        if not 0 < len(lines) <= MAX_DIFFERENT_WORDS:
            raise InputError(
                f"{self.source}: must have between 1 and {MAX_DIFFERENT_WORDS} different words"
            )
        return list(lines)

    def automaton(self, words: Sequence[str]) -> Automaton:
        """Its sentences as labels of a vocabulary. Words that are not there are listed together."""
        return label_steps(self._steps, words, self.source)

    def _node(self) -> int:
        self._steps.append([])
        return len(self._steps) - 1

    def _split_runs(self) -> None:
        """Give each word a step, and `<ANY>` a node that no other step leaves."""
        for leaving in self._steps[:]:
            for place, step in enumerate(leaving):
                words = step.text.split()
                first, *later = [""] * (words[:1] in ([], [ANY])) + words
                for word in reversed(later):
                    self._steps.append([step._replace(text=word)])
                    step = step._replace(target=len(self._steps) - 1)
                leaving[place] = step._replace(text=first)

    def _add(
        self, part: Expansion, start: int, end: int, within: dict[str, tuple[int, int]], depth: int
    ) -> None:
        """Join two nodes by a part of a rule. `within` holds the ends of the unfinished rules."""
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
            self._steps[source].append(Step(target, line, **step))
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
        elif text == "ANY" and text not in self._bodies:
            add(Expansion("words", line, text=ANY), start, end)
        elif text != "VOID":
            within = within | {text: (join(start, self._node()), end)}
            add(self._bodies[text], *within[text])

    def _match(self, words: list[str], longer: bool = False) -> list[tuple[Step, int]] | None:
        """The first path that says these words; `<ANY>` takes as few as it can.

        If it is to be `longer`, it goes on with at least one more word, whichever that is. The
        path is given as its marks, each with the number of words before it: the first step, those
        at which a tagged part begins or ends, and one for each word that `<ANY>` takes.
        """
        pending: list[tuple[int, int, Any]] = [(START, 0, None)]
        dearer, seen, wanted = pending[:0], set(), len(words) + longer
        while pending or dearer:
            if not pending:
                pending, dearer = dearer[::-1], []
            node, said, marks = pending.pop()
            if node == END and said == wanted:
                return _unlinked(marks)
            if (node, said) in seen:
                continue
            seen.add((node, said))
            for step in reversed(self._steps[node]):
                own, marked = keys(step.text), ((step, said), marks)
                if longer and own and said >= len(words):
                    pending.append((step.target, wanted, marks))
                elif step.text == ANY:
                    if said < len(words):  # It has a node to itself, so it can stay there.
                        dearer += [(step.target, said + 1, marked), (node, said + 1, marked)]
                elif words[said : said + len(own)] == own:
                    is_mark = node == START or step.opens or step.tag is not None
                    pending.append((step.target, said + len(own), marked if is_mark else marks))
        return None


def _unlinked(link: Any) -> list[Any]:
    items = []
    while link:
        item, link = link
        items.append(item)
    return items[::-1]
