"""Leave each speaker out in turn: train on all the others, and test on all of that one's speech."""

import argparse

from robustasr.data import Corpus, load_corpus
from robustasr.evaluation import compare, grid
from robustasr.evaluation.tables import caption, cell, markdown


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("corpus", nargs="?", default="fsdd")
    parser.add_argument("--system", default="robust")
    parser.add_argument("--every", type=int, default=1, help="train on every Nth recording only")
    parser.add_argument("--speakers", nargs="+", help="leave out only these")
    args = parser.parse_args()
    items, conditions = load_corpus(args.corpus).part("all"), grid(["white"], [None, 10, 0])
    rows = [["left out", *(condition.snr_name for condition in conditions)]]
    names = sorted({item.speaker for item in items if item.speaker})
    if len(names) < 2:
        parser.error("the corpus must name at least two speakers")
    for name in args.speakers or names:
        others, own = ([u for u in items if (u.speaker == name) == held] for held in (False, True))
        scores = compare([args.system], Corpus(name, others[:: args.every], own), conditions)
        rows.append([name, *map(cell, scores)])
    print(f"{caption(scores)}\n\n{markdown(rows)}")


if __name__ == "__main__":
    main()
