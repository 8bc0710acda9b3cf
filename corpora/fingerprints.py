"""Telling whether a part is the one behind the published figures.

`python -m corpora.fingerprints DATA` records the parts of DATA as the published ones.
"""

import hashlib
import json
import sys
from collections import defaultdict
from pathlib import Path

import soundfile

from corpora.parts import PARTS
from robustasr.data.download import content_digest
from robustasr.data.files import AUDIO_SUFFIXES, is_hidden
from robustasr.errors import InputError

RECORD = Path(__file__).with_suffix(".json")
UNCHECKED = ("LICENSE", "an4.lm", "coffee_maker.yaml")
"""No benchmark reads these."""
LENGTHS, SAMPLES = "names, formats and lengths of recordings", "samples"
ROUNDED = "lengths"
"""Of a resampled part, whose lengths are listed and not digested. Each may be off by one sample."""


def fingerprint(part: Path, is_resampled: bool = False) -> dict[str, str]:
    """Counts and digests: of each manifest, of the word times, and of the recordings."""
    groups: dict[str, dict[str, bytes]] = defaultdict(dict)
    lengths = []
    for path in (part, *sorted(part.rglob("*"), key=Path.as_posix)):
        inside = path.relative_to(part)
        if path.is_dir() or path.name in UNCHECKED or any(map(is_hidden, map(Path, inside.parts))):
            continue
        name = inside.as_posix()
        if path.suffix in AUDIO_SUFFIXES:
            form, length, groups[SAMPLES][name] = _recording(path)
            # Versions of libsndfile disagree on the length of an MP3 file.
            is_fixed = not is_resampled and path.suffix != ".mp3"
            groups[LENGTHS][name] = (f"{form} {length}" if is_fixed else form).encode()
            lengths.append(str(length))
        else:
            groups["word times" if path.suffix == ".wrd" else name][name] = path.read_bytes()
    found = {key: f"{len(own)} {content_digest(own)[:16]}" for key, own in sorted(groups.items())}
    return found | {ROUNDED: " ".join([str(len(lengths)), *lengths])} if is_resampled else found


def _recording(path: Path) -> tuple[str, int, bytes]:
    """The format, the length and a digest of the content.

    Lossless files count by their samples, and lossy ones by their bytes: decoders differ.
    """
    try:
        with soundfile.SoundFile(path) as file:
            form, length = f"{file.subtype} {file.samplerate} {file.channels}", file.frames
            is_lossless = file.subtype.startswith("PCM")
            content = file.read(dtype="int32").astype("<i4") if is_lossless else path.read_bytes()
    except soundfile.SoundFileError as error:
        raise InputError(f"{path}: cannot be read: {error}") from error
    return form, length, hashlib.sha256(content).digest()


def compare(name: str, path: Path) -> str:
    """How well the part at `path` agrees with the record. It is an error if it does not."""
    found = fingerprint(path, PARTS[name].is_resampled)
    recorded = json.loads(RECORD.read_text(encoding="utf-8"))[name]
    if ROUNDED in found and _differ_by_rounding(found[ROUNDED], recorded[ROUNDED]):
        found[ROUNDED] = recorded[ROUNDED]
    keys = [key for key in sorted(found | recorded) if found.get(key) != recorded.get(key)]
    if not keys:
        return "identical"
    if keys == [SAMPLES] and not PARTS[name].is_exact:
        return "same rows and lengths, but other samples"
    differences = (_difference(key, found.get(key), recorded.get(key)) for key in keys)
    raise InputError(f"differs from the published part in: {'; '.join(differences)}")


def _differ_by_rounding(found: str, recorded: str) -> bool:
    ours, theirs = (list(map(int, lengths.split())) for lengths in (found, recorded))
    return len(ours) == len(theirs) and all(
        abs(a - b) <= 1 for a, b in zip(ours, theirs, strict=True)
    )


def _difference(key: str, found: str | None, recorded: str | None) -> str:
    count, expected = ((entry or "0").split()[0] for entry in (found, recorded))
    return key if count == expected else f"{key} ({count} files, not {expected})"


def record(data: Path) -> None:
    fingerprints = {
        name: fingerprint(data / name, part.is_resampled) for name, part in PARTS.items()
    }
    RECORD.write_text(json.dumps(fingerprints, indent=2) + "\n", encoding="utf-8")


if __name__ == "__main__":
    record(Path(sys.argv[1]))
