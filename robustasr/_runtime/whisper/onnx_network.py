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
    """What is needed to run the graph. An exported file stores it as the metadata `network`."""

    checkpoint: str
    """The name of the checkpoint that the graph was made from."""
    fingerprint: str
    """The SHA-256 of the graph."""
    layers: int
    """The number of the decoder's layers."""
    heads: int
    """The number of attention heads in each of the decoder's layers."""
    head_size: int
    """The length of one head's query, key or value."""
    following_heads: Sequence[Sequence[int]]
    """The layer and index of each alignment head, whose cross-attention follows the speech."""


class OnnxWhisper(Network):
    """One graph that encodes if it is given samples, and otherwise decodes.

    A memory is a key-value cache: a list of `(heads, length, head_size)` arrays, in the order

        keys of layer 0, values of layer 0, keys of layer 1, values of layer 1, ...

    Encoding gives the memory of the audio, for the decoder's cross-attention. Each step of decoding
    gives the memory of the text so far, for its self-attention.
    """

    def __init__(self, session: Any, graph: GraphFacts, facts: TokenFacts) -> None:
        self.session, self.graph, self.facts = session, graph, facts
        self.no_memory = [np.zeros((graph.heads, 0, graph.head_size), np.float32)] * (
            2 * graph.layers
        )
        """A memory of length zero."""

    def encode(self, samples: np.ndarray) -> list[np.ndarray]:
        no_tokens = np.zeros((2, 0), np.int64), np.zeros((0, 0), bool)
        return self.run(samples, *no_tokens, self.no_memory, self.no_memory)[2:]

    def decoding(self, encoded: Sequence[list[np.ndarray]]) -> Decoding:
        (audio,) = encoded  # The graph has no batch axis, so it takes one recording.
        return _Decoding(self, audio)

    def run(
        self,
        samples: np.ndarray,
        inputs: np.ndarray,
        visible: np.ndarray,
        audio: Sequence[np.ndarray],
        text: Sequence[np.ndarray],
    ) -> list[np.ndarray]:
        """Run the graph once.

        Args:
            samples: `(samples,)` to encode, or an empty array to decode.
            inputs: `(2, width)`: the new tokens, and the position of each in its own text.
            visible: `(width, earlier + width)`: the tokens that each new token attends to.
            audio: The memory of the audio.
            text: The memory of the earlier tokens.

        Returns:
            The outputs `scores` and `queries`, followed by the arrays of the new memory.
        """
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
    """The network of an exported file, shared with any open file that has the same graph.

    `graph` returns the bytes of the ONNX model. It is called only if no such network is open yet.
    """
    with file.reading_metadata():
        remember_number_words(file.value("number_words"), file.value("language"))
        facts = GraphFacts(**file.value("network"))
        if (network := _opened.get(facts.fingerprint)) is None:
            tokens = TokenFacts(**file.value("tokens"))
            tokens = tokens._replace(pieces=[str(text).encode("latin-1") for text in tokens.pieces])
            network = OnnxWhisper(new_session(graph(), file.name), facts, tokens)
            _opened[facts.fingerprint] = network
        return network
