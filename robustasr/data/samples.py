"""Corpora that a program holds in memory, such as a list of arrays or a Hugging Face `Dataset`."""

import io
from collections.abc import Iterable, Iterator, Mapping
from contextlib import suppress
from dataclasses import dataclass, field
from numbers import Integral
from pathlib import Path
from typing import Any

import numpy as np
import soundfile
from torch import Tensor

from robustasr._runtime.language.spelling import clean_text
from robustasr._runtime.samples import MOST_CHANNELS, as_floats, check_rate
from robustasr._waveforms import as_array
from robustasr.data.audio import Reading
from robustasr.data.json_manifests import PartNames
from robustasr.data.sound import Sound
from robustasr.data.utterance import Corpus, Utterance
from robustasr.errors import InputError, check_choice, listed

_AUDIO_KEYS = ("audio", "samples", "waveform", "array", "speech", "file", "path")
_TEXT_KEYS = ("text", "transcript", "transcription", "sentence")
_LABEL_KEYS = ("label", "class", "word", "command", "keyword", "digit")
_SPEAKER_KEYS = ("speaker", "speaker_id", "client_id")
_RATE_KEYS = ("sample_rate", "sampling_rate")


@dataclass(frozen=True)
class Row(Utterance):
    """One item of a sequence. It has no file, so `path` is only a name for it in messages.

    The samples are fetched again for each reading, so a dataset on disk stays on disk.
    """

    rows: Any = field(default=None, compare=False, repr=False)
    index: int = 0

    def reading(self, warns: bool) -> Reading:
        reading = super().reading(warns)
        row = _as_mapping(self.rows[self.index], self.path)
        reading.sound = _sound(row, self.raw_rate, self.path)
        return reading


def read_samples(source: Any, sample_rate: int | None, part_names: PartNames) -> Corpus:
    """Make a corpus from a sequence of rows, or from a mapping of each part's name to its rows.

    `sample_rate` applies to the rows that state no rate.
    """
    parts: dict[str, list[Utterance]] = {}
    part_of = {name: part for part, names in part_names.items() for name in names}
    for name, rows in source.items() if isinstance(source, Mapping) else [("train", source)]:
        check_choice("part of a corpus", name, part_of)
        if part_of[name] in parts:
            raise InputError(f"the corpus has two {part_of[name]} parts; leave out one")
        parts[part_of[name]] = _read_rows(name, rows, sample_rate)
    if not any(parts.values()):
        raise InputError("the corpus is empty")
    train, test, val = (parts.get(part, []) for part in ("train", "test", "val"))
    return Corpus("samples", train, test, val)


def _read_rows(name: str, rows: Any, sample_rate: int | None) -> list[Utterance]:
    if isinstance(rows, str) or not (isinstance(rows, Iterable) or hasattr(rows, "__getitem__")):
        raise InputError(f"{name}: expected a sequence of samples and texts; got {rows!r:.40}")
    if not (hasattr(rows, "__len__") and hasattr(rows, "__getitem__")):
        rows = list(rows)
    return [_utterance(Path(f"{name}[{n}]"), rows, n, sample_rate) for n in range(len(rows))]


def _utterance(name: Path, rows: Any, index: int, sample_rate: int | None) -> Utterance:
    if isinstance(item := rows[index], Utterance):
        return item
    row = _as_mapping(item, name)
    audio_key, text_key = _key(row, _AUDIO_KEYS), _key(row, _TEXT_KEYS + _LABEL_KEYS)
    if audio_key is None or text_key is None:
        raise InputError(f"{name}: needs the keys audio and text; it has {listed(list(row), 10)}")
    text, speaker = (_text(rows, row, key, name) for key in (text_key, _key(row, _SPEAKER_KEYS)))
    if not text:
        raise InputError(f"{name}: the text is missing")
    is_label = text_key in _LABEL_KEYS
    if file := _file(row[audio_key]):
        return Utterance(file, text, speaker or None, is_label=is_label)
    _rate(row, sample_rate, name)  # A missing rate is refused once, and not for every row.
    return Row(
        name, text, speaker or None, raw_rate=sample_rate, is_label=is_label, rows=rows, index=index
    )


def _as_mapping(item: Any, name: Path) -> Mapping[str, Any]:
    """Turn a row into a mapping. A tuple is (samples, [rate,] text, [speaker])."""
    if isinstance(item, Mapping):
        return item
    if isinstance(item, tuple | list) and len(item) >= 2:
        has_rate = (
            len(item) > 2 and isinstance(item[1], int | float | np.number) and item[1] >= 1000
        )
        keys = ["audio", "sample_rate", "text"] if has_rate else ["audio", "text"]
        return dict(zip([*keys, "speaker"], item, strict=False))
    raise InputError(f"{name}: expected (samples, text) or a mapping; got {type(item).__name__}")


def _key(row: Mapping[str, Any], keys: tuple[str, ...]) -> str | None:
    """The first of the keys for which the row has a value."""
    return next((key for key in keys if row.get(key) is not None), None)


def _text(rows: Any, row: Mapping[str, Any], key: str | None, name: Path) -> str:
    """A cell as text. Hugging Face stores a class as a number, and its name with the dataset."""
    value = "" if key is None else row[key]
    if isinstance(value, Tensor | np.ndarray) and value.ndim == 0:
        value = value.item()
    if not isinstance(value, str | Integral):
        raise InputError(f"{name}: the {key} must be text or a whole number; got {value!r:.40}")
    names = getattr((getattr(rows, "features", None) or {}).get(key), "names", None)
    if names and isinstance(value, Integral):
        return clean_text(names[value]) if int(value) in range(len(names)) else ""
    return clean_text(str(value))


def _file(audio: Any) -> Path | None:
    """The file that a row names in place of holding samples, if it does."""
    if isinstance(audio, Mapping) and _key(audio, ("array", "bytes")) is None:
        audio = audio.get("path")
    return Path(audio) if isinstance(audio, str | Path) else None


def _rate(row: Mapping[str, Any], default: int | None, name: Path) -> int:
    audio = row[str(_key(row, _AUDIO_KEYS))]
    if isinstance(audio, Mapping) and _key(audio, ("array", "bytes")) == "bytes":
        return 0  # Encoded audio states its own rate.
    stated = [row.get(key) for key in _RATE_KEYS]
    if not isinstance(audio, Tensor | np.ndarray | list):
        with suppress(KeyError, TypeError):  # Hugging Face's decoders are indexed like mappings.
            stated.insert(0, audio["sampling_rate"])
    if (rate := next(filter(None, [*stated, default]), None)) is None:
        raise InputError(f"{name}: states no sample rate; give `load_corpus` a sample_rate")
    check_rate(name, rate)
    return int(rate)


def _sound(row: Mapping[str, Any], default_rate: int | None, name: Path) -> Sound:
    audio, rate = row[str(_key(row, _AUDIO_KEYS))], _rate(row, default_rate, name)
    try:
        if not rate:
            audio, rate = soundfile.read(io.BytesIO(audio["bytes"]), dtype="float32")
        elif not isinstance(audio, Tensor | np.ndarray | list):
            audio = audio["array"]
        samples = as_floats(as_array(audio) if isinstance(audio, Tensor) else np.asarray(audio))
    except (KeyError, TypeError, ValueError, soundfile.SoundFileError) as error:
        raise InputError(f"{name}: its audio cannot be read: {error}") from error
    if samples.ndim == 2 and len(samples) <= MOST_CHANNELS < samples.shape[1]:
        samples = samples.T  # torchaudio and Hugging Face put the channels first.
    elif samples.ndim == 1:
        samples = samples[:, None]
    if samples.ndim != 2 or not 1 <= samples.shape[1] <= MOST_CHANNELS:
        raise InputError(f"{name}: the shape {samples.shape} is not that of one recording")

    def blocks(first: int, most: float) -> Iterator[np.ndarray]:
        if len(block := samples[first : int(min(first + most, len(samples)))]):
            yield block.astype(np.float32)

    return Sound(rate, len(samples), blocks)
