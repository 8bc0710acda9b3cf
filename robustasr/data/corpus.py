"""Listing the recordings of a corpus, wherever it comes from."""

import os
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

from robustasr.data.download import fetch_fsdd
from robustasr.data.files import audio_files, naming
from robustasr.data.guard import note_inputs
from robustasr.data.json_manifests import read_json
from robustasr.data.layouts import (
    BACKGROUND,
    PARTS,
    is_manifest,
    json_sources,
    read_folder,
    read_listed,
    slot_manifests,
)
from robustasr.data.samples import read_samples
from robustasr.data.text import unpacked_name
from robustasr.data.transcripts import transcripts_beside
from robustasr.data.utterance import Corpus, Utterance
from robustasr.errors import InputError

SYNTHETIC = Path(__file__).parent / "synthetic"
Source = str | Path | Utterance
CorpusLike = str | Path | Corpus | Iterable[Any] | Mapping[str, Iterable[Any]]


def load_corpus(
    source: CorpusLike,
    *,
    encoding: str | None = None,
    raw_rate: int | None = None,
    slots: Sequence[str] = (),
    sample_rate: int | None = None,
) -> Corpus:
    """List the recordings of a corpus and their texts, without reading the audio.

    Args:
        source: A folder or a manifest, in a layout that the manual's page on file formats
            describes. Unless a file has that name, "fsdd" is the Free Spoken Digit Dataset,
            downloaded on first use, and "synthetic" is the synthetic digits inside the package.
            Or a sequence of `(samples, text)`, or of mappings with `audio` and `text` such as a
            Hugging Face `Dataset`. Or such sequences under the keys "train", "val" and "test".
        encoding: The encoding of the corpus's text files, if they are not in Unicode.
        raw_rate: The sample rate in hertz of audio files that have no header.
        slots: A grammar's `all_tags`, for a manifest that has a column for each tag in place of a
            column of texts.
        sample_rate: The sample rate in hertz of the samples in a sequence, for items that state
            none.

    Raises:
        InputError: If the source does not exist or holds no recordings, a manifest or a transcript
            cannot be parsed, or an item of a sequence lacks its audio, its text or a sample rate.

    Examples:
        >>> len({utterance.text for utterance in load_corpus("synthetic").train})
        10
    """
    if isinstance(source, Corpus):
        return source
    if not isinstance(source, str | os.PathLike):
        return read_samples(source, sample_rate, PARTS)
    path = Path(source)
    with naming(path):
        if not path.exists() and str(source) in ("fsdd", "synthetic"):
            path = fetch_fsdd() if str(source) == "fsdd" else SYNTHETIC
        if not path.exists():
            raise InputError(f"{path}: no such file or folder")
        parts = slot_manifests(path, slots, encoding) or (
            read_folder(path, encoding) if path.is_dir() else {"train": read_listed(path, encoding)}
        )
    if not any(parts.values()):
        raise InputError(
            f"{path}: the corpus is empty; expected a subfolder of audio files for each word, "
            "a transcript beside each recording, files named WORD_SPEAKER_TAKE.wav, "
            "a manifest with rows, or a Kaldi data folder"
        )
    train, test, val = (
        [replace(utterance, raw_rate=raw_rate) for utterance in parts.get(name, [])]
        for name in PARTS
    )
    note_inputs(item.path for item in train + test + val)
    noises = audio_files(path / BACKGROUND)
    return Corpus(path.resolve().name, train, test, val, noises, path == SYNTHETIC)


def list_recordings(
    sources: Sequence[Source], *, encoding: str | None = None, raw_rate: int | None = None
) -> list[Utterance]:
    """List the recordings in audio files, folders and manifests, each with its text if known."""
    found: list[Utterance] = []
    bare: dict[Path, None] = {}
    for source in sources:
        if isinstance(source, Utterance):
            found.append(source)
            continue
        path = Path(source)
        if not path.exists():
            raise InputError(f"{path}: no such file or folder")
        if is_manifest(path) or unpacked_name(path).name == "wav.scp":
            items = read_listed(path, encoding)
        elif manifests := json_sources(path):
            items = [
                item for each in manifests for item in read_json(each, encoding, needs_text=False)
            ]
        else:
            files = audio_files(path) if path.is_dir() else [path]
            items = [Utterance(file, "") for file in files]
            bare |= dict.fromkeys(files)
        if not items:
            raise InputError(f"{path}: holds no audio files")
        found += [replace(item, raw_rate=raw_rate) for item in items]
    note_inputs(item.path for item in found)
    texts = transcripts_beside(bare, encoding)
    return [replace(item, text=item.text or texts.get(item.path, "")) for item in found]
