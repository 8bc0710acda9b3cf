"""Synthesising varied takes of each phrase, along with near misses (rhymes) and babble."""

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
"""The sample rate of all takes, in hertz."""
Kind = Literal["phrase", "rhyme", "babble"]
"""A take says the phrase, the phrase with one syllable changed, or random syllables."""
_TAKES, _RHYMES = 24, 12
"""About how many takes each phrase gets: `_TAKES` of the phrase itself, and `_RHYMES` of its
rhymes. The voices share the work. Raising them gives more varied data, and makes synthesis slower.
"""
_BABBLES = 10
"""About how many takes of babble are made in all, however many phrases there are. Raising it gives
more varied talk to put after the words in training."""
_SLOW_SHARE = 0.2
"""How many takes a slow voice gives for each take of an ordinary voice. Raising it makes synthesis
slower."""
_MANY_SHARE = 4
"""A voice's share of the takes grows with its number of speakers, up to this many speakers. Raising
it gives more of the takes to voices with many speakers."""
_TRACT_RANGE = 0.1
"""The formants of a take are scaled by a random factor whose natural log lies within plus or minus
this value, which is about 10 %. Raising it imitates a wider range of vocal tracts."""
_ENVELOPE_SECONDS = 0.0025
"""The quefrency, in seconds, that splits the cepstrum into the vocal tract (below) and the pitch
(above). Raising it gives a more detailed envelope, which may take in the harmonics of a high voice.
"""


class Rendering(NamedTuple):
    """One take, and the phrase that it was made for."""

    phrase: str
    voice: str
    """The name of the voice that said the take."""
    speaker: int
    """The index of the speaker within that voice."""
    phonemes: str
    """The phrase's phonemes in the voice's own accent. The take itself may say other phonemes."""
    kind: Kind
    samples: Tensor
    """`(samples,)` at `RATE`."""


class _Script(NamedTuple):
    """The plan of one take, with all its random choices made."""

    phrase: str
    usual: str
    """The phrase's phonemes in the voice's own accent."""
    phonemes: str
    """The phonemes that the take says, with a final punctuation mark that varies the intonation."""
    kind: Kind
    speaker: int
    length: float
    """The factor on the duration, for `Voice.say`."""
    variety: float
    """The factor on the voice's random noise, for `Voice.say`."""
    tract: float
    """The factor on the formant frequencies, for `shift_formants`."""


def speak(
    phrases: Sequence[str],
    voices: Sequence[Voice],
    lexicon: Lexicon | None,
    seed: int,
    track: Track,
) -> list[Rendering]:
    """Synthesise the takes of all the phrases, with the voices working in parallel threads.

    Args:
        phrases: The texts to say.
        voices: The voices that share the takes.
        lexicon: Pronunciations that override the voices' own.
        seed: The seed of the choices of speaker, tempo, intonation and rhyme.
        track: Reports progress, phrase by phrase.

    Returns:
        The takes and rhymes of each phrase, and the babble, which is filed under the last phrase.
    """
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
    # `plans[voice][phrase]` is a list of scripts. Each round gives one phrase to all the voices.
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
    """Plan a take of a phrase for each of `kinds`, using the accents and speakers in turn.

    In a phrase of several words, every fourth take weakens the stress of one word, and another
    fourth has a comma between two words.
    """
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
    """Synthesise the planned takes with one voice."""
    takes = []
    for each in scripts:
        samples = voice.say(each.phonemes, each.speaker, each.length, each.variety)
        samples = shift_formants(resample(samples, voice.sample_rate, RATE), RATE, each.tract)
        takes.append(
            Rendering(each.phrase, voice.name, each.speaker, each.usual, each.kind, samples)
        )
    return takes


def shift_formants(waveform: Tensor, sample_rate: int, factor: float) -> Tensor:
    """Multiply the formant frequencies of `(samples,)` by `factor`, and keep the pitch.

    The result sounds as if the vocal tract were `factor` times shorter. This adds a variation that
    the copies made in training lack, since a change of speed moves the pitch and the formants
    together. `sample_rate` is in hertz.
    """
    window = torch.hann_window(size := round(0.032 * sample_rate))
    spectra = torch.stft(waveform, size, window=window, pad_mode="constant", return_complex=True)
    magnitudes, kept = spectra.abs(), round(_ENVELOPE_SECONDS * sample_rate)
    cepstra = torch.fft.irfft((magnitudes + 1e-3 * magnitudes.amax(0) + 1e-9).log(), size, 0)
    # The spectra are (bins, frames), and the cepstra (quefrencies, frames). A cepstrum is
    # symmetric, so the envelope's low quefrencies lie at both ends, and the middle is zeroed.
    cepstra[kept : size + 1 - kept] = 0
    envelope = torch.fft.rfft(cepstra, dim=0).real
    # Bin k of the moved envelope is interpolated from the original envelope at k / factor.
    places = (torch.arange(len(envelope)) / factor).clamp_max(len(envelope) - 1)
    moved = envelope[places.long()].lerp(envelope[places.ceil().long()], places.frac()[:, None])
    return torch.istft(
        spectra * (moved - envelope).exp(), size, window=window, length=len(waveform)
    )
