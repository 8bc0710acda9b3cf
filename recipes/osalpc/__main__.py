"""Hernando, Nadeu and Mariño (1997)."""

from itertools import product

from recipes.outcomes import at
from recipes.recipe import Recipe, main
from robustasr import Recognizer
from robustasr.evaluation import grid

CLAIMS_IN_CARS = [
    ("Deltas help OSALPC", "OSALPC-D-delta", "OSALPC-D"),
    ("Multilabeling helps OSALPC", "OSALPC-ML", "OSALPC-D"),
    (
        "With the likelihood update, multilabeling helps OSALPC",
        "OSALPC-ML by likelihood",
        "OSALPC-D",
    ),
    ("The semicontinuous HMM helps OSALPC", "OSALPC-SC", "OSALPC-D"),
    ("The semicontinuous HMM helps LPC", "LPC-SC", "LPC-D"),
    ("Multilabeling is ahead of the semicontinuous HMM", "OSALPC-ML", "OSALPC-SC"),
    ("The Euclidean distance beats the projection", "OSALPC-D", "OSALPC projection"),
    ("With everything combined, OSALPC beats LPC", "OSALPC-ML-delta", "LPC-ML-delta"),
]


def experiment(recipe: Recipe) -> Recognizer:
    """LPC against OSALPC: orders, lifters, deltas, three kinds of HMM, the projection distance."""
    settings, report, best = recipe.settings, recipe.report, recipe.settings["best"]
    cars, paper = [recipe.car, *recipe.extra_noises], settings["paper"]
    conditions = recipe.conditions + grid(cars[1:], recipe.noises[recipe.car], recipe.config.pad)
    in_car = [each for each in conditions if each.noise in (None, recipe.car)]
    sweep, results = {}, {}
    for kind, order, lifter in product(best, settings["orders"], settings["lifters"]):
        size = order * 3 // 2 if lifter == "bandpass" else order
        frontend = best[kind] | {"order": order, "lifter": lifter, "num_coefficients": size}
        name = f"{kind} {order} {lifter}"
        sweep[name] = recipe.measure(name, {"frontend": frontend}, in_car)
    for (suffix, variant), kind in product(settings["variants"].items(), best):
        frontend = best[kind] | variant.get("frontend", {})
        frontend |= settings["deltas"][kind] if suffix.endswith("-delta") else {}
        model = recipe.config.system["model"] | variant.get("model", {})
        changes = {"frontend": frontend, "model": model}
        results[kind + suffix] = recipe.measure(kind + suffix, changes, conditions)
    report.accuracies("Order and lifter (tables 1 and 2)", sweep, paper)
    report.accuracies("Combinations (figure 5), and variants", results, paper)
    report.plot({name: results[name] for name in results if " " not in name})

    def claim(text: str, better: str, worse: str, noise: str) -> None:
        report.claim(text, *(at((results | sweep)[name], noise) for name in (better, worse)))

    noises = dict.fromkeys([*cars, *recipe.noises])
    for noise in noises:
        claim("OSALPC beats LPC", "OSALPC-D", "LPC-D", noise)
    for noise in noises:
        names = "OSALPC no pre-emphasis", "LPC no pre-emphasis"
        claim("Without pre-emphasis, OSALPC beats LPC", *names, noise)
    text = "Order 16 with the slope lifter beats order 8 band-pass"
    claim(text, "OSALPC-D", "OSALPC 8 bandpass", recipe.car)
    for (text, better, worse), noise in product(CLAIMS_IN_CARS, cars):
        claim(text, better, worse, noise)
    return recipe.models["OSALPC-ML-delta"]


if __name__ == "__main__":
    main(__file__, experiment)
