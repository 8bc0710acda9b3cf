"""Decode and align strings of test words, and one long recording, with an isolated-word model."""

import argparse
import json
import subprocess
import sys
import tempfile
import time
from itertools import islice
from pathlib import Path

import soundfile
import torch
from common.strings import GAUGED, PAD, RATE, String, strings

from robustasr import Recognizer, train
from robustasr._kernels import library
from robustasr.data import Noise, load_corpus, mix
from robustasr.data.clips import Clips
from robustasr.evaluation import Condition, Score
from robustasr.evaluation.degradation import Degradation
from robustasr.evaluation.tables import cell, markdown


def measure(model: Recognizer, tests: list[String], condition: Condition) -> list[str]:
    """The word error rate with its parts, and the share of aligned centres in the true word."""
    degrade, heard, inside = Degradation(condition, RATE), [], []
    for number, string in enumerate(tests):
        audio = degrade(string.samples, number)
        heard.append(model.transcribe(audio).text)
        for word, (start, end) in zip(
            model.align(audio, string.text).words, string.spans, strict=True
        ):
            inside.append(start <= (word.start + word.end) / 2 - PAD <= end)
    score = Score("", condition, [string.text for string in tests], heard, connected=True)
    edits = "{substitutions}, {deletions}, {insertions} of {words}".format(**score.record())
    return [cell(score), edits, f"{100 * sum(inside) / len(inside):.1f}"]


def long_recording(model: Recognizer, clips: Clips, minutes: float) -> str:
    """Run the command on strings whose noise changes in kind and level from one to the next."""
    noises, said = [Noise(name) for name in ("white", "pink", "car")], []
    generator = torch.Generator().manual_seed(0)
    with tempfile.TemporaryDirectory() as folder:
        audio, stored = Path(folder, "long.wav"), Path(folder, "model.safetensors")
        model.save(stored)
        with soundfile.SoundFile(audio, "w", RATE, 1) as file:
            for number, string in enumerate(strings(clips, one_speaker=True)):
                level = 0.03 / string.samples.std()
                noise, snr = noises[number // 8 % 3], (30, 10, 20, 5)[number // 8 % 4]
                file.write(mix(string.samples * level, RATE, generator, noise, snr, 0.5).numpy())
                said.append(string.text)
                if file.frames >= 60 * minutes * RATE:
                    break
        started = time.perf_counter()
        command = [
            sys.executable,
            "-c",
            GAUGED,
            "recognize",
            stored,
            audio,
            "--continuous",
            "--json",
        ]
        result, status = subprocess.check_output(command, text=True).split("\n", 1)
        heard, peak = json.loads(result)["text"], int(status.split("VmHWM:")[1].split()[0]) / 1024
        seconds = time.perf_counter() - started
    errors = Score("", Condition(), [" ".join(said)], [heard], connected=True).word_error_rate
    return (
        f"{minutes:g} minutes in {seconds:.0f} s, {60 * minutes / seconds:.0f} times faster than "
        f"real time; peak memory {peak:.0f} MB; word error rate {errors:.1f} %"
    )


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("corpus", nargs="?", default="fsdd")
    parser.add_argument("--count", type=int, default=100, help="strings in each condition")
    parser.add_argument(
        "--minutes", type=float, default=60, help="of the long recording; 0 for none"
    )
    parser.add_argument("--validation", action="store_true")
    args = parser.parse_args()
    print(library.status())
    corpus = load_corpus(args.corpus)
    corpus = corpus.for_validation() if args.validation else corpus
    model, clips = train(corpus), Clips(corpus.test, RATE)
    rows = [["speakers in a string", "noise", "word error rate", "S, D, I", "centres inside"]]
    for one_speaker in (True, False):
        tests = list(islice(strings(clips, one_speaker), args.count))
        for condition in (Condition(pad=PAD), Condition("white", 10, PAD)):
            names = ["one" if one_speaker else "any", condition.snr_name]
            rows.append([*names, *measure(model, tests, condition)])
    print(markdown(rows))
    if args.minutes:
        print(long_recording(model, clips, args.minutes))


if __name__ == "__main__":
    main()
