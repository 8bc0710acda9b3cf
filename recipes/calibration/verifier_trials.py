"""Trials for the calibration: what Whisper makes of the candidates of typed wake words.

Only training and validation recordings are used. The phrases within sentences and the rhymes are
others than those of benchmarks/wake_words.py.
"""

import csv
from collections.abc import Iterator
from pathlib import Path

import torch
from torch import Tensor

from recipes.calibration.gates import Case
from recipes.calibration.whisper_trials import RATE, Source
from robustasr import train
from robustasr._runtime.whisper.verifying import LEAST_CONFIDENCE, Verifier, cut_out
from robustasr.data import Utterance, load_corpus
from robustasr.data.resampling import resample
from robustasr.frontend.word_span import find_word
from robustasr.synthesis.voices import Voice, voices_for
from robustasr.systems.commands.verification import verifier_options
from robustasr.systems.pretrained.checkpoint import Checkpoint

CHECKPOINT = "openai/whisper-tiny"
PLAN = [("verifier", "words"), ("verifier", "near misses")]
_WAKE_WORDS = ["alexa", "computer", "jarvis", "smart mirror"]
_IN_SENTENCES = ["sweetener", "triple shot", "almond milk", "seventy", "repeat", "nothing"]
_NEAR = ["hey jarvis", "ok computer", "marvis", "alexis", "smart river"]
"""Typed phrases of which the recordings of the wake words are a part or a rhyme."""
_RHYMES = [
    *("a letter", "Alexis", "a lecture", "elixir", "a mixer", "reflex of"),
    *("compressor", "a tutor", "confuse her", "come sooner", "a suitor", "intruder"),
    *("Travis", "garbage", "nervous", "jar of it", "Elvis", "car keys"),
    *("smart terror", "art dealer", "smart miller", "hard mirror", "start dinner", "spot clearer"),
    *("sweeter", "cheap nut", "simple shot", "triple shop", "almond silk", "almost milk"),
    *("seventeen", "severity", "retreat", "repair", "knotting", "stuffing"),
]
"""Model-written. The training's own voices say them, so the spotter is very sure of many."""
_CONDITIONS = ("clean", "clean", "clean", "room", "noise", "loud")
_OTHER_SENTENCES = 150
"""From each corpus, beside those that hold a phrase."""


def _wake_words(source: Source) -> Iterator[tuple[Tensor, str]]:
    """Real recordings. Talk follows straight after every third."""
    corpus = load_corpus(source.data / "wake-words")
    for number, item in enumerate(corpus.val + corpus.train[::4]):
        samples = item.read(RATE)
        if number % 3 == 0:
            start, end = find_word(samples, RATE)
            talk = source.chance.choice(source.talk).read(RATE)
            talk = talk[find_word(talk, RATE)[0] :][:RATE]
            samples = torch.cat([samples[:end], talk * samples[start:end].std() / talk.std()])
        yield source.degraded(samples, source.chance.choice(_CONDITIONS)), item.text


def _rhymes(source: Source) -> Iterator[tuple[Tensor, str]]:
    for voice in map(Voice, voices_for("en")):
        for text in () if voice.is_slow else _RHYMES:
            said = voice.say(voice.pronounce(text) + ".", 0, source.chance.uniform(0.9, 1.3), 1.0)
            samples = resample(said, voice.sample_rate, RATE)
            yield source.degraded(samples, source.chance.choice(_CONDITIONS)), "rhyme"


def _sentences(source: Source) -> Iterator[tuple[Tensor, str]]:
    """Real sentences, each with its transcript or its slots."""
    for name in ("speechocean/train.csv", "an4/train.csv", "coffee-slots/val.csv"):
        with open(manifest := source.data / name, encoding="utf-8") as file:
            texts = {row["file"]: " ".join(row.values()).lower() for row in csv.DictReader(file)}
        some = source.chance.sample(list(texts), min(_OTHER_SENTENCES, len(texts)))
        for path, text in texts.items():
            if path in some or any(f" {phrase} " in f" {text} " for phrase in _IN_SENTENCES):
                yield Utterance(manifest.parent / path, "").read(RATE), text


@torch.no_grad()
def verifier_trial(data: Path, _: str, name: str) -> dict[str, list[Case]]:
    source, cases = Source(data, name, CHECKPOINT), []
    model = train(system="commands", say=_WAKE_WORDS + _IN_SENTENCES if name == "words" else _NEAR)
    checkpoint, rate = Checkpoint(verifier_options(CHECKPOINT, "en")), model.sample_rate
    verifier = Verifier(checkpoint.whisper, checkpoint.prompt(), "en", [])
    recordings = [*_wake_words(source)]
    if name == "words":
        recordings += [*_sentences(source), *_rhymes(source)]
    for wide, text in recordings:
        samples, said = resample(wide, RATE, rate), set()
        for word in sorted(
            model.spot(samples, threshold=LEAST_CONFIDENCE), key=lambda w: -w.confidence
        ):
            if word.text in said:
                continue  # Only the best candidate of a phrase that is there is surely that phrase.
            truth = "talk" if name == "words" else "near miss"
            truth = "rhyme" if text == "rhyme" else truth
            if f" {word.text} " in f" {text} ":
                truth = "right" if text in _WAKE_WORDS else "right within a sentence"
                said.add(word.text)
            measures = verifier.measures(word.text, cut_out(word, samples.numpy(), rate))
            cases.append(
                Case(
                    truth, word.text, [measures | {"spotter": word.confidence}] if measures else []
                )
            )
    return {"verified": cases}
