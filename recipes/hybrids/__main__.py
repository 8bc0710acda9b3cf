"""Hernando and Nadeu, "Robust speech parameters located in the frequency domain"."""

from itertools import product

from recipes.recipe import Recipe, main
from recipes.report import at, mean_accuracy
from robustasr import Recognizer
from robustasr.evaluation import Score


def experiment(recipe: Recipe) -> Recognizer:
    """Hybrids of LP and the filter bank, as cepstra and frequency-filtered, for M from 8 to 20."""
    settings, report, car = recipe.settings, recipe.report, recipe.car
    forms: dict[str, dict[str, str]] = {"c": {}}
    forms |= {f"f {taps}": {"taps": taps} for taps in settings["taps"]}
    results: dict[str, dict[int, list[Score]]] = {}
    for form, estimator, size in product(forms, settings["estimators"], settings["sizes"]):
        name, frontend = f"{estimator}-{form}", {"name": f"{estimator}-{form[0]}", "order": size}
        model = recipe.fit(f"{name} M={size}", {"frontend": frontend | forms[form]})
        results.setdefault(name, {})[size] = recipe.test(model)
    shown = {name: sizes[settings["shown"]] for name, sizes in results.items()}
    for title, filtered in (("Cepstra", False), ("Frequency filtering", True)):
        part = {name: scores for name, scores in shown.items() if (" " in name) == filtered}
        report.accuracies(f"{title} with M = {settings['shown']}", part, plot=not filtered)
    rows = [["system", *(f"M = {size}" for size in settings["sizes"])]]
    for name, sizes in results.items():
        means = (
            [mean_accuracy(at(scores, n)) for n in (None, "white", car)]
            for scores in sizes.values()
        )
        rows.append([name, *(" / ".join(f"{value:.1f}" for value in row) for row in means)])
    report.table(
        "The number of parameters",
        "Accuracy in %: clean / mean in white / mean in low-pass noise.",
        rows,
    )

    for text, better, worse, noise in [
        ("Clean, FB-LP-C beats FB-C", "fb-lp-c", "fb-c", None),
        ("Clean, FB-LP-C beats LP-C", "fb-lp-c", "lp-c", None),
        ("Clean, LP-C beats OSA-LP-C", "lp-c", "osa-lp-c", None),
        ("Clean, z - z^-1 beats the cepstrum", "fb-f z-z^-1", "fb-c", None),
        ("In white noise, FB-LP-C beats FB-C", "fb-lp-c", "fb-c", "white"),
        ("In white noise, OSA-LP-C beats FB-LP-C", "osa-lp-c", "fb-lp-c", "white"),
        ("In white noise, 1 - z^-1 beats the cepstrum", "fb-lp-f 1-z^-1", "fb-lp-c", "white"),
        ("In white noise, 1 - z^-1 beats z - z^-1", "fb-lp-f 1-z^-1", "fb-lp-f z-z^-1", "white"),
        ("In low-pass noise, LP-FB-C beats FB-C", "lp-fb-c", "fb-c", car),
        ("In low-pass noise, LP-FB-C beats LP-C", "lp-fb-c", "lp-c", car),
    ]:
        sides = (
            [s for scores in results[name].values() for s in at(scores, noise)]
            for name in (better, worse)
        )
        report.claim(text, *sides)
    return model


if __name__ == "__main__":
    main(__file__, experiment)
