"""Loading the widest build of the C kernels that this CPU can run. It does not import torch."""

import ctypes
import os
import sys
from functools import cache
from importlib.util import find_spec
from pathlib import Path

BUILDS = ("baseline", "avx2", "avx512")
"""The names of the builds, as `widest_build` in c/features.c numbers them."""


def setting() -> str:
    """ROBUSTASR_KERNELS: "0" for no kernels, or "triton" to treat the CPU as a GPU."""
    return os.environ.get("ROBUSTASR_KERNELS", "1")


def _load(name: str) -> ctypes.CDLL | None:
    spec = find_spec(f"robustasr._kernels.{name}")
    try:
        return ctypes.CDLL(spec.origin) if spec else None
    except OSError:
        return None


@cache
def builds() -> dict[str, ctypes.CDLL]:
    """Load the builds that were compiled and that this CPU can run, the widest last."""
    if (baseline := _load(BUILDS[0])) is None:
        return {}
    wanted = BUILDS[: baseline.widest_build() + 1]
    return {name: library for name in wanted if (library := _load(name))}


def build() -> str | None:
    """The name of the build in use."""
    return next(reversed(builds()), None)


def status() -> str:
    """One line on whether the C kernels are in use, and if not, what to do about it."""
    if setting() in ("0", "triton"):
        return f"C kernels: turned off by ROBUSTASR_KERNELS={setting()}"
    if build():
        return f"C kernels: on ({build()})"
    slower = "C kernels: not built, so a CPU is several times slower"
    if sys.platform == "win32":
        return f"{slower}; they need GCC's extensions, so on Windows use WSL to get them"
    checkout = (Path(__file__).parents[2] / "setup.py").exists()
    remedy = (
        "this runs from a checkout, so run `pip install -e .` in it, with GCC or Clang at hand"
        if checkout
        else "install GCC or Clang, and then the package again"
    )
    return f"{slower}; {remedy}"
