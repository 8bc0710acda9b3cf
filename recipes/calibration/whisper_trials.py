"""Trials for the calibration: what `whisper` makes of sentences in and outside a grammar.

Only training and validation recordings are used, and none of the noises that it is tested in.
"""

import random
import re
from collections.abc import Iterator, Sequence
from functools import cache
from pathlib import Path
from typing import NamedTuple

import torch
from torch import Generator, Tensor

from recipes.calibration.gates import Case
from recipes.calibration.generated_sounds import babble_of
from recipes.calibration.speech_statistics import speechocean
from recipes.near_misses.sentences import spoken
from robustasr import Recognizer, train
from robustasr.data import Noise, Utterance, convolve, load_corpus, mix
from robustasr.data.channels import simulated_room
from robustasr.data.resampling import resample
from robustasr.data.sounds import RATE as LOW_RATE
from robustasr.data.sounds import clatter, knock, scene
from robustasr.language import Grammar
from robustasr.recognizer.decoders import Task

RATE = 16_000
CHECKPOINTS = {"whisper": "openai/whisper-base", "whisper-tiny": "openai/whisper-tiny"}
"""Those that have weights of their own, by the names that the command line gives them."""
PLAN = [
    ("orders", 1),
    ("orders", 2),
    ("speech-commands", 1),
    ("arabic-digits", 1),
    ("sentences", 1),
    ("codes", 1),
    ("strings", 1),
    ("near-misses", 1),
    ("near-misses", 2),
    ("changed", 1),
]
"""What is said, and a seed."""
ENGLISH = ("zero", "one", "two", "three", "four", "five", "six", "seven", "eight", "nine")
ARABIC = dict(
    zip(
        ENGLISH,
        ["صفر", "واحد", "اثنان", "ثلاثة", "أربعة", "خمسة", "ستة", "سبعة", "ثمانية", "تسعة"],
        strict=True,
    )
)
_CONDITIONS = ("clean", "clean", "room", "noise", "noise", "loud")


class Test(NamedTuple):
    model: Recognizer
    samples: Tensor
    kind: str
    """"said", or what is there in place of a sentence of the grammar."""
    truth: str | dict[str, str] = ""
    """The text, or the slots."""


class Source:
    """Seeded recordings, and the noises to hear them in."""

    def __init__(self, data: Path, seed: str, checkpoint: str) -> None:
        self.checkpoint = checkpoint
        self.data, self.chance = data, random.Random(seed)
        self.generator = Generator().manual_seed(self.chance.getrandbits(32))
        self.talk = speechocean(data, held_out=True)
        recorded = (data / "noise" / name for name in ("street.ogg", "train.ogg", "music.opus"))
        self.noises = [Noise(source, RATE) for source in ("white", "car", *map(str, recorded))]
        for _ in range(2):
            voices = [item.read(RATE)[8000:-8000] for item in self.chance.sample(self.talk, 8)]
            babble = babble_of(voices, 10 * RATE)
            for recording in babble, resample(clatter(self.generator, 20), LOW_RATE, RATE):
                self.noises.append(Noise("car", RATE))
                self.noises[-1].recording = recording

    def model(self, rules: str, language: str = "en") -> Recognizer:
        return _whisper(rules, language, self.checkpoint)

    def others(self, model: Recognizer, count: int) -> Iterator[Test]:
        """So many sentences of talk, and as many sounds."""
        for item in self.chance.sample(self.talk, count):
            yield Test(model, item.read(RATE), "talk")
            make = self.chance.choice([knock, scene, scene, None])
            noise = self.chance.choice(self.noises).draw(
                self.chance.randint(1, 5) * RATE, self.generator
            )
            yield Test(
                model,
                resample(make(self.generator), LOW_RATE, RATE) if make else 0.05 * noise,
                "sound",
            )

    def degraded(self, samples: Tensor, condition: str) -> Tensor:
        if condition == "room":
            samples = convolve(samples, simulated_room(RATE, self.generator), RATE // 4)
        low, high = {"noise": (5, 20), "loud": (-5, 3)}.get(condition, (90, 90))
        noise, pad = self.chance.choice(self.noises), self.chance.choice([0, 0.25, 0.6])
        return mix(samples, RATE, self.generator, noise, self.chance.uniform(low, high), pad)


@cache
def _whisper(rules: str, language: str, checkpoint: str) -> Recognizer:
    return train(system="whisper", grammar=Grammar(rules), language=language, checkpoint=checkpoint)


def _orders(source: Source) -> Iterator[Test]:
    """Whole orders; orders that are cut short; and orders of something that is not on offer."""
    folder, chance = source.data / "coffee-slots", source.chance
    model = source.model(rules := (folder / "orders.gram").read_text())
    for item in load_corpus(folder, slots=Grammar(rules).all_tags).val:
        samples, slots = item.read(RATE), dict(item.slots or ())
        yield Test(model, samples, "said", slots)
        if chance.random() < 0.4:
            words = model.recognize(samples, threshold=0)[0].words
            texts, wanted = [word.text for word in words], slots["coffeeDrink"].split()[-1]
            if wanted not in texts:
                continue
            drink = texts.index(wanted)
            cut = words[chance.choice([drink, drink, chance.randint(2, drink)]) - 1].end
            yield Test(model, samples[: round(cut * RATE)], "half")
        elif chance.random() < 0.4:
            lacking = chance.choice(list(slots.values())).split()[-1]
            yield Test(
                source.model(re.sub(rf"\b{lacking}\b(?!>)", "tea", rules)), samples, "other word"
            )
    yield from source.others(model, 35)


def _choice(texts: Sequence[str]) -> str:
    return "(" + " | ".join(f'"{text}"' for text in texts) + ")"


def _words(source: Source, name: str) -> Iterator[Test]:
    """Single words, of which the list lacks some."""
    items, chance = load_corpus(source.data / name).val, source.chance
    written, language = (ARABIC, "ar") if name == "arabic-digits" else ({}, "en")
    words = sorted({written.get(item.text, item.text) for item in items})
    lists = [words, words, chance.sample(words, 6), chance.sample(words, 3)]
    if language == "en":
        items = items + load_corpus(source.data / name / "other/val.csv").train[::2]
    for item in chance.sample(items, min(len(items), 400)):
        text, own = written.get(item.text, item.text), chance.choice(lists)
        model = source.model(f"public <a> = {_choice(own)};", language)
        yield Test(model, item.read(RATE), "said" if text in own else "other word", text)
    yield from source.others(source.model(f"public <a> = {_choice(words)};", language), 60)


def _sentences(source: Source) -> Iterator[Test]:
    """Phrases, mostly with an accent: among others, lacking, longer, and with any words inside."""
    chance, wake = source.chance, load_corpus(source.data / "wake-words").val
    for item in chance.sample(source.talk, 240) + chance.sample(wake, 60):
        words, others = (
            item.text.lower().split(),
            [u.text.lower() for u in chance.sample(source.talk, 9)],
        )
        kinds = ["said"] * 4 + ["talk", "half", "longer"]
        if len(words) > 3:
            kinds += ["any", "no any"]
        kind = chance.choice(kinds)
        more = [*words, *others[0].split()[-2:]]
        phrase = {"said": words, "half": more, "longer": words[: len(words) // 2]}.get(kind, [])
        if "any" in kind:
            frame = words if kind == "any" else others[0].split()
            phrase = [
                *frame[: chance.randint(1, 2)],
                "<ANY>",
                *frame[len(frame) - chance.randint(0, 1) :],
            ]
            kind = "said" if kind == "any" else "talk"
            if kind == "talk" and frame[0] == words[0]:
                continue
        model = source.model(
            f"public <a> = {_choice(others[1:])} | ({' '.join(phrase) or '<VOID>'}) {{it}};"
        )
        yield Test(model, item.read(RATE), kind, {} if "<ANY>" in phrase else " ".join(words))
    yield from source.others(
        source.model("public <a> = play <ANY> | add <ANY> to my list | <ANY> please;"), 20
    )


def _codes(source: Source) -> Iterator[Test]:
    """AN4's numbers, under grammars of their length, of other lengths, and of any."""
    items: list[Utterance] = load_corpus(source.data / "an4").train
    digits = [item for item in items if set(item.text.lower().split()) <= {*ENGLISH, "oh"}]
    for item in source.chance.sample(digits, min(len(digits), 120)):
        size, digit = len(item.text.split()), _choice([*ENGLISH, "oh"])
        kinds = ["said", "said", "said", "half"]
        if size > 1:
            kinds.append("longer")
        kind = source.chance.choice(kinds)
        size += {"half": source.chance.randint(1, 2), "longer": -1}.get(kind, 0)
        form = "<d>+" if kind == "said" and source.chance.random() < 0.3 else "<d> " * size
        yield Test(
            source.model(f"public <a> = {form}; <d> = {digit};"),
            item.read(RATE),
            kind,
            item.text.lower(),
        )
    yield from source.others(source.model(f"public <a> = {digit}+;"), 30)


def _strings(source: Source) -> Iterator[Test]:
    """Digits or commands with pauses between them, of which the grammar may want more."""
    folder, chance = source.data / "speech-commands", source.chance
    digits = [item for item in load_corpus(folder / "other/val.csv").train if item.text in ENGLISH]
    pools = digits, digits, load_corpus(folder).val
    for _ in range(160):
        pool, lacking = chance.choice(pools), chance.choice([0, 0, 1, 2])
        items = chance.sample(pool, chance.randint(2, 4))
        word = _choice(sorted({item.text for item in pool}))
        yield Test(
            source.model(f"public <a> = {word * (len(items) + lacking)};"),
            torch.cat([(x := item.read(RATE)) / x.abs().max() for item in items]),
            "half" if lacking else "said",
            " ".join(item.text for item in items),
        )


def _near_misses(source: Source) -> Iterator[Test]:
    """Commands in synthetic voices, and the sentences that come closest to them."""
    for each in spoken("fit", rounds=9, seed=source.chance.getrandbits(16)):
        model = source.model(each.grammar.text)
        if each.kind in ("said", "hesitant"):
            yield Test(model, each.samples, each.kind, each.command)
        else:
            yield Test(model, each.samples, "unlisted" if each.kind == "unlisted" else "around")


def _changed(source: Source) -> Iterator[Test]:
    """Real sentences, under a phrase that lacks one of their words or has another in its place."""
    chance, items = source.chance, load_corpus(source.data / "an4").train
    items = [item for item in items if min(map(len, item.text.split())) > 1]  # None is spelled.
    for item in chance.sample(source.talk, 150) + chance.sample(items, min(len(items), 150)):
        words, kind = item.text.lower().split(), chance.choice(["said", "longer", "other word"])
        place = chance.choice([0, chance.randrange(len(words))])
        other = chance.choice(chance.choice(source.talk).text.lower().split())
        new = {"said": [words[place]], "longer": [], "other word": [other]}[kind]
        phrase = " ".join([*words[:place], *new, *words[place + 1 :]])
        if phrase and (kind == "said" or other != words[place]):
            yield Test(source.model(f'public <a> = "{phrase}";'), item.read(RATE), kind, phrase)


@torch.no_grad()
def whisper_trial(data: Path, system: str, name: str, seed: int) -> dict[str, list[Case]]:
    source, cases = Source(data, f"{name} {seed}", CHECKPOINTS[system]), []
    makers = {"orders": _orders, "sentences": _sentences, "codes": _codes, "strings": _strings}
    make = (makers | {"near-misses": _near_misses, "changed": _changed}).get(name)
    for model, samples, kind, truth in make(source) if make else _words(source, name):
        condition = source.chance.choice(_CONDITIONS)
        heard = source.degraded(samples, condition)[None]
        (found,) = model.decoder(Task.WORD).utterances(heard, torch.tensor([heard.shape[1]]), 1)
        text = " ".join(word.text for word in found.words)
        if kind in ("said", "hesitant"):
            slots = model.grammar.slots(text) if text and model.grammar else {}
            is_right = (
                text == truth
                if isinstance(truth, str)
                else slots and truth.items() <= slots.items()
            )
            right = "right order" if name == "orders" else "right"
            right = "right after hesitating" if kind == "hesitant" else right
            kind = right if is_right else "wrong"
        cases.append(Case(kind, condition, [word.measures for word in found.words]))
    return {"sentence": cases}
