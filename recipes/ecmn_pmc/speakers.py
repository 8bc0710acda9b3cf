"""Testing after adaptation to each speaker."""

import random
from collections import Counter
from collections.abc import Sequence
from dataclasses import replace

import torch

from recipes.outcomes import over_speakers
from recipes.recipe import Recipe
from robustasr import Recognizer, adapt
from robustasr.data import Utterance
from robustasr.data.clips import Clips, Subset
from robustasr.evaluation import Condition, Score
from robustasr.evaluation.degradation import Degradation
from robustasr.evaluation.scores import over_seeds


def in_rounds(items: Sequence[Utterance]) -> list[Utterance]:
    """A seeded order in which no word comes again before all the others have come."""
    seen, rounds = Counter[str](), {}
    for item in random.Random(0).sample(items, len(items)):
        seen[item.text] += 1
        rounds[item] = seen[item.text]
    return sorted(rounds, key=rounds.__getitem__)


class Speakers:
    """The test recordings by speaker. The first ones of each are those to adapt to."""

    def __init__(self, recipe: Recipe, clips: Clips) -> None:
        items, self.recipe = clips.utterances, recipe
        numbers = {item: number for number, item in enumerate(items)}
        orders = (
            in_rounds([item for item in items if item.speaker == name])
            for name in dict.fromkeys(item.speaker for item in items)
        )
        self.clips = [Subset(clips, [numbers[item] for item in order]) for order in orders]

    def test(
        self,
        models: Sequence[Recognizer],
        conditions: Sequence[Condition],
        words: int | None = 0,
        clean: bool = False,
        pmc: bool = False,
    ) -> list[Score]:
        """Adapt the model of each seed to so many `words` of each speaker, or to all for None.

        The words are `clean` or noisy. With `pmc`, the model is adapted to the noise too.
        """
        by_speaker = (
            [self._test(models, clips, each, words, clean, pmc) for each in conditions]
            for clips in self.clips
        )
        # Speakers, conditions and seeds, turned into seeds, speakers and conditions.
        by_seed = zip(*(zip(*own, strict=True) for own in by_speaker), strict=True)
        return over_seeds(map(over_speakers, by_seed))

    def _test(
        self,
        models: Sequence[Recognizer],
        clips: Clips,
        condition: Condition,
        words: int | None,
        clean: bool,
        pmc: bool,
    ) -> list[Score]:
        noisy = Degradation(condition, clips.sample_rate, seed=1)
        quiet = Degradation(replace(condition, noise=None, snr=None), clips.sample_rate, seed=1)
        numbers = range(len(clips))
        speech = [(quiet if clean else noisy)(clips[n], n) for n in numbers[:words]]
        # The noise alone, at the levels that it has beside this speaker's first ten words.
        noise = [noisy(clips[n], n) - quiet(clips[n], n) for n in numbers[: 10 * pmc]]
        if speech or noise:
            models = [adapt(each, speech, torch.cat(noise) if noise else None) for each in models]
        return [self.recipe.test(model, [condition], clips)[0] for model in models]
