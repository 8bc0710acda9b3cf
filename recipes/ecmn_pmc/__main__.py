"""Shozakai, Nakamura and Shikano."""

import random
from collections.abc import Sequence
from dataclasses import replace

import torch

from recipes.recipe import Recipe, main
from recipes.report import at, mean_accuracy, pooled
from robustasr import Recognizer, adapt
from robustasr.data.clips import Clips
from robustasr.evaluation import Condition, Score
from robustasr.evaluation.conditions import Degradation


class Speakers:
    """The test recordings by speaker, in a seeded order, and testing after adaptation to each."""

    def __init__(self, recipe: Recipe) -> None:
        items = random.Random(0).sample(recipe.corpus.test, len(recipe.corpus.test))
        names = dict.fromkeys(item.speaker for item in items)
        self.recipe = recipe
        self.clips = [Clips([u for u in items if u.speaker == name], recipe.rate) for name in names]

    def test(
        self,
        model: Recognizer,
        conditions: Sequence[Condition],
        words: int = 0,
        clean: bool = False,
        pmc: bool = False,
    ) -> list[Score]:
        """Adapt to `words` of each speaker, `clean` or noisy, and by `pmc` to the noise."""
        return pooled(
            [self._test(model, clips, each, words, clean, pmc) for each in conditions]
            for clips in self.clips
        )

    def _test(
        self,
        model: Recognizer,
        clips: Clips,
        condition: Condition,
        words: int,
        clean: bool,
        pmc: bool,
    ) -> Score:
        noisy = Degradation(condition, clips.sample_rate, seed=1)
        quiet = Degradation(replace(condition, noise=None, snr=None), clips.sample_rate, seed=1)
        speech = [(quiet if clean else noisy)(clips[n], n) for n in range(min(words, len(clips)))]
        # The noise alone, at the levels that it has beside this speaker's first ten words.
        noise = [noisy(clips[n], n) - quiet(clips[n], n) for n in range(min(10 * pmc, len(clips)))]
        if speech or noise:
            model = adapt(model, speech, torch.cat(noise) if noise else None)
        return self.recipe.test(model, [condition], clips)[0]


def experiment(recipe: Recipe) -> Recognizer:
    """Four types of CMN over six channels; E-CMN, PMC and E-CMN/PMC in noise."""
    settings, report, speakers = recipe.settings, recipe.report, Speakers(recipe)
    channels = [Condition(pad=recipe.config.pad, channel=name) for name in settings["channels"]]
    models, cmn = {}, {}
    for name, options in settings["normalizations"].items():
        models[name] = recipe.fit(name, {"normalization": options})
        for words in settings["amounts"] if options["scope"] == "speaker" else [0]:
            cmn[name + f", {words} words" * bool(words)] = speakers.test(
                models[name], channels, words
            )
    rows = [["CMN", *settings["channels"], "mean", "paper's mean"]]
    for name, scores in cmn.items():
        figures = [*(score.accuracy for score in scores), mean_accuracy(scores)]
        rows.append(
            [name, *(f"{figure:.1f}" for figure in figures), settings["paper"].get(name, "")]
        )
    note = f"Accuracy in % of {len(recipe.test_clips)} recordings through each simulated channel."
    report.table("CMN (tables 3 to 5)", note, rows)

    composable = recipe.fit("E-CMN/PMC", {"normalization": {"scope": "speaker", "means": "speech"}})
    noisy = [replace(each, channel=settings["channels"][0]) for each in recipe.conditions[1:]]
    results = {
        "none": speakers.test(models["no CMN"], noisy),
        "E-CMN": speakers.test(models["type 4"], noisy, 10),
        "PMC": speakers.test(models["no CMN"], noisy, pmc=True),
        "E-CMN(clean)/PMC": speakers.test(composable, noisy, 10, clean=True, pmc=True),
        "E-CMN(noisy)/PMC": speakers.test(composable, noisy, 10, pmc=True),
    }
    report.accuracies("Noise (figures 4 and 5)", results, plot=True)
    report.claim("Type 1 beats no CMN", cmn["type 1"], cmn["no CMN"])
    report.claim("Type 1 beats type 2", cmn["type 1"], cmn["type 2"])
    report.claim("Type 4 from ten words beats type 1", cmn["type 4, 10 words"], cmn["type 1"])
    report.claim("Type 4 beats type 3", cmn["type 4, 10 words"], cmn["type 3, 10 words"])
    for noise, label in ((recipe.car, "car"), ("white", "white")):
        for better, worse, snr in [
            ("E-CMN", "PMC", 29),
            ("E-CMN(clean)/PMC", "E-CMN", 8),
            ("E-CMN(clean)/PMC", "PMC", 8),
            ("E-CMN(clean)/PMC", "E-CMN(noisy)/PMC", 8),
        ]:
            sides = at(results[better], noise, snr), at(results[worse], noise, snr)
            report.claim(f"At {snr} dB of {label} noise, {better} beats {worse}", *sides)
    return composable


if __name__ == "__main__":
    main(__file__, experiment)
