"""What the tokens of a CTC vocabulary write, whichever way they mark where words begin and end.

Each token becomes a piece: the UTF-8 bytes that it adds to the text, spaces included. A text is
then simply its pieces, concatenated. These are the conventions, each spelling "no table":

    a separator     n  o  |  t  a  b  l  e      or " ", "<space>", "[SPACE]", a lone "▁"
    SentencePiece   ▁no  ▁tab  le
    WordPiece       no  tab  ##le
    subword-nmt     no  tab@@  le
    end of word     no</w>  tab  le</w>
"""

import re
from collections.abc import Callable, Mapping, Sequence
from typing import Any, NamedTuple

from robustasr.errors import InputError, listed

SEPARATORS = ("|", " ", "<space>", "<SPACE>", "[SPACE]", "▁")
"""The tokens that are taken for the space between words, unless another one is named."""
_BLANKS = ("<blank>", "<blk>", "<pad>", "[pad]", "<eps>", "<epsilon>")
"""The usual names of the blank, in lower case, by which a wrong `blank` column is noticed."""
_BYTE = re.compile(r"<0x([0-9A-F]{2})>")
"""Matches a byte token such as "<0xE2>". SentencePiece spells a character that has no token of its
own with these."""


class Convention(NamedTuple):
    """A way in which tokens themselves carry the spaces between words."""

    sign: str
    """A regular expression that only a token of this convention matches."""
    text_of: Callable[[str], str]
    """Gives the text that a token writes, with its mark turned into a space or removed."""
    word: str
    """A format string that adds to a word the space that its tokens write: " {}" or "{} "."""


_CONVENTIONS = (
    Convention(r"^[▁ ]\w", lambda token: token.replace("▁", " "), " {}"),
    Convention(r"^##\w", lambda token: token[2:] if token[:2] == "##" else f" {token}", " {}"),
    Convention(r"\w@@$", lambda token: token[:-2] if token[-2:] == "@@" else f"{token} ", "{} "),
    Convention(r"\w(</w>|[▁ ])$", lambda token: re.sub("</w>|▁", " ", token), "{} "),
)
"""SentencePiece, WordPiece, subword-nmt and end of word, as in the module's docstring."""


class Pieces(NamedTuple):
    """The text that each token of a vocabulary writes."""

    of_tokens: list[bytes]
    """The piece of each token. The blank's is empty."""
    word: str = "{}"
    """As `Convention.word`. It adds no space if the tokens carry no marks."""
    problem: str = ""
    """Why the pieces cannot be trusted, or empty if they can. Even then, words can be decoded with
    a lexicon that lists their tokens."""


def in_column_order(tokens: Sequence[str] | Mapping[Any, Any]) -> list[str]:
    """The tokens as a list, from a list or a dictionary (text to column, or column to text).

    Raises:
        InputError: If the columns are not 0, 1, 2 and so on, each once; if the tokens are a set,
            which has no order; or if a token is not a string.
    """
    if isinstance(tokens, Mapping):
        pairs = [(b, a) if isinstance(a, str) else (a, b) for a, b in tokens.items()]
        if {str(column) for column, _ in pairs} != set(map(str, range(len(pairs)))):
            raise InputError(f"the tokens' columns must be 0 to {len(pairs) - 1}, each once")
        tokens = [token for _, token in sorted(pairs, key=lambda pair: int(pair[0]))]
    if isinstance(tokens, set | frozenset) or not all(isinstance(each, str) for each in tokens):
        raise InputError("the tokens must be texts, in the order of their columns")
    return list(tokens)


def check_blank(tokens: Sequence[str], blank: int) -> None:
    """Raise an `InputError` if `blank` is not a column, or is evidently the wrong one.

    It is evidently wrong if its token is a letter, an apostrophe or a separator, while another
    token has a name such as "<blank>". There must also be at least two tokens.
    """
    if len(tokens) < 2 or not 0 <= blank < len(tokens):
        raise InputError("the tokens must be a blank and at least one other")
    named = [column for column, token in enumerate(tokens) if token.lower() in _BLANKS]
    own = tokens[blank]
    if named and (own in (*SEPARATORS, "'") or (len(own) == 1 and own.isalpha() and own != "ε")):
        raise InputError(
            f"the blank is given as column {blank}, which is {own!r}; "
            f"for {tokens[named[0]]!r}, give blank={named[0]}"
        )


def pieces_of(tokens: Sequence[str], blank: int, separator: str | None = None) -> Pieces:
    """Work out the piece that each token writes, by detecting how the tokens mark words.

    If `separator` is given, that token is the space between words, and no marks are looked for.

    Raises:
        InputError: If `separator` is not among the tokens.
    """
    others = [token for column, token in enumerate(tokens) if column != blank]
    if separator is not None and separator not in others:
        raise InputError(f"the separator {separator!r} is none of the tokens")
    signs = {each: [t for t in others if re.search(each.sign, t)] for each in _CONVENTIONS}
    used = [each for each in _CONVENTIONS if signs[each] and separator is None]
    problem = ""
    if len(used) > 1:
        examples = listed([repr(signs[each][0]) for each in used])
        problem = f"the tokens mark words in more than one way ({examples})"
    if separator is None and any(re.match(r"Ġ[a-z]", token) for token in others):
        problem = "the tokens are byte-level BPE (with Ġ for a space), which is not read"
    separators = SEPARATORS if separator is None else (separator,)

    def piece(token: str) -> bytes:
        if byte := _BYTE.fullmatch(token):
            return bytes.fromhex(byte[1])
        if used:
            return used[0].text_of(token).encode()
        return b" " if token in separators else token.encode()

    pieces = [b"" if column == blank else piece(token) for column, token in enumerate(tokens)]
    return Pieces(pieces, used[0].word if used else "{}", problem)
