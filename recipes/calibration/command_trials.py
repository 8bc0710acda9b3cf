"""Trials for the calibration: vocabularies of `commands`, tried on validation recordings.

All the noise is generated or made of training speech, and all the rooms are simulated.
"""

import random
from dataclasses import replace
from functools import cache
from pathlib import Path
from typing import NamedTuple

import torch
from torch import Generator, Tensor

from recipes.calibration.generated_sounds import babble_of
from recipes.calibration.speech_statistics import speechocean
from robustasr import train
from robustasr._batching import length_buckets, pad_batch
from robustasr.data import Corpus, Noise, Utterance, convolve, load_corpus, mix
from robustasr.data.channels import simulated_room
from robustasr.data.sounds import RATE, scene
from robustasr.decoding.spotting import matches
from robustasr.frontend.embedding_stream import LOOKAHEAD
from robustasr.systems.commands.embedded import LEAD, EmbeddedWords, Matcher
from robustasr.systems.commands.model import BothScores, CommandModel

VOCABULARIES = {
    "speech-commands": [(10, 270), (10, 5), (6, 1), (3, 15), (1, 5)],
    "arabic-digits": [(10, 100), (10, 5), (6, 1), (3, 20), (1, 3)],
    "fsdd": [(10, 100), (7, 5), (3, 2)],
    "wake-words": [(4, 5), (4, 1), (3, 30), (2, 3), (1, 5)],
}
"""For each corpus, some numbers of words, and of recordings of each."""
TYPED = {
    "speech-commands": [(10, 0), (4, 0), (2, 0), (6, 5)],
    "wake-words": [(4, 0), (3, 0), (1, 0), (3, 5), (2, 1)],
}
"""The same for vocabularies that synthetic voices say too."""
CONDITIONS = (
    "clean",
    "clean",
    "clean",
    "trimmed",
    "room",
    "room",
    "noise",
    "noise",
    "loud",
    "loud",
)
_DIGITS = ("zero", "one", "two", "three", "four", "five", "six", "seven", "eight", "nine")
_POOL = 600


class Clip(NamedTuple):
    samples: Tensor
    text: str
    condition: str


class Trial(NamedTuple):
    """One vocabulary. Every list but `heard` has an entry for each of the clips that it heard."""

    name: str
    commands: CommandModel
    labels: Tensor
    """The word that was said, or -1."""
    conditions: list[str]
    heard: list[BothScores]
    """In batches."""
    streamed: Tensor
    """`(clips, words)`: the best match when the clip is spotted in."""
    talk: Tensor
    """The same for ordinary sentences; -1 where a sentence holds the word."""
    talk_hours: float


@cache
def talk(data: Path) -> list[Clip]:
    return [Clip(u.read(RATE), u.text.lower(), "talk") for u in speechocean(data, held_out=True)]


@cache
def other_words(data: Path) -> list[Utterance]:
    others = load_corpus(data / "speech-commands/other/val.csv").train
    return [item for item in others if item.text not in _DIGITS]


def _corpus(data: Path, name: str) -> Corpus:
    return load_corpus(data / name).for_validation()


def any_noise(data: Path, chance: random.Random) -> Noise:
    """White, pink or simulated car noise, or babble of six speakers."""
    noise = Noise(chance.choice(["white", "white", "pink", "car"]))
    if chance.random() < 0.3:
        voices = [clip.samples[4000:-4000] for clip in chance.sample(talk(data), 6)]
        noise = Noise("pink")
        noise.recording = babble_of(voices, 40_000)
    return noise


def _degraded(data: Path, samples: Tensor, text: str, number: int) -> Clip:
    chance, generator = random.Random(number), Generator().manual_seed(number)
    condition, noise, snr = CONDITIONS[number % len(CONDITIONS)], None, None
    if condition == "room":
        samples = convolve(samples, simulated_room(RATE, generator), RATE // 4)
    if condition in ("noise", "loud"):
        noise = any_noise(data, chance)
        snr = chance.uniform(5, 20) if condition == "noise" else chance.uniform(-3, 3)
    pad = 0.0 if condition == "trimmed" else 0.25
    return Clip(mix(samples, RATE, generator, noise, snr, pad), text, condition)


@cache
def _pool(data: Path, name: str) -> list[Clip]:
    """Validation words of a corpus, then other words, sentences, sounds and plain noise."""
    chance, generator = random.Random(0), Generator().manual_seed(1)
    items = _corpus(data, name).test
    chosen = chance.sample(items * (_POOL // len(items) + 1), _POOL) + other_words(data)
    sources = [(item.read(RATE), item.text) for item in chosen]
    sources += [(clip.samples[2000:22_000], "") for clip in chance.sample(talk(data), 30)]
    sources += [(scene(generator, 2.0), "") for _ in range(30)]
    clips = [_degraded(data, *source, number) for number, source in enumerate(sources)]
    noises = (0.05 * any_noise(data, chance).draw(12_000, generator) for _ in range(60))
    return clips + [Clip(samples, "", "no speech") for samples in noises]


def _buckets(clips: list[Clip]) -> list[list[int]]:
    return length_buckets([len(clip.samples) for clip in clips], 4, 100 * RATE)


_PROJECTED: dict[str, list[tuple[Tensor, Tensor]]] = {}


def _streamed(embedded: EmbeddedWords, name: str, clips: list[Clip]) -> Tensor:
    """The best match of each word in each clip, in the order of `_buckets`."""
    if name not in _PROJECTED:  # The projection is the same for every vocabulary.
        _PROJECTED[name] = []
        for bucket in _buckets(clips):
            batch = pad_batch([clips[index].samples for index in bucket])
            log_mel, frames = embedded.embedding.log_mel(*batch, LEAD, LOOKAHEAD)
            _PROJECTED[name].append((embedded.project(embedded.embedding.encoder(log_mel)), frames))
    matcher, best = Matcher(embedded), []
    for projected, frames in _PROJECTED[name]:
        match = matcher.match(matches(matcher.scores(projected), embedded.hmm.topology)[0])
        match = match[:, : embedded.num_words]  # The rivals have no recordings.
        best += [row[:, :count].amax(1) for row, count in zip(match, frames, strict=True)]
    return torch.stack(best).clamp_min(-1)


@torch.no_grad()
def trial(data: Path, name: str, words: int, recordings: int, typed: bool = False) -> Trial:
    """Train `commands` on some words of a corpus, and try it."""
    corpus, chance = _corpus(data, name), random.Random(f"{name} {words} {recordings}")
    chosen, vocabulary = [], chance.sample(sorted({item.text for item in corpus.train}), words)
    for word in vocabulary:
        own = [item for item in corpus.train if item.text == word]
        chosen += chance.sample(own, min(recordings, len(own)))
    recorded = replace(corpus, train=chosen) if chosen else None
    trained = train(recorded, "commands", say=vocabulary * typed, seed=words * typed)
    commands = trained.acoustic_model
    assert isinstance(commands, CommandModel)
    pool, sentences = _pool(data, name), talk(data)
    index = {w: n for n, w in enumerate(trained.words)}
    heard, labels, conditions = [], [], []
    for bucket in _buckets(pool):
        batch = pad_batch([pool[number].samples for number in bucket])
        labels.append(torch.tensor([index.get(pool[number].text, -1) for number in bucket]))
        conditions += [pool[number].condition for number in bucket]
        heard.append(commands.both_scores(*batch))
    spoken = [_DIGITS[int(word)] if word.isdigit() else word for word in trained.words]
    texts = [f" {sentences[number].text} " for bucket in _buckets(sentences) for number in bucket]
    holds = torch.tensor([[f" {word} " in text for word in spoken] for text in texts])
    return Trial(
        f"{name}, {words} x {recordings}",
        commands,
        torch.cat(labels),
        conditions,
        heard,
        _streamed(commands.embedded, name, pool),
        _streamed(commands.embedded, "talk", sentences).masked_fill(holds, -1),
        sum(len(clip.samples) for clip in sentences) / RATE / 3600,
    )
