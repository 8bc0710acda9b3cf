"""What exported sentences cost on one core, beside PyTorch and faster-whisper. Linux only.

DATA holds the coffee orders of docs/data.md. Each listener runs in a process of its own.
"""

import argparse
import json
import os
import subprocess
import sys
import tempfile
import time
from importlib.util import find_spec
from pathlib import Path

import numpy as np
from common.orders import RATE, noisy, orders

from robustasr import train
from robustasr.evaluation.tables import markdown
from robustasr.pretrained.checkpoints import PINNED, locate

HEARER = Path(__file__).with_name("peers") / "sentences.py"


def converted(checkpoint: str, folder: Path) -> Path:
    """The checkpoint in faster-whisper's format, with 8-bit weights."""
    from ctranslate2.converters import TransformersConverter

    source = str(locate(checkpoint, PINNED.get(checkpoint)))
    converter = TransformersConverter(source, copy_files=["tokenizer.json"])
    return Path(converter.convert(str(folder / "converted"), quantization="int8", force=True))


def row(name: str, model: Path, recordings: Path, weights: Path) -> list[str]:
    started, environment = time.time(), os.environ | {"OMP_NUM_THREADS": "1"}
    command = [sys.executable, HEARER, name, model, recordings]
    found = json.loads(subprocess.check_output(command, env=environment))
    figures = weights.stat().st_size / 1e6, found["memory"] / 1e6
    times = found["ready"] - started, found["seconds"]
    return [name, *(f"{each:.0f}" for each in figures), *(f"{each:.2f}" for each in times)]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("data", type=Path)
    parser.add_argument(
        "--checkpoints", nargs="+", default=["openai/whisper-base", "openai/whisper-tiny"]
    )
    parser.add_argument("--count", type=int, default=30, help="of the orders that are timed")
    args = parser.parse_args()
    grammar, items = orders(args.data, "val")
    audio = [each.numpy() for each in noisy(args.data, items[: args.count + 1], "street:12")]
    print(f"{len(audio) - 1} orders of {np.mean([*map(len, audio[1:])]) / RATE:.1f} s\n")
    rows = [["checkpoint", "listener", "weights, MB", "peak memory, MB", "ready, s", "an order, s"]]
    with tempfile.TemporaryDirectory() as folder:
        np.savez(recordings := Path(folder, "orders.npz"), *audio)
        stored, exported = Path(folder, "model"), Path(folder, "model.onnx")
        for checkpoint in args.checkpoints:
            model = train(system="whisper", grammar=grammar, checkpoint=checkpoint)
            model.save(stored)
            model.export(exported)
            weights = locate(checkpoint, PINNED.get(checkpoint)) / "model.safetensors"
            runs = [("pytorch", stored, weights), ("runtime", exported, exported)]
            if find_spec("faster_whisper"):
                peer = converted(checkpoint, Path(folder))
                runs.append(("faster_whisper", peer, peer / "model.bin"))
            rows += [[checkpoint, *row(name, path, recordings, own)] for name, path, own in runs]
    print(markdown(rows))


if __name__ == "__main__":
    main()
