"""Hernando, Mariño and Nadeu (1993)."""

from recipes.recipe import Recipe, main
from recipes.report import at
from robustasr import Recognizer


def experiment(recipe: Recipe) -> Recognizer:
    """Discrete, Parzen-smoothed, semicontinuous and multilabel HMMs; multiple multilabeling."""
    settings, base = recipe.settings, recipe.config.system["model"]
    results = {}
    for name, options in settings["models"].items():
        results[name] = recipe.test(recipe.fit(name, {"model": base | options}))
    for kind in ("DHMM", "MLHMM"):
        changes = {"model": base | settings["models"][kind], "frontend": settings["streams"]}
        model = recipe.fit(f"multiple {kind}", changes)
        results[f"multiple {kind}"] = recipe.test(model)
    recipe.report.accuracies("Table 1, and six streams", results, settings["paper"], plot=True)
    for text, better, worse in [
        ("Parzen smoothing beats the discrete HMM", "DHMM-Parzen", "DHMM"),
        ("The semicontinuous HMM beats the discrete one", "SCHMM", "DHMM"),
        ("Multilabeling beats the discrete HMM", "MLHMM", "DHMM"),
        ("Multilabeling is slightly ahead of the semicontinuous HMM", "MLHMM", "SCHMM"),
        ("The smooth update beats maximum likelihood", "MLHMM", "MLHMM by likelihood"),
        ("Multiple multilabeling beats one multilabeled stream", "multiple MLHMM", "MLHMM"),
        (
            "Multiple multilabeling beats multiple discrete streams",
            "multiple MLHMM",
            "multiple DHMM",
        ),
    ]:
        recipe.report.claim(
            text, at(results[better], "white", 10, 0), at(results[worse], "white", 10, 0)
        )
    return model


if __name__ == "__main__":
    main(__file__, experiment)
