"""Builds the optional C kernels; everything else is in pyproject.toml."""

import sys
from pathlib import Path

from setuptools import Extension, setup

FOLDER = Path("robustasr/_kernels")
LINUX = sys.platform == "linux"

kernels = Extension(
    "robustasr._kernels.compiled",
    sources=sorted(path.as_posix() for path in FOLDER.glob("*.c")),
    depends=[(FOLDER / "vector.h").as_posix()],
    extra_compile_args=["-O3", "-fno-trapping-math", "-fopenmp" if LINUX else "-fopenmp-simd"],
    extra_link_args=["-fopenmp"] if LINUX else [],
    optional=True,
)
setup(ext_modules=[kernels] if sys.maxsize > 2**32 else [])
