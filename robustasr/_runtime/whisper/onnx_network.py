"""Whisper's network in ONNX Runtime. docs/runtime.md describes the graph."""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple
from weakref import WeakValueDictionary

import numpy as np

from ..files import ExportedFile, new_session
from ..language.writing import remember_number_words
from .network import Decoding, Network, TokenFacts

_opened = WeakValueDictionary[str, "OnnxWhisper"]()
"""The networks that are in use, by their fingerprints, so that files can share one."""


class GraphFacts(NamedTuple):
    """What a driver must know of the graph. An exported file has it as the metadata `network`."""

    checkpoint: str
    fingerprint: str
    """The SHA-256 of the graph."""
    layers: int
    """Of the decoder."""
    heads: int
    head_size: int
    following_heads: Sequence[Sequence[int]]
    """The layer and number of each head whose cross-attention follows the speech."""


class OnnxWhisper(Network):
    """One graph that encodes if it is given samples, and otherwise decodes.

    Its `memory` holds the keys and then the values of each of the decoder's layers, each as
    `(heads, length, head_size)`. Encoding gives those of the audio, and decoding those of the text.
    """

    def __init__(self, session: Any, graph: GraphFacts, facts: TokenFacts) -> None:
        self.session, self.graph, self.facts = session, graph, facts
        self.no_memory = [np.zeros((graph.heads, 0, graph.head_size), np.float32)] * (
            2 * graph.layers
        )

    def encode(self, samples: np.ndarray) -> list[np.ndarray]:
        no_tokens = np.zeros((2, 0), np.int64), np.zeros((0, 0), bool)
        return self.run(samples, *no_tokens, self.no_memory, self.no_memory)[2:]

    def decoding(self, encoded: Sequence[list[np.ndarray]]) -> Decoding:
        (audio,) = encoded  # A small computer hears one recording at a time.
        return _Decoding(self, audio)

    def run(
        self,
        samples: np.ndarray,
        inputs: np.ndarray,
        visible: np.ndarray,
        audio: Sequence[np.ndarray],
        text: Sequence[np.ndarray],
    ) -> list[np.ndarray]:
        """The outputs `scores`, `queries` and the memory."""
        given = {"samples": samples, "tokens": inputs[0], "positions": inputs[1]}
        given |= {f"audio_{number}": part for number, part in enumerate(audio)}
        given |= {f"text_{number}": part for number, part in enumerate(text)}
        return self.session.run(None, given | {"visible": visible})


class _Decoding:
    """The memory of one recording and its texts. `network.Decoding` describes the methods."""

    def __init__(self, network: OnnxWhisper, audio: list[np.ndarray]) -> None:
        self.network, self.audio, self.text = network, audio, network.no_memory

    def step(
        self, items: list[int], counts: list[int], inputs: np.ndarray, visible: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        scores, queries, *self.text = self.network.run(
            np.zeros(0, np.float32), inputs[:, 0], visible[0], self.audio, self.text
        )
        return scores, queries[None]

    def keys(self, item: int) -> np.ndarray:
        heads = self.network.graph.following_heads
        return np.stack([self.audio[2 * layer][head] for layer, head in heads])


def network_of(file: ExportedFile, graph: Callable[[], bytes]) -> OnnxWhisper:
    """A file's network. Its `graph` is not asked for if another file has opened the same one."""
    with file.reading_metadata():
        remember_number_words(file.value("number_words"), file.value("language"))
        facts = GraphFacts(**file.value("network"))
        if (network := _opened.get(facts.fingerprint)) is None:
            tokens = TokenFacts(**file.value("tokens"))
            tokens = tokens._replace(pieces=[str(text).encode("latin-1") for text in tokens.pieces])
            network = OnnxWhisper(new_session(graph(), file.name), facts, tokens)
            _opened[facts.fingerprint] = network
        return network
