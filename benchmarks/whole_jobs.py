"""The time and the memory of whole evaluations and comparisons, beside those of another version.

DATA holds FSDD and the noises of docs/data.md. OTHER is a checkout of the other version, with its
kernels built by `python setup.py build_ext --inplace`. Each job runs in a new process. Both
versions evaluate the same model files, which the other version trains.
"""

import argparse
import json
import os
import resource
import subprocess
import sys
import tempfile
import time
from pathlib import Path
from typing import Any

from robustasr import Recognizer, train
from robustasr.data import load_corpus
from robustasr.evaluation import compare, evaluate, grid
from robustasr.evaluation.tables import markdown
from robustasr.recognizer import System, load_system

SNRS = 20, 15, 10, 5, 0
EVALUATED = "mfcc", "robust"
COMPARED = "mfcc", "lpcc", "osalpc", "plp", "fb-lp-c"


def without_adapted_silence(name: str) -> System:
    """A system as both versions can run it, so that they do the same work."""
    system = load_system(name)
    if hasattr(system.decoding, "adapt_silence"):
        return load_system(system, {"decoding.adapt_silence": False})
    return system


def work(job: str, data: Path, models: Path) -> dict[str, Any]:
    """Do one job in this process, with whichever version of the package it has imported."""
    corpus, start = load_corpus(data / "fsdd"), time.perf_counter()
    if job == "train":
        for name in EVALUATED:
            train(corpus, name).save(models / name)
        return {}
    if job == "compare":
        noises = "white", "pink", "car", data / "noise/cafe.ogg", data / "noise/street.ogg"
        scores = compare([*map(without_adapted_silence, COMPARED)], corpus, grid(noises, SNRS))
    else:
        scores = evaluate(Recognizer.load(models / job), corpus, grid(["white", "pink"], SNRS))
    return {
        "seconds": time.perf_counter() - start,
        "megabytes": resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1024,
        "words": [word for score in scores for word in score.hypotheses],
    }


def in_new_process(checkout: Path, job: str, data: Path, models: str) -> dict[str, Any]:
    command = [sys.executable, __file__, str(data), str(checkout), "--job", job, "--models", models]
    environment = os.environ | {"PYTHONPATH": str(checkout.resolve())}
    return json.loads(subprocess.check_output(command, env=environment))


def row(job: str, runs: list[list[dict[str, Any]]]) -> list[str]:
    """`runs` has a pair for each repeat: the other version's result, and then this one's."""
    theirs, ours = (min(own, key=lambda run: run["seconds"]) for own in zip(*runs, strict=True))
    same = sum(a == b for a, b in zip(theirs["words"], ours["words"], strict=True))
    return [
        "`compare`" if job == "compare" else f"`evaluate` with `{job}`",
        f"{theirs['seconds']:.1f}; {ours['seconds']:.1f}",
        f"{theirs['seconds'] / ours['seconds']:.1f}x",
        f"{theirs['megabytes']:.0f}; {ours['megabytes']:.0f}",
        f"{same:,} of {len(ours['words']):,}",
    ]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("data", type=Path)
    parser.add_argument("other", type=Path)
    jobs = (*EVALUATED, "compare")
    parser.add_argument("--only", nargs="+", choices=jobs, default=jobs)
    parser.add_argument("--repeats", type=int, default=2, help="the fastest run counts")
    parser.add_argument("--job", help=argparse.SUPPRESS)
    parser.add_argument("--models", type=Path, help=argparse.SUPPRESS)
    args = parser.parse_args()
    if args.job:
        print(json.dumps(work(args.job, args.data, args.models)))
        return
    versions = args.other, Path(__file__).parents[1]
    rows = [["work", "seconds: other; this", "gain", "peak MB: other; this", "the same word"]]
    with tempfile.TemporaryDirectory() as models:
        in_new_process(args.other, "train", args.data, models)
        for job in args.only:
            runs = [
                [in_new_process(each, job, args.data, models) for each in versions]
                for _ in range(args.repeats)
            ]
            rows.append(row(job, runs))
    print(markdown(rows))


if __name__ == "__main__":
    main()
