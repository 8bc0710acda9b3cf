"""Discriminative training through the forward algorithm."""

import copy

from recipes.outcomes import at
from recipes.recipe import Recipe, main
from robustasr import Recognizer
from robustasr.training import MMI


def experiment(recipe: Recipe) -> Recognizer:
    """MMI on the HMM alone, and on the HMM and the front-end, against their Baum-Welch start."""
    settings, start = recipe.settings, recipe.fit("Baum-Welch")
    results = {"Baum-Welch": recipe.test(start)}
    for name, learnable in (("MMI", False), ("MMI with the front-end", True)):
        model = copy.deepcopy(start)
        model.frontend.requires_grad_(learnable)
        module = MMI(model, settings["learning_rate"], settings["sharpness"])
        recipe.run(
            name, module, recipe.data(model.system, settings["batch_size"]), settings["epochs"]
        )
        results[name] = recipe.test(model)
    recipe.report.accuracies("Clean training", results)
    recipe.report.plot(results)
    for noise in (None, "white", recipe.car):
        for worse in ("Baum-Welch", "MMI"):
            sides = at(results["MMI with the front-end"], noise), at(results[worse], noise)
            recipe.report.claim(f"MMI with the front-end beats {worse}", *sides)
    return model


if __name__ == "__main__":
    main(__file__, experiment)
