"""Knowing which files a command reads, so that it writes over none of them."""

import os
import stat
from collections.abc import Hashable, Iterable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import NamedTuple

from robustasr.errors import InputError


class _Files(NamedTuple):
    inputs: dict[Hashable, Path]
    outputs: dict[Hashable, Path]


_guarded: list[_Files] = []
"""The stack of active guards. It is empty outside a command, since a program may well save a model
where it loaded it from."""


@contextmanager
def guarding(outputs: Iterable[Path] = ()) -> Iterator[None]:
    """Within this context, refuse to replace any file that was passed to `note_inputs`.

    A clash with one of the `outputs` is refused as soon as the input is known, before the work. An
    inner guard takes the place of the outer one until it ends.
    """
    _guarded.append(_Files({}, _by_identity(outputs)))
    try:
        yield
    finally:
        _guarded.pop()


def note_inputs(paths: Iterable[Path]) -> None:
    """Tell the guard, if there is one, of files that are read now or will be later."""
    for files in _guarded[-1:]:
        files.inputs.update(found := _by_identity(paths))
        for identity in found.keys() & files.outputs.keys():
            raise _clash(files.outputs[identity], found[identity])


def check_not_an_input(path: Path) -> None:
    """Refuse to replace a file that the command reads."""
    for files in _guarded[-1:]:
        if source := files.inputs.get(_identity(path)):
            raise _clash(path, source)


def _clash(output: Path, source: Path) -> InputError:
    alias = f" (as {source})" if source != output else ""
    return InputError(
        f"{output}: is an input of this command{alias}, so it is not written over; "
        "choose another --out"
    )


def _by_identity(paths: Iterable[Path]) -> dict[Hashable, Path]:
    return {identity: path for path in paths if (identity := _identity(path))}


def _identity(path: Path) -> Hashable:
    """A key that all the names of an existing file share, through links and in any case of letters.

    A folder or a missing file gives None.
    """
    try:
        # A path with ".." is resolved first, because the folder before it may not exist yet.
        status = os.stat(os.path.realpath(path) if ".." in path.parts else path)
    except (OSError, ValueError):
        return None
    if stat.S_ISDIR(status.st_mode):
        return None
    # Some network drives have no inode numbers, so there the resolved path is the key.
    return (status.st_dev, status.st_ino) if status.st_ino else os.path.realpath(path).casefold()
