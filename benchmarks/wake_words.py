"""Wake words that are typed, recorded five times, or both: misses, false alarms and near misses.

DATA holds the corpora and noises of docs/data.md. The rhymes are said by Flite (Black and
Lenzo), whose voices are never trained on; it must be installed.
"""

import argparse
import csv
import subprocess
import tempfile
import time
from collections.abc import Iterator
from dataclasses import replace
from functools import partial
from itertools import cycle
from pathlib import Path

import torch
from common.voices import first_five
from torch import Tensor

from robustasr import Recognizer, train
from robustasr.data import Utterance, load_corpus
from robustasr.data.corpus import list_recordings
from robustasr.evaluation import Condition
from robustasr.evaluation.degradation import Degradation
from robustasr.evaluation.detection import (
    FalseAlarms,
    Spotting,
    false_alarms,
    spotting,
    without_words,
)
from robustasr.evaluation.intervals import Share
from robustasr.evaluation.tables import markdown
from robustasr.frontend.word_span import find_word
from robustasr.systems.commands.verification import verifier_options, with_verifier

RATE = 8000
RHYMES = {
    "alexa": ["a lexus", "election", "annex her", "a texan", "perplex her"],
    "computer": ["commuter", "a scooter", "compute it", "recruiter", "polluter"],
    "jarvis": ["harvest", "service", "carve us", "starve us", "marvel"],
    "smart mirror": ["dark mirror", "smart error", "start nearer", "smart hero", "part clearer"],
}
FLITE_VOICES = ("slt", "rms", "awb", "kal16")
PHRASES = {
    "coffee-slots/val.csv": ["cappuccino", "americano", "double shot", "medium roast", "espresso"],
    "speechocean/train.csv": ["beautiful", "something", "anything"],
    "an4/train.csv": ["nineteen sixty", "rubout", "thousand"],
}
"""For validation: phrases that several people say within their sentences."""

Tests = list[tuple[Tensor, str]]


def halves(tests: Tests) -> Iterator[tuple[Tensor, str]]:
    """Each recording up to the middle of its word, and from there on."""
    for samples, text in tests:
        middle = sum(find_word(samples, RATE)) // 2
        yield from ((samples[:middle], text), (samples[middle:], text))


def with_talk_after(tests: Tests, talk: list[Utterance]) -> Iterator[tuple[Tensor, str]]:
    """Each recording up to the end of its word, and at once 1.5 s of someone's sentence."""
    for (samples, text), item in zip(tests, cycle(talk)):
        (start, end), more = find_word(samples, RATE), item.read(RATE)
        more = more[find_word(more, RATE)[0] :][: round(1.5 * RATE)]
        yield torch.cat([samples[:end], more * samples[start:end].std() / more.std()]), text


def by_flite(texts: dict[str, list[str]]) -> Iterator[tuple[Tensor, str]]:
    """Each voice saying the texts that stand for each word."""
    with tempfile.TemporaryDirectory() as folder:
        for word, own in texts.items():
            for text, voice in ((text, voice) for text in own for voice in FLITE_VOICES):
                path = Path(folder, "said.wav")
                subprocess.run(["flite", "-voice", voice, "-t", text, "-o", path], check=True)
                yield Utterance(path, text).read(RATE), word


def degraded(tests: Tests, condition: Condition) -> Tests:
    degrade = Degradation(condition, RATE).against_loudest()
    return [(degrade(samples, number), text) for number, (samples, text) in enumerate(tests)]


def sentences(data: Path) -> Tests:
    """Those that hold the `PHRASES`, as their transcripts or slots tell."""
    tests = []
    for manifest, phrases in PHRASES.items():
        with open(data / manifest, encoding="utf-8") as file:
            for row in csv.DictReader(file):
                said = f" {' '.join(row.values()).lower()} "
                item = Utterance((data / manifest).parent / row["file"], "")
                tests += [(item.read(RATE), each) for each in phrases if f" {each} " in said]
    return tests


def worst(found: Spotting, per_hour: float | None) -> str:
    """The word that is missed most, and how often."""
    shares = {}
    for word in sorted(set(found.words)):
        own = [c for c, w in zip(found.confidences, found.words, strict=True) if w == word]
        one = replace(found, words=[word] * len(own), confidences=own)
        shares[word] = (one.missed_at(per_hour) if per_hour else one.missed).percent
    word = max(shares, key=shares.__getitem__)
    return f"{shares[word]:.1f}, {word}"


def measure(
    model: Recognizer, alarms: FalseAlarms, sets: dict[str, Tests], near: dict[str, Tests]
) -> dict[str, str]:
    """A column of the table."""
    column, threshold = {}, model.system.decoding.threshold

    def heard(tests: Tests) -> Spotting:
        return spotting(lambda x: model.spot(x, threshold=0.0), tests, alarms, threshold)

    for name, found in ((name, heard(tests)) for name, tests in sets.items()):
        column[f"Missed at one false alarm an hour, {name}"] = str(found.missed_at(1))
        column[f"Missed at the default threshold, {name}"] = str(found.missed)
        if name == "clean":
            column["The worst word at one false alarm an hour"] = worst(found, 1)
            column["The worst word at the default threshold"] = worst(found, None)
    rates = [count / alarms.hours for count in alarms.counts(threshold).values()]
    column["False alarms an hour by default: mean; worst word"] = (
        f"{sum(rates) / len(rates):.2f}; {max(rates):.2f}"
    )
    for name, tests in near.items():
        accepted = Share.of([each >= threshold for each in heard(tests).confidences])
        column[f"Accepted by default: {len(tests)} {name}"] = str(accepted)
    return column


def parts_accepted(model: Recognizer, tests: Tests) -> str:
    """How often the real recordings of "jarvis" alone wake a model of "hey jarvis"."""
    return str(Share.of([bool(model.spot(x)) for x, text in tests if text == "jarvis"]))


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("data", type=Path)
    kinds = ("typed", "five", "both")
    parser.add_argument("--trained", nargs="+", choices=kinds, default=kinds)
    parser.add_argument("--validation", action="store_true")
    parser.add_argument("--phrases", action="store_true", help="validate on other, typed phrases")
    parser.add_argument("--verify", metavar="CHECKPOINT", help="add a column: typed, verified")
    parser.add_argument("--seed", type=int, default=0)
    args = parser.parse_args()
    corpus, validates = first_five(load_corpus(args.data / "wake-words")), args.validation
    sources = ["speechocean/test.csv", "coffee-orders", "sounds"]
    sources = ["speechocean/train.csv"] if validates or args.phrases else sources
    if args.phrases:
        tests, near, args.trained = sentences(args.data), {}, ["typed"]
    else:
        tests = [(u.read(RATE), u.text) for u in (corpus.val if validates else corpus.test)]
        near = {"halves": [*halves(tests)]}
        if not validates:
            near["rhymes by Flite"] = [*by_flite(RHYMES)]
            near["of the words themselves by Flite"] = [*by_flite({w: [w] for w in RHYMES})]
    words = sorted({text for _, text in tests})
    background = without_words(list_recordings([args.data / s for s in sources]), words)
    noise = "pink" if validates or args.phrases else str(args.data / "noise/street.ogg")
    sets = {"clean": tests}
    if not args.phrases:
        sets |= {f"{snr} dB": degraded(tests, Condition(noise, snr)) for snr in (10, 0)}
        talk = without_words(list_recordings([args.data / sources[0]]), words)
        sets["talk straight after"] = [*with_talk_after(tests, talk[::5])]
    columns, verifier = {}, args.verify and verifier_options(args.verify, "en")
    for kind in args.trained:
        started, say = time.perf_counter(), [] if kind == "five" else words
        model = train(None if kind == "typed" else corpus, "commands", say=say, seed=args.seed)
        seconds = f"{time.perf_counter() - started:.0f} s on {torch.get_num_threads()} threads"
        models = {kind: model}
        if verifier and kind == "typed":
            models["typed, verified"] = with_verifier(model, verifier)
        for name, own in models.items():
            alarms = false_alarms(partial(own.spot, threshold=0.0), words, background, RATE)
            columns[name] = measure(own, alarms, sets, near) | {"Training": seconds}
    print(f"{len(tests)} recordings; {alarms.hours:.2f} hours of background\n")
    rows = ([row, *(own[row] for own in columns.values())] for row in columns[args.trained[0]])
    print(markdown([["%", *columns], *rows]), flush=True)
    if "typed" in args.trained and not args.phrases:
        longer = train(system="commands", say=["hey jarvis"], seed=args.seed)
        print(f'\n"jarvis" accepted for "hey jarvis": {parts_accepted(longer, tests)}')
        if verifier:
            print(f"The same, verified: {parts_accepted(with_verifier(longer, verifier), tests)}")


if __name__ == "__main__":
    main()
