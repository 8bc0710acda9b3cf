"""Parsing the Java Speech Grammar Format, version 1.0."""

import codecs
import math
import re
from collections.abc import Collection, Iterator
from itertools import pairwise
from typing import NamedTuple

from ..errors import InputError

MAX_CHARACTERS = 2**22
"""The length of the longest grammar that is parsed. Raising it allows more time and memory."""
MAX_DEPTH = 100
"""How deeply brackets may be nested. The parser is recursive, so raising this risks reaching
Python's recursion limit."""
MAX_RANGE = 10_001
"""The most numbers that one range may have. Each number becomes an alternative, so raising this
lets a short text make a larger grammar."""
_RANGE = re.compile(r"(-?\d{1,9})\.\.(-?\d{1,9})(?:,(\d{1,9}))?", re.ASCII)
"""A range of whole numbers, `first..last` or `first..last,step`, which is an addition to JSGF."""
_TOKEN = re.compile(
    r"""(?P<space>\s+|//[^\n]*|/\*.*?\*/)
    |<(?P<rule>[^<>\n]+)>
    |\{(?P<tag>(?:\\.|[^\\}])*)\}
    |"(?P<quoted>(?:\\.|[^\\"\n])*)"
    |/(?!\*)(?P<weight>[^/\n]*)/
    |(?P<mark>[=;|*+()\[\]])
    |(?P<word>[^\s=;|*+()\[\]<>{}/"]+)""",
    re.VERBOSE | re.DOTALL,
)
"""One token, or a space or comment. The name of the group that matches is the kind of token."""
_ESCAPED = {"tag": re.compile(r"\\([\\{}])"), "quoted": re.compile(r'\\([\\"])')}
"""The escapes within a tag and within a quotation. Any other backslash is text, as in a path."""
_HEADER = re.compile(rb"\s*#JSGF[ \t]+[^\s;]+[ \t]+([\w.:-]+)", re.IGNORECASE)
"""A header such as `#JSGF V1.0 ISO8859-1`, whose one group is the name of the encoding."""
_JAVA_NAMES = {
    r"(x-)?sjis|shift.?jis|windows-31j": "cp932",
    r"euc.?kr|ksc.?5601": "cp949",
    r"big5": "cp950",
    r"gb2312|gbk|euc.?cn": "gb18030",
    r"jis": "iso2022_jp",
    r"(?:x-)?(?:ms|windows)-?(\d+)": r"cp\1",
    r"(?:x-)?mac-?(\w+)": r"mac_\1",
    r"(8859.\d+)": r"iso\1",
}
"""Maps patterns for Java's names of encodings to Python's names. Where editors really write a
superset of the named encoding, the superset is given."""
_UNCLOSED = {"<": "rule name", "{": "tag", '"': "quotation", "/": "comment or weight"}
"""What each opening character begins, for the error message if it is never closed."""


class Token(NamedTuple):
    """One token of a grammar's text."""

    kind: str
    """One of "word", "quoted", "rule", "tag", "weight" and "end"; or a punctuation mark itself,
    such as `;`."""
    text: str
    """The token without its delimiters and escapes."""
    line: int
    """The line on which the token begins, counted from 1."""
    start: int = 0
    """The index of the token's first character in the grammar's text."""


class Expansion(NamedTuple):
    """A part of a rule, as a node of the syntax tree."""

    kind: str
    """One of "words", "rule", "sequence", "choice", "optional", "repeat", "tag" and "weight". A
    "repeat" is said once or more."""
    line: int
    parts: tuple["Expansion", ...] = ()
    """The inner parts: several for "sequence" and "choice", none for "words" and "rule", and one
    for the other kinds."""
    text: str = ""
    """The words for "words", the rule's name for "rule", and the tag's text for "tag"."""
    weight: float = 0.0
    """For "weight": the log of an alternative's weight, relative to the largest in its choice."""


class Rules(NamedTuple):
    """The rules that a grammar defines."""

    bodies: dict[str, Expansion]
    """The right-hand side of each rule, by the rule's name."""
    public: list[str]
    """The names of the public rules, in the order of their definitions."""


def parse(text: str, source: object) -> Rules:
    """Parse the text of a grammar. An `InputError` names the `source`, the line and the cause."""
    if len(text) > MAX_CHARACTERS:
        raise InputError(f"{source}: larger than the limit of 4 MB for a grammar")
    return _Parser(text, source).rules()


def number_range(first: int, last: int, step: int) -> range:
    """The numbers of the range `first..last,step`, whose ends are inclusive.

    Raises:
        ValueError: If the step is below 1, or there are no numbers or more than `MAX_RANGE`.
    """
    if step < 1 or not 0 < len(numbers := range(first, last + 1, step)) <= MAX_RANGE:
        raise ValueError(
            f"the range {first}..{last} must rise, through {MAX_RANGE} numbers at most"
        )
    return numbers


def with_rule(text: str, name: str, body: str, source: object) -> str:
    """Return the text of a grammar with the right-hand side of one rule replaced.

    Args:
        text: A grammar that is known to parse.
        name: The name of the rule, without its angle brackets.
        body: The new right-hand side, in JSGF.
        source: What error messages call the grammar.

    Raises:
        InputError: If the grammar has no such rule.
    """
    tokens = list(_tokens(text, source))
    for place, (rule, equals) in enumerate(pairwise(tokens)):
        if (rule.kind, rule.text, equals.kind) == ("rule", name, "="):
            end = next(token for token in tokens[place:] if token.kind == ";")
            return f"{text[: equals.start]}= {body}{text[end.start :]}"
    raise InputError(f"{source}: has no rule <{name}>")


def with_ranges_quoted(text: str, words: Collection[str]) -> str:
    """Put quotation marks around each range, such as `1..5`, that is itself one of the `words`.

    The parser then reads that token of the grammar as a single word, and not as a range of numbers.
    """
    if not any(map(_RANGE.fullmatch, words)):
        return text
    for kind, word, _, start in reversed(list(_tokens(text, "the model's grammar"))):
        if kind == "word" and _RANGE.fullmatch(word) and word in words:
            text = f'{text[:start]}"{word}"{text[start + len(word) :]}'
    return text


def declared_encoding(content: bytes) -> str | None:
    """Python's name for the encoding that a grammar file's header declares, or None.

    The result is None if the header names no encoding, an unknown one, ASCII or a form of Unicode.
    It is also None if the content is valid UTF-8, since an editor may have saved the file as UTF-8
    without changing the header.
    """
    # ISO 2022 encodings also pass as UTF-8, and are told apart by their escape byte.
    is_utf8 = content.decode("utf-8", "ignore").encode() == content and b"\x1b" not in content
    if is_utf8 or not (header := _HEADER.match(content)):
        return None
    name = header[1].decode().lower()
    aliases = (
        m.expand(own) for java, own in _JAVA_NAMES.items() if (m := re.fullmatch(java, name))
    )
    try:
        known = codecs.lookup(next(aliases, name)).name
    except LookupError:
        return None
    return None if known.startswith(("utf", "ascii")) else known


def _tokens(text: str, source: object) -> Iterator[Token]:
    """Yield the tokens of a grammar without spaces and comments, and last a token of kind "end"."""
    place, line = 0, 1
    while place < len(text):
        if not (match := _TOKEN.match(text, place)):
            what = _UNCLOSED.get(text[place])
            cause = f"a {what} is never closed" if what else f"a stray {text[place]}"
            raise InputError(f"{source}, line {line}: {cause}")
        kind = str(match.lastgroup)
        if kind in ("tag", "quoted"):
            yield Token(kind, _ESCAPED[kind].sub(r"\1", match[kind]), line, place)
        elif kind != "space":
            yield Token(match[kind] if kind == "mark" else kind, match[kind].strip(), line, place)
        place, line = match.end(), line + match[0].count("\n")
    yield Token("end", "the end of the grammar", line - text.endswith("\n"))


class _Parser:
    """A recursive-descent parser, with one method for each level of a rule's right-hand side.

        choice    = [weight] sequence, or several of those with "|" between them
        sequence  = one or more items
        item      = an atom, followed by any number of tags, "*" and "+"
        atom      = a word, quotation, range or <rule>, or a choice in ( ) or [ ]

    The argument `depth` of those methods is the number of brackets that are open.
    """

    def __init__(self, text: str, source: object) -> None:
        self.source, self.tokens, self.place = source, list(_tokens(text, source)), 0
        self.references: list[Token] = []
        """Every reference to a rule, to be checked once all the rules are known."""
        self.name = ""
        """The name from the statement `grammar NAME;`, if there is one."""

    @property
    def next(self) -> Token:
        return self.tokens[self.place]

    def take(self, kind: str, text: str | None = None) -> Token | None:
        """Consume and return the next token if it has this kind, and this text if one is given."""
        if self.next.kind != kind or text not in (None, self.next.text):
            return None
        self.place += 1
        return self.tokens[self.place - 1]

    def expect(self, kind: str, wanted: str) -> Token:
        """Consume a token of this kind, or raise an error that calls the missing token `wanted`."""
        if not (token := self.take(kind)):
            raise self.unexpected(wanted)
        return token

    def fault(self, line: int, cause: str) -> InputError:
        return InputError(f"{self.source}, line {line}: {cause}")

    def unexpected(self, wanted: str) -> InputError:
        kind, text, line, _ = self.next
        found = {"end": text, "rule": f"<{text}>"}.get(kind, repr(text[:40]))
        return self.fault(line, f"expected {wanted}, and found {found}")

    def rules(self) -> Rules:
        """Parse the whole grammar: the optional header and name, and then every rule."""
        if self.next.text.upper() == "#JSGF":
            while self.next.line == self.tokens[0].line and self.take("word"):
                pass
            self.take(";")
        if self.take("word", "grammar"):
            self.name = self.expect("word", "the grammar's name").text
            self.expect(";", "';'")
        rules = Rules({}, [])
        while self.next.kind != "end":
            if token := self.take("word", "import"):
                raise self.fault(token.line, "import is not supported; put the rules in one file")
            public = self.take("word", "public")
            _, name, line, _ = self.expect(
                "rule", "a rule, such as `public <command> = go | stop;`"
            )
            if name in rules.bodies or name in ("NULL", "VOID"):
                raise self.fault(line, f"the rule <{name}> is defined already")
            self.expect("=", "'='")
            rules.bodies[name] = self.choice(0)
            rules.public.extend([name] if public else [])
            self.expect(";", f"';' at the end of <{name}> from line {line}")
        for _, name, line, _ in self.references:
            if name not in rules.bodies and name not in ("NULL", "VOID", "ANY"):
                raise self.fault(line, f"the rule <{name}> is not defined")
        if not rules.public:
            raise self.fault(self.next.line, "no rule is `public`, so nothing can be said")
        return rules

    def choice(self, depth: int) -> Expansion:
        """Parse alternatives. Those with a weight of zero are left out."""
        line = self.next.line
        if depth > MAX_DEPTH:
            raise self.fault(line, f"nested more than {MAX_DEPTH} deep")
        options = [(self.weight(), self.sequence(depth))]
        while self.take("|"):
            options.append((self.weight(), self.sequence(depth)))
        weights, parts = zip(*options, strict=True)
        if set(weights) != {None}:
            if None in weights or not any(weights):
                raise self.fault(line, "each alternative needs a weight, and one above zero")
            top = math.log(max(weights))
            parts = tuple(
                Expansion("weight", line, (part,), weight=math.log(weight) - top)
                for weight, part in options
                if weight
            )
        return Expansion("choice", line, parts) if len(parts) > 1 else parts[0]

    def weight(self) -> float | None:
        """Parse a weight such as `/2.5/`, or return None if the next token is not a weight."""
        if not (token := self.take("weight")):
            return None
        try:
            if 0 <= (value := float(token.text.removesuffix("f"))) < math.inf:
                return value
        except ValueError:
            pass
        raise self.fault(token.line, f"the weight /{token.text}/ is not a number of zero or more")

    def sequence(self, depth: int) -> Expansion:
        parts = [self.item(depth)]
        while self.next.kind in ("word", "quoted", "rule", "(", "["):
            part, last = self.item(depth), parts[-1]
            if part.kind == last.kind == "words" and len(last.text) < 1000:
                # Words in a row stay together, since a dictionary may have one entry for several.
                parts[-1] = last._replace(text=f"{last.text} {part.text}")
            else:
                parts.append(part)
        return Expansion("sequence", parts[0].line, tuple(parts)) if len(parts) > 1 else parts[0]

    def item(self, depth: int) -> Expansion:
        part = self.atom(depth)
        while token := self.take("tag") or self.take("*") or self.take("+"):
            kind = "tag" if token.kind == "tag" else "repeat"
            part = Expansion(kind, token.line, (part,), token.text.strip())
            part = Expansion("optional", token.line, (part,)) if token.kind == "*" else part
        return part

    def atom(self, depth: int) -> Expansion:
        if self.next.kind == "word" and (limits := _RANGE.fullmatch(self.next.text)):
            line = self.expect("word", "a range").line
            try:
                numbers = number_range(*map(int, limits.groups("1")))
            except ValueError as error:
                raise self.fault(line, str(error)) from None
            return Expansion(
                "choice", line, tuple(Expansion("words", line, text=str(n)) for n in numbers)
            )
        if token := self.take("word") or self.take("quoted"):
            return Expansion("words", token.line, text=token.text)
        if token := self.take("rule"):
            # A reference may begin with this grammar's own name, in full or as its last part.
            own = (f"{name}." for name in (self.name, self.name.rpartition(".")[2]))
            name = min((token.text.removeprefix(prefix) for prefix in own), key=len)
            self.references.append(token._replace(text=name))
            return Expansion("rule", token.line, text=name)
        if token := self.take("(") or self.take("["):
            inner, closing = self.choice(depth + 1), {"(": ")", "[": "]"}[token.kind]
            self.expect(closing, f"'{closing}' to close the '{token.kind}' of line {token.line}")
            return inner if closing == ")" else Expansion("optional", token.line, (inner,))
        raise self.unexpected("a word, a <rule>, '(' or '['")
