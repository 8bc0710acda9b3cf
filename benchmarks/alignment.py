"""Align an hour of AN4's recordings, joined into one file, with `robustasr align`."""

import argparse
import json
import resource
import subprocess
import sys
import tempfile
import time
from itertools import cycle
from pathlib import Path

import soundfile

from robustasr.data import load_corpus

RATE = 16000


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("an4", help="the folder of the corpus")
    parser.add_argument("model", help="of phones, trained on it with its dictionary")
    parser.add_argument("--minutes", type=float, default=60)
    args = parser.parse_args()
    with tempfile.TemporaryDirectory() as folder:
        audio, text, words = Path(folder, "long.wav"), Path(folder, "transcript"), []
        with soundfile.SoundFile(audio, "w", RATE, 1) as file:
            for item in cycle(load_corpus(args.an4).test):
                if (start := file.tell() / RATE) >= 60 * args.minutes:
                    break
                file.write(item.read(RATE).numpy())
                words += [(word, start, file.tell() / RATE) for word in item.text.split()]
        text.write_text(" ".join(word for word, _, _ in words))
        command = ["align", args.model, audio, "--text-file", text, "--out", folder, "--json"]
        began = time.perf_counter()
        printed = subprocess.check_output([sys.executable, "-m", "robustasr", *command])
    pairs = zip(json.loads(printed)["words"], words, strict=True)
    inside = sum(start < (got["start"] + got["end"]) / 2 < end for got, (_, start, end) in pairs)
    megabytes = resource.getrusage(resource.RUSAGE_CHILDREN).ru_maxrss / 1024
    print(f"{time.perf_counter() - began:.0f} s, {megabytes:.0f} MB")
    print(f"{inside} of {len(words)} words have their centres in the right recording")


if __name__ == "__main__":
    main()
