"""CSV and TSV manifests, and Kaldi data folders."""

import csv
import io
import re
import unicodedata
import warnings
from collections.abc import Collection, Iterator, Sequence
from pathlib import Path

from robustasr._runtime.language.spelling import clean_text
from robustasr.data.text import read_text, stored_as, unpacked_name
from robustasr.data.utterance import Utterance
from robustasr.errors import InputError, listed

_LABELS = ("label", "class", "word", "command", "keyword", "digit")
_COLUMNS = {
    "file": (
        *("file", "path", "filename", "filepath", "audio", "wav", "recording"),
        *("audiofile", "audiopath", "audiofilepath", "wavfile", "wavfilename", "wavpath"),
    ),
    "text": ("text", "transcript", "transcription", "sentence", "words", *_LABELS),
    "speaker": ("speaker", "speakerid", "spk", "talker", "clientid"),
}


def locate(folder: Path, name: str) -> Path:
    """Find the file that a list in `folder` names, allowing for backslashes and Unicode forms."""
    name = name.strip()
    forward = name.replace("\\", "/")
    spellings = [name, forward, *(unicodedata.normalize(form, forward) for form in ("NFC", "NFD"))]
    paths = [folder / spelling for spelling in dict.fromkeys(spellings)]
    return paths[0] if len(paths) == 1 else next(filter(_exists, paths), folder / forward)


def locate_among(folders: Sequence[Path], name: str) -> Path:
    """Find a file in the first of the folders that has it.

    A missing file gets a path in the first.
    """
    places = (locate(folder, name) for folder in folders)
    return next(filter(_exists, places), None) or locate(folders[0], name)


def _exists(path: Path) -> bool:
    try:
        return path.exists()
    except OSError:
        return False


def _key(cell: str) -> str:
    return re.sub(r"[\W_]", "", cell).lower()


def _rows(path: Path, text: str, delimiter: str) -> Iterator[tuple[int, list[str]]]:
    reader = csv.reader(io.StringIO(text), delimiter=delimiter, skipinitialspace=True)
    try:
        for row in reader:
            if any(cell.strip() for cell in row):
                yield reader.line_num, row
    except csv.Error as error:
        raise InputError(f"{path}, line {reader.line_num}: {error}") from error


def _find_header(
    path: Path, text: str, contents: Collection[str] = _COLUMNS["text"]
) -> tuple[list[str], Iterator[tuple[int, list[str]]]]:
    """Find the header, which is the first row that has a file column and one of `contents`.

    The results are the header's normalised names, and the numbered rows below it.
    """
    for delimiter in ",\t;|":
        rows = _rows(path, text, delimiter)
        for _, (_, row) in zip(range(30), rows, strict=False):
            keys = [_key(cell) for cell in row]
            if set(keys) & set(_COLUMNS["file"]) and set(keys) & set(contents):
                return keys, rows
    raise InputError(
        f"{path}: no header row with a file column (file, path, audio) "
        "and a text column (text, label, class, word, transcript)"
    )


def has_header(
    path: Path, encoding: str | None, contents: Collection[str] = _COLUMNS["text"]
) -> bool:
    """Whether a table is a manifest, and not a list of something else, such as speakers."""
    text = read_text(path, encoding)
    try:
        _find_header(path, text, contents)
    except InputError:
        return False
    return True


def _column(path: Path, keys: list[str], role: str) -> int | None:
    found = [index for index, key in enumerate(keys) if key in _COLUMNS[role]]
    exact = [index for index in found if keys[index] == role]
    if len(exact or found) > 1:
        names = " and ".join(keys[index] for index in found)
        raise InputError(f"{path}: {names} could each be the {role} column; name just one {role!r}")
    return next(iter(exact or found), None)


def read_manifest(path: Path, encoding: str | None = None) -> list[Utterance]:
    """The rows of a manifest. Paths are relative to it, and every cell is text."""
    keys, rows = _find_header(path, read_text(path, encoding))
    columns = [_column(path, keys, role) for role in _COLUMNS]
    is_label = keys[columns[1] or 0] in _LABELS
    utterances = {}
    for line, row in _checked(path, keys, rows):
        file, text, speaker = ("" if n is None else row[n] for n in columns)
        _check_cells(path, line, file, text)
        utterances[f"line {line}"] = Utterance(
            locate(path.parent, file),
            clean_text(text),
            clean_text(speaker) or None,
            is_label=is_label,
        )
    return transcribed(path, utterances)


def read_slots(path: Path, tags: Sequence[str], encoding: str | None) -> list[Utterance]:
    """Read a manifest whose columns are named after a grammar's tags. Any other gives no rows."""
    names, known = (
        {_key(tag): tag for tag in tags},
        {key for own in _COLUMNS.values() for key in own},
    )
    if not has_header(path, encoding, telling := names.keys() - known - {""}):
        return []
    keys, rows = _find_header(path, read_text(path, encoding), telling)
    if others := [key for key in keys if key and key not in known and key not in names]:
        warnings.warn(
            f"{path}: not scored, as the grammar has no such tag: {listed(others)}", stacklevel=2
        )
    file, utterances = _column(path, keys, "file") or 0, []
    for line, row in _checked(path, keys, rows):
        cells = {names[key]: row[n] for n, key in enumerate(keys) if key in names and n != file}
        _check_cells(path, line, row[file], " ".join(cells.values()))
        slots = tuple((tag, clean_text(words)) for tag, words in cells.items() if words.strip())
        utterances.append(Utterance(locate(path.parent, row[file]), "", slots=slots))
    return utterances


def _checked(
    path: Path, keys: list[str], rows: Iterator[tuple[int, list[str]]]
) -> Iterator[tuple[int, list[str]]]:
    """Skip comments and repeated headers, and pad each row to a cell for every column."""
    for line, row in rows:
        if [_key(cell) for cell in row] == keys or row[0].startswith("# "):
            continue
        if any(cell.strip() for cell in row[len(keys) :]):
            raise InputError(
                f"{path}, line {line}: more cells than the header has; "
                "put quotes round a text that holds the separator"
            )
        yield line, row + [""] * (len(keys) - len(row))


def _check_cells(path: Path, line: int, file: str, text: str) -> None:
    if not file.strip():
        raise InputError(f"{path}, line {line}: the file is missing")
    if "\n" in file + text.strip() or "\0" in file:
        raise InputError(f"{path}, line {line}: a cell spans lines; is a quote left open?")


def transcribed(path: Path, utterances: dict[str, Utterance]) -> list[Utterance]:
    """Keep the utterances that have a text, and warn of the others by their place in the file."""
    if missing := [place for place, item in utterances.items() if not item.text]:
        message = f"{path}, {listed(missing)}: the text is missing"
        if len(missing) == len(utterances):
            raise InputError(message)
        warnings.warn(f"{message}, so the recording is left out", stacklevel=2)
    return [item for item in utterances.values() if item.text]


def _table(path: Path, encoding: str | None) -> dict[str, str]:
    table: dict[str, str] = {}
    for number, line in enumerate(read_text(path, encoding).split("\n"), 1):
        if fields := line.split(None, 1):
            if fields[0] in table or (len(fields) < 2 and unpacked_name(path).name != "text"):
                fault = "occurs twice" if fields[0] in table else "has nothing after it"
                raise InputError(f"{path}, line {number}: {fields[0]} {fault}")
            table[fields[0]] = "".join(fields[1:]).strip()
    return table


def read_kaldi(folder: Path, encoding: str | None = None) -> list[Utterance]:
    """Read a Kaldi data folder: `wav.scp` and `text`, and `utt2spk` and `segments` if present."""
    files = {name: stored_as(folder / name) for name in ("wav.scp", "text", "utt2spk", "segments")}
    recordings, texts, speakers, segments = (
        _table(path, encoding) if name in ("wav.scp", "text") or path.exists() else {}
        for name, path in files.items()
    )
    for key, source in recordings.items():
        if source.endswith("|") or source.startswith("|") or source == "-":
            raise InputError(
                f"{files['wav.scp']}: the entry of {key} is a command, which is never run; "
                "write the audio to files and list those"
            )
    utterances = {}
    for key, text in texts.items():
        try:
            recording, first, last, *rest = segments.get(key, f"{key} 0 -1").split()
            start, end = float(first), float(last)
            channel = int({"A": "0", "B": "1"}.get(rest[0], rest[0])) if rest else None
            if not (0 <= start < 1e9 and end < 1e9 and len(rest) < 2):
                raise ValueError
        except ValueError:
            raise InputError(
                f"{files['segments']}: {key} needs a recording, a start and an end, "
                "and may have a channel"
            ) from None
        if recording not in recordings:
            raise InputError(f"{files['wav.scp']}: no entry for {recording}")
        # Kaldi runs from the recipe's folder, which is usually two above the data.
        roots = [folder, Path(), *folder.resolve().parents[:2]]
        audio = locate_among(roots, recordings[recording])
        stretch = start, None if end < 0 else end
        utterances[key] = Utterance(
            audio, clean_text(text), speakers.get(key), *stretch, channel=channel
        )
    return transcribed(files["text"], utterances)
