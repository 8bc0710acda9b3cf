"""What each part of `phones` gains on AN4's held-out training speakers; then its test part."""

import argparse
from collections.abc import Sequence
from pathlib import Path

from robustasr import Recognizer, adapt, train
from robustasr.data import Corpus, Utterance, load_corpus
from robustasr.evaluation import Condition, Score
from robustasr.evaluation.tables import cell
from robustasr.recognizer import load_system


def report(name: str, model: Recognizer, items: Sequence[Utterance], adapts: bool = False) -> None:
    """A speaker is adapted to without transcripts, on the very recordings that are then scored."""
    said, heard = [], []
    for speaker in dict.fromkeys(item.speaker for item in items):
        own = [item for item in items if item.speaker == speaker]
        speech = [item.read(model.sample_rate) for item in own]
        listener = adapt(model, speech) if adapts else model
        said += [item.text for item in own]
        heard += [listener.transcribe(samples, threshold=0).text for samples in speech]
    score = Score(name, Condition(pad=0), said, heard, connected=True)
    counts = "{substitutions}, {deletions}, {insertions} of {words}".format(**score.record())
    print(f"| {name} | {cell(score)} | {counts} |", flush=True)


def without_language_model(model: Recognizer) -> Recognizer:
    return model.rebuilt(model.description.model_copy(update={"language_model": ""}))


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("an4", type=Path, help="the folder with train.csv, test.csv and an4.dic")
    parser.add_argument("--only", choices=("steps", "test"))
    parser.add_argument("--out", type=Path, metavar="MODEL", help="keep the one that is tested")
    args = parser.parse_args()
    corpus, lexicon = load_corpus(args.an4), args.an4 / "an4.dic"
    print("| system | word error rate | S, D, I |\n| --- | --- | --- |")
    if args.only != "test":
        speakers = sorted({str(item.speaker) for item in corpus.train})[2::4]
        rest, held = ([u for u in corpus.train if (u.speaker in speakers) == out] for out in (0, 1))
        part = Corpus(corpus.name, rest)
        report("Whole words (`robust`)", train(part, "robust"), held)
        plain = load_system("phones", {"phones": {"context": False, "language_order": 0}})
        report("Phones without context", train(part, plain, lexicon=lexicon), held)
        model = train(part, "phones", lexicon=lexicon)
        report("With tied states", without_language_model(model), held)
        report("With the trigram model", model, held)
        report("With adaptation", model, held, adapts=True)
    if args.only != "steps":
        model = train(corpus, "phones", lexicon=lexicon)
        if args.out:
            model.save(args.out)
        report("Test part", model, corpus.test)
        report("Test part, with adaptation", model, corpus.test, adapts=True)


if __name__ == "__main__":
    main()
