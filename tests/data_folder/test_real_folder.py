"""The rules and options of `corpora`, against the folder behind the published figures."""

import csv
import json
import subprocess
from pathlib import Path
from types import SimpleNamespace

import pytest
from stand_ins import WORDS, files_in, sound

from corpora import fingerprints, sources
from corpora.__main__ import main
from corpora.parts import PARTS


@pytest.mark.long
def test_the_real_folder_is_the_recorded_one(real, capsys):
    assert main([str(real), "--check"]) == 0, capsys.readouterr().err


def rows_in(folder, *splits):
    texts = ((folder / f"{split}.csv").read_text(encoding="utf-8") for split in splits)
    return [row for text in texts for row in csv.DictReader(text.splitlines())]


def unsplit(name, folder):
    """A source made from the real part, with no audio, and no sign of the splits that are ours."""
    if name == "speech-commands":
        words, others = rows_in(folder, "train", "val", "test"), folder.glob("other/*.opus")
        names = [row["file"].replace(".opus", ".wav") for row in words]
        return dict.fromkeys(names + [f"_unknown_/{path.stem}.wav.wav" for path in others], b"")
    if name == "wake-words":
        return {f"audio/{word}/{n}.wav": sound(8) for word in WORDS for n in range(270)}
    if name == "coffee-slots":
        labels = {row.pop("file"): {"slots": row} for row in rows_in(folder, "val", "test")}
        recordings = {f"data/speech/clean/{name}": b"" for name in labels}
        return recordings | {"data/label/label.json": json.dumps(labels).encode()}
    if name == "timit-sample":
        return {"/".join(p.name.rsplit("-", 1)): p.read_bytes() for p in folder.glob("*.wrd")}
    files = {"etc/an4.dic": (folder / "an4.dic").read_bytes()}
    for split in ("train", "test"):
        lines = (f"<s> {r['text']} </s> ({Path(r['file']).stem})\n" for r in rows_in(folder, split))
        files[f"etc/an4_{split}.transcription"] = "".join(sorted(lines)).encode()
    return files


@pytest.mark.parametrize(
    "name", ["speech-commands", "wake-words", "coffee-slots", "timit-sample", "an4"]
)
def test_the_rules_give_the_real_splits(real, name):
    layout = PARTS[name].layout(sources.held(unsplit(name, real / name)))
    assert set(layout) == files_in(real / name) - set(fingerprints.UNCHECKED)
    texts = {file: content for file, content in layout.items() if isinstance(content, bytes)}
    assert texts == {file: (real / name / file).read_bytes() for file in texts}


@pytest.mark.parametrize(
    "name",
    ["speech-commands", "wake-words", "speechocean", "coffee-orders", "sounds", "noise/music.opus"],
)
def test_opus_is_encoded_with_the_options_that_the_real_files_state(real, name, monkeypatch):
    commands = []
    monkeypatch.setattr(
        subprocess,
        "run",
        lambda command, **_: commands.append(command) or SimpleNamespace(stdout=0),
    )
    PARTS[name].encoding(sound(8))
    header = next((real / name).rglob("*.opus"), real / name).read_bytes()[:400]
    assert f"ENCODER_OPTIONS={' '.join(commands[0][2:-2])}".encode() in header
