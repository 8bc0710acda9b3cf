"""Recognising how a corpus on disk is laid out."""

import os
import re
import warnings
from collections import defaultdict
from collections.abc import Sequence
from contextlib import suppress
from pathlib import Path

from robustasr._runtime.language.spelling import clean_text, key
from robustasr.data.files import AUDIO_SUFFIXES, audio_files, is_hidden, naming
from robustasr.data.json_manifests import is_json, json_manifests, json_parts, read_json
from robustasr.data.manifest import has_header, locate, read_kaldi, read_manifest, read_slots
from robustasr.data.text import read_text, stored_as, unpacked_name
from robustasr.data.transcripts import transcripts_beside, with_speakers
from robustasr.data.utterance import Utterance
from robustasr.errors import InputError, listed

PARTS = {
    "train": ("training", "train"),
    "test": ("evaluation", "eval", "tests", "testing", "test"),
    "val": ("val", "valid", "validation", "dev"),
}
"""The names that each part of a corpus may have. If several occur, the last one here is used."""
_FSDD_NAME = re.compile(r"(.+)_([^_]+)_(\d+)")
BACKGROUND = "_background_noise_"


def json_sources(path: Path) -> list[Path]:
    """List the path if it is a JSON file, or the JSON manifests of a folder that holds no audio."""
    if not path.is_dir():
        return [path] if is_json(path) else []
    with naming(path):
        return [] if audio_files(path) else json_manifests(path, PARTS)


def slot_manifests(
    path: Path, tags: Sequence[str], encoding: str | None
) -> dict[str, list[Utterance]]:
    """Read the parts of a corpus that is labelled by slots. Any other corpus gives no parts."""
    entries = sorted(path.iterdir()) if path.is_dir() else [path]
    manifests = [entry for entry in entries if tags and is_manifest(entry)]
    named = _named_parts(manifests) if path.is_dir() else {}
    if not named and len(manifests) == 1:
        named = {"train": manifests[0]}
    parts = {name: read_slots(entry, tags, encoding) for name, entry in named.items()}
    return {name: items for name, items in parts.items() if items}


def is_manifest(path: Path) -> bool:
    return unpacked_name(path).suffix.lower() in (".csv", ".tsv")


def _stem(path: Path) -> str:
    return unpacked_name(path).stem.lower()


def read_listed(path: Path, encoding: str | None) -> list[Utterance]:
    """The utterances of one file: a manifest of any format, or a recording with a transcript."""
    if path.suffix.lower() in AUDIO_SUFFIXES:
        if texts := transcripts_beside([path], encoding):
            return with_speakers(path.parent, texts)
        raise InputError(
            f"{path}: one audio file is not a corpus, and no transcript lies beside it; "
            "give a folder or a manifest"
        )
    if is_json(path):
        return read_json(path, encoding)
    return (
        read_kaldi(path.parent, encoding)
        if unpacked_name(path).name == "wav.scp"
        else read_manifest(path, encoding)
    )


def read_folder(folder: Path, encoding: str | None) -> dict[str, list[Utterance]]:
    """Read a folder's parts, from its JSON manifests unless it is a corpus without them too."""
    manifests = json_manifests(folder, PARTS)
    if not manifests or _has_a_table(folder, encoding):
        return _read_layout(folder, encoding)
    items = _without_json(folder, encoding)
    if not items or _mixes_words(items, manifests, encoding):
        parts = json_parts(manifests, PARTS)
        return {name: read_json(file, encoding) for name, file in parts.items()}
    warnings.warn(
        f"{folder}: is a corpus without {listed([file.name for file in manifests])}, and is read "
        "so; to use a manifest, give the file itself",
        stacklevel=2,
    )
    return _read_layout(folder, encoding)


def _has_a_table(folder: Path, encoding: str | None) -> bool:
    """Whether a folder has Kaldi's tables or a CSV manifest, as opposed to any other CSV file."""
    tables = (entry for entry in folder.iterdir() if is_manifest(entry) and not is_hidden(entry))
    return stored_as(folder / "wav.scp").exists() or any(
        has_header(table, encoding) for table in tables
    )


def _without_json(folder: Path, encoding: str | None) -> list[Utterance]:
    """Read a folder as if it had no JSON manifests. Fewer than two different texts give nothing."""
    try:
        with warnings.catch_warnings(action="ignore"):
            items = [item for part in _read_layout(folder, encoding).values() for item in part]
    except InputError:
        return []
    texts = {item.text.lower() for item in items}.difference(*PARTS.values())
    return items if len(texts) > 1 else []


def _mixes_words(items: list[Utterance], manifests: list[Path], encoding: str | None) -> bool:
    """Whether the manifests give several texts to the recordings under one folder's label.

    Such a label is then no word, but for example a speaker.
    """
    labels = {os.path.realpath(item.path): item.text for item in items if item.is_label}
    pairs = set()
    for manifest in manifests:
        with suppress(InputError), warnings.catch_warnings(action="ignore"):
            for item in read_json(manifest, encoding):
                if label := labels.get(os.path.realpath(item.path)):
                    pairs.add((label, key(item.text)))
    return len(pairs) > len({label for label, _ in pairs})


def _read_layout(folder: Path, encoding: str | None) -> dict[str, list[Utterance]]:
    if stored_as(folder / "wav.scp").exists():
        return {"train": read_kaldi(folder, encoding)}
    entries = sorted(entry for entry in folder.iterdir() if not is_hidden(entry))
    manifests = [
        entry
        for entry in entries
        if is_manifest(entry) and entry == stored_as(unpacked_name(entry))
    ]
    if parts := _named_parts(manifests):
        return {name: read_manifest(entry, encoding) for name, entry in parts.items()}
    folders = [entry for entry in entries if entry.is_dir() and entry.name != BACKGROUND]
    lists = [entry for entry in manifests if _stem(entry) in ("manifest", "metadata")]
    parts = _named_parts(folders)
    is_listed = len(lists) == 1 or any(map(_has_a_list, parts.values()))
    # A lone manifest counts unless the recordings are sorted into several folders.
    is_listed |= len(folders) < 2 and len(manifests) == 1 and has_header(manifests[0], encoding)
    if not is_listed and (transcribed := _with_transcripts(folder, parts, encoding)):
        return transcribed
    if repeats := _repeats_of_the_words(folders):
        return _beside_the_words(folder, folders, repeats, encoding)
    # Folders called train and test are parts, unless they are two words among others.
    if "train" in parts and not any(_holds_words(entry) for entry in parts.values()):
        return {name: _read_part(entry, encoding) for name, entry in parts.items()}
    if len(lists) == 1:
        return {"train": read_manifest(lists[0], encoding)}
    words = {entry: files for entry in folders if (files := audio_files(entry))}
    if len(words) > 1:
        return _word_folders(folder, words, encoding)
    files = audio_files(folder)
    if files and all(_FSDD_NAME.fullmatch(file.stem) for file in files):
        return _fsdd(files)
    if len(manifests) == 1:
        return {"train": read_manifest(manifests[0], encoding)}
    if not words and files:
        odd = next(file for file in files if not _FSDD_NAME.fullmatch(file.stem))
        raise InputError(
            f"{odd}: its word cannot be told; put each word's files in a subfolder, "
            "name them WORD_SPEAKER_TAKE.wav, put a transcript beside each, or give a manifest"
        )
    return _word_folders(folder, words, encoding)


def _has_a_list(folder: Path) -> bool:
    return stored_as(folder / "wav.scp").exists() or any(map(is_manifest, folder.iterdir()))


def _with_transcripts(
    root: Path, parts: dict[str, Path], encoding: str | None
) -> dict[str, list[Utterance]]:
    """Read a corpus with a transcript beside each recording. Any other corpus gives no parts."""
    files = [file for file in audio_files(root) if BACKGROUND not in file.parts[len(root.parts) :]]
    texts = transcripts_beside(files, encoding)
    if not texts or _names_tell(root, texts, parts):
        return {}  # The names give the same texts, and may also give a split and speakers.
    if 2 * len(texts) < len(files):
        warnings.warn(
            f"{root}: only {len(texts)} of {len(files)} recordings have a transcript beside them, "
            f"so none is read as one: {listed([file.name for file in texts], 3)}",
            stacklevel=2,
        )
        return {}
    if missing := [file.relative_to(root) for file in files if file not in texts]:
        message = f"{root}: left out, as they have no transcript: {listed(missing)}"
        warnings.warn(message, stacklevel=2)
    # Without a training or a test part, a folder called Val or Dev is taken for a speaker.
    parts = parts if parts.keys() - {"val"} else {}
    groups = defaultdict[Path, dict[Path, str]](dict)
    for file, text in texts.items():
        groups[top if (top := _top(root, file)) in parts.values() else root][file] = text
    found: dict[str, list[Utterance]] = {name: [] for name in PARTS}
    for name, folder in [("train", root), *parts.items()]:
        found[name] += with_speakers(folder, groups[folder])
    return found


def _top(root: Path, file: Path) -> Path:
    return root / file.relative_to(root).parts[0]


def _names_tell(root: Path, texts: dict[Path, str], parts: dict[str, Path]) -> bool:
    """Whether each text is the word that its folder, or FSDD's way of naming, would give it."""
    is_flat = len({file.parent for file in texts}) == 1

    def names(file: Path) -> list[str]:
        folders = file.relative_to(root).parts[:-1]
        named = _FSDD_NAME.fullmatch(file.stem) if is_flat else None
        return [
            *folders[: 1 + (_top(root, file) in parts.values())],
            *([named[1]] if named else []),
        ]

    return all(key(text) in map(key, names(file)) for file, text in texts.items())


def _read_part(folder: Path, encoding: str | None) -> list[Utterance]:
    return [item for items in read_folder(folder, encoding).values() for item in items]


def _repeats_of_the_words(folders: list[Path]) -> list[Path]:
    """The folders that hold folders named like their siblings, and so are parts and not words."""

    def holds_a_sibling(folder: Path) -> bool:
        others = names - {key(folder.name)}
        inner = (entry for entry in folder.iterdir() if entry.is_dir())
        return any(key(entry.name) in others and audio_files(entry) for entry in inner)

    names = {key(folder.name) for folder in folders}
    return list(filter(holds_a_sibling, folders))


def _beside_the_words(
    root: Path, folders: list[Path], repeats: list[Path], encoding: str | None
) -> dict[str, list[Utterance]]:
    """Read a folder for each word, beside parts such as `test` that hold those folders again."""
    named = _named_parts(repeats)
    if odd := [entry for entry in repeats if entry not in named.values()]:
        raise InputError(
            f"{odd[0]}: holds folders of the other words, so it is no word itself; "
            "call it test or val, or move it away"
        )
    words = {
        entry: files for entry in folders if entry not in repeats and (files := audio_files(entry))
    }
    parts = _word_folders(root, words, encoding)
    for name, entry in named.items():
        parts[name] += _read_part(entry, encoding)
    return parts


def _named_parts(entries: list[Path]) -> dict[str, Path]:
    names = {_stem(entry): entry for entry in entries}
    return {part: names[name] for part, known in PARTS.items() for name in known if name in names}


def _holds_words(folder: Path) -> bool:
    """Whether a folder directly holds recordings whose names do not tell their word."""
    direct = [file for file in audio_files(folder) if file.parent == folder]
    if _has_a_list(folder) or json_manifests(folder, PARTS):
        return False
    matches = [_FSDD_NAME.fullmatch(file.stem) for file in direct]
    return bool(direct) and (not all(matches) or len({match[1] for match in matches if match}) < 2)


def _fsdd(files: list[Path]) -> dict[str, list[Utterance]]:
    """Split files named as FSDD's are.

    Takes 0 to 4 are the test part, unless they are the only ones.
    """
    parts: dict[str, list[Utterance]] = {"train": [], "test": []}
    for file in files:
        word, speaker, take = file.stem.rsplit("_", 2)
        utterance = Utterance(file, clean_text(word), speaker, is_label=True)
        parts["test" if int(take) < 5 else "train"].append(utterance)
    return parts if parts["train"] else {"train": parts["test"]}


def _word_folders(
    root: Path, words: dict[Path, list[Path]], encoding: str | None
) -> dict[str, list[Utterance]]:
    """One folder a word, with the list files and speaker names of Speech Commands if present."""
    part_of = {
        locate(root, line): part
        for part, name in (("val", "validation_list.txt"), ("test", "testing_list.txt"))
        if (path := stored_as(root / name)).exists()
        for line in read_text(path, encoding).split("\n")
    }
    files = [entry for entry in sorted(root.iterdir()) if entry.is_file() and not is_hidden(entry)]
    if loose := [file.name for file in files if file.suffix.lower() in AUDIO_SUFFIXES]:
        warnings.warn(f"{root}: left out, as in no word's folder: {listed(loose)}", stacklevel=2)
    parts: dict[str, list[Utterance]] = {name: [] for name in PARTS}
    for folder, files in words.items():
        for file in files:
            speaker = file.name.split("_nohash_")[0] if "_nohash_" in file.name else None
            utterance = Utterance(file, clean_text(folder.name), speaker, is_label=True)
            parts[part_of.get(file, "train")].append(utterance)
    return parts
