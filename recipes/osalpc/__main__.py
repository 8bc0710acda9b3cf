"""Hernando, Nadeu and Mariño (1997)."""

from itertools import product

from recipes.recipe import Recipe, main
from recipes.report import at
from robustasr import Recognizer


def experiment(recipe: Recipe) -> Recognizer:
    """LPC against OSALPC: orders, lifters, deltas, multilabeling and the projection distance."""
    settings, report, best = recipe.settings, recipe.report, recipe.settings["best"]
    sweep, combined, others = {}, {}, {}
    for kind, order, lifter in product(best, settings["orders"], settings["lifters"]):
        size = order * 3 // 2 if lifter == "bandpass" else order
        frontend = best[kind] | {"order": order, "lifter": lifter, "num_coefficients": size}
        name = f"{kind} {order} {lifter}"
        sweep[name] = recipe.test(recipe.fit(name, {"frontend": frontend}))
    multilabel = recipe.config.system["model"] | {"type": "multilabel"}
    for delta, kind, labels in product(("", "-delta"), best, ("D", "ML")):
        frontend = best[kind] | (settings["deltas"][kind] if delta else {})
        name = f"{kind}-{labels}{delta}"
        model = recipe.fit(
            name, {"frontend": frontend, "model": multilabel if labels == "ML" else {}}
        )
        combined[name] = recipe.test(model)
    changes: dict[str, dict[str, object]] = {
        "projection": {"model.metric": "projection"},
        "no pre-emphasis": {"frontend.preemphasis": 0},
    }
    for change, kind in product(changes, best):
        name = f"{kind} {change}"
        others[name] = recipe.test(recipe.fit(name, {"frontend": best[kind], **changes[change]}))
    report.accuracies("Order and lifter (tables 1 and 2)", sweep, settings["paper"])
    report.accuracies("Combinations (figure 5)", combined, settings["paper"], plot=True)
    report.accuracies("The projection distance, and no pre-emphasis", others, settings["paper"])

    results, car = sweep | combined | others, recipe.car
    for text, better, worse, noise in [
        ("OSALPC beats LPC in car noise", "OSALPC-D", "LPC-D", car),
        ("OSALPC beats LPC in white noise", "OSALPC-D", "LPC-D", "white"),
        ("... and without pre-emphasis", "OSALPC no pre-emphasis", "LPC no pre-emphasis", "white"),
        (
            "Order 16 with the slope lifter beats order 8 band-pass",
            "OSALPC-D",
            "OSALPC 8 bandpass",
            car,
        ),
        ("Deltas help OSALPC", "OSALPC-D-delta", "OSALPC-D", car),
        ("Multilabeling helps OSALPC", "OSALPC-ML", "OSALPC-D", car),
        ("The Euclidean distance beats the projection", "OSALPC-D", "OSALPC projection", car),
        ("With everything combined, OSALPC beats LPC", "OSALPC-ML-delta", "LPC-ML-delta", car),
    ]:
        report.claim(text, at(results[better], noise), at(results[worse], noise))
    return model


if __name__ == "__main__":
    main(__file__, experiment)
