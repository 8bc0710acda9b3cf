"""Ephraim, Wilpon and Rabiner."""

from collections import Counter
from collections.abc import Iterator, Sequence

import numpy as np

from recipes.outcomes import at, over_speakers
from recipes.recipe import Recipe, main
from robustasr import Recognizer
from robustasr.data import Corpus
from robustasr.data.clips import Clips
from robustasr.evaluation import Score
from robustasr.training.procedure import training_of
from robustasr.training.request import Request


def speakers(recipe: Recipe) -> Iterator[tuple[Clips, Clips]]:
    """Each speaker's first few tokens of each word, and that speaker's test recordings."""
    for name in dict.fromkeys(item.speaker for item in recipe.corpus.train):
        own = Corpus(
            "",
            [item for item in recipe.corpus.train if item.speaker == name],
            [item for item in recipe.corpus.test if item.speaker == name],
        )
        own, seen, tokens = own if own.test else own.split(), Counter[str](), []
        for item in own.train:
            seen[item.text] += 1
            if seen[item.text] <= recipe.settings["tokens"]:
                tokens.append(item)
        yield Clips(tokens, recipe.rate), Clips(own.test, recipe.rate)


def gain(score: Score, standard: Sequence[Score]) -> str:
    """How many more decibels standard LP needs for the same accuracy."""
    curve = sorted((s.condition.snr or 0, s.accuracy) for s in standard)
    snrs, accuracies = zip(*curve, strict=True)
    needed = np.interp(score.accuracy, np.maximum.accumulate(accuracies), snrs)
    bound = ""
    if score.accuracy > max(accuracies):
        bound = "over "
    elif score.accuracy < accuracies[0]:
        bound = "under "
    return f"{bound}{needed - (score.condition.snr or 0):.1f}"


def experiment(recipe: Recipe) -> Recognizer:
    """Speaker-dependent DTW with standard LP or the fixed-point estimator."""
    settings, report, results = recipe.settings, recipe.report, {}
    for case, changes in settings["cases"].items():
        parts = []
        for train, test in speakers(recipe):
            training, request = training_of(recipe.system(case, changes)), Request(0, recipe.device)
            model = training.fit(training.examples(train, request), request)
            parts.append(recipe.test(model, clips=test))
        results[case] = over_speakers(parts)
    report.accuracies("Accuracy (table 1)", results, settings["paper"])
    report.plot(results)
    noisy = {case: at(scores, "white") for case, scores in results.items()}
    rows = [["system", *(f"at {s.condition.snr_name}" for s in noisy["CSS"][-2:]), "paper"]]
    for case, paper in settings["paper_gain"].items():
        rows.append([case, *(gain(score, noisy["CSS"]) for score in noisy[case][-2:]), paper])
    report.table("Equivalent gain", "The decibels more that CSS needs for the same accuracy.", rows)
    for better, worse in (("CSF", "CSS"), ("CFF", "CSS"), ("CFF", "CSF")):
        report.claim(f"{better} beats {worse}", noisy[better], noisy[worse])
    return model


if __name__ == "__main__":
    main(__file__, experiment)
