"""Shozakai, Nakamura and Shikano, with the paper's phone models and a list of 520 phrases."""

import random
from collections.abc import Mapping
from dataclasses import replace
from typing import Any

from recipes.ecmn_pmc.experiment import compare
from recipes.ecmn_pmc.speakers import in_rounds
from recipes.recipe import Recipe, main
from robustasr import Recognizer
from robustasr.data import Utterance
from robustasr.data.clips import Clips
from robustasr.training.examples import Examples, lexicon_for
from robustasr.training.fitting import fit


def some_speakers(items: list[Utterance], speakers: int, recordings: int) -> list[Utterance]:
    """So many recordings by each of so many speakers, picked at random."""
    names = list(dict.fromkeys(item.speaker for item in items))
    return [
        item
        for name in random.Random(0).sample(names, min(speakers, len(names)))
        for item in in_rounds([each for each in items if each.speaker == name])[:recordings]
    ]


def experiment(recipe: Recipe) -> Recognizer:
    """CMN, E-CMN, PMC and E-CMN/PMC with tied-mixture phone models and a long list of phrases."""
    test = some_speakers(recipe.corpus.test, **recipe.settings["test"])
    recipe.corpus = replace(recipe.corpus, test=test)
    recipe.test_clips = Clips(test, recipe.rate)
    phrases = sorted({item.text for item in test})
    recipe.report.title += f", with a list of {len(phrases)} phrases"
    lexicon = lexicon_for(recipe.system("base"), " ".join(phrases).split(), None)

    def fit_each_seed(name: str, changes: Mapping[str, Any]) -> list[Recognizer]:
        # Nearly all the training of phones without context comes before Lightning's part of it.
        print(f"Training {name}", flush=True)
        system = recipe.system(name, changes)
        each = (Examples(recipe.train_clips, system, seed) for seed in recipe.seeds)
        models = (fit(examples, system, recipe.device) for examples in each)
        return [model.with_language(lexicon=lexicon, phrases=phrases) for model in models]

    return compare(recipe, fit_each_seed)


if __name__ == "__main__":
    main(__file__, experiment)
