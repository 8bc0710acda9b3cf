"""The experiments of Shozakai, Nakamura and Shikano, for any kind of model."""

from collections.abc import Callable, Mapping
from dataclasses import replace
from typing import Any

from recipes.ecmn_pmc.speakers import Speakers
from recipes.outcomes import at, mean_accuracy
from recipes.recipe import Recipe
from robustasr import Recognizer
from robustasr.evaluation import Condition


def compare(
    recipe: Recipe, fit: Callable[[str, Mapping[str, Any]], list[Recognizer]], own_pad: float = 0.0
) -> Recognizer:
    """Judge the claims. `fit` gives a model for each seed, from a name and some changes.

    `own_pad` is the seconds of margin that the recipe's clips have already. The setting
    `without_pmc` has changes for the models that PMC need not adapt.
    """
    settings, report, speakers = recipe.settings, recipe.report, Speakers(recipe, recipe.test_clips)
    channels = [Condition(pad=recipe.config.pad, channel=name) for name in settings["channels"]]
    models, cmn, features = {}, {}, settings.get("without_pmc", {})
    for name, options in settings["normalizations"].items():
        models[name] = fit(name, {"normalization": options, **features})
        for words in settings["amounts"] if options["scope"] == "speaker" else [0]:
            cmn[f"{name}, {words} words" if words else name] = speakers.test(
                models[name], channels, None if words == "all" else words
            )
    rows = [["CMN", *settings["channels"], "mean", "paper's mean"]]
    for name, scores in cmn.items():
        figures = [*(score.accuracy for score in scores), mean_accuracy(scores)]
        rows.append(
            [name, *(f"{figure:.1f}" for figure in figures), settings["paper"].get(name, "")]
        )
    note = f"Accuracy in % of {len(recipe.test_clips)} recordings through each simulated channel."
    report.table("CMN (tables 3 to 5)", note, rows)
    report.keep(cmn)

    changes = {"normalization": {"scope": "speaker", "means": "speech"}}
    composable = fit("E-CMN/PMC", changes)
    plain = fit("PMC", {}) if features else models["no CMN"]
    noisy = [replace(each, channel=settings["channels"][0]) for each in recipe.conditions[1:]]
    results = {
        "none": speakers.test(models["no CMN"], noisy),
        "E-CMN": speakers.test(models["type 4"], noisy, 10),
        "PMC": speakers.test(plain, noisy, pmc=True),
        "E-CMN(clean)/PMC": speakers.test(composable, noisy, 10, clean=True, pmc=True),
        "E-CMN(noisy)/PMC": speakers.test(composable, noisy, 10, pmc=True),
    }
    report.accuracies("Noise (figures 4 and 5)", results, own_pad=own_pad)
    report.plot(results)
    report.claim("Type 1 beats no CMN", cmn["type 1"], cmn["no CMN"])
    report.claim("Type 1 beats type 2", cmn["type 1"], cmn["type 2"])
    for words in (amount for amount in settings["amounts"] if amount in (10, "all")):
        third, fourth = (cmn[f"type {number}, {words} words"] for number in (3, 4))
        report.claim(f"From {words} words, type 4 beats type 1", fourth, cmn["type 1"])
        report.claim(f"From {words} words, type 4 beats type 3", fourth, third)
    for noise in (recipe.car, "white"):
        for better, worse, snr in [
            ("E-CMN", "PMC", 29),
            ("E-CMN(clean)/PMC", "E-CMN", 8),
            ("E-CMN(clean)/PMC", "PMC", 8),
            ("E-CMN(clean)/PMC", "E-CMN(noisy)/PMC", 8),
        ]:
            sides = at(results[better], noise, snr), at(results[worse], noise, snr)
            report.claim(f"{better} beats {worse}", *sides)
    return composable[0]
