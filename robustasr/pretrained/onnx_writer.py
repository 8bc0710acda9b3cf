"""Writing an ONNX graph node by node, with linear layers of 8-bit weights."""

from typing import Any

import numpy as np
from onnx import NodeProto, TensorProto, helper, numpy_helper

_OF_ONNX_RUNTIME = {"DynamicQuantizeMatMul", "Gelu", "MultiHeadAttention"}
"""Operators outside the standard, which have faster kernels than their standard parts."""
_ZERO = 128
"""The byte of a weight of zero. Products of signed bytes would overflow on processors with AVX2."""
Value = str | np.ndarray
"""The name of a node's output, or a constant."""


class Writer:
    """Collects nodes and constants. Names begin with `prefix`, so that subgraphs differ in them."""

    def __init__(self, prefix: str) -> None:
        self.prefix = prefix
        self.nodes: list[NodeProto] = []
        self.constants: list[TensorProto] = []

    def __call__(self, operator: str, *inputs: Value, **attributes: Any) -> str:
        """Add a node, and give the name of its output."""
        names = [each if isinstance(each, str) else self.constant(each) for each in inputs]
        output = f"{self.prefix}_node_{len(self.nodes)}"
        domain = "com.microsoft" if operator in _OF_ONNX_RUNTIME else None
        self.nodes.append(helper.make_node(operator, names, [output], domain=domain, **attributes))
        return output

    def constant(self, values: np.ndarray) -> str:
        name = f"{self.prefix}_constant_{len(self.constants)}"
        self.constants.append(numpy_helper.from_array(values, name))
        return name

    def rounded(self, weight: np.ndarray) -> tuple[str, str]:
        """`(outputs, inputs)` weights as `(inputs, outputs)` bytes, and the step of each output."""
        steps = (abs(weight).max(1) / 127).clip(1e-20).astype(np.float32)
        levels = (weight / steps[:, None]).round().T + _ZERO
        return self.constant(levels.astype(np.uint8)), self.constant(steps)

    def columns(self, weight: tuple[str, str], numbers: str) -> str:
        """The `(numbers, inputs)` weights of some outputs, so that a layer can serve as a table."""
        levels = self("Cast", self("Gather", weight[0], numbers, axis=1), to=TensorProto.FLOAT)
        levels = self("Sub", levels, number(_ZERO))
        return self("Transpose", self("Mul", levels, self("Gather", weight[1], numbers)))

    def linear(self, rows: str, weight: tuple[str, str], bias: np.ndarray | None = None) -> str:
        """`(rows, inputs)` times `rounded` weights.

        ONNX Runtime rounds all the rows to eight bits with one step. Each is therefore scaled to a
        peak of one first, or a few large rows would leave the others only a few levels.
        """
        peaks = self("Max", self("ReduceMax", self("Abs", rows), integers(-1)), number(1e-20))
        scaled, zero = self("Div", rows, peaks), np.array(_ZERO, np.uint8)
        products = self("Mul", self("DynamicQuantizeMatMul", scaled, *weight, zero), peaks)
        return products if bias is None else self("Add", products, bias)


def integers(*values: int) -> np.ndarray:
    """A shape or some axes."""
    return np.array(values, np.int64)


def number(value: float) -> np.ndarray:
    """A scalar in float32."""
    return np.array(value, np.float32)
