"""Lhotse's manifests: cuts, or recordings with their supervisions."""

import math
import os
from collections.abc import Iterable
from dataclasses import replace
from pathlib import Path
from typing import NamedTuple

from robustasr._runtime.language.spelling import clean_text
from robustasr.data.manifest import locate_among
from robustasr.data.records import Omissions, Record, UnusableError
from robustasr.data.utterance import Utterance

_TOLERANCE = 0.01
"""How many seconds a supervision may reach outside its cut, since times are often rounded. Raising
it accepts utterances that may lack more of their speech."""
_SOURCES = {
    "command": "its source is a command, which is never run",
    "url": "its source is a URL, which is never opened",
}


class _Cut(NamedTuple):
    """A stretch of some channels of a recording, in seconds."""

    recording: Record
    start: float
    duration: float
    channels: list[int]


def read_cuts(rows: Iterable[Record]) -> dict[str, Utterance]:
    """An utterance for each supervision, and one without a text for a cut that has none."""
    utterances, omissions, seen = {}, Omissions(), set()
    for row in rows:
        with omissions.noting(row):
            cut, supervisions = _cut(row), row.children("supervisions")
            if not supervisions:
                utterances[row.place] = _audio(cut)
            for number, each in enumerate(supervisions, 1):
                if len(supervisions) > 1:
                    each = replace(each, place=f"{row.place} (supervision {number})")
                with omissions.noting(each):
                    channels = each.indices("channel") or cut.channels
                    item = _supervised(cut, each, each.number("start", signed=True), channels)
                    # Cuts that overlap each hold a copy of the supervisions that they share.
                    if (identity := (each.text("id"), item)) not in seen:
                        seen.add(identity)
                        utterances[each.place] = item
    omissions.report(bool(utterances))
    return utterances


def read_recordings(rows: Iterable[Record]) -> dict[str, Utterance]:
    """Whole recordings, without texts."""
    utterances, omissions = {}, Omissions()
    for row in rows:
        with omissions.noting(row):
            utterances[row.place] = _audio(_whole(row))
    omissions.report(bool(utterances))
    return utterances


def read_supervisions(rows: Iterable[Record], recordings: Iterable[Record]) -> dict[str, Utterance]:
    """An utterance for each supervision, whose times count from its recording's start."""
    cuts = {}
    for recording in recordings:
        if (name := recording.required("id")) in cuts:
            raise recording.error(f"the id {name} occurs twice")
        cuts[name] = _whole(recording)
    utterances, omissions = {}, Omissions()
    for row in rows:
        with omissions.noting(row):
            if (cut := cuts.get(row.required("recording_id"))) is None:
                raise UnusableError("its recording_id is not in the manifest of recordings")
            channels = row.indices("channel") or [0]
            utterances[row.place] = _supervised(cut, row, row.number("start"), channels)
    omissions.report(bool(utterances))
    return utterances


def _whole(recording: Record) -> _Cut:
    channels = [n for source in recording.children("sources") for n in source.indices("channels")]
    if not channels or len(set(channels)) < len(channels):
        raise recording.error("a recording needs sources that name each of its channels once")
    return _Cut(recording, 0, recording.number("duration"), channels)


def _cut(row: Record) -> _Cut:
    if (kind := row.required("type")) not in ("MonoCut", "MultiCut", "Cut"):
        raise UnusableError(f"it is a {kind}, and only a MonoCut or a MultiCut is audio in a file")
    if not row.has("recording"):
        raise UnusableError("the cut has no recording, and features cannot stand in for audio")
    if not (channels := row.indices("channel")):
        raise row.error("channel is missing")
    whole = _whole(row.child("recording"))
    start, duration = row.number("start"), row.number("duration")
    if start + duration > whole.duration + _TOLERANCE:
        raise UnusableError("the cut reaches outside its recording")
    return _Cut(whole.recording, start, duration, channels)


def _supervised(cut: _Cut, supervision: Record, start: float, channels: list[int]) -> Utterance:
    """Make the utterance that a supervision marks.

    `start` is in seconds from the start of the cut.
    """
    end = start + supervision.number("duration")
    if start < -_TOLERANCE or end > cut.duration + _TOLERANCE:
        raise UnusableError(
            "the supervision reaches outside its cut or recording, which may lack some of its words"
        )
    if not (shared := [n for n in channels if n in cut.channels]):
        raise UnusableError("the supervision is on a channel that its cut or recording lacks")
    start, end = max(start, 0), min(end, cut.duration)
    audio = _audio(_Cut(cut.recording, cut.start + start, end - start, shared))
    text, speaker = (clean_text(supervision.text(name)) for name in ("text", "speaker"))
    return replace(audio, text=text, speaker=speaker or None)


def _audio(cut: _Cut) -> Utterance:
    names = {each.required("name") for each in cut.recording.children("transforms")}
    if changes := sorted(names - {"Resample"}):
        raise UnusableError(f"its recording is changed by {' and '.join(changes)} as it is loaded")
    file, channel = _source(cut.recording, set(cut.channels))
    if (rate := cut.recording.number("sampling_rate")) < 1:
        raise cut.recording.error("sampling_rate must be positive")
    # Lhotse rounds the start and the duration to samples, each by itself and with halves going up.
    first, count = (math.floor(round(time * rate, 8) + 0.5) for time in (cut.start, cut.duration))
    if count < 1:
        raise UnusableError("it lasts no time")
    return Utterance(file, "", None, first / rate, (first + count) / rate, channel=channel)


def _source(recording: Record, wanted: set[int]) -> tuple[Path, int | None]:
    """Find the file with the `wanted` channels, and the channel's index in it (None for all)."""
    for source in recording.children("sources"):
        held = source.indices("channels")
        if wanted != set(held) and not (len(wanted) == 1 and wanted <= set(held)):
            continue
        if (kind := source.required("type")) != "file":
            raise UnusableError(_SOURCES.get(kind, f"its source is of type {kind}, not a file"))
        # Lhotse opens paths from the recipe's folder, which is usually two above the manifests.
        folder = recording.path.parent
        roots = [Path(), folder, *folder.absolute().parents[:2]]
        file = locate_among(roots, os.path.expanduser(source.required("source")))
        return file, None if wanted == set(held) else held.index(min(wanted))
    raise UnusableError("its channels are neither one channel of a file nor all of one file's")
