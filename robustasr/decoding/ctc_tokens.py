"""The tokens of a network that was trained with CTC, as the states that a search goes through."""

import math
from collections.abc import Mapping, Sequence
from functools import cached_property
from itertools import groupby, pairwise
from typing import Any

import torch
from torch import Tensor
from torch.nn.functional import pad

from robustasr._runtime.language.writing import is_unspaced, unaccented
from robustasr._tensor import NEG_INF
from robustasr.decoding.ctc_pieces import check_blank, in_column_order, pieces_of
from robustasr.decoding.vocabulary import Variant, Vocabulary
from robustasr.errors import InputError
from robustasr.hmm.topology import Topology

Spelling = Sequence[int]
"""One way to write a word: the columns of its tokens in order, without blanks."""


class _TokenTopology(Topology):
    """CTC's transitions: staying in a state and moving to the next cost nothing.

    Only the first n states, for n tokens, may also skip the next state, which is a blank.
    """

    def log_moves(self) -> Tensor:
        moves = torch.zeros(self.num_states, 3, device="cpu")
        moves[len(self.sizes) :, 2] = NEG_INF
        return moves


class CTCTokens:
    """A CTC vocabulary: spells words with its tokens, and turns them into states for a `Search`.

    With n tokens there are 3 n + 1 states. Token k has three, and the last state is a pause:

        k         the token in general; the blank after it may be skipped
        n + k     the token where the next state may not be skipped, as before the same token
                  again; the blanks and separators inside a word's states also take this form
        2 n + k   the token in the last frame of a word that the next word may follow at once
        3 n       a pause between words: a blank or a space

    A word is its tokens with blanks between them, and then the separator if it needs one.

    `StateGraph.ctc` has the same rule for blanks, but needs the whole text beforehand. The beam
    search builds its graph from single words, and its transitions belong to states and not to arcs.
    That is why a token needs several states.

    The arguments are as in `CTCDecoder`.
    """

    def __init__(
        self,
        tokens: Sequence[str] | Mapping[Any, Any],
        blank: int = 0,
        separator: str | None = None,
    ) -> None:
        self.texts, self.blank = in_column_order(tokens), blank
        check_blank(self.texts, blank)
        self.pieces, self._word, self._problem = pieces_of(self.texts, blank, separator)
        self.spaces = [n for n, piece in enumerate(self.pieces) if piece == b" "]
        """The tokens that write only a space."""
        self.separator = self.spaces[0] if self.spaces and self._word == "{}" else blank
        """The token that must follow each word. It is the blank if none must."""
        self.numbers = {text: n for n, text in enumerate(self.texts) if n != blank}
        """The column of each token but the blank, by its text."""
        self.pause = 3 * len(self.texts)
        """The state of a pause between words."""
        self.topology = _TokenTopology([3] * len(self.texts), "skip", 1, 0.0)

    @cached_property
    def _by_piece(self) -> dict[bytes, int]:
        """The token that writes each piece. Of several, the one with the shortest text is taken.

        So "a" is preferred to the byte token "<0x61>".
        """
        self.check_pieces()
        columns = sorted(range(len(self.texts)), key=lambda n: (-len(self.texts[n]), -n))
        return {self.pieces[n]: n for n in columns if self.pieces[n]}

    def check_pieces(self) -> None:
        """Raise an `InputError` if it is not known what text the tokens write."""
        if self._problem:
            raise InputError(f"{self._problem}; give a dictionary of each word's tokens")

    def spellings(self, word: str, most: int = 4) -> list[Spelling]:
        """The `most` shortest ways to write a word with the tokens; empty if there is none.

        The word is tried as it is, in upper case and in lower case, and then likewise without
        accents. The first form that can be spelled is used. In a script without spaces, it is
        spelled both with and without the mark of a word boundary, in up to `most` ways each.
        """
        word = word.replace("\u2019", "'").replace("-", "-" if b"-" in self._by_piece else " ")
        word = (" " if self.spaces or self._word != "{}" else "").join(word.split())
        for plain in (word, unaccented(word)) if word else ():
            for form in (plain, plain.upper(), plain.lower()):
                texts = {self._word.format(form), *([form] if is_unspaced(form) else [])}
                if ways := [way for x in sorted(texts) for way in self._divisions(x, most)]:
                    return ways
        return []

    def text_of(self, spelling: Spelling) -> str:
        """The text that a spelling writes, without the spaces at its ends."""
        return b"".join(self.pieces[token] for token in spelling).decode(errors="replace").strip()

    def _divisions(self, text: str, most: int) -> list[Spelling]:
        """The `most` shortest sequences of tokens whose pieces make up the text."""
        data, by_piece = text.encode(), self._by_piece
        rows: list[list[Spelling]] = [[()]]  # `rows[n]` has the spellings of the first n bytes.
        for end in range(1, len(data) + 1):
            longer: list[Spelling] = [
                (*row, by_piece[data[start:end]])
                for start in range(max(end - self._longest, 0), end)
                if data[start:end] in by_piece
                for row in rows[start]
            ]
            rows.append(sorted(longer, key=len)[:most])
        return rows[-1]

    @cached_property
    def _longest(self) -> int:
        """The length of the longest piece, in bytes."""
        return max(map(len, self.pieces))

    def vocabulary(self, words: Sequence[Sequence[Spelling]]) -> Vocabulary:
        """The states of each word for a `Graph`, given each word's spellings."""
        size, variants = len(self.texts), []
        firsts = {way[0] for ways in words for way in ways}
        for label, ways in enumerate(words):
            for way in ways:
                states: list[int] = []
                for token, following in pairwise(way):
                    state = size + token if token == following else token
                    states += [state, size + self.blank]
                variants += [Variant(label, states + end) for end in self._ends(way[-1], firsts)]
        return Vocabulary(variants, [self.pause])

    def _ends(self, token: int, firsts: set[int]) -> list[list[int]]:
        """The alternative sequences of states for a word's last token.

        `firsts` holds the tokens that any word begins with. If no separator follows and the last
        token is one of them, the word must end in state 2 n + k, whose score discourages reading
        one held token as the end of this word and the start of the next.
        """
        size, text = len(self.texts), self.pieces[token].decode(errors="ignore")
        if self.separator != self.blank and not is_unspaced(text):
            return [[token, size + self.blank, size + self.separator]]
        if token in firsts:
            return [[2 * size + token], [size + token, 2 * size + token]]
        return [[token]]

    def state_scores(self, log_probs: Tensor, lengths: Tensor | None = None) -> Tensor:
        """Turn `(..., frames, tokens)` log probabilities into `(..., frames + 1, states)` scores.

        A frame of silence is added at the end of each item, so that its last word can end there
        even if the network wrote no separator. `lengths` has the frames of each item, if they are
        padded.
        """
        frames, silent = log_probs.shape[-2], [self.blank, *self.spaces]
        silence = log_probs.new_full([len(self.texts)], -1e4)
        silence[silent] = 0
        time = torch.arange(frames + 1, device=log_probs.device)
        is_over = time >= (frames if lengths is None else lengths[..., None])
        log_probs = torch.where(is_over[..., None], silence, pad(log_probs, (0, 0, 0, 1)))
        if self.separator != self.blank:
            log_probs[..., self.separator] = log_probs[..., self.spaces].amax(-1)
        pause = log_probs[..., silent].amax(-1, True)
        # In CTC, a token that is best in two consecutive frames is one token. A word that ends in
        # the first of them therefore pays what a blank would lose in the second, or the next word
        # could read the token again. `last` holds these scores, for the states 2 n + k.
        top, best = log_probs.max(-1, True)
        is_held = best[..., 1:, :] == best[..., :-1, :]
        price = (top - log_probs[..., [self.blank]])[..., 1:, :].where(is_held, 0)
        last = log_probs.scatter_add(-1, best, -pad(price.nan_to_num(0, 1e4), (0, 0, 0, 1)))
        return torch.cat([log_probs, log_probs, last, pause], -1)

    def is_spoken(self, states: Tensor) -> Tensor:
        """Whether each state or token stands for a sound: not a blank, a space or a pause."""
        silent = states.new_tensor([self.blank, *self.spaces])
        return ~torch.isin(states % len(self.texts), silent) & (states != self.pause)

    def words(self, path: Sequence[int]) -> list[tuple[str, int, int]]:
        """The text, first frame and end frame of each word that a path of tokens spells.

        `path` has one token for each frame, or -1 at frames that belong to no word.
        """
        found: list[tuple[bytes, int, int]] = []
        is_open, end = False, 0
        for token, run in groupby(path):
            piece = self.pieces[token] if token >= 0 else b" "
            start, end = end, end + len([*run])
            if letters := piece.strip(b" "):
                if is_open and not piece.startswith(b" "):
                    before, start, _ = found.pop()
                    letters = before + letters
                found.append((letters, start, end))
            if piece:
                is_open = not piece.endswith(b" ")
        return [(text.decode(errors="replace"), start, end) for text, start, end in found]

    def evidence(self, log_probs: Tensor, states: Tensor) -> Tensor:
        """The log probability of the path's token at each frame, for the confidence of words.

        `log_probs` is `(..., frames, tokens)`, and `states` and the result are `(..., frames)`. The
        result is NaN at the frames that say nothing about a word: those in which neither the path's
        token nor the best token is a sound.
        """
        tokens = (states % len(self.texts)).where(states != self.pause, self.blank)
        counts = self.is_spoken(states) | self.is_spoken(log_probs.argmax(-1))
        return log_probs.gather(-1, tokens[..., None])[..., 0].where(counts, math.nan)
