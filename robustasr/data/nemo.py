"""NeMo's manifests: a JSON object for each utterance."""

import os
import warnings
from collections.abc import Iterable
from contextlib import suppress
from dataclasses import replace
from decimal import Decimal
from pathlib import Path

from robustasr._runtime.language.spelling import clean_text
from robustasr.data.decoders import open_sound
from robustasr.data.manifest import locate_among
from robustasr.data.records import Omissions, Record, UnusableError
from robustasr.data.text import read_text
from robustasr.data.utterance import Utterance
from robustasr.errors import InputError, listed

AUDIO_KEYS = ("audio_filepath", "audio_filename")
_LABEL_KEYS = ("command", "target", "label")
_PLACEHOLDERS = ("", "-", "_")
"""The placeholders that NeMo's manifests for classification have in place of a text."""


def read_nemo(path: Path, rows: Iterable[Record], encoding: str | None) -> dict[str, Utterance]:
    """The utterances by their places in the file, with or without a text."""
    utterances, omissions, shortened, has_both = {}, Omissions(), [], False
    for row in rows:
        with omissions.noting(row):
            audio = _file(row, *AUDIO_KEYS)
            start, duration = row.number("offset", 0), row.number("duration", 0)
            end = start + duration if duration else None
            if duration and not row.has("offset"):
                end = _end_without_offset(audio, row.text("duration"))
                if end == duration:
                    shortened.append(row.place)
            text = _transcript(row, encoding)
            label = "" if text else clean_text(row.text(*_LABEL_KEYS))
            has_both |= bool(text) and any(map(row.has, _LABEL_KEYS))
            speaker = clean_text(row.text("speaker", "speaker_id")) or None
            utterances[row.place] = Utterance(
                audio, text or label, speaker, start, end, is_label=bool(label)
            )
    omissions.report(bool(utterances))
    if shortened:
        warnings.warn(
            f"{path}, {listed(shortened)}: the file lasts longer than its duration, so only its "
            "start is read, as in NeMo; give an offset of 0 if that is meant",
            stacklevel=2,
        )
    # If any row has both, the labels are speakers or topics, and must not stand in for a missing
    # transcript.
    if has_both:
        for place, item in utterances.items():
            if item.is_label:
                utterances[place] = replace(item, text="", is_label=False)
    return utterances


def _file(row: Record, *names: str) -> Path:
    name = row.required(*names).strip()
    if name.endswith("|"):
        raise UnusableError("its file is a command, which is never run")
    if "://" in name:
        raise UnusableError("its file is a URL, which is never opened")
    return locate_among([row.path.parent, Path()], os.path.expanduser(name))


def _transcript(row: Record, encoding: str | None) -> str:
    text = clean_text(row.text("text"))
    if not text and row.text("text_filepath"):
        try:
            text = clean_text(read_text(_file(row, "text_filepath"), encoding))
        except InputError as error:
            raise row.error(str(error)) from error
    text = text or clean_text(row.text("normalized_text"))
    return "" if text in _PLACEHOLDERS else text


def _end_without_offset(audio: Path, duration: str) -> float | None:
    """The end in seconds, or None if the duration is only the file's own length, rounded.

    NeMo stops at the duration even without an offset, so a much shorter one is a real cut.
    """
    last_digit = 10.0 ** min(int(Decimal(duration).as_tuple().exponent), 0)
    longest = float(duration) + max(last_digit, 0.01)
    # A file that cannot be opened is reported when it is read, where it may be skipped.
    with suppress(InputError), open_sound(audio, None) as sound:
        if sound.length is not None:
            return None if sound.length / sound.rate <= longest else float(duration)
    return longest
