"""The record of what made a comparison: the code, the data, the options and the seeds."""

import hashlib
import inspect
import json
import os
import subprocess
import sys
import uuid
from collections.abc import Iterable, Iterator, Sequence
from contextlib import suppress
from dataclasses import asdict
from importlib import metadata
from pathlib import Path
from typing import Any

import torch

import robustasr
from robustasr._kernels import library
from robustasr._registry import is_built_in, names, registered
from robustasr.data.clips import Clips
from robustasr.data.files import write_atomically
from robustasr.data.utterance import Corpus
from robustasr.evaluation.conditions import Condition
from robustasr.evaluation.contenders import Contender
from robustasr.evaluation.experiments import TestSet
from robustasr.recognizer import System
from robustasr.recognizer.storage import checksum

Record = dict[str, Any]
_PACKAGE = Path(robustasr.__file__).parent
_SOURCES = (".py", ".c", ".h", ".yaml", ".json", ".safetensors")
"""The suffixes of the package's files that can change a result."""


def record(
    corpus: Corpus,
    training: Clips | None,
    test: TestSet,
    conditions: Sequence[Condition],
    contenders: Sequence[Contender],
    seeds: Sequence[int],
    device: str | torch.device,
) -> Record:
    """All that decides a comparison's results, as data for JSON. Audio is given by its digest."""
    sources = sorted(path for path in _PACKAGE.rglob("*") if path.suffix in _SOURCES)
    sounds = [name for each in conditions for name in (each.noise, each.channel) if name]
    return {
        "commit": _commit(),
        "command": sys.argv,
        "seeds": list(seeds),
        "software": {
            "robustasr": robustasr.__version__,
            "source_digest": _digest_of_files(sources),
            "torch": torch.__version__,
            "kernels": library.status(),
            "device": torch.device(device).type,
        },
        "corpus": corpus.name,
        "training": training
        and _describe(training) | {"noises_digest": _digest_of_files(corpus.noises)},
        "test": _describe(test.clips)
        | {
            "conditions": [asdict(each) for each in conditions],
            "noises_digest": _digest_of_files(dict.fromkeys(sounds)),
        },
        "detection": {
            "impostors": test.impostors and _describe(test.impostors),
            "background": _digest(repr(item).encode() for item in test.background),
            "background_digest": _digest_of_files(item.path for item in test.background),
        },
        "systems": {each.name: _describe_system(each) for each in contenders},
    }


def run_digest(record: Record, system: str, seed: int, is_first: bool) -> str:
    """Compute a name for one run, which changes with whatever could change the run's scores.

    `is_first` says whether the seed is the comparison's first. Only that seed is tested on
    impostors and background.
    """
    own, detection = record["systems"][system], record["detection"]
    # A later seed tests no impostors, but without any the first seed is like the others.
    has_detection = detection["impostors"] or detection["background"] != _digest([])
    deciding = [
        *(system, own, seed, record["software"], record["test"]),
        None if own["model_digest"] else record["training"],
        detection if is_first and has_detection else None,
    ]
    return _digest([json.dumps(deciding).encode()])


def write(folder: Path, record: Record) -> None:
    """Write provenance.json."""
    write_atomically(folder / "provenance.json", json.dumps(record, indent=1).encode() + b"\n")


def _describe(clips: Clips) -> Record:
    """The number and the sample rate of some clips, with digests of their labels and audio."""
    labels = [(u.path.name, u.text, u.speaker, u.is_label, u.slots) for u in clips.utterances]
    return {
        "recordings": len(clips),
        "sample_rate": clips.sample_rate,
        "labels_digest": _digest([repr(labels).encode()]),
        "audio_digest": _digest(clips[n].numpy().tobytes() for n in range(len(clips))),
    }


def _describe_system(contender: Contender) -> Record:
    """A system's options, with digests of its model or of the files that the options name."""
    _, system, model = contender
    options = system.model_dump(mode="json")
    if model:
        tensors = {name: x.detach().cpu().contiguous() for name, x in model.state_dict().items()}
        digests = {"model_digest": checksum(model.config.model_dump_json(), tensors)}
    else:
        files = _texts_in({key: each for key, each in options.items() if isinstance(each, dict)})
        digests = {"model_digest": "", "files_digest": _digest_of_files(files)}
    return {"options": options, **digests, "parts": _own_parts(system)}


def _texts_in(value: object) -> Iterator[str]:
    """Every string among some options, of which any may name a file, such as a noise."""
    if isinstance(value, str):
        yield value
    elif isinstance(value, dict | list):
        for each in value.values() if isinstance(value, dict) else value:
            yield from _texts_in(each)


def _own_parts(system: System) -> dict[str, str]:
    """A digest of the code of each registered part of a system that is not this package's."""
    return {
        f"{group} {name}": _digest_of_code(registered(group, name))
        for group, name in system.parts.items()
        if name in names(group) and not is_built_in(group, name)
    }


def _digest_of_code(part: type) -> str:
    """The digest of a class's package, or of its file and those beside it that the file uses.

    A class without a file, as in a notebook, may have changed unseen. It gets a new digest each
    time, so that no stored run passes for its own.
    """
    module = sys.modules.get(part.__module__)
    if module is None or not (file := Path(getattr(module, "__file__", None) or "")).is_file():
        return uuid.uuid4().hex
    if folders := getattr(sys.modules[module.__name__.partition(".")[0]], "__path__", None):
        return _digest_of_files(sorted(x for each in folders for x in Path(each).rglob("*.py")))
    used = (inspect.getmodule(value) for value in vars(module).values())
    files = {Path(getattr(each, "__file__", None) or "") for each in used}
    return _digest_of_files(sorted({file, *(x for x in files if x.parent == file.parent)}))


def _digest(parts: Iterable[bytes]) -> str:
    digest = hashlib.sha256()
    for part in parts:
        digest.update(len(part).to_bytes(8) + part)
    return digest.hexdigest()[:32]


def _digest_of_files(names: Iterable[str | Path]) -> str:
    """The digest of the files' contents. A name that is no file, such as "white", is skipped."""

    def of_file(path: Path) -> bytes:
        with open(path, "rb") as file:
            return hashlib.file_digest(file, "sha256").digest()

    return _digest(of_file(path) for path in map(Path, names) if os.path.isfile(path))


def _commit() -> str | None:
    """The commit of the clone that the package runs from, or that pip installed it from.

    It ends in "-dirty" if the clone has changes. A wheel has none, but only its version.
    """
    if (_PACKAGE.parent / ".git").exists() and (_PACKAGE.parent / "setup.py").exists():
        command = ["git", "describe", "--always", "--dirty", "--abbrev=40", "--exclude=*"]
        with suppress(OSError, subprocess.SubprocessError):
            return subprocess.run(
                command, cwd=_PACKAGE, capture_output=True, text=True, check=True, timeout=30
            ).stdout.strip()
    with suppress(metadata.PackageNotFoundError, KeyError, ValueError):
        origin = metadata.distribution("robustasr").read_text("direct_url.json") or "{}"
        return json.loads(origin)["vcs_info"]["commit_id"]
    return None
