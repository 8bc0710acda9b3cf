"""Shozakai, Nakamura and Shikano, with the paper's phone models and a list of 520 phrases."""

import random
from collections.abc import Mapping
from typing import Any

from recipes.ecmn_pmc.experiment import compare
from recipes.ecmn_pmc.speakers import Speakers, in_rounds
from recipes.ecmn_pmc_phones.background import InOnePlace
from recipes.recipe import Recipe, main
from robustasr import Recognizer
from robustasr.data import Utterance
from robustasr.data.clips import Clips, Subset
from robustasr.evaluation import Condition
from robustasr.language import Lexicon
from robustasr.recognizer import load_system
from robustasr.training.procedure import training_of
from robustasr.training.request import Request


def some_speakers(items: list[Utterance], speakers: int, recordings: int) -> list[int]:
    """The numbers of so many recordings by each of so many speakers, picked at random."""
    names = list(dict.fromkeys(item.speaker for item in items))
    numbers = {item: number for number, item in enumerate(items)}
    return [
        numbers[item]
        for name in random.Random(0).sample(names, len(names))[:speakers]
        for item in in_rounds([each for each in items if each.speaker == name])[:recordings]
    ]


def _part(clips: Clips, size: Mapping[str, int]) -> Clips:
    return Subset(clips, some_speakers(clips.utterances, **size))


class Setting:
    """Recordings to train and to test on, with the models that were trained on them."""

    def __init__(self, recipe: Recipe, phrases: list[str], train: Clips, test: Clips) -> None:
        self.recipe, self.phrases, self.train, self.test = recipe, phrases, train, test
        file = recipe.system("base").model_dump()["phones"]["lexicon"]
        self.lexicon = Lexicon.read(file) if file else None
        if self.lexicon is not None:  # A missing word is refused before any training.
            self.lexicon.check_covers(" ".join(phrases).split())
        self.models: dict[str, list[Recognizer]] = {}

    def fit(self, name: str, changes: Mapping[str, Any]) -> list[Recognizer]:
        """A model for each seed."""
        # Nearly all the training of phones without context comes before Lightning's part of it.
        print(f"Training {name}", flush=True)
        system, self.models[name] = self.recipe.system(name, changes), []
        for seed in self.recipe.seeds:
            training, request = training_of(system), Request(seed, self.recipe.device)
            examples = training.examples(self.train, request)
            # Training's own quiet margins would be a second background.
            examples.margins &= not isinstance(self.train, InOnePlace)
            model = training.fit(examples, request)
            self.models[name] += [model.with_language(lexicon=self.lexicon, phrases=self.phrases)]
        return self.models[name]


def _searching(model: Recognizer, decoding: Mapping[str, Any]) -> Recognizer:
    system = load_system(model.system, {"decoding": decoding})
    return model.rebuilt(model.config.model_copy(update={"system": system}))


def explain(recipe: Recipe, recorded: Setting, steady: Setting) -> None:
    """Compare types 3 and 4 while one thing at a time changes: search, background, pauses, c0."""
    settings, report = recipe.settings, recipe.report
    types, channel = settings["normalizations"], settings["channels"][-1]
    common, filled, separate = (
        "type 3 with c0",
        "type 4 with c0, pauses as speech",
        "type 4 with c0",
    )
    for setting in (recorded, steady):
        setting.fit(common, {"normalization": types["type 3"]})
        setting.fit(filled, {"normalization": types["type 4"] | {"pauses": False}})
    steady.fit(separate, {"normalization": types["type 4"]})
    steps: list[tuple[str, Setting, Mapping[str, Any], str, str]] = [
        ("as recorded, narrow search", recorded, settings["narrow_search"], filled, common),
        ("as recorded", recorded, {}, filled, common),
        ("steady background", steady, {}, filled, common),
        ("steady background", steady, {}, separate, common),
        ("steady background", steady, {}, "E-CMN/PMC", common),
        ("steady background", steady, {}, "type 4", "type 3"),
    ]
    labels = {"E-CMN/PMC": "speech mean for all frames, with c0", "type 4": "type 4, no c0"}
    rows, outcomes = [["set-up", "means and features", "accuracy", "type 3"]], {}
    for place, setting, search, *keys in steps:
        pad = settings["background"]["pad"] if setting is recorded else 0.0
        names = [f"{place}: {labels.get(key, key)}" for key in keys]
        for name, key in zip(names, keys, strict=True):
            if name not in outcomes:
                models = [_searching(each, search) for each in setting.models[key]]
                conditions = [Condition(pad=pad, channel=channel)]
                outcomes[name] = Speakers(recipe, setting.test).test(models, conditions, 10)
        figures = (f"{outcomes[name][0].accuracy:.1f}" for name in names)
        rows.append([place, labels.get(keys[0], keys[0]), *figures])
    note = f"Accuracy in % of {len(steady.test)} recordings through {channel}, from 10 words."
    report.table("Where separate means lose", note, rows)
    report.keep(outcomes)


def experiment(recipe: Recipe) -> Recognizer:
    """CMN, E-CMN, PMC and E-CMN/PMC with tied-mixture phone models and a long list of phrases."""
    settings, background = recipe.settings, recipe.settings["background"]
    train, test = (
        _part(recipe.train_clips, settings["train"]),
        _part(recipe.test_clips, settings["test"]),
    )
    listed = _part(recipe.test_clips, settings["list"])
    phrases = sorted({item.text for item in (*listed.utterances, *test.utterances)})
    recipe.report.title += f", with a list of {len(phrases)} phrases"
    recipe.test_clips = InOnePlace(test, **background, seed=1)
    steady = Setting(recipe, phrases, InOnePlace(train, **background), recipe.test_clips)
    model = compare(recipe, steady.fit, background["pad"])
    explain(recipe, Setting(recipe, phrases, train, test), steady)
    return model


if __name__ == "__main__":
    main(__file__, experiment)
