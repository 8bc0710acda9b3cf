"""Whisper's network as one ONNX graph with 8-bit weights. docs/runtime.md describes it."""

import hashlib
import math
from pathlib import Path
from typing import Any

import numpy as np
from onnx import GraphProto, TensorProto, helper

from robustasr._runtime.whisper.network import HOP
from robustasr._runtime.whisper.onnx_network import GraphFacts
from robustasr.pretrained.checkpoints import read_network
from robustasr.pretrained.onnx_writer import Writer, integers, number
from robustasr.pretrained.whisper import FFT_SIZE, Whisper

_OPSETS = {"": 18, "com.microsoft": 1}
"""The version of each set of operators: the standard one (""), and ONNX Runtime's own. Raising a
version needs a newer ONNX Runtime to open the file."""
_IR_VERSION = 9
"""The version of ONNX's file format. Raising it also needs a newer ONNX Runtime."""


def whisper_graph(whisper: Whisper, name: str) -> tuple[bytes, dict[str, Any]]:
    """Export Whisper as one graph, which encodes if it is given samples and otherwise decodes.

    `name` is the checkpoint's name or folder. Of an absolute path, only the last part is recorded.

    Returns:
        The serialised ONNX model, and the metadata `network` (the fields of `GraphFacts`) and
        `tokens` (the fields of `TokenFacts`).
    """
    # The layers of `whisper` are packed for the processor, so the weights are read afresh.
    network = read_network(whisper.folder, "whisper", "WhisperForConditionalGeneration").float()
    weights = {key.removeprefix("model."): x.numpy() for key, x in network.state_dict().items()}
    encoder, decoder = _Encoder(weights, network.config), _Decoder(weights, network.config)
    main = Writer("main")
    has_samples = main("Greater", main("Size", "samples"), np.array(0, np.int64))
    memory = [f"memory_{n}" for n in range(2 * network.config.decoder_layers)]
    shapes = {"scores": 2, "queries": 3} | dict.fromkeys(memory, 3)
    branches = {
        "then_branch": encoder.graph(whisper.filters.numpy(force=True).astype(np.float32)),
        "else_branch": decoder.graph(whisper.heads),
    }
    main.nodes.append(helper.make_node("If", [has_samples], [*shapes], **branches))
    inputs = [
        _tensor("samples", 1),
        *(_tensor(each, 1, TensorProto.INT64) for each in ("tokens", "positions")),
        _tensor("visible", 2, TensorProto.BOOL),
        *(_tensor(f"{part}_{n}", 3) for part in ("audio", "text") for n in range(len(memory))),
    ]
    outputs = [_tensor(*pair) for pair in shapes.items()]
    # ONNX Runtime would keep a second copy of any constant that lay within a branch.
    constants = [*main.constants, *encoder.constants, *decoder.constants]
    graph = helper.make_model(
        helper.make_graph(main.nodes, "whisper", inputs, outputs, constants),
        opset_imports=[helper.make_opsetid(*pair) for pair in _OPSETS.items()],
        ir_version=_IR_VERSION,
    ).SerializeToString()
    facts = GraphFacts(
        checkpoint=Path(name).name if Path(name).is_absolute() else name,
        fingerprint=hashlib.sha256(graph).hexdigest(),
        layers=network.config.decoder_layers,
        heads=decoder.heads,
        head_size=decoder.head_size,
        following_heads=whisper.heads,
    )
    pieces = [piece.decode("latin-1") for piece in whisper.facts.pieces]
    return graph, {
        "network": facts._asdict(),
        "tokens": whisper.facts._asdict() | {"pieces": pieces},
    }


def _tensor(name: str, axes: int, kind: int = TensorProto.FLOAT) -> Any:
    """Declare an input or output with `axes` axes, each of any size."""
    return helper.make_tensor_value_info(name, kind, [None] * axes)


class _Branch(Writer):
    """One branch of the graph's `If`, with the layers that the encoder and decoder both use.

    The methods add nodes, and take and return the names of values in the graph. `rows` names a
    `(rows, dim)` value with one row for each frame or token. `name` is a layer's name in `weights`.
    """

    def __init__(self, weights: dict[str, np.ndarray], config: Any) -> None:
        super().__init__(type(self).__name__.strip("_").lower())
        self.weights, self.config = weights, config
        self.heads = config.decoder_attention_heads
        self.head_size = config.d_model // self.heads

    def layer(self, rows: str, name: str) -> str:
        """A linear layer with 8-bit weights."""
        weight, bias = self.weights[f"{name}.weight"], self.weights.get(f"{name}.bias")
        return self.linear(rows, self.rounded(weight), bias)

    def norm(self, rows: str, name: str) -> str:
        gain, bias = self.weights[f"{name}.weight"], self.weights[f"{name}.bias"]
        return self("LayerNormalization", rows, gain, bias)

    def feed_forward(self, rows: str, name: str) -> str:
        """The feed-forward part of a transformer layer, with its norm and residual connection."""
        wide = self.layer(self.norm(rows, f"{name}.final_layer_norm"), f"{name}.fc1")
        return self("Add", rows, self.layer(self("Gelu", wide), f"{name}.fc2"))

    def by_head(self, rows: str, name: str) -> str:
        """A linear layer's output as `(heads, rows, head_size)`."""
        split = self("Reshape", self.layer(rows, name), integers(-1, self.heads, self.head_size))
        return self("Transpose", split, perm=[1, 0, 2])

    def finished(self, scores: str, queries: str, memory: list[str]) -> GraphProto:
        """The branch as a subgraph with these outputs, which both branches must have."""
        outputs = [_tensor(scores, 2), *(_tensor(name, 3) for name in (queries, *memory))]
        return helper.make_graph(self.nodes, self.prefix, [], outputs)


class _Encoder(_Branch):
    def graph(self, filters: np.ndarray) -> GraphProto:
        """From the input `samples` to the keys and values of the decoder's cross-attention."""
        hidden = self.log_mel(filters)
        for name, stride in ("encoder.conv1", 1), ("encoder.conv2", 2):
            weight, bias = self.weights[f"{name}.weight"], self.weights[f"{name}.bias"]
            hidden = self("Gelu", self("Conv", hidden, weight, bias, pads=[1, 1], strides=[stride]))
        rows = self("Transpose", self("Squeeze", hidden, integers(0)))
        table, count = self.weights["encoder.embed_positions.weight"], self("Shape", rows, end=1)
        rows = self("Add", rows, self("Slice", table, integers(0), count))
        for name in (f"encoder.layers.{n}" for n in range(self.config.encoder_layers)):
            rows = self.feed_forward(self.self_attention(rows, name), name)
        rows = self.norm(rows, "encoder.layer_norm")
        memory = [
            self.by_head(rows, f"decoder.layers.{n}.encoder_attn.{part}_proj")
            for n in range(self.config.decoder_layers)
            for part in "kv"
        ]
        # The encoder has no scores or queries, so it gives empty ones.
        scores, queries = (self("Identity", np.zeros([0] * axes, np.float32)) for axes in (2, 3))
        return self.finished(scores, queries, memory)

    def log_mel(self, filters: np.ndarray) -> str:
        """The `(1, bands, frames)` log-mel spectrogram of `samples`, as in `Whisper.encode`.

        The Fourier transform is a strided convolution with windowed cosines and sines.
        """
        half, indices = FFT_SIZE // 2, np.arange(FFT_SIZE)
        # ONNX Runtime works out the Fourier basis when it opens the file, which saves 0.6 MB.
        turns = self(
            "Mod", self("Mul", indices[: half + 1, None, None], indices), integers(FFT_SIZE)
        )
        angles = self("Mul", self("Cast", turns, to=TensorProto.FLOAT), number(math.tau / FFT_SIZE))
        basis = self("Concat", self("Cos", angles), self("Sin", angles), axis=0)
        basis = self("Mul", basis, np.hanning(FFT_SIZE + 1)[:-1].astype(np.float32))
        # `parts` is `(1, 2 * bins, frames)`: the cosine parts of all the bins, and then the sine
        # parts. Whisper drops the last frame.
        padded = self("Pad", "samples", integers(half, half), mode="reflect")
        parts = self("Conv", self("Reshape", padded, integers(1, 1, -1)), basis, strides=[HOP])
        parts = self("Slice", parts, integers(0), integers(-1), integers(2))
        squares = self("Reshape", self("Mul", parts, parts), integers(2, half + 1, -1))
        energies = self("MatMul", filters, self("ReduceSum", squares, integers(0)))
        bels = self("Div", self("Log", self("Max", energies, number(1e-10))), number(math.log(10)))
        bels = self("Max", bels, self("Sub", self("ReduceMax", bels), number(8)))
        return self("Div", self("Add", bels, number(4)), number(4))

    def self_attention(self, rows: str, name: str) -> str:
        """An encoder layer's self-attention, with its norm and residual connection."""
        normed = self.norm(rows, f"{name}.self_attn_layer_norm")
        parts = [self.layer(normed, f"{name}.self_attn.{part}_proj") for part in "qkv"]
        batches = (self("Unsqueeze", part, integers(0)) for part in parts)
        mixed = self("MultiHeadAttention", *batches, num_heads=self.config.encoder_attention_heads)
        mixed = self("Squeeze", mixed, integers(0))
        return self("Add", rows, self.layer(mixed, f"{name}.self_attn.out_proj"))


class _Decoder(_Branch):
    def graph(self, following_heads: list[tuple[int, int]]) -> GraphProto:
        """From the input `tokens` to the log probabilities of the next tokens.

        The other outputs are the queries of `following_heads`, the alignment heads, and the keys
        and values of the self-attention with the new tokens appended.
        """
        table = self.rounded(self.weights["decoder.embed_tokens.weight"])
        positions = self("Gather", self.weights["decoder.embed_positions.weight"], "positions")
        rows = self("Add", self.columns(table, "tokens"), positions)
        mask, memory, queries = self("Where", "visible", number(0), number(-1e30)), [], []
        for n in range(self.config.decoder_layers):
            name = f"decoder.layers.{n}.self_attn"
            normed = self.norm(rows, f"{name}_layer_norm")
            for place, part in enumerate("kv", 2 * n):
                new = self.by_head(normed, f"{name}.{part}_proj")
                memory.append(self("Concat", f"text_{place}", new, axis=1))
            own = self.by_head(normed, f"{name}.q_proj")
            rows = self("Add", rows, self.attention(name, own, memory[-2], memory[-1], mask))

            name = f"decoder.layers.{n}.encoder_attn"
            queries.append(self.by_head(self.norm(rows, f"{name}_layer_norm"), f"{name}.q_proj"))
            attended = self.attention(name, queries[-1], f"audio_{2 * n}", f"audio_{2 * n + 1}")
            rows = self.feed_forward(self("Add", rows, attended), f"decoder.layers.{n}")
        # The output layer reuses the table of embeddings, unless it has weights of its own.
        if not np.array_equal(
            self.weights["proj_out.weight"], self.weights["decoder.embed_tokens.weight"]
        ):
            table = self.rounded(self.weights["proj_out.weight"])
        scores = self("LogSoftmax", self.linear(self.norm(rows, "decoder.layer_norm"), table))
        # The queries of all the layers are concatenated as `(layers * heads, tokens, head_size)`.
        wanted = integers(*(layer * self.heads + head for layer, head in following_heads))
        return self.finished(
            scores, self("Gather", self("Concat", *queries, axis=0), wanted), memory
        )

    def attention(self, name: str, queries: str, keys: str, values: str, mask: str = "") -> str:
        """Attention from `(heads, rows, head_size)` queries, through the output layer of `name`.

        `keys` and `values` are `(heads, length, head_size)`. If `mask` is given, it is added to the
        products before the softmax. The result is `(rows, dim)`.
        """
        queries = self("Mul", queries, number(self.head_size**-0.5))
        products = self("MatMul", queries, self("Transpose", keys, perm=[0, 2, 1]))
        weights = self("Softmax", self("Add", products, mask) if mask else products)
        mixed = self("Transpose", self("MatMul", weights, values), perm=[1, 0, 2])
        return self.layer(
            self("Reshape", mixed, integers(-1, self.config.d_model)), f"{name}.out_proj"
        )
