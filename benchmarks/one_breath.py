"""A wake word and an order in one breath, and what verifying wake words costs, in the runtime.

DATA holds the corpora of docs/data.md. Each real wake word is joined, without a pause, to a real
coffee order by another speaker.
"""

import argparse
import statistics
import tempfile
import time
from collections.abc import Iterator
from pathlib import Path

import numpy as np
import torch
from common.orders import RATE, orders

from robustasr import train
from robustasr._runtime import Listener, Spotter
from robustasr._runtime.exported import Exported
from robustasr._runtime.sentences import ExportedSentences
from robustasr.data import Utterance, load_corpus
from robustasr.evaluation.intervals import Share
from robustasr.frontend.word_span import find_word
from robustasr.systems.commands.verification import verifier_options, with_verifier

PIECE = 1280


def joined(word: Utterance, order: Utterance, sentences: ExportedSentences) -> np.ndarray | None:
    """The two with no pause between; None if the order is refused even on its own."""
    first, second = word.read(RATE), order.read(RATE)
    if not (alone := Listener(sentences).recognize(second.numpy())).text:
        return None
    start, end = find_word(first, RATE)
    begins, ends = (round(x * RATE) for x in (alone.words[0].start, alone.words[-1].end))
    second = (
        second[max(begins - RATE // 20, 0) :] * first[start:end].std() / second[begins:ends].std()
    )
    audio = torch.cat([first[:end], second])
    return (0.5 * audio / audio.abs().max()).numpy()


def in_one_breath(
    sentences: ExportedSentences, wake: Exported, recordings: list[np.ndarray]
) -> str:
    woke, lost = [], []
    for samples in recordings:
        listener = Listener(sentences, after=wake, events=True)
        events = [each.event for each in listener.push(samples) + listener.flush()]
        woke.append("woke" in events)
        if woke[-1]:
            lost.append("accepted" not in events)
    return f"woke {Share.of(woke)} of {len(woke)}; then lost the order {Share.of(lost)}"


def costs(wake: Exported, samples: np.ndarray) -> tuple[float, list[float]]:
    """The percent of a core, and the seconds that each push took which gave a word."""
    spotter, waits, started = Spotter(wake, RATE), [], time.process_time()
    for piece in np.split(samples, range(PIECE, len(samples), PIECE)):
        before = time.perf_counter()
        if spotter.push(piece):
            waits.append(time.perf_counter() - before)
    return 100 * (time.process_time() - started) * RATE / len(samples), waits


def cost_lines(wake: Exported, data: Path, words: list[Utterance], minutes: float) -> Iterator[str]:
    size, talk = round(60 * minutes * RATE), []
    for item in load_corpus(data / "speechocean").test[::20]:
        samples = item.read(RATE)
        talk.append(samples[slice(*find_word(samples, RATE))].numpy())
    quiet = np.random.default_rng(0).normal(0, 1e-3, size).astype(np.float32)
    for name, audio in ("quiet", quiet), ("constant talk", np.concatenate(talk)[:size]):
        yield f"in {name}: {costs(wake, audio)[0]:.1f} % of a core"
    waits = costs(wake, np.concatenate([item.read(RATE).numpy() for item in words]))[1]
    yield f"the push that gives a word takes {statistics.median(waits or [np.nan]):.3f} s"


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("data", type=Path)
    parser.add_argument("--part", choices=("val", "test"), default="test")
    parser.add_argument("--checkpoint", default="openai/whisper-base", help="of the sentences")
    parser.add_argument("--verify", default="openai/whisper-tiny", metavar="CHECKPOINT")
    parser.add_argument("--word", default="computer")
    parser.add_argument("--minutes", type=float, default=5, help="of the quiet, and of the talk")
    args = parser.parse_args()
    grammar, items = orders(args.data, args.part)
    words = [
        u for u in load_corpus(args.data / "wake-words").part(args.part) if u.text == args.word
    ]
    plain = train(system="commands", say=[args.word])
    models = {"plain": plain, "verified": with_verifier(plain, verifier_options(args.verify, "en"))}
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder, "model.onnx")
        train(system="whisper", grammar=grammar, checkpoint=args.checkpoint).export(path)
        sentences = ExportedSentences.read(path)
        made = (joined(word, order, sentences) for word, order in zip(words, items, strict=False))
        recordings = [each for each in made if each is not None]
        for name, model in models.items():
            model.export(path)
            wake = Exported.read(path)
            print(f"{name}, a file of {path.stat().st_size / 1e6:.0f} MB:")
            print(f"  {in_one_breath(sentences, wake, recordings)}")
            for line in cost_lines(wake, args.data, words[:30], args.minutes):
                print(f"  {line}", flush=True)


if __name__ == "__main__":
    main()
