"""Trials for the calibration: the measures of words and sentences, said and not said.

FSDD is left out, so that benchmarks/refusal.py can check the fit on it. All the noise is
generated or made of training speech, and all the rooms are simulated.
"""

import random
from collections import defaultdict
from collections.abc import Iterator, Sequence
from dataclasses import replace
from functools import cache
from pathlib import Path
from typing import Any

import torch
from torch import Generator, Tensor

from recipes.calibration.command_trials import any_noise, other_words, talk
from recipes.calibration.gates import Case
from recipes.calibration.generated_sounds import crowd, rumble
from robustasr import Recognizer, train
from robustasr._batching import length_buckets, pad_batch
from robustasr._runtime.language.spelling import Spellings
from robustasr.data import Corpus, Noise, Utterance, convolve, load_corpus, mix
from robustasr.data.channels import simulated_room
from robustasr.data.resampling import resample
from robustasr.data.sounds import RATE, clatter, knock, scene
from robustasr.frontend.word_span import find_word
from robustasr.language import Grammar
from robustasr.recognizer import load_system
from robustasr.recognizer.decoders import Task

PLAN = [
    ("robust", "speech-commands", 10, 80),
    ("robust", "speech-commands", 4, 15),
    ("robust", "arabic-digits", 10, 120),
    ("robust", "arabic-digits", 10, 5),
    ("robust", "arabic-digits", 3, 30),
    ("robust", "known voices", 10, 40),
    ("robust", "wake-words", 4, 30),
    ("phones", "an4", 0, 0),
    ("phones", "speech-commands", 10, 60),
    ("commands", "speech-commands", 10, 5),
    ("commands", "speech-commands", 5, 25),
    ("commands", "arabic-digits", 10, 5),
    ("commands", "arabic-digits", 4, 2),
    ("mfcc", "arabic-digits", 10, 60),
    ("osalpc", "speech-commands", 6, 80),
    ("schmm", "known voices", 10, 40),
    ("dhmm", "arabic-digits", 6, 60),
    ("neural", "arabic-digits", 10, 40),
]
"""The system, the corpus, and how many words and recordings of each it is trained on."""
_QUICKER: dict[str, dict[str, object]] = {
    "neural": {"model.steps": 500},
    "phones": {"string_speeds": [], "phones.tune": False},
}
_SENTENCES = ["said"] * 5 + ["half", "half", "longer", "talk", "talk", "sound"]
_WORDS = ["said"] * 8 + ["knock", "knock", "noise", "noise", "sound", "talk", "other word"]
_CONDITIONS = ("clean", "clean", "clean", "trimmed", "room", "noise", "noise", "noise", "loud")


@cache
def _recording(item: Utterance) -> tuple[Tensor, int, int]:
    samples = item.read(RATE)
    span = (0, len(samples)) if " " in item.text else find_word(samples, RATE)
    return samples - samples.mean(), *span


@cache
def _background(data: Path, kind: str, number: int) -> Tensor:
    generator, chance = Generator().manual_seed(number), random.Random(number)
    if kind == "crowd":
        voices = chance.sample(talk(data), chance.choice([6, 12, 24, 48]))
        return crowd([clip.samples[4000:-4000] for clip in voices], generator)
    return clatter(generator) if kind == "clatter" else rumble(generator)


class Source:
    """Seeded recordings. Each sentence is joined from the words of one speaker."""

    def __init__(self, data: Path, items: Sequence[Utterance], seed: str) -> None:
        self.data, self.chance, groups = data, random.Random(seed), defaultdict(list)
        self.generator = Generator().manual_seed(self.chance.getrandbits(32))
        for item in items:
            groups[item.speaker].append(item)
        self.groups = list(groups.values())

    def sentence(self, count: int) -> tuple[Tensor, str]:
        items, parts = self.chance.choices(self.chance.choice(self.groups), k=count), []
        longest_gap, margin = self.chance.choice([0.05, 0.3, 0.6]), self.chance.choice([0, 800])
        for item in items:
            samples, start, end = _recording(item)
            word = samples[max(start - margin, 0) : end + margin]
            gap = torch.zeros(round(self.chance.uniform(0, longest_gap) * RATE))
            parts += [self.chance.uniform(0.03, 0.07) * word / word.std(), gap]
        return torch.cat(parts[:-1]), " ".join(item.text for item in items)

    def noise(self) -> Noise:
        noise, chance = any_noise(self.data, self.chance), self.chance
        if kind := chance.choice(["", "crowd", "crowd", "clatter", "rumble", "rumble"]):
            noise = Noise("pink")
            noise.recording = _background(self.data, kind, chance.randrange(100))
        return noise

    def other(self, kind: str) -> Tensor:
        chance, generator = self.chance, self.generator
        if kind == "talk":
            return chance.choice(talk(self.data)).samples[: chance.choice([16_000, 48_000])]
        if kind == "other word":
            return _recording(chance.choice(other_words(self.data)))[0]
        if kind == "noise":
            return 0.05 * self.noise().draw(chance.randint(6000, 16_000), generator)
        return knock(generator) if kind == "knock" else scene(generator, 2.0)

    def degraded(self, samples: Tensor, condition: str) -> Tensor:
        chance, generator, noise, snr = self.chance, self.generator, None, None
        if condition == "room":
            samples = convolve(samples, simulated_room(RATE, generator), RATE // 4)
        if condition in ("noise", "loud"):
            noise = self.noise()
            snr = chance.uniform(5, 20) if condition == "noise" else chance.uniform(-3, 3)
        pad = 0.0 if condition == "trimmed" else chance.choice([0.15, 0.25, 0.25, 0.6])
        return mix(samples, RATE, generator, noise, snr, pad)


def _model(data: Path, system: str, name: str, words: int, count: int) -> tuple[Recognizer, Corpus]:
    chance = random.Random(f"{name} {words} {count}")
    corpus = load_corpus(data / name.replace("known voices", "arabic-digits"))
    if name == "an4":  # Its recordings are in the order of the speakers.
        held = [item for item in corpus.train[-200:] if len(item.text.split()) < 7]
        corpus, lexicon = replace(corpus, train=corpus.train[:-200], test=held), "an4/an4.dic"
        return train(corpus, load_system(system, _QUICKER[system]), lexicon=data / lexicon), corpus
    if name == "known voices":
        voices = sorted({item.speaker or "" for item in corpus.train})[:5]
        corpus = replace(corpus, train=[u for u in corpus.train if u.speaker in voices], val=[])
    corpus, chosen = corpus.for_validation(), []
    vocabulary = chance.sample(sorted({item.text for item in corpus.train}), words)
    for own in ([item for item in corpus.train if item.text == word] for word in vocabulary):
        chosen += chance.sample(own, min(count, len(own)))
    corpus = replace(corpus, train=chosen, test=[u for u in corpus.test if u.text in vocabulary])
    return train(corpus, load_system(system, _QUICKER.get(system))), corpus


def _cases(model: Recognizer, tests: Sequence[tuple[Tensor, str, str, str]]) -> Iterator[Case]:
    """Each test is its samples, what it holds, its text and its condition."""
    decoder = model.decoder(Task.WORD)
    for bucket in length_buckets([len(test[0]) for test in tests], 4, 20 * RATE):
        batch = pad_batch([resample(tests[n][0], RATE, model.sample_rate) for n in bucket])
        for number, found in zip(bucket, decoder.utterances(*batch, 1), strict=True):
            _, kind, text, condition = tests[number]
            is_right = " ".join(word.text for word in found.words) == text
            measures = [decoder.calibrator.constants | word.measures for word in found.words]
            yield Case(
                kind if kind != "said" else "right" if is_right else "wrong", condition, measures
            )


def _sentences(model: Recognizer, source: Source, count: int) -> Iterator[Case]:
    """Under grammars of a fixed length, of any length, and of a few phrases."""
    chance, is_strings = source.chance, any(" " in u.text for u in source.groups[0])
    for number in range(count):
        kind, condition = _SENTENCES[number % len(_SENTENCES)], chance.choice(_CONDITIONS)
        size = chance.randint(1 + (kind == "longer"), 5)
        samples, text = source.sentence(1 if is_strings and model.system.phones else size)
        size = len(Spellings(model.words).labels(text))
        size += {"half": chance.choice([1, 2, 2]), "longer": -(size > 1)}.get(kind, 0)
        if kind in ("talk", "sound"):
            samples = source.other(
                chance.choice(["sound", "knock", "noise"]) if kind == "sound" else kind
            )
        elif kind == "longer" and size == len(Spellings(model.words).labels(text)):
            continue
        words = [f'"{word}"' for word in model.words]
        phrases = [" ".join(chance.choices(words, k=size)) for _ in range(10)]
        if kind == "said":
            phrases.append(text)
        forms = ["<w> " * size] * 2 + [" | ".join(phrases)]
        if kind not in ("half", "longer"):
            forms.append("<w>+")
        form = chance.choice(forms)
        grammar = Grammar(f"public <a> = {form}; <w> = {' | '.join(words)};")
        listener = model.with_language(grammar=grammar)
        if type(listener.decoder(Task.WORD)).__name__ == "GraphDecoder":
            yield from _cases(
                listener, [(source.degraded(samples, condition), kind, text, condition)]
            )


def _words(source: Source, count: int) -> Iterator[tuple[Tensor, str, str, str]]:
    for number in range(count):
        kind = _WORDS[number % len(_WORDS)]
        condition = (
            "trimmed" if kind == "noise" else source.chance.choice([*_CONDITIONS, *["loud"] * 3])
        )
        samples, text = source.sentence(1) if kind == "said" else (source.other(kind), "")
        yield source.degraded(samples, condition), kind, text, condition


def refusal_trial(data: Path, system: str, *corpus: Any) -> dict[str, list[Case]]:
    """Train a system, and try it on sentences; `robust` on single words too."""
    model, tested = _model(data, system, *corpus)
    source = Source(data, tested.test, f"{system} {corpus}")
    with torch.no_grad():
        words = _cases(model, list(_words(source, 2100))) if system == "robust" else []
        return {"sentence": list(_sentences(model, source, 550)), "word": list(words)}
