"""Grammars: the sentences that may be said, and the tags that tell what each one means."""

from collections import defaultdict
from collections.abc import Iterable, Sequence
from typing import Any, NamedTuple, Self

from ..errors import InputError, listed
from .automaton import Automaton
from .jsgf import with_rule
from .labelling import ANY, END, START, Step, keys, label_steps
from .lists import Entries, alternatives, quoted, spoken_form
from .meaning import GIVES_VALUE, Meaning, Tagged, meaning_of, name_of
from .rule_graph import RuleGraph
from .spelling import bare_words
from .writing import letters

MAX_DIFFERENT_WORDS = 100_000
"""The most distinct words that `written_words` accepts. Raising it allows a larger vocabulary."""


class Parse(NamedTuple):
    """The tags and the slots of a sentence, as `BaseGrammar.tags` and `slots` return them."""

    tags: list[str]
    slots: dict[str, str]


class BaseGrammar:
    """The sentences of a text in JSGF. `robustasr.language.Grammar` adds the reading of files.

    Args:
        text: The rules. Any `public` one may be said.
        source: What error messages call the grammar.

    Raises:
        InputError: If the text is not valid JSGF, is too large or too deeply nested, has a rule
            that refers to itself before its end, or allows no sentence.
    """

    def __init__(self, text: str, source: object = "the grammar") -> None:
        self.text, self.source = text, source
        self._graph = RuleGraph(text, source)
        self.texts = self._graph.texts
        """Each run of consecutive words in the grammar, with the line on which it first appears."""
        self.repeats = self._graph.repeats
        """Whether some part may be repeated without limit, by `*`, `+` or a recursive rule."""
        self.language: str | None = None
        """The code of the language, if the grammar was read from a file of intents that names
        one."""
        self._repeated: dict[int, set[str]] = {}
        """The cached results of `_repeatable_names`, by the first node of each public rule."""

    @classmethod
    def of_phrases(cls, phrases: Iterable[str], source: object = "the phrases") -> Self:
        """Make the grammar whose sentences are exactly the given phrases.

        Args:
            phrases: Plain texts, which need no escaping. Blank ones are left out.
            source: What error messages call the phrases.

        Raises:
            InputError: If every phrase is blank, there is none, or the grammar would be too large.
        """
        # Phrase n stands on line n of the grammar, so that an error message can point to it.
        lines = [f"| {quoted(phrase)}" if phrase.strip() else "" for phrase in phrases]
        if not any(lines):
            raise InputError(f"{source}: there must be at least one phrase")
        return cls("public <phrase> = <VOID> " + "\n".join(lines) + ";", source)

    def with_list(self, name: str, entries: Entries) -> Self:
        """Make a copy in which the rule `<name>` is a choice among plain texts.

        Args:
            name: The name of the rule, without its angle brackets.
            entries: The texts, which need no escaping, or a dictionary that gives each text its
                other spellings. A tag around the rule gets the text itself as its value, whichever
                spelling was said.

        Raises:
            InputError: If the grammar has no such rule, if `entries` is a single text or holds
                something other than texts, if an entry has no spelling that can be spoken, or if
                the new grammar is too large or has no sentence.

        Examples:
            >>> from robustasr.language import Grammar
            >>> grammar = Grammar("public <call> = call <contact> {who}; <contact> = home;")
            >>> grammar = grammar.with_list("contact", {"Jo / Acme": ["Joe"], "Mum": []})
            >>> grammar.meaning("call Joe").values
            {'who': 'Jo / Acme'}
        """
        body = alternatives(entries, f"the list <{name}>")
        changed = type(self)(with_rule(self.text, name, body, self.source), self.source)
        changed.language = self.language
        return changed

    @property
    def all_tags(self) -> list[str]:
        """Every tag in the grammar's sentences, once each, except those of the form `{:=value}`."""
        tags = dict.fromkeys(step.tag for own in self._graph.steps for step in own)
        return [tag for tag in tags if tag and not tag.startswith(GIVES_VALUE)]

    def tags(self, text: str) -> list[str]:
        """The tags of a sentence, in the order in which the tagged parts end.

        Raises:
            InputError: If `text` is not a sentence of the grammar.
        """
        return self.parse(text).tags

    def slots(self, text: str) -> dict[str, str]:
        """For each tag of a sentence, the words that were said for the part that the tag follows.

        A tag that occurs several times gets the words of all its parts. A tag whose part has no
        words is left out.

        Raises:
            InputError: If `text` is not a sentence of the grammar.
        """
        return self.parse(text).slots

    def parse(self, text: str) -> Parse:
        """Find both the `tags` and the `slots` of a sentence, matching the sentence only once."""
        meaning = self.meaning(text)
        return Parse(meaning.tags, meaning.slots)

    def meaning(self, text: str, language: str = "en") -> Meaning:
        """Find what a sentence of the grammar means.

        Args:
            text: The sentence. Case and the punctuation around words do not matter.
            language: The code of the language in which number words are read.

        Returns:
            A named tuple of `tags`, `slots`, `intent` and `values`, as a `Result` has them.

        Raises:
            InputError: If `text` is not a sentence of the grammar.

        Examples:
            >>> from robustasr.language import Grammar
            >>> grammar = Grammar("public <set> = (heating {device=heat}) to (16..30) {degrees};")
            >>> grammar.meaning("heating to 21")[2:]
            ('set', {'device': 'heat', 'degrees': 21})
        """
        (entry, _), *marks = self._path(text)
        words = bare_words(text)
        # The path counts keys, and a hyphenated word has several. `owners` maps keys to words:
        #     words   call   Mary-Jo      keys   CALL  MARY  JO      owners   0  1  1
        owners = [number for number, word in enumerate(words) for _ in keys(word)]
        parts: list[Tagged] = []
        # For each tagged part that has begun and not ended: the keys and the `parts` before it.
        opened: list[tuple[int, int]] = []
        last_free = -1  # The index of the last key that `<ANY>` took.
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
        return meaning_of(
            self._graph.intents[entry.target], parts, self._repeatable_names(entry.target), language
        )

    def fixed_words(self, text: str) -> list[str]:
        """The words of a sentence that `<ANY>` did not take, in the normal form of `keys`."""
        free = {said for step, said in self._path(text) if step.text == ANY}
        return [word for place, word in enumerate(keys(text)) if place not in free]

    def can_go_on(self, text: str) -> bool:
        """Whether some longer sentence begins with these words."""
        return self._match(keys(text), longer=True) is not None

    def _path(self, text: str) -> list[tuple[Step, int]]:
        """The marks that `_match` finds for a sentence. Any other text raises `InputError`."""
        if (marks := self._match(keys(text))) is None:
            raise InputError(f"{self.source}: does not allow {text!r}")
        return marks

    def _repeatable_names(self, first: int) -> set[str]:
        """The tag names that can occur twice in one sentence, and whose values are therefore lists.

        `first` is the first node of the public rule whose sentences are considered.
        """
        if first not in self._repeated:
            after = defaultdict[str, list[int]](list)
            for step in self._graph.steps_from([first]):
                if step.tag and not step.tag.startswith(GIVES_VALUE):
                    after[name_of(step.tag)].append(step.target)
            self._repeated[first] = {
                name
                for name, nodes in after.items()
                if (self.repeats or len(nodes) > 1)
                and any(name_of(step.tag or "") == name for step in self._graph.steps_from(nodes))
            }
        return self._repeated[first]

    def sentences(self, most: int) -> dict[str, float] | None:
        """List every sentence with its best log weight, if the grammar is small enough.

        The result is None if the grammar has more than `most` paths, or can repeat without limit.
        """
        found, ways, pending = dict[str, float](), 0, [(START, "", 0.0)]
        while pending and ways <= most and not self.repeats:
            node, text, weight = pending.pop()
            if node == END:
                found[text] = max(weight, found.get(text, weight))
            ways += not self._graph.steps[node]
            for step in reversed(self._graph.steps[node]):
                pending.append((step.target, f"{text} {step.text}".strip(), weight + step.weight))
        return None if pending or ways > most else found

    def written_words(self) -> list[str]:
        """The grammar's distinct words as written, for a model that can recognise any word.

        Raises:
            InputError: If a word has nothing that can be spoken, or if there are no words or more
                than `MAX_DIFFERENT_WORDS`.
        """
        lines = {word: line for text, line in self.texts.items() for word in bare_words(text)}
        silent = [
            f"{w!r} (line {line})" for w, line in lines.items() if not letters(spoken_form(w))
        ]
        if silent:
            raise InputError(f"{self.source}: cannot be spoken: {listed(silent)}")
        if not 0 < len(lines) <= MAX_DIFFERENT_WORDS:
            raise InputError(
                f"{self.source}: must have between 1 and {MAX_DIFFERENT_WORDS} different words"
            )
        return list(lines)

    def automaton(self, words: Sequence[str]) -> Automaton:
        """Compile the grammar into an automaton whose labels index the vocabulary `words`.

        Raises:
            InputError: If the grammar has words that the vocabulary lacks. The message lists them.
        """
        return label_steps(self._graph.steps, words, self.source)

    def _match(self, words: list[str], longer: bool = False) -> list[tuple[Step, int]] | None:
        """Find the first path through the grammar that says these words.

        `<ANY>` takes as few words as it can.

        Args:
            words: The words, in the normal form that `keys` gives.
            longer: Whether the path must go on after the words with at least one more word,
                whichever that is.

        Returns:
            None if there is no such path. Otherwise the path's marks, each a step with the number
            of words before it. The marks are the first step, each step at which a tagged part
            begins or ends, and one step for each word that `<ANY>` takes.
        """
        # A depth-first search over (node, words said so far, marks). The marks are a linked list,
        # (newest mark, earlier marks), so that paths can share their beginnings. A path on which
        # `<ANY>` takes one more word is deferred until all the others have failed.
        pending: list[tuple[int, int, Any]] = [(START, 0, None)]
        deferred, seen, wanted = pending[:0], set(), len(words) + longer
        while pending or deferred:
            if not pending:
                pending, deferred = deferred[::-1], []
            node, said, marks = pending.pop()
            if node == END and said == wanted:
                return _unlinked(marks)
            if (node, said) in seen:
                continue
            seen.add((node, said))
            for step in reversed(self._graph.steps[node]):
                own, marked = keys(step.text), ((step, said), marks)
                if longer and own and said >= len(words):
                    pending.append((step.target, wanted, marks))
                elif step.text == ANY:
                    if said < len(words):  # Move on, or stay at this node to take more words.
                        deferred += [(step.target, said + 1, marked), (node, said + 1, marked)]
                elif words[said : said + len(own)] == own:
                    is_mark = node == START or step.opens or step.tag is not None
                    pending.append((step.target, said + len(own), marked if is_mark else marks))
        return None


def _unlinked(link: Any) -> list[Any]:
    """Turn a linked list `(last, (earlier, (..., None)))` into a list, from first to last."""
    items = []
    while link:
        item, link = link
        items.append(item)
    return items[::-1]
