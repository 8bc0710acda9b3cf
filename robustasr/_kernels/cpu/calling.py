"""Calling a C function by the names of its parameters."""

import ctypes
import re
from collections.abc import Sequence
from functools import cache

import torch
from torch import Tensor

from robustasr._kernels import library

_DTYPES = {
    "float": torch.float32,
    "double": torch.float64,
    "int32_t": torch.int32,
    "int64_t": torch.long,
    "_Bool": torch.bool,
}


@cache
def _parameters(build: ctypes.CDLL, name: str) -> dict[str, torch.dtype | None]:
    """Map each parameter of a C kernel to the dtype that it points to, or to None for a number.

    The build stores the text of each kernel's parameter list for this purpose.
    """
    text = ctypes.c_char_p.in_dll(build, f"{name}_parameters").value or b""
    found = re.findall(r"(\w+) (\*?)(\w+)(?:,|$)", text.decode())
    return {parameter: _DTYPES[kind] if pointer else None for kind, pointer, parameter in found}


def call(name: str, **arguments: Tensor | int | None) -> int:
    """Run a kernel. C checks nothing, so the names, dtypes and layouts are checked here."""
    build, words = library.builds()[str(library.build())], []
    parameters = _parameters(build, name)
    assert arguments.keys() == parameters.keys() - {"threads"}, name
    for parameter, dtype in parameters.items():
        value = arguments.get(parameter, torch.get_num_threads())
        if isinstance(value, Tensor):
            assert value.is_cpu and value.dtype == dtype and value.is_contiguous(), parameter
        words.append(value.data_ptr() if isinstance(value, Tensor) else value or 0)
    return getattr(build, name)(*map(ctypes.c_int64, words))


def are_float32(*tensors: Tensor) -> bool:
    return all(x.dtype == torch.float32 and x.is_cpu for x in tensors)


def is_outrun() -> bool:
    """Whether PyTorch uses wider vectors than this build, so that its FFT is faster than ours."""
    return library.build() == "baseline" and "AVX" in torch.backends.cpu.get_cpu_capability()


def integers(values: Sequence[int]) -> Tensor:
    return torch.tensor(values, dtype=torch.long, device="cpu")
