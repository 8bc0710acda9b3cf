"""Leave each speaker out of training in turn, and adapt to one recording of each of their words."""

import argparse

from robustasr import adapt, train
from robustasr.data import Corpus, load_corpus
from robustasr.evaluation import Condition, evaluate
from robustasr.evaluation.tables import markdown


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("corpus", nargs="?", default="fsdd")
    items = load_corpus(parser.parse_args().corpus).part("all")
    errors, count = {}, 0
    for name in sorted({item.speaker for item in items if item.speaker}):
        others, own = ([u for u in items if (u.speaker == name) == held] for held in (False, True))
        model = train(Corpus(name, others))
        given = list({item.text: item for item in reversed(own)}.values())
        test = Corpus(name, [], [item for item in own if item not in given])
        speech, texts = [u.read(model.sample_rate) for u in given], [u.text for u in given]
        models = model, adapt(model, speech), adapt(model, speech, texts=texts)
        errors[name] = [
            evaluate(each, test, [Condition()])[0].right.count(False) for each in models
        ]
        count += len(test.test)
    errors["all"] = [sum(column) for column in zip(*errors.values(), strict=True)]
    rows = [["left out", "not adapted", "without texts", "with texts"]]
    print(
        f"Errors in {count} recordings\n\n{markdown(rows + [[n, *e] for n, e in errors.items()])}"
    )


if __name__ == "__main__":
    main()
