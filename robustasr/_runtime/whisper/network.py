"""What the search needs of Whisper's network, and the rows of tokens that it has it score."""

import math
from abc import ABC, abstractmethod
from collections.abc import Sequence
from functools import cached_property
from typing import Any, NamedTuple, Protocol

import numpy as np

from .tokens import Alphabet

RATE, HOP, MAX_SECONDS = 16_000, 160, 30
FRAME_SECONDS = 0.02
"""The hop of the encoder's output."""
_MOST_ROWS = 48
"""Whole texts are scored so many tokens at a time, since each token takes 0.2 MB of scores."""


class TokenFacts(NamedTuple):
    """A checkpoint's tokens. Those of text come first, and the next one ends a text."""

    pieces: Sequence[bytes]
    """The UTF-8 bytes of each text token."""
    unspoken: Sequence[int]
    """Text tokens that are no part of speech."""
    no_speech: int
    """The token by which the network says that it hears nobody."""
    most_tokens: int
    """The longest text that the decoder can hold."""


class Decoding(Protocol):
    """A decoder that remembers some encoded recordings, and the tokens that it has been given."""

    def step(
        self, items: list[int], counts: list[int], inputs: np.ndarray, visible: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        """Add `width` tokens to the sequence of each recording that is still being decoded.

        Args:
            items: The numbers of those recordings.
            counts: How many of each one's tokens are real. The others only fill the batch.
            inputs: `(2, items, width)`: the tokens, and the position of each in its own text.
            visible: `(items, width, earlier + width)`: the tokens that each one attends to.

        Returns:
            The `(sum(counts), vocabulary)` log probabilities of the token after each real one,
            and the `(items, heads, width, size)` queries of the heads that follow the speech.
        """

    def keys(self, item: int) -> np.ndarray:
        """The `(heads, frames, size)` keys of those heads, once a step has been taken."""


class Network(ABC):
    """Whisper's encoder and decoder. Nothing in it changes, so threads may share it."""

    facts: TokenFacts

    @abstractmethod
    def encode(self, samples: np.ndarray) -> Any:
        """What the decoder needs to know of `(samples,)` at `RATE`."""

    @abstractmethod
    def decoding(self, encoded: Sequence[Any]) -> Decoding:
        """A new decoder for some results of `encode`."""

    @cached_property
    def alphabet(self) -> Alphabet:
        return Alphabet(self.facts.pieces, self.facts.unspoken)

    @cached_property
    def silence(self) -> Any:
        """Three seconds of silence, encoded."""
        return self.encode(np.zeros(3 * RATE, np.float32))

    def in_silence(
        self, texts: Sequence[tuple[int, ...]], prompt: Sequence[int]
    ) -> list[list[float]]:
        """The log probability of each token of some texts, and of the end, if nothing is heard."""
        return TokenScorer(self, [self.silence], prompt).score(texts)

    def scorer(
        self, recordings: Sequence[np.ndarray], prompt: Sequence[int], whole_window: bool = False
    ) -> "TokenScorer":
        """What scores the tokens of some recordings.

        The encoder gets a second of silence after each, in place of the 30 s that it was trained
        on. Under a grammar that seldom does harm, but free text needs the `whole_window`.
        """
        encoded = []
        for samples in recordings:
            room = MAX_SECONDS * RATE - len(samples)
            padding = room if whole_window else min(room, RATE)
            encoded.append(self.encode(np.pad(samples, (0, padding))))
        return TokenScorer(self, encoded, prompt)


class TokenScorer:
    """Scores the token that follows each row of tokens, for a batch of encoded recordings.

    All the rows of an item lie in one sequence, as a tree in which a token attends to its
    ancestors. So a beam neither copies nor reorders what the decoder remembers:

        slot     0       1     2   3    4
        token    prompt  turn  on  off  the      "turn on the" sees the slots 0, 1, 2 and 4
    """

    def __init__(self, network: Network, encoded: Sequence[Any], prompt: Sequence[int]) -> None:
        self.decoding, self.prompt = network.decoding(encoded), tuple(prompt)
        self.end, self.size = len(network.facts.pieces), 0
        self.slots: list[dict[tuple[int, ...], list[int]]] = [{(): []} for _ in encoded]
        """For each item and row, where its tokens lie in the sequence."""
        self.queries: list[list[np.ndarray]] = [[] for _ in encoded]
        starts = [self.prompt[: size + 1] for size in range(len(prompt))]
        scores = self._run(dict.fromkeys(range(len(encoded)), starts))
        self._first = [own[-1:, : self.end + 1] for own in scores]
        self.no_speech = [float(own[0, network.facts.no_speech]) for own in scores]
        """The log probability that each item holds no speech."""

    def __call__(self, rows: dict[int, list[tuple[int, ...]]]) -> dict[int, np.ndarray]:
        """The `(rows, tokens + 1)` log probabilities of the next text token, or of the end.

        A row must be one token longer than an earlier row of this call or of another.
        """
        if all(own == [()] for own in rows.values()):
            return {item: self._first[item] for item in rows}
        scores = self._run({item: [self.prompt + row for row in own] for item, own in rows.items()})
        return {item: own[:, : self.end + 1] for item, own in zip(rows, scores, strict=True)}

    def score(self, texts: Sequence[tuple[int, ...]]) -> list[list[float]]:
        """The log probability of each token and of the end, for texts of the first item."""
        wanted: dict[tuple[int, ...], dict[int, float]] = {}
        for text in texts:
            for size, token in enumerate((*text, self.end)):
                wanted.setdefault(text[:size], {})[token] = math.nan
        empty, *rows = wanted
        for part in [empty], *(rows[n : n + _MOST_ROWS] for n in range(0, len(rows), _MOST_ROWS)):
            for row, scores in zip(part, self({0: part})[0], strict=True):
                wanted[row] = {token: float(scores[token]) for token in wanted[row]}
        return [
            [wanted[text[:size]][token] for size, token in enumerate((*text, self.end))]
            for text in texts
        ]

    def attention(self, item: int, tokens: tuple[int, ...], frames: int) -> np.ndarray:
        """`(heads, tokens + 1, frames)`: where the decoder looked for each token and the end."""
        slots = self.slots[item][self.prompt + tokens][len(self.prompt) - 1 :]
        queries = np.concatenate(self.queries[item], 1)[:, slots]
        keys = self.decoding.keys(item)[:, :frames]
        products = queries @ keys.swapaxes(1, 2) / math.sqrt(queries.shape[2])
        weights = np.exp(products - products.max(2, keepdims=True))
        return weights / weights.sum(2, keepdims=True)

    def _run(self, rows: dict[int, list[tuple[int, ...]]]) -> list[np.ndarray]:
        """For each item, the `(rows, vocabulary)` scores after the last token of each row."""
        counts = [len(own) for own in rows.values()]
        width = max(counts)
        inputs = np.zeros((2, len(rows), width), np.int64)
        visible = np.zeros((len(rows), width, self.size + width), bool)
        visible[..., 0] = True  # Also for the rows that only fill the batch.
        for number, (item, own) in enumerate(rows.items()):
            for place, row in enumerate(own):
                slots = self.slots[item][row] = [*self.slots[item][row[:-1]], self.size + place]
                inputs[:, number, place] = row[-1], len(row) - 1
                visible[number, place, slots] = True
        scores, queries = self.decoding.step(list(rows), counts, inputs, visible)
        self.size += width
        for item, own_queries in zip(rows, queries, strict=True):
            self.queries[item].append(own_queries)
        return np.split(scores, np.cumsum(counts)[:-1])
