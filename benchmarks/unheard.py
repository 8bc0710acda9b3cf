"""Words that `phones` never heard, from the dictionary alone, beside PocketSphinx with a grammar.

DATA holds the corpora of docs/data.md.
"""

import argparse
from collections.abc import Callable
from pathlib import Path

from peers.sphinx import RATE, pocketsphinx
from torch import Tensor

from robustasr import Recognizer, train
from robustasr.data import Corpus, Utterance, load_corpus
from robustasr.evaluation import Score, grid
from robustasr.evaluation.degradation import Degradation
from robustasr.evaluation.tables import cell
from robustasr.language import Lexicon
from robustasr.recognizer import load_system

DIGITS = ["ZERO", "ONE", "TWO", "THREE", "FOUR", "FIVE", "SIX", "SEVEN", "EIGHT", "NINE"]


def word_of(item: Utterance) -> str:
    return DIGITS[int(item.text)] if item.text.isdigit() else item.text.upper()


def trained_without(words: set[str], data: Path) -> Recognizer:
    """On the training parts of speechocean and AN4, less every utterance with one of the words."""
    items = [item for name in ("speechocean", "an4") for item in load_corpus(data / name).train]
    kept = [item for item in items if not words & set(item.text.split())]
    print(f"Training on {len(kept)} of {len(items)} utterances", flush=True)
    entries: dict[str, list[str]] = {}
    for file in ("speechocean/lexicon.txt", "an4/an4.dic"):
        for word, ways in Lexicon.read(data / file).items():
            entries.setdefault(word, []).extend(map(" ".join, ways))
    system = load_system("phones", {"phones": {"language_order": 0, "tune": False}})
    return train(Corpus("both", kept), system, lexicon=Lexicon(entries))


def chooser(model: Recognizer, lexicon: Lexicon, words: list[str]) -> Callable[[Tensor], str]:
    listener = model.with_language(lexicon=lexicon, phrases=words)
    return lambda samples: listener.transcribe(samples, threshold=0).text


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("data", type=Path, metavar="DATA")
    parser.add_argument("--model", type=Path, help="where it is kept, or has been kept already")
    args = parser.parse_args()
    tests = [load_corpus(args.data / name) for name in ("speech-commands", "fsdd")]
    if args.model and args.model.exists():
        model = Recognizer.load(args.model)
    else:
        model = trained_without({word_of(u) for each in tests for u in each.test}, args.data)
        if args.model:
            model.save(args.model)
    lexicon = Lexicon.read(args.data / "speechocean/lexicon.txt")
    print("| words | system | clean | white 10 dB |\n| --- | --- | --- | --- |")
    for corpus in tests:
        said, speech = [word_of(u) for u in corpus.test], [u.read(RATE) for u in corpus.test]
        words = sorted(set(said))
        systems = {
            "`phones`": chooser(model, lexicon, words),
            "PocketSphinx": pocketsphinx(lexicon, words),
        }
        for name, hear in systems.items():
            cells = []
            for condition in grid(["white"], [None, 10]):
                degrade = Degradation(condition, RATE)
                heard = [hear(degrade(samples, number)) for number, samples in enumerate(speech)]
                cells.append(cell(Score(name, condition, said, heard)))
            print(f"| {corpus.name}, {len(said)} | {name} | {' | '.join(cells)} |", flush=True)


if __name__ == "__main__":
    main()
