"""Hernando, Mariño and Nadeu (1993)."""

from recipes.outcomes import at
from recipes.recipe import Recipe, main
from robustasr import Recognizer

CLAIMS = [
    ("Parzen smoothing beats the discrete HMM", "DHMM-Parzen", "DHMM"),
    ("The semicontinuous HMM beats the discrete one", "SCHMM", "DHMM"),
    ("Multilabeling beats the discrete HMM", "MLHMM", "DHMM"),
    ("With the likelihood update, it does", "MLHMM by likelihood", "DHMM"),
    ("Multilabeling is ahead of the semicontinuous HMM", "MLHMM", "SCHMM"),
    ("The smooth update beats maximum likelihood", "MLHMM", "MLHMM by likelihood"),
    ("Six multilabeled streams beat one", "multiple MLHMM", "MLHMM"),
    ("Six multilabeled streams beat six discrete ones", "multiple MLHMM", "multiple DHMM"),
    ("With the likelihood update, they do", "multiple MLHMM by likelihood", "multiple DHMM"),
]


def experiment(recipe: Recipe) -> Recognizer:
    """Discrete, Parzen-smoothed, semicontinuous and multilabel HMMs; multiple multilabeling."""
    settings, base = recipe.settings, recipe.config.system["model"]
    results = {}
    for name, options in settings["models"].items():
        results[name] = recipe.measure(name, {"model": base | options})
    for kind in ("DHMM", "MLHMM", "MLHMM by likelihood"):
        changes = {"model": base | settings["models"][kind], "frontend": settings["streams"]}
        results[f"multiple {kind}"] = recipe.measure(f"multiple {kind}", changes)
    recipe.report.accuracies("Table 1, and six streams", results, settings["paper"])
    recipe.report.plot(results)
    for text, *names in CLAIMS:
        recipe.report.claim(text, *(at(results[name], "white", 10, 0) for name in names))
    return recipe.models["multiple MLHMM"]


if __name__ == "__main__":
    main(__file__, experiment)
