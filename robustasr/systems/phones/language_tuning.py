"""The language model of phone models, and tuning its weight on held-out speakers."""

import random
from collections.abc import Iterable
from functools import cache

import jiwer

from robustasr._progress import Track
from robustasr.data.utterance import are_word_strings
from robustasr.decoding.search import Search
from robustasr.language import Grammar, LanguageModel
from robustasr.recognizer import Recognizer, load_system
from robustasr.recognizer.language import with_language
from robustasr.recognizer.sections import PhoneOptions
from robustasr.recognizer.storage import ModelConfig
from robustasr.systems.phones.examples import PhoneExamples

_LEAST_SPEAKERS = 10
"""Tuning needs at least this many named speakers. Raising it leaves more corpora untuned."""
_LEAST_WORDS = 200
"""Tuning needs at least this many held-out words. Raising it leaves more corpora untuned."""
_MOST_SECONDS = 400
"""The most seconds of held-out speech to decode. Raising it makes tuning steadier, and slower."""
_FACTORS = (0.5, 0.7, 1.0, 1.4, 2.0)
"""The factors on the language model's weight that are tried. The third must be the neutral 1.0."""
_PENALTIES = (-4.0, -2.0, 0.0, 2.0, 4.0)
"""The amounts that are tried as additions to the insertion penalty, on the scale of log scores."""


def with_texts(
    config: ModelConfig, examples: PhoneExamples, held: Iterable[int] = ()
) -> ModelConfig:
    """The configuration with a language model or a grammar of the training texts.

    A language model that the user gave is taken as it is. Otherwise transcripts give an n-gram
    model, unless `phones.language_order` is zero, and a closed set of labels gives a grammar of
    just those labels.

    Args:
        config: The configuration of phone models.
        examples: The training clips with their texts, and the user's language model if there is
            one.
        held: The numbers of the speakers whose texts are left out.
    """
    options, held = config.system.phones, set(held)
    assert options is not None
    if examples.language_model is not None:
        return with_language(config, examples.lexicon, language_model=examples.language_model)
    items = [
        examples.clips.utterances[n]
        for n in examples.originals()
        if examples.speakers[n] not in held
    ]
    texts = [item.text for item in items]
    if not are_word_strings(items):
        return config.model_copy(update={"grammar": Grammar.of_phrases(sorted(set(texts))).text})
    if not options.language_order:
        return config
    model = LanguageModel.estimate(texts, options.language_order, config.words)
    return config.model_copy(update={"language_model": model.text})


class HeldOut:
    """A random eighth of the speakers, on whose speech the decoding options are tuned.

    No one is held out if `options.tune` is off, or if there are too few speakers or words.
    """

    def __init__(self, examples: PhoneExamples, options: PhoneOptions) -> None:
        self.examples, chance = examples, random.Random(examples.seed)
        everyone = sorted(set(examples.speakers) - {0})
        self.speakers = chance.sample(everyone, len(everyone) // 8)
        """The numbers of the held-out speakers."""
        theirs = [n for n in examples.originals() if examples.speakers[n] in self.speakers]
        # `indices` gets the clips to decode, and `room` counts the samples that may still be added.
        self.indices, room = [], _MOST_SECONDS * examples.clips.sample_rate
        for index in chance.sample(theirs, len(theirs)):
            if examples.clips.lengths[index] <= room:
                self.indices.append(index)
                room -= examples.clips.lengths[index]
        words = sum(len(examples.labels[index]) for index in self.indices)
        if not options.tune or len(everyone) < _LEAST_SPEAKERS or words < _LEAST_WORDS:
            self.speakers, self.indices = [], []

    def tune(self, recognizer: Recognizer, track: Track) -> ModelConfig:
        """The recogniser's configuration, with a tuned language weight and insertion penalty.

        The weight is chosen first and then the penalty, each by the word errors on the held-out
        clips. Those are decoded with a language model that was estimated without their speakers'
        texts, unless the user gave one. Without a language model, nothing changes.
        """
        examples, config = self.examples, recognizer.config
        if not self.indices:
            return config
        model = recognizer.acoustic_model
        model.config = with_texts(config, examples, self.speakers)
        if not model.config.language_model:
            return config
        usual, words = model.searches().utterance(), model.config.words
        clips = (
            examples.clips[n].to(recognizer.speech_mean) for n in track(self.indices, "Scoring")
        )
        scores = [model.frames(recognizer.enhancer.one(clip)).scores.cpu() for clip in clips]
        references = [" ".join(words[label] for label in examples.labels[n]) for n in self.indices]
        weight, penalty = usual.settings[:2]

        @cache
        def errors(factor: float, more: float) -> int:
            """The word errors with the weight times `factor`, and `more` added to the penalty."""
            settings = usual.settings._replace(
                language_weight=factor * weight, insertion_penalty=penalty + more
            )
            search = Search(usual.graph, model.topology, settings)
            paths = (search.paths(each) for each in scores)
            hypotheses = [
                " ".join(words[w.label] for p in found for w in p.words()) for found in paths
            ]
            edits = jiwer.process_words(references, hypotheses)
            return edits.substitutions + edits.deletions + edits.insertions

        # A small count of errors is noisy, with a standard deviation of about its square root. So
        # each step away from the usual setting must save half a standard deviation to be chosen.
        step_cost = 0.5 * errors(1.0, 0.0) ** 0.5
        factor = min(
            track(_FACTORS, "Tuning the language model's weight"),
            key=lambda x: errors(x, 0.0) + step_cost * abs(_FACTORS.index(x) - 2),
        )
        more = min(_PENALTIES, key=lambda x: errors(factor, x) + step_cost * abs(x) / 2)
        changes = {
            "language_weight": round(factor * weight, 3),
            "insertion_penalty": penalty + more,
        }
        system = load_system(config.system, {"decoding": changes})
        return config.model_copy(update={"system": system})
