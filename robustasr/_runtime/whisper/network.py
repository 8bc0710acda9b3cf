"""The interface to Whisper's network, and the scoring of many rows of tokens through it."""

import math
from abc import ABC, abstractmethod
from collections.abc import Sequence
from functools import cached_property
from typing import Any, NamedTuple, Protocol

import numpy as np

from .tokens import Alphabet

RATE = 16_000
"""Whisper's sample rate in hertz. Like the next three constants, it is fixed by the network."""
HOP = 160
"""The samples from one frame of Whisper's log-mel spectrogram to the next."""
MAX_SECONDS = 30
"""The length of Whisper's window in seconds: the most audio that the encoder takes at once."""
FRAME_SECONDS = 0.02
"""The seconds from one frame of the encoder's output to the next."""
_MOST_ROWS = 48
"""The most tokens in one step of the decoder when whole texts are scored. Raising it saves steps
and takes more memory, since each token gives 0.2 MB of scores."""


class TokenFacts(NamedTuple):
    """A checkpoint's tokens. The text tokens come first, and the next token ends a text."""

    pieces: Sequence[bytes]
    """The UTF-8 bytes of each text token."""
    unspoken: Sequence[int]
    """The text tokens that do not stand for speech, such as brackets and musical notes."""
    no_speech: int
    """The token by which the network says that a recording holds no speech."""
    most_tokens: int
    """The length in tokens of the longest text that the decoder can hold."""


class Decoding(Protocol):
    """A running decoder, which caches some encoded recordings and the tokens given so far."""

    def step(
        self, items: list[int], counts: list[int], inputs: np.ndarray, visible: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        """Add `width` tokens to the sequence of each recording that is still being decoded.

        Args:
            items: The indices of those recordings in the batch.
            counts: For each of them, how many of the new tokens are real. The rest are padding.
            inputs: `(2, items, width)`: the tokens, and the position of each in its own text.
            visible: `(items, width, earlier + width)`: the attention mask, true for the earlier and
                new tokens that each new token may attend to.

        Returns:
            The `(sum(counts), vocabulary)` log probabilities of the token after each real one, and
            the `(items, heads, width, size)` cross-attention queries of the alignment heads, which
            are the heads whose attention follows the speech in time.
        """

    def keys(self, item: int) -> np.ndarray:
        """One recording's `(heads, frames, size)` keys of the alignment heads, after any `step`."""


class Network(ABC):
    """Whisper's encoder and decoder. Nothing in it changes, so threads may share it."""

    facts: TokenFacts

    @abstractmethod
    def encode(self, samples: np.ndarray) -> Any:
        """Run the encoder on `(samples,)` at `RATE`. The result is only for `decoding` to read."""

    @abstractmethod
    def decoding(self, encoded: Sequence[Any]) -> Decoding:
        """A new decoder for some results of `encode`."""

    @cached_property
    def alphabet(self) -> Alphabet:
        """The text tokens, indexed by their letters."""
        return Alphabet(self.facts.pieces, self.facts.unspoken)

    @cached_property
    def silence(self) -> Any:
        """Three seconds of silence, encoded."""
        return self.encode(np.zeros(3 * RATE, np.float32))

    def in_silence(
        self, texts: Sequence[tuple[int, ...]], prompt: Sequence[int]
    ) -> list[list[float]]:
        """The log probability of each token of some texts, and of each end, given only silence.

        This is the network's prior: what it would write without any evidence from the audio.
        """
        return TokenScorer(self, [self.silence], prompt).score(texts)

    def scorer(
        self, recordings: Sequence[np.ndarray], prompt: Sequence[int], whole_window: bool = False
    ) -> "TokenScorer":
        """Encode some recordings, and return a scorer of the tokens that may follow `prompt`.

        Whisper was trained on recordings padded to 30 s. By default the encoder gets only a second
        of silence after each, which seldom does harm under a grammar. Free text needs
        `whole_window`, which pads to the full 30 s.
        """
        encoded = []
        for samples in recordings:
            room = MAX_SECONDS * RATE - len(samples)
            padding = room if whole_window else min(room, RATE)
            encoded.append(self.encode(np.pad(samples, (0, padding))))
        return TokenScorer(self, encoded, prompt)


class TokenScorer:
    """Scores the token that follows each row of tokens, for a batch of encoded recordings.

    All the rows of an item lie in one sequence of slots, as a tree in which a token attends only to
    itself and its ancestors. So a beam search never copies or reorders the decoder's cache:

        slot     0       1     2   3    4
        token    prompt  turn  on  off  the      "turn on the" sees the slots 0, 1, 2 and 4
    """

    def __init__(self, network: Network, encoded: Sequence[Any], prompt: Sequence[int]) -> None:
        self.decoding, self.prompt = network.decoding(encoded), tuple(prompt)
        self.end, self.size = len(network.facts.pieces), 0
        """`end` is the token that ends a text, and `size` the number of slots used so far."""
        self.slots: list[dict[tuple[int, ...], list[int]]] = [{(): []} for _ in encoded]
        """For each item: the slots of the tokens of each row, where a row includes the prompt."""
        self.queries: list[list[np.ndarray]] = [[] for _ in encoded]
        """For each item: the alignment heads' `(heads, width, size)` queries from each step."""
        starts = [self.prompt[: size + 1] for size in range(len(prompt))]
        scores = self._run(dict.fromkeys(range(len(encoded)), starts))
        self._first = [own[-1:, : self.end + 1] for own in scores]
        self.no_speech = [float(own[0, network.facts.no_speech]) for own in scores]
        """The log probability that each item holds no speech."""

    def __call__(self, rows: dict[int, list[tuple[int, ...]]]) -> dict[int, np.ndarray]:
        """Score the next token of some rows. `rows` lists them by item, without the prompt.

        A row without its last token must have been scored before, in an earlier call or earlier in
        this one. The empty row, which starts every text, cannot share a call with longer rows.

        Returns:
            For each item, `(rows, tokens + 1)` log probabilities: one column for each text token,
            and the last for the end of the text.
        """
        if all(own == [()] for own in rows.values()):
            return {item: self._first[item] for item in rows}
        scores = self._run({item: [self.prompt + row for row in own] for item, own in rows.items()})
        return {item: own[:, : self.end + 1] for item, own in zip(rows, scores, strict=True)}

    def score(self, texts: Sequence[tuple[int, ...]]) -> list[list[float]]:
        """The log probability of each token and of the end, for texts of the first item."""
        # `wanted[prefix][token]` will hold a log probability. Texts share their common prefixes,
        # and each prefix is entered after its parent, which is the order that scoring needs.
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
        """The cross-attention of the alignment heads as they predicted each token and the end.

        `tokens` must be a row that was scored for `item`. The result is
        `(heads, tokens + 1, frames)`, normalised over the first `frames` frames of the audio.
        """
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
        visible[..., 0] = True  # Padding too must attend to at least one slot.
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
