"""Run a benchmark on a few recordings of each corpus: briefly.py SCRIPT ARGUMENTS...

Its figures then mean nothing, but all its code has run.
"""

import runpy
import sys
from collections import defaultdict
from dataclasses import replace
from pathlib import Path

SPEAKERS, TEXTS = 4, 12


def thinned(items):
    """One recording of each of a few texts, by the speakers who say the most different things."""
    said = defaultdict(dict)
    for number, item in enumerate(items):
        said[item.speaker or number % SPEAKERS].setdefault(item.text, item)
    most = sorted(said.values(), key=len, reverse=True)[:SPEAKERS]
    return [item for own in most for item in [*own.values()][:TEXTS]]


def main():
    from robustasr import data
    from robustasr.data import corpus
    from robustasr.synthesis import takes
    from robustasr.systems.commands import copies

    load_corpus, list_recordings = corpus.load_corpus, corpus.list_recordings

    def load_few(*arguments, **options):
        whole = load_corpus(*arguments, **options)
        parts = {name: thinned(getattr(whole, name)) for name in ("train", "val", "test")}
        if whole.name == "an4":  # So few recordings may lack the phones of any other words.
            parts["test"] = parts["train"][:TEXTS]
        return replace(whole, **parts)

    data.load_corpus = load_few
    corpus.list_recordings = lambda *given, **options: list_recordings(*given, **options)[:25]
    copies._MOST, takes._TAKES, takes._RHYMES = 2, 8, 2
    del sys.argv[0]
    sys.path[0] = str(Path(sys.argv[0]).parent)
    runpy.run_path(sys.argv[0], run_name="__main__")


if __name__ == "__main__":
    main()
