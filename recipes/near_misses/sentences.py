"""Sentences of some grammars, and near misses of them, in synthetic speech.

The grammars are model-written. In each file, the public rules are the commands, and a private
rule for each of `KINDS` describes what else is said. Those in `fit` serve to fit the calibration
of `whisper`, and those in `test`, with other voices, only to test it.
"""

import random
from collections.abc import Iterator
from contextlib import suppress
from functools import cache
from pathlib import Path
from typing import NamedTuple

from torch import Tensor

from robustasr import InputError
from robustasr._runtime.language.jsgf import Expansion, parse
from robustasr.data.resampling import resample
from robustasr.language import Grammar
from robustasr.synthesis.takes import RATE, shift_formants
from robustasr.synthesis.voices import Voice

KINDS = {
    "said": 6,
    "hesitant": 1,
    "negation": 1,
    "question": 1,
    "around": 2,
    "unlisted": 3,
    "too_many": 1,
}
"""How many sentences of each kind a round has. Only the first two kinds should be accepted."""
VOICES = {
    "fit": {"en_US-ljspeech-medium": 3, "en_GB-cori-high": 1},
    "test": {"en_US-john-medium": 1, "en_US-kristin-medium": 1},
}
"""Piper's voices for each part, with their shares of the sentences."""


class Spoken(NamedTuple):
    """One sentence, and the grammar that it is tried against."""

    grammar: Grammar
    kind: str
    text: str
    samples: Tensor
    """At 16 kHz."""

    @property
    def command(self) -> str:
        """The text without its hesitation, if it has one."""
        return self.text.partition(" ")[2] if self.kind == "hesitant" else self.text


def spoken(part: str, rounds: int, seed: int = 0) -> Iterator[Spoken]:
    """So many rounds of `KINDS` for each grammar of the part "fit" or "test"."""
    chance, voice_named = random.Random(f"{part} {seed}"), cache(lambda name: Voice(name, seed))
    for path in sorted(Path(__file__).with_name(part).glob("*.gram")):
        grammar = Grammar.read(path)
        for kind, text in sentences(grammar, rounds, chance):
            voice = voice_named(*chance.choices([*VOICES[part]], [*VOICES[part].values()]))
            phonemes = voice.pronounce(text) + ("?" if kind == "question" else ".")
            samples = voice.say(phonemes, 0, chance.uniform(0.9, 1.25), 0.8)
            samples = resample(samples, voice.sample_rate, RATE)
            samples = shift_formants(samples, RATE, chance.uniform(0.94, 1.06))
            yield Spoken(grammar, kind, text, samples)


def sentences(grammar: Grammar, rounds: int, chance: random.Random) -> Iterator[tuple[str, str]]:
    """The kind and the text of each. A near miss that is a command by chance is drawn again."""
    bodies, public = parse(grammar.text, grammar.source)
    bodies["ANY"] = bodies.get("anything", Expansion("words", 0))
    for kind, count in KINDS.items():
        for _ in range(rounds * count):
            text = _drawn(bodies[chance.choice(public) if kind == "said" else kind], bodies, chance)
            while kind != "said" and _allows(grammar, text):
                text = _drawn(bodies[kind], bodies, chance)
            yield kind, text


def _drawn(part: Expansion, bodies: dict[str, Expansion], chance: random.Random) -> str:
    if part.kind == "words":
        return part.text
    inner = [bodies[part.text]] if part.kind == "rule" else list(part.parts)
    if part.kind == "choice":
        inner = [chance.choice(inner)]
    if part.kind == "optional" and chance.random() < 0.5:
        inner = []
    return " ".join(filter(None, (_drawn(each, bodies, chance) for each in inner)))


def _allows(grammar: Grammar, text: str) -> bool:
    with suppress(InputError):
        grammar.parse(text)
        return True
    return False
