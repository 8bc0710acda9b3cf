"""`commands` beside `robust` on other voices, in rooms and in noise, and against other words.

DATA holds the corpora, noises and rooms of docs/data.md.
"""

import argparse
import time
from pathlib import Path

import soundfile
import torch
from common.voices import first_five

from robustasr import train
from robustasr._kernels import library
from robustasr.data import Utterance, load_corpus
from robustasr.evaluation import Condition, Score, evaluate
from robustasr.evaluation.plots import plot_detection
from robustasr.evaluation.sheets import write_csv
from robustasr.evaluation.tables import cell, detection_tables, markdown

TESTS = ("speech-commands-5", "speech-commands", "arabic-digits-5", "arabic-digits", "fsdd")
"""A name that ends in 5 trains on five voices."""
TYPED = ("speech-commands-typed", "speech-commands-5-typed")
"""These train `commands` on synthetic voices, alone and beside five real ones."""


def joined(items: list[Utterance], path: Path) -> str:
    """Recordings at one level and in a row, as a noise file."""
    waveforms = (item.read(8000) for item in items)
    path.parent.mkdir(parents=True, exist_ok=True)
    soundfile.write(path, torch.cat([0.03 * x / x.std() for x in waveforms]).numpy(), 8000, "FLOAT")
    return str(path)


def conditions(test: str, data: Path, out: Path) -> list[Condition]:
    if test.startswith("speech-commands"):
        return [Condition()]
    plain = [Condition(), Condition("white", 0)]
    if test != "arabic-digits":
        return plain
    rooms = [Condition(channel=str(path)) for path in sorted((data / "rooms").glob("*.wav"))]
    talker = joined(load_corpus(data / "speechocean").test[::25], out / "talker.wav")
    sounds = [Utterance(path, "") for path in sorted((data / "sounds").glob("*.opus"))]
    noises = [talker, str(data / "noise/music.opus"), joined(sounds, out / "sounds.wav")]
    noises.append(str(data / "noise/cafe.ogg"))
    return plain + rooms + [Condition(noise, snr) for noise in noises for snr in (10, 0)]


def measure(test: str, system: str, args: argparse.Namespace) -> list[Score]:
    corpus = load_corpus(args.data / test.removesuffix("-typed").removesuffix("-5"))
    corpus = corpus.for_validation() if args.validation else corpus
    corpus = first_five(corpus) if "-5" in test else corpus
    started, say = time.perf_counter(), sorted({u.text for u in corpus.train if test in TYPED})
    model = train(None if test == TYPED[0] else corpus, system, say=say)
    print(f"{system} was trained in {time.perf_counter() - started:.0f} s")
    others = args.data / "speech-commands/other" / ("val.csv" if args.validation else "test.csv")
    impostors = [others] if test.startswith("speech-commands") else []
    return evaluate(model, corpus, conditions(test, args.data, args.out), impostors=impostors)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("data", type=Path)
    parser.add_argument("--tests", nargs="+", choices=TYPED + TESTS, default=TYPED + TESTS)
    parser.add_argument("--systems", nargs="+", default=["commands", "robust"])
    parser.add_argument("--validation", action="store_true")
    parser.add_argument("--out", type=Path, default=Path("results/commands"))
    args = parser.parse_args()
    print(library.status())
    for test in args.tests:
        print(f"\n## {test}\n")
        systems = ["commands"] if test in TYPED else args.systems
        by_system = [measure(test, system, args) for system in systems]
        rows = [["condition", "count", *systems]]
        for row in zip(*by_system, strict=True):
            condition = row[0].condition
            name = Path(condition.channel).stem if condition.channel else condition.name
            rows.append([name, str(len(row[0].references)), *map(cell, row)])
        print(f"\n{markdown(rows)}", flush=True)
        scores = [score for each in by_system for score in each]
        records = [score.record() for score in scores]
        write_csv(args.out / f"{test}.csv", [records[0], *(each.values() for each in records)])
        for caption, table in detection_tables(scores):
            print(f"{caption}\n\n{markdown(table)}", flush=True)
            plot_detection(args.out / f"{test}.png", scores, test)


if __name__ == "__main__":
    main()
