"""Transcripts that lie beside their recordings, as forced aligners expect them."""

import os
import re
import warnings
from collections import defaultdict
from collections.abc import Iterable
from functools import cache
from pathlib import Path

from robustasr._runtime.language.spelling import clean_text, key
from robustasr.data.files import naming
from robustasr.data.guard import guarding, note_inputs
from robustasr.data.text import read_text
from robustasr.data.utterance import Utterance
from robustasr.errors import listed

_SUFFIXES = (".lab", ".txt")
"""The suffixes of a transcript. If a recording has both files, the first is read."""
_TEXT_NAME = re.compile(r"(.+)(\.lab|\.txt|\.phn|\.wrd)(?:\.gz|\.bz2|\.xz)?", re.IGNORECASE)
_AUDACITY_LINE = re.compile(r"(?:\\\t)?-?\d+[.,]\d+\t-?\d+[.,]\d+(?:\t.*)?")
_HTK_LINE = re.compile(r"(?:0|\d{5,})\s+\d{5,}\s+\D.*")
"""A line of an HTK label file. Its times are in units of 100 ns, and its labels may be words or
phones."""


def transcripts_beside(recordings: Iterable[Path], encoding: str | None) -> dict[Path, str]:
    """The text of each recording that has one, as `talk.wav` has in `talk.lab` or `talk.txt`."""
    listing, texts, timed = cache(_text_files), {}, []
    for recording in recordings:
        files, stem = listing(recording.parent), recording.stem
        names = ((base, suffix) for base in (stem, recording.name) for suffix in _SUFFIXES)
        for path in (path for name in names for path in files.get(name, [])):
            # The file may be the output of an earlier alignment. The inner guard keeps this look
            # from marking it as an input, so that it can be written again.
            with guarding():
                text = read_text(path, encoding)
            if (stem, ".phn") in files or (stem, ".wrd") in files:
                # A transcript of TIMIT begins with its span of samples.
                text = re.sub(r"^\d+ \d+ ", "", text)
            lines = [line.strip() for line in text.split("\n") if line.strip()]
            if all(map(_AUDACITY_LINE.fullmatch, lines)):
                continue
            if not all(map(_HTK_LINE.fullmatch, lines)):
                texts[recording] = clean_text(text)
                note_inputs([path])
                break
            timed.append(path)
    if timed:
        message = f"label files with times are not read as transcripts: {listed(timed, 3)}"
        warnings.warn(message, stacklevel=2)
    return texts


def _text_files(folder: Path) -> dict[tuple[str, str], list[Path]]:
    """List a folder's text files by stem and suffix, with a plain file before a compressed one."""
    files: dict[tuple[str, str], list[Path]] = {}
    with naming(folder):
        for name in filter(None, map(_TEXT_NAME.fullmatch, sorted(os.listdir(folder)))):
            files.setdefault((name[1], name[2].lower()), []).append(folder / name[0])
    return files


def with_speakers(root: Path, texts: dict[Path, str]) -> list[Utterance]:
    """Make utterances whose speaker is their folder below `root`.

    If the folders sort the recordings by text, the utterances get no speaker.
    """
    said = defaultdict[Path, set[str]](set)
    for recording, text in texts.items():
        said[recording.parent].add(key(text))
    one_text_each = all(len(own) == 1 for own in said.values())
    by_text = one_text_each and 1 < len(set().union(*said.values())) == len(said) < len(texts)
    by_text |= 2 * sum(key(file.parent.name) == key(text) for file, text in texts.items()) > len(
        texts
    )
    return [
        Utterance(
            file, text, None if by_text else "/".join(file.relative_to(root).parts[:-1]) or None
        )
        for file, text in texts.items()
    ]
