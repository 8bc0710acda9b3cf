"""Linear layers in the layouts that a CPU multiplies fastest. No weight is rounded."""

import re
from collections.abc import Callable

import torch
from torch import Tensor, nn

Product = Callable[[Tensor], Tensor]
"""A linear layer as a function, from `(..., inputs)` to `(..., outputs)`, bias included."""


class PackedLinear(nn.Module):
    """A linear layer for inference in float32 on a CPU, which keeps only its packed weights."""

    def __init__(self, product: Product) -> None:
        super().__init__()
        self.product = product

    def forward(self, values: Tensor) -> Tensor:
        return self.product(values)


def pack_linear_layers(network: nn.Module, few_rows: str) -> None:
    """Replace a network's linear layers in place, wherever this build of PyTorch can pack them.

    `few_rows` is a regular expression for the names of the layers that get little input at a time,
    and so spend most of their time reading their weights. Those weights are stored in float16 if
    that loses nothing, as with Whisper's, which were trained in float16. The sums are still
    computed in float32.
    """
    for name, layer in list(network.named_modules()):
        if not isinstance(layer, nn.Linear):
            continue
        has_few_rows = re.fullmatch(few_rows, name)
        in_halves = has_few_rows and torch.equal(layer.weight, layer.weight.half().float())
        for pack in (_in_halves, _in_blocks) if in_halves else (_in_blocks,):
            if product := _tried(pack, layer):
                network.set_submodule(name, PackedLinear(product))
                break


@torch.no_grad()
def _tried(pack: Callable[[Tensor, Tensor | None], Product], layer: nn.Linear) -> Product | None:
    """Pack a layer with `pack`, and test the result. Returns None if it fails or disagrees.

    The operators are private to PyTorch. A build may lack them, and a release may change them.
    """
    probe = torch.arange(2 * layer.in_features).to(layer.weight).cos().view(1, 2, -1)
    try:
        product = pack(layer.weight.detach(), layer.bias)
        found, expected = product(probe), layer(probe)
        is_close = (found - expected).abs().max() <= 1e-4 * expected.abs().max()
        return product if found.shape == expected.shape and is_close else None
    except (AttributeError, IndexError, RuntimeError, TypeError, ValueError):
        return None


def _in_halves(weight: Tensor, bias: Tensor | None) -> Product:
    """A linear layer whose weights are stored in float16."""
    packed = torch.ops.quantized.linear_prepack_fp16(weight, bias)
    return lambda values: torch.ops.quantized.linear_dynamic_fp16(values, packed)


def _in_blocks(weight: Tensor, bias: Tensor | None) -> Product:
    """A linear layer whose float32 weights are reordered into oneDNN's blocked layout."""
    packed = torch.ops.mkldnn._reorder_linear_weight(weight, 8)
    return lambda values: torch.ops.mkldnn._linear_pointwise(values, packed, bias, "none", [], "")
