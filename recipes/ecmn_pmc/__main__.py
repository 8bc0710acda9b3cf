"""Shozakai, Nakamura and Shikano, with whole-word models."""

from recipes.ecmn_pmc.experiment import compare
from recipes.recipe import Recipe, main
from robustasr import Recognizer


def experiment(recipe: Recipe) -> Recognizer:
    """Four types of CMN over six channels; E-CMN, PMC and E-CMN/PMC in noise."""
    return compare(recipe, recipe.fit_each_seed)


if __name__ == "__main__":
    main(__file__, experiment)
