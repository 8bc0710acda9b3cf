"""Many takes of each phrase, as unlike each other as the voices allow; rhymes, and babble."""

import math
import random
from collections.abc import Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from typing import Literal, NamedTuple

import torch
from torch import Tensor

from robustasr._progress import Track
from robustasr.data.resampling import resample
from robustasr.language import Lexicon
from robustasr.synthesis.pronunciation import (
    STRESS,
    WEAK_STRESS,
    accents_of,
    babble,
    pronounce,
    rhyme,
)
from robustasr.synthesis.voices import Voice

RATE = 16_000
Kind = Literal["phrase", "rhyme", "babble"]
"""A take says the phrase, the phrase with one syllable changed, or random syllables."""
_TAKES, _RHYMES = 24, 12
"""How many takes each phrase gets of itself and of rhymes. The voices share them."""
_BABBLES = 10
"""How many takes of babble all the phrases get together."""
_SLOW_SHARE, _MANY_SHARE = 0.2, 4
"""How many takes a slow voice gives, and one of many speakers, for each of an ordinary one."""
_TRACT_RANGE = 0.1
_ENVELOPE_SECONDS = 0.0025
"""The cepstrum below this holds the vocal tract, and above it the pitch."""


class Rendering(NamedTuple):
    """One take, and the phrase that it was made for."""

    phrase: str
    voice: str
    speaker: int
    phonemes: str
    """Of the phrase in the voice's own accent, from which the take may differ."""
    kind: Kind
    samples: Tensor
    """At `RATE`."""


class _Script(NamedTuple):
    phrase: str
    usual: str
    phonemes: str
    kind: Kind
    speaker: int
    length: float
    variety: float
    tract: float


def speak(
    phrases: Sequence[str],
    voices: Sequence[Voice],
    lexicon: Lexicon | None,
    seed: int,
    track: Track,
) -> list[Rendering]:
    """The takes of all the voices, which work side by side. They depend only on the seed."""
    shares = [
        (_SLOW_SHARE if voice.is_slow else 1) * min(voice.speakers, _MANY_SHARE) for voice in voices
    ]
    plans = []
    for number, (voice, share) in enumerate(zip(voices, shares, strict=True)):
        chance, part = random.Random(f"{seed} {number}"), share / sum(shares)
        kinds: list[Kind] = ["phrase"] * max(round(part * _TAKES), 2)
        kinds += ["rhyme"] * round(part * _RHYMES)
        plan = [[*_scripts(voice, each, lexicon, kinds, chance)] for each in phrases]
        plan[-1] += _scripts(
            voice, phrases[-1], lexicon, ["babble"] * round(part * _BABBLES), chance
        )
        plans.append(plan)
    takes: list[Rendering] = []
    with ThreadPoolExecutor(torch.get_num_threads()) as pool:
        for scripts in track([*zip(*plans, strict=True)], "Speaking"):
            for own in pool.map(_perform, voices, scripts):
                takes += own
    return takes


def _scripts(
    voice: Voice,
    phrase: str,
    lexicon: Lexicon | None,
    kinds: Sequence[Kind],
    chance: random.Random,
) -> Iterator[_Script]:
    accents = accents_of(voice)
    speakers = chance.sample(range(voice.speakers), min(voice.speakers, len(kinds)))
    for number, kind in enumerate(kinds):
        words = pronounce(voice, phrase, lexicon, accents[number % len(accents)], number)
        place = chance.randrange(len(words))
        if kind == "rhyme":
            words = [rhyme(" ".join(words), chance)]
        elif kind == "babble":
            words = [babble(chance)]
        elif len(words) > 1 and number % 4 == 2:
            words[place] = words[place].replace(STRESS, WEAK_STRESS)
        elif len(words) > 1 and number % 4 == 3:
            words[min(place, len(words) - 2)] += ","
        yield _Script(
            phrase,
            " ".join(pronounce(voice, phrase, lexicon, voice.accent, number)),
            " ".join(words) + chance.choice("..!?,"),
            kind,
            speakers[number % len(speakers)],
            chance.uniform(0.9, 1.4),
            chance.uniform(0.8, 1.2),
            math.exp(chance.uniform(-_TRACT_RANGE, _TRACT_RANGE)),
        )


def _perform(voice: Voice, scripts: Sequence[_Script]) -> list[Rendering]:
    takes = []
    for each in scripts:
        samples = voice.say(each.phonemes, each.speaker, each.length, each.variety)
        samples = shift_formants(resample(samples, voice.sample_rate, RATE), RATE, each.tract)
        takes.append(
            Rendering(each.phrase, voice.name, each.speaker, each.usual, each.kind, samples)
        )
    return takes


def shift_formants(waveform: Tensor, sample_rate: int, factor: float) -> Tensor:
    """`(samples,)` as a vocal tract that is `factor` times shorter would say it, at the same pitch.

    Training changes the speed of its copies, which moves the pitch and the formants together.
    """
    window = torch.hann_window(size := round(0.032 * sample_rate))
    spectra = torch.stft(waveform, size, window=window, pad_mode="constant", return_complex=True)
    magnitudes, kept = spectra.abs(), round(_ENVELOPE_SECONDS * sample_rate)
    cepstra = torch.fft.irfft((magnitudes + 1e-3 * magnitudes.amax(0) + 1e-9).log(), size, 0)
    cepstra[kept : size + 1 - kept] = 0
    envelope = torch.fft.rfft(cepstra, dim=0).real
    places = (torch.arange(len(envelope)) / factor).clamp_max(len(envelope) - 1)
    moved = envelope[places.long()].lerp(envelope[places.ceil().long()], places.frac()[:, None])
    return torch.istft(
        spectra * (moved - envelope).exp(), size, window=window, length=len(waveform)
    )
