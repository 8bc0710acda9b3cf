"""Shozakai, Nakamura and Shikano, with the paper's phone models and a list of 520 words."""

import random
from collections import Counter
from collections.abc import Mapping
from dataclasses import replace
from typing import Any

from recipes.ecmn_pmc.experiment import compare
from recipes.ecmn_pmc.speakers import in_rounds
from recipes.recipe import Recipe, main
from robustasr import Recognizer
from robustasr.data import load_corpus
from robustasr.data.clips import Clips
from robustasr.language import Lexicon
from robustasr.training.examples import Examples
from robustasr.training.fitting import fit


def word_list(model: Recognizer, lexicon: Lexicon, spoken: set[str], size: int) -> list[str]:
    """The words that are spoken, and others that the model can say and that sound different."""
    assert model.description.phones is not None
    units, words = set(model.description.phones.units), sorted(spoken)
    taken = {way for word in words for way in lexicon[word]}
    for word in random.Random(0).sample(sorted(lexicon), len(lexicon)):
        ways = lexicon[word]
        if len(words) < size and all(map(units.issuperset, ways)) and taken.isdisjoint(ways):
            words.append(word)
            taken.update(ways)
    return words


def experiment(recipe: Recipe) -> Recognizer:
    """CMN, E-CMN, PMC and E-CMN/PMC with tied-mixture phone models and a long list of words."""
    settings, corpus = recipe.settings, recipe.corpus
    if settings["test"]:
        other = load_corpus(settings["test"])
        corpus = replace(corpus, test=other.part("test"))
        recipe.report.title += f" to train, and {other.title} to test"
    test = []
    for name, _ in Counter(item.speaker for item in corpus.test).most_common(settings["speakers"]):
        test += in_rounds([u for u in corpus.test if u.speaker == name])[: settings["recordings"]]
    recipe.corpus = replace(corpus, test=test)
    recipe.test_clips = Clips(recipe.corpus.test, recipe.rate)
    spoken = {item.text for item in recipe.corpus.test}
    lexicon = (
        Lexicon.read(settings["lexicon"]) if settings["lexicon"] else Lexicon.of_letters(spoken)
    )
    lexicon.check_covers(spoken)

    def fit_each_seed(name: str, changes: Mapping[str, Any]) -> list[Recognizer]:
        # Nearly all the training of phones without context comes before Lightning's part of it.
        print(f"Training {name}", flush=True)
        system = recipe.system(name, changes)
        each = (Examples(recipe.train_clips, system, seed) for seed in recipe.seeds)
        models = [fit(examples, system, recipe.device) for examples in each]
        words = word_list(models[0], lexicon, spoken, settings["words"])
        return [model.with_language(lexicon=lexicon, phrases=words) for model in models]

    return compare(recipe, fit_each_seed)


if __name__ == "__main__":
    main(__file__, experiment)
