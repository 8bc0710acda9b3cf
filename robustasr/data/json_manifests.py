"""Telling NeMo's manifests from Lhotse's, and choosing those in a folder that make a corpus."""

import re
import warnings
from collections.abc import Collection, Iterator, Mapping
from itertools import chain
from pathlib import Path

from robustasr.data.files import is_hidden
from robustasr.data.guard import guarding
from robustasr.data.lhotse import read_cuts, read_recordings, read_supervisions
from robustasr.data.manifest import transcribed
from robustasr.data.nemo import AUDIO_KEYS, read_nemo
from robustasr.data.records import Record, records
from robustasr.data.text import read_text, stored_as, unpacked_name
from robustasr.data.utterance import Utterance
from robustasr.errors import InputError, listed

_SUFFIXES = (".jsonl", ".json")
_LHOTSE = ("cuts", "supervisions", "recordings")
"""The kinds of Lhotse's manifests. Among files whose names differ only in these words, the earliest
kind here is read."""
_TELLING_KEY = re.compile(r'"(?:audio_filepath|audio_filename|recording_id)"\s*:\s*"')
PartNames = Mapping[str, Collection[str]]


def is_json(path: Path) -> bool:
    return unpacked_name(path).suffix.lower() in _SUFFIXES


def read_json(path: Path, encoding: str | None, needs_text: bool = True) -> list[Utterance]:
    """Read a manifest's utterances. Lhotse's recordings and supervisions may be named by either."""
    rows = _rows(path, encoding)
    if (first := next(rows, None)) is None:
        raise InputError(f"{path}: the manifest has no rows")
    rows, kind = chain([first], rows), _kind(first)
    if kind == "nemo":
        found = read_nemo(path, rows, encoding)
    elif kind == "cuts":
        found = read_cuts(rows)
    elif kind is None:
        raise first.error(
            "neither a row of NeMo's, which has audio_filepath, "
            "nor a cut, a recording or a supervision of Lhotse's"
        )
    elif kind == "supervisions" and (other := _sibling(path, kind, "recordings")):
        found = read_supervisions(rows, _rows(other, encoding))
    elif kind == "recordings" and (other := _sibling(path, kind, "supervisions")):
        path, found = other, read_supervisions(_rows(other, encoding), rows)
    elif kind == "recordings" and not needs_text:
        found = read_recordings(rows)
    else:
        raise InputError(
            f"{path}: holds only Lhotse's {kind}; recordings and supervisions must lie side by "
            "side, with names that differ only in those two words"
        )
    if not found:
        raise InputError(f"{path}: the manifest has no rows")
    return transcribed(path, found) if needs_text else list(found.values())


def json_manifests(folder: Path, part_names: PartNames) -> list[Path]:
    """The manifests in a folder, told by their content, with one file for each of Lhotse's sets."""
    files = [
        file
        for file in sorted(folder.iterdir())
        if is_json(file) and not is_hidden(file) and file.is_file()
        if file == stored_as(unpacked_name(file))
    ]
    if not (found := set(filter(_looks_like_one, files))):
        return []
    # Once a folder has one manifest, any JSON file with a usual name counts as one too. A damaged
    # part then gives an error, and is not passed over.
    usual = {"manifest", *chain(*part_names.values())}
    for file in files:
        words = _words(file)
        if words <= usual or (words & usual and words & set(_LHOTSE)):
            found.add(file)
    return [file for file in files if file in found and not _stand_ins(file) & found]


def json_parts(manifests: list[Path], part_names: PartNames) -> dict[str, Path]:
    """Assign one manifest to each part of a corpus. If several could be meant, raise an error."""
    named = {
        part: files
        for part, names in part_names.items()
        if (files := [file for file in manifests if _words(file) & set(names)])
    } or {"train": manifests}
    for part, files in named.items():
        if len(files) > 1:
            raise InputError(
                f"{files[0].parent}: {listed([file.name for file in files])} could each be the "
                f"{part} part; give one of the files, or a folder with one for each part"
            )
    parts = {part: files[0] for part, files in named.items()}
    for file in manifests:
        if len(roles := [part for part in parts if parts[part] == file]) > 1:
            raise InputError(
                f"{file}: could be the {' or the '.join(roles)} part; "
                "rename it, or give the file itself"
            )
    if others := [file.name for file in manifests if file not in parts.values()]:
        message = f"{manifests[0].parent}: left out, as named after no part: {listed(others)}"
        warnings.warn(message, stacklevel=2)
    return parts


def _rows(path: Path, encoding: str | None) -> Iterator[Record]:
    return records(path, read_text(path, encoding))


def _kind(row: Record) -> str | None:
    if any(isinstance(row.fields.get(name), str | list) for name in AUDIO_KEYS):
        return "nemo"
    if row.fields.get("type") in ("MonoCut", "MultiCut", "MixedCut", "PaddingCut", "Cut"):
        return "cuts"
    if row.has("sources") and row.has("sampling_rate"):
        return "recordings"
    if row.has("recording_id") and row.has("start") and not row.has("num_features"):
        return "supervisions"
    return None


def _looks_like_one(path: Path) -> bool:
    """Whether a JSON file is a manifest, even a damaged one, and not settings or results."""
    text = ""
    try:
        # The inner guard keeps this look from marking the file as an input, so a command may still
        # overwrite it.
        with guarding():
            text = read_text(path, "latin-1")  # Only the keys matter, and they are ASCII.
        first = next(records(path, text), None)
    except InputError:
        return bool(_TELLING_KEY.search(text))
    return first is not None and _kind(first) is not None


def _words(path: Path) -> set[str]:
    return set(re.findall(r"[^\W\d_]+", unpacked_name(path).stem.lower()))


def _sibling(path: Path, own: str, other: str) -> Path | None:
    """The file whose name has the word `other` in place of the last `own`, if there is one."""
    name = unpacked_name(path)
    before, word, after = name.stem.rpartition(own)
    stem = before + other + after
    files = (stored_as(path.with_name(stem + suffix)) for suffix in (name.suffix, *_SUFFIXES))
    return next(filter(Path.is_file, files), None) if word else None


def _stand_ins(path: Path) -> set[Path | None]:
    """The files of an earlier kind in `_LHOTSE` that are read in place of this file, or with it."""
    return {_sibling(path, own, other) for n, own in enumerate(_LHOTSE) for other in _LHOTSE[:n]}
