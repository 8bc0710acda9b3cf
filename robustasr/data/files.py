"""Finding audio files, and writing files so that a failure loses nothing."""

import io
import os
import uuid
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager
from pathlib import Path

from robustasr.data.guard import check_not_an_input, note_inputs
from robustasr.errors import InputError

RAW_SUFFIXES = {".raw", ".pcm"}
AUDIO_SUFFIXES = RAW_SUFFIXES | {
    *(".wav", ".wave", ".flac", ".ogg", ".oga", ".opus", ".mp3", ".aif", ".aiff", ".aifc"),
    *(".sph", ".nist", ".au", ".snd", ".caf", ".w64", ".rf64"),
    *(".m4a", ".m4b", ".mp4", ".mov", ".3gp", ".3gpp", ".3ga", ".aac", ".wma", ".amr", ".awb"),
    *(".webm", ".weba", ".mka", ".mkv", ".mp2", ".ac3", ".spx", ".wv", ".ape", ".shn"),
    # These cannot be decoded, but are listed so that the user gets an error and loses no recording
    # unawares.
    *(".wv1", ".wv2"),
}


_MADE_BY_SYSTEMS = {"__macosx", "thumbs.db", "ehthumbs.db", "desktop.ini", "@eadir", "icon\r"}


def is_hidden(path: Path) -> bool:
    """Whether an operating system or an archiver, and not a person, made this entry."""
    return path.name.startswith(".") or path.name.lower() in _MADE_BY_SYSTEMS


def audio_files(folder: Path) -> list[Path]:
    """The audio files in and below a folder, sorted."""
    found: list[Path] = []
    for root, folders, names in os.walk(folder):
        folders[:] = [name for name in folders if not is_hidden(Path(name))]
        found += (Path(root, name) for name in names if not is_hidden(Path(name)))
    found = sorted(path for path in found if path.suffix.lower() in AUDIO_SUFFIXES)
    note_inputs(found)
    return found


@contextmanager
def naming(path: Path) -> Iterator[None]:
    """Turn the operating system's complaint into an `InputError` that names the file."""
    try:
        yield
    except OSError as error:
        raise InputError(f"{path}: {error.strerror or error}") from error


def read_small(path: Path, limit: int) -> bytes:
    """Read a whole file, and refuse one of more than `limit` bytes."""
    note_inputs([path])
    with naming(path), open(path, "rb") as file:
        too_large = os.fstat(file.fileno()).st_size > limit
        if too_large or (content := read_at_most(file, limit)) is None:
            raise InputError(f"{path}: larger than the limit of {limit // 2**20} MB")
        return content


def read_at_most(stream: io.BufferedIOBase, limit: int) -> bytes | None:
    """Read a whole stream of unknown size, or return None once it has passed `limit` bytes."""
    content = io.BytesIO()
    while block := stream.read(2**20):
        if content.tell() + len(block) > limit:
            return None
        content.write(block)
    return content.getvalue()


def write_new(paths: Iterable[Path], content: bytes) -> Path:
    """Write to the first of the paths that does not exist, and leave nothing if that fails."""
    for path in paths:
        with naming(path):
            path.parent.mkdir(parents=True, exist_ok=True)
            try:
                # Creating the file claims its name, against other processes too.
                path.touch(exist_ok=False)
            except FileExistsError:
                continue
        try:
            write_atomically(path, content)
        except BaseException:
            path.unlink()
            raise
        return path
    raise InputError("every name for the file is taken")


def check_replaceable(path: Path, is_earlier: Callable[[Path], bool] | None = None) -> None:
    """Raise the errors that `write_atomically` would raise, before any work is done in vain."""
    check_not_an_input(path)
    with naming(path):
        if not (target := Path(os.path.realpath(path))).exists():
            return
        if not target.is_file():
            raise InputError(f"{path}: exists and is not a regular file")
        if is_earlier and target.stat().st_size and not is_earlier(target):
            raise InputError(
                f"{path}: holds something else, so it is not written over; "
                "move it, or choose another --out"
            )


def write_atomically(
    path: Path, content: bytes, is_earlier: Callable[[Path], bool] | None = None
) -> None:
    """Replace a file in one step, so that a kill or a full disk leaves the old one intact.

    An input of the running command is never replaced. If `is_earlier` is given, an existing file is
    replaced only if that function recognises it as an earlier version of this output.
    """
    check_replaceable(path, is_earlier)
    target = Path(os.path.realpath(path))
    temporary = target.with_name(f".{uuid.uuid4().hex}.partial")
    with naming(path):
        target.parent.mkdir(parents=True, exist_ok=True)
        try:
            with open(temporary, "xb") as file:
                file.write(content)
                file.flush()
                os.fsync(file.fileno())
            os.replace(temporary, target)
        finally:
            temporary.unlink(missing_ok=True)
