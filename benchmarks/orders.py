"""Coffee orders from a typed grammar, in noise: `whisper` beside its peers, and what it refuses.

DATA holds the corpora and noises of docs/data.md. The noise is added as in Picovoice's
speech-to-intent benchmark.
"""

import argparse
import tempfile
import time
from collections.abc import Callable, Iterator, Sequence
from pathlib import Path

import torch
from common.orders import RATE, noisy, orders
from torch import Generator, Tensor

from robustasr import InputError, Recognizer, train
from robustasr._runtime import Listener
from robustasr.data import Noise, Utterance, load_corpus
from robustasr.evaluation.intervals import Share
from robustasr.language import Grammar, Lexicon

CONDITIONS = ["kitchen:24", "kitchen:12", "kitchen:6", "cafe:6", "car-engine:6", "pink:6"]
Hear = Callable[[list[Tensor]], list[tuple[str, bool]]]
"""From recordings to the best sentence of each, and whether it is accepted."""


def ours(model: Recognizer) -> Hear:
    least = model.system.decoding.sentence_threshold

    return lambda x: [(r.text, r.confidence >= least) for r in model.recognize(x, threshold=0)]


def exported(model: Recognizer) -> Hear:
    """The same model in the runtime, with 8-bit weights."""
    least = model.system.decoding.sentence_threshold
    with tempfile.TemporaryDirectory() as folder:
        model.export(path := Path(folder, "orders.onnx"))
        listener = Listener(path, threshold=0)

    def hear(recordings: list[Tensor]) -> list[tuple[str, bool]]:
        results = (listener.recognize(samples.numpy()) for samples in recordings)
        return [(result.text, result.confidence >= least) for result in results]

    return hear


def peer(name: str, grammar: Grammar, checkpoint: str) -> Hear:
    """Neither has a way to refuse, but PocketSphinx may find no whole sentence."""
    words = sorted({word for text in grammar.texts for word in text.split()})
    if name == "plain":
        from peers.plain_whisper import nearest_sentence, plain_whisper

        whisper, automaton = plain_whisper(checkpoint), grammar.automaton(words)
        return lambda x: [(nearest_sentence(whisper(each), automaton, words), True) for each in x]
    from peers.sphinx import pocketsphinx
    from pocketsphinx import get_model_path

    own = Lexicon.read(get_model_path("en-us/cmudict-en-us.dict"))
    lexicon = Lexicon({word: map(" ".join, own[word]) for word in words})
    decode = pocketsphinx(lexicon, grammar)
    return lambda x: [(decode(each), True) for each in x]


def row(hear: Hear, grammar: Grammar, items: Sequence[Utterance], audio: Iterator[Tensor]) -> str:
    outcomes = []
    for item, (text, is_accepted) in zip(items, hear(list(audio)), strict=True):
        labelled = dict(item.slots)
        try:
            slots = grammar.slots(text)
        except InputError:
            slots, is_accepted = {}, False
        is_right = labelled.items() <= slots.items()
        kept = (is_right, not is_right, bool(slots.keys() - labelled))
        outcomes.append((is_right, *(is_accepted and each for each in kept)))
    return " | ".join(str(Share.of(column)) for column in zip(*outcomes, strict=True))


def halves(model: Recognizer, items: Sequence[Utterance]) -> Iterator[Tensor]:
    """Each order up to the end of the word before its drink, by the model's own times."""
    recordings = [item.read(RATE) for item in items]
    for samples, result in zip(recordings, model.recognize(recordings, threshold=0), strict=True):
        drink = [word.text for word in result.words].index(result.slots["coffeeDrink"].split()[0])
        yield samples[: round(result.words[drink - 1].end * RATE)]


def outside(data: Path, model: Recognizer, items: Sequence[Utterance]) -> None:
    hiss = [1e-3 * Noise(name, RATE).draw(3 * RATE, Generator()) for name in ("white", "pink")]
    sounds = [Utterance(path, "").read(RATE) for path in sorted(data.glob("sounds/*.opus"))]
    groups = {
        "other talk": (item.read(RATE) for item in load_corpus(data / "speechocean").test[::10]),
        "sounds and silence": [*sounds, *hiss, torch.zeros(3 * RATE)],
        "half orders": halves(model, items[::3]),
    }
    for name, group in groups.items():
        accepted = [bool(result.text) for result in model.recognize(list(group))]
        print(f"| {name} accepted | {Share.of(accepted)} | {len(accepted)} |", flush=True)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("data", type=Path)
    own = {"whisper": ours, "exported": exported}
    parser.add_argument("--system", choices=(*own, "plain", "sphinx"), default="whisper")
    parser.add_argument("--checkpoint", default="openai/whisper-base")
    parser.add_argument("--part", choices=("val", "test"), default="test")
    parser.add_argument("--every", type=int, default=1, metavar="N", help="use every Nth order")
    parser.add_argument("--conditions", nargs="*", default=CONDITIONS, metavar="NOISE:SNR")
    parser.add_argument("--outside", action="store_true", help="also try what is no order")
    args = parser.parse_args()
    grammar, items = orders(args.data, args.part)
    model = train(system="whisper", grammar=grammar, checkpoint=args.checkpoint)
    hear = (
        own[args.system](model)
        if args.system in own
        else peer(args.system, grammar, args.checkpoint)
    )
    items = items[:: args.every]
    print("| noise | right, nothing refused | right | wrong | a slot too many | count | s each |")
    for condition in args.conditions:
        started = time.perf_counter()
        figures = row(hear, grammar, items, noisy(args.data, items, condition))
        seconds = (time.perf_counter() - started) / len(items)
        print(f"| {condition} | {figures} | {len(items)} | {seconds:.1f} |", flush=True)
    if args.outside:
        outside(args.data, model, items)


if __name__ == "__main__":
    main()
