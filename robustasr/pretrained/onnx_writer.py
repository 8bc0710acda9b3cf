"""Writing an ONNX graph node by node, with linear layers of 8-bit weights."""

from typing import Any

import numpy as np
from onnx import NodeProto, TensorProto, helper, numpy_helper

_OF_ONNX_RUNTIME = {"DynamicQuantizeMatMul", "Gelu", "MultiHeadAttention"}
"""ONNX Runtime's own operators, which are faster than the same steps in standard operators."""
_ZERO = 128
"""The zero point: the unsigned byte that stands for a weight of zero. Weights are unsigned because
products of signed bytes would overflow on processors with AVX2."""
Value = str | np.ndarray
"""The name of a node's output, or a constant."""


class Writer:
    """Collects the nodes and constants of a graph.

    Every name begins with `prefix`, which keeps the names of different subgraphs apart.
    """

    def __init__(self, prefix: str) -> None:
        self.prefix = prefix
        self.nodes: list[NodeProto] = []
        self.constants: list[TensorProto] = []

    def __call__(self, operator: str, *inputs: Value, **attributes: Any) -> str:
        """Add a node, and return the name of its output. Arrays among `inputs` become constants."""
        names = [each if isinstance(each, str) else self.constant(each) for each in inputs]
        output = f"{self.prefix}_node_{len(self.nodes)}"
        domain = "com.microsoft" if operator in _OF_ONNX_RUNTIME else None
        self.nodes.append(helper.make_node(operator, names, [output], domain=domain, **attributes))
        return output

    def constant(self, values: np.ndarray) -> str:
        """Add a constant, and return its name."""
        name = f"{self.prefix}_constant_{len(self.constants)}"
        self.constants.append(numpy_helper.from_array(values, name))
        return name

    def rounded(self, weight: np.ndarray) -> tuple[str, str]:
        """Quantise `(outputs, inputs)` weights to 8 bits, with one scale for each output.

        Returns the names of two constants: the `(inputs, outputs)` bytes and the `(outputs,)`
        scales. A weight is `(byte - _ZERO) * scale`.
        """
        steps = (abs(weight).max(1) / 127).clip(1e-20).astype(np.float32)
        levels = (weight / steps[:, None]).round().T + _ZERO
        return self.constant(levels.astype(np.uint8)), self.constant(steps)

    def columns(self, weight: tuple[str, str], numbers: str) -> str:
        """Look up some outputs' weights as floats, so that a layer can serve as an embedding table.

        `weight` is a result of `rounded`, and `numbers` names the `(n,)` indices of the outputs.
        The result is `(n, inputs)`.
        """
        levels = self("Cast", self("Gather", weight[0], numbers, axis=1), to=TensorProto.FLOAT)
        levels = self("Sub", levels, number(_ZERO))
        return self("Transpose", self("Mul", levels, self("Gather", weight[1], numbers)))

    def linear(self, rows: str, weight: tuple[str, str], bias: np.ndarray | None = None) -> str:
        """A linear layer from `(rows, inputs)` to `(rows, outputs)`. `weight` is from `rounded`.

        ONNX Runtime quantises all the rows to eight bits with one common scale. Each row is
        therefore scaled to a peak of one first, and back afterwards. Otherwise a few large rows
        would leave the others only a few levels.
        """
        peaks = self("Max", self("ReduceMax", self("Abs", rows), integers(-1)), number(1e-20))
        scaled, zero = self("Div", rows, peaks), np.array(_ZERO, np.uint8)
        products = self("Mul", self("DynamicQuantizeMatMul", scaled, *weight, zero), peaks)
        return products if bias is None else self("Add", products, bias)


def integers(*values: int) -> np.ndarray:
    """A constant vector of int64, such as a shape or a list of axes."""
    return np.array(values, np.int64)


def number(value: float) -> np.ndarray:
    """A scalar in float32."""
    return np.array(value, np.float32)
