"""Compile the Triton kernels ahead of time, and print the seconds, registers and spills of each.

No GPU is needed, and nothing is run. Each row is the worst of a kernel's variants at one size.
"""

import argparse
import os
import re
import subprocess
import sys
import tempfile
import time
from collections import defaultdict
from collections.abc import Iterable
from contextlib import ExitStack
from typing import Any, NamedTuple
from unittest import mock

import torch
import triton
from triton.backends.compiler import GPUTarget

from robustasr._kernels import gpu
from robustasr._kernels.examples import EXAMPLES, Size
from robustasr.evaluation.tables import markdown

TARGETS = {
    "sm_80": GPUTarget("cuda", 80, 32),
    "sm_86": GPUTarget("cuda", 86, 32),
    "sm_90": GPUTarget("cuda", 90, 32),
    "gfx942": GPUTarget("hip", "gfx942", 64),
}
ROWS = [2**k for k in range(4, 14)]
"""Every size of tile, and one beyond."""


class Binary(NamedTuple):
    function: Any
    signature: tuple[tuple[str, Any], ...]
    warps: int

    @property
    def name(self) -> str:
        return f"{self.function.fn.__module__.rpartition('.')[2]}.{self.function.fn.__name__}"

    @property
    def rows(self) -> int:
        """Zero if one binary serves all sizes."""
        return next((value for name, value in self.signature if name in ("STATES", "ROWS")), 0)


class Cost(NamedTuple):
    seconds: float
    registers: int
    spilled: int
    """Bytes for each thread."""


def binaries(sizes: Iterable[int] = ROWS) -> list[Binary]:
    """All that the dispatch would compile for these numbers of rows."""
    found = {}

    def note(function: Any, items: int, cells: int, /, **arguments: Any) -> None:
        signature = tuple(sorted(gpu.launching.signature(arguments).items()))
        found[Binary(function, signature, gpu.launching.warps_for(cells))] = None

    with ExitStack() as stack:
        for module in {sys.modules[getattr(gpu, name).__module__] for name in gpu.__all__}:
            stack.enter_context(mock.patch.object(module, "launch", note))
        for rows in sizes:
            for name in gpu.__all__:
                for args in EXAMPLES[name](Size(torch.device("meta"), rows=rows)):
                    getattr(gpu, name)(*args)
    return list(found)


def compiled(binary: Binary, target: str) -> Any:
    signature = dict(binary.signature)
    constants = {name: value for name, value in signature.items() if name.isupper()}
    types = {n: "constexpr" if n in constants else signature[n] for n in binary.function.arg_names}
    source = triton.compiler.ASTSource(binary.function, types, constants)
    options = gpu.launching.options(binary.warps, TARGETS[target].backend == "hip")
    return triton.compile(source, TARGETS[target], options)


def cost(binary: Binary, target: str) -> Cost:
    start = time.process_time() + sum(os.times()[2:4])
    code = compiled(binary, target).asm
    seconds = time.process_time() + sum(os.times()[2:4]) - start
    if "amdgcn" in code:
        report, names = code["amdgcn"], (r"\.vgpr_count", r"\.private_segment_fixed_size")
    else:
        with tempfile.NamedTemporaryFile() as file:
            file.write(code["cubin"])
            file.flush()
            command = [triton.knobs.nvidia.cuobjdump.path, "--dump-resource-usage", file.name]
            report, names = subprocess.check_output(command, text=True), ("REG", "STACK")
    return Cost(seconds, *(int(re.search(rf"{name}:\s*(\d+)", report)[1]) for name in names))


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--target", choices=TARGETS, default="sm_86")
    parser.add_argument("--rows", type=int, nargs="+", default=ROWS)
    args, costs = parser.parse_args(), defaultdict(list)
    with tempfile.TemporaryDirectory() as os.environ["TRITON_CACHE_DIR"]:
        for binary in binaries(args.rows):
            costs[binary.name, binary.rows].append(cost(binary, args.target))
    rows = [["kernel", "rows", "variants", "processor seconds", "registers", "bytes spilled"]]
    for (name, size), each in sorted(costs.items()):
        worst = Cost(*map(max, zip(*each, strict=True)))
        rows.append([name, size or "any", len(each), f"{worst.seconds:.1f}", *worst[1:]])
    print(f"Triton {triton.__version__}, {args.target}\n\n{markdown(rows)}")
    raise SystemExit(any(row[-1] for row in rows[1:]))


if __name__ == "__main__":
    main()
