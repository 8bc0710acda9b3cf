"""The registry that finds parts by name, both the package's own parts and a user's."""

import importlib.util
import re
import sys
import traceback
import warnings
from collections.abc import Callable
from functools import cache
from importlib import import_module
from importlib.machinery import SourceFileLoader
from pathlib import Path
from typing import Any, TypeVar

from robustasr.errors import InputError, check_choice

GROUPS = {
    "frontend": "front-end",
    "normalization": "normalisation",
    "enhancer": "enhancer",
    "emissions": "emission density",
    "kind": "kind",
}
"""Each group of parts, and the noun that error messages use for a part of that group."""
ENTRY_POINTS = "robustasr.parts"
"""The group of entry points in which an installed package names the modules that hold its parts."""
HOW_TO_SUPPLY = (
    "A part of your own must be registered first: give --import FILE, import its module, or "
    "install its package"
)
"""The advice that ends the error message about an unknown part."""
_HOMES = {
    "frontend": ["robustasr.frontend", "robustasr.pretrained.wav2vec2"],
    "normalization": ["robustasr.frontend"],
    "enhancer": ["robustasr.enhancement"],
    "emissions": ["robustasr.systems"],
    "kind": ["robustasr.systems"],
}
"""For each group, the modules that register its built-in parts. Each is imported on first use."""

Part = TypeVar("Part", bound=type)
_parts: dict[str, dict[str, type[Any]]] = {group: {} for group in GROUPS}
"""The registered classes, by group and then by name."""
_built_in: set[tuple[str, str]] = set()
"""The group and the name of each part that comes with the package."""


def register(group: str, name: str) -> Callable[[Part], Part]:
    """Make a class usable by name, in `train`, `compare`, YAML files and model files.

    The manual's guide to extending says what a class of each group must provide.

    Args:
        group: "frontend", "normalization", "enhancer", "emissions" or "kind".
        name: Letters, digits, "-" and "_". Model files store it, so choose one that will last.

    Returns:
        A decorator, which returns the class unchanged.

    Raises:
        InputError: If the group is unknown or the name has other characters. The decorator raises
            it if it is applied to anything but a class, or if a built-in part has the name.
    """
    check_choice("group of parts", group, GROUPS)
    if not isinstance(name, str) or not re.fullmatch(r"\w[\w-]*", name):
        raise InputError(f'{name!r}: the name of a part is letters, digits, "-" and "_"')

    def add(part: Part) -> Part:
        if not isinstance(part, type):
            raise InputError(f"{label(group, name)} must be a class; got {part!r:.40}")
        earlier = _loaded(group).get(name)
        if is_built_in(group, name):
            raise InputError(f"{label(group, name)} comes with robustasr; choose another name")
        # Running a file or a notebook's cell again defines the same class anew, which is no clash.
        if earlier and _full_name(earlier) != _full_name(part):
            message = f"{label(group, name)} was {_full_name(earlier)}, and is now"
            warnings.warn(f"{message} {_full_name(part)}", stacklevel=2)
        _parts[group][name] = part
        return part

    return add


def register_built_in(group: str, *names: str) -> Callable[[Part], Part]:
    """Register a built-in part under one or more names, which no other part may then take."""

    def add(part: Part) -> Part:
        for name in names:
            _parts[group][name] = part
            _built_in.add((group, name))
        return part

    return add


def registered(group: str, name: str) -> type[Any]:
    """Find the class that is registered under a name, for example to derive your own from it.

    Args:
        group: "frontend", "normalization", "enhancer", "emissions" or "kind".
        name: The name of the part, such as "mfcc".

    Raises:
        InputError: If the group is unknown, or has no part of this name even after the parts of
            installed packages have been loaded.
    """
    check_choice("group of parts", group, GROUPS)
    if group_of(name, group) is None:
        refuse_unknown(GROUPS[group], name, names(group))
    return _parts[group][name]


def group_of(name: object, *groups: str) -> str | None:
    """The first of `groups` that has a part called `name`, or None.

    The parts of installed packages are loaded only if the name is not found without them, since
    searching for packages would delay every command. All such packages are then loaded together, so
    a name in a model file never chooses what is imported.
    """
    if not isinstance(name, str):
        return None
    if not any(name in _loaded(group) for group in groups):
        _load_installed_parts()
    return next((group for group in groups if name in _loaded(group)), None)


def names(group: str) -> list[str]:
    """The names that have been registered in a group so far."""
    return list(_loaded(group))


def is_built_in(group: str, name: str) -> bool:
    return (group, name) in _built_in


def label(group: str, name: str) -> str:
    """How messages refer to a part, such as "the front-end 'mfcc'"."""
    return f"the {GROUPS[group]} {name!r}"


def refuse_unknown(what: str, name: object, known: list[str]) -> None:
    """Refuse a name that is not `known`, and say how to supply a part of one's own."""
    try:
        check_choice(what, name, known)
    except InputError as error:
        raise InputError(f"{str(error).removesuffix('; choose from ')}. {HOW_TO_SUPPLY}") from None


def import_file(path: Path) -> None:
    """Run a Python file, so that it registers its parts. It may import the files beside it."""
    if not path.is_file():
        raise InputError(f"{path}: no such file to import")
    file, name = path.resolve(), re.sub(r"\W", "_", path.stem)
    if str(file.parent) not in sys.path:
        sys.path.append(str(file.parent))
    while _is_another_module(name, file):  # A file called signal.py must not replace Python's own.
        name += "_"
    spec = importlib.util.spec_from_loader(name, loader := SourceFileLoader(name, str(file)))
    assert spec is not None
    sys.modules[name] = module = importlib.util.module_from_spec(spec)
    try:
        loader.exec_module(module)
    except Exception as error:
        del sys.modules[name]
        frames = traceback.extract_tb(error.__traceback__)
        lines = [f", line {frame.lineno}" for frame in frames if frame.filename == str(file)]
        where = f"{path}{lines[-1] if lines else ''}"
        raise InputError(f"{where}: {type(error).__name__}: {error}") from error


def _is_another_module(name: str, file: Path) -> bool:
    """Whether the module name is taken by a loaded or importable module other than `file`."""
    if name in sys.modules:
        return getattr(sys.modules[name], "__file__", None) != str(file)
    spec = importlib.util.find_spec(name)
    return spec is not None and Path(spec.origin or "").resolve() != file


def _loaded(group: str) -> dict[str, type[Any]]:
    """The parts of a group by name, after importing the modules that hold its built-in parts."""
    for module in _HOMES[group]:
        import_module(module)
    return _parts[group]


@cache
def _load_installed_parts() -> None:
    """Import, once, every module that an installed package names under `ENTRY_POINTS`."""
    from importlib.metadata import entry_points  # It is slow to import.

    for entry in entry_points(group=ENTRY_POINTS):
        try:
            entry.load()
        except Exception as error:  # One broken package must not hide the parts of the others.
            message = f"the installed parts in {entry.value} cannot be loaded"
            warnings.warn(f"{message}: {type(error).__name__}: {error}", stacklevel=2)


def _full_name(part: type) -> str:
    return f"{part.__module__}.{part.__qualname__}"
