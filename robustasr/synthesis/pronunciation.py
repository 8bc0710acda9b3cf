"""The phonemes of a typed phrase, in several accents, and of phrases that nearly sound like it."""

import random
import re
from collections.abc import Container
from itertools import groupby

from robustasr.errors import InputError
from robustasr.language import Lexicon
from robustasr.synthesis.voices import Voice
from robustasr.synthesis.wording import words_to_say

STRESS, WEAK_STRESS = "\u02c8", "\u02cc"
"""The IPA's marks of primary and of secondary stress."""
_ACCENTS = (
    ("en-us", "en", "en-us-nyc", "en-gb-x-rp", "en-gb-scotland", "en-029"),
    ("es", "es-419"),
    ("fr", "fr-be", "fr-ch"),
    ("pt", "pt-br"),
)
"""The names of espeak-ng's accents, in one group for each language that has several."""
_PLAIN = str.maketrans({"ɚ": "əɹ", "ᵻ": "ɪ", "ɾ": "d", "ʉ": "u", ":": "ː"})
"""Replaces the symbols that only some English accents use with common ones, because a voice has
learned only the symbols of its own accent."""
_ARPABET = dict(
    pair.split("=")
    for pair in re.findall(
        r"\S+",
        "AA=ɑː AE=æ AH=ʌ AH0=ə AO=ɔː AW=aʊ AX=ə AY=aɪ EH=ɛ ER=ɜːɹ ER0=əɹ EY=eɪ IH=ɪ IX=ɪ IY=iː "
        "IY0=i OW=oʊ OY=ɔɪ UH=ʊ UW=uː B=b CH=tʃ D=d DH=ð F=f G=ɡ HH=h JH=dʒ K=k L=l M=m N=n "
        "NG=ŋ P=p R=ɹ S=s SH=ʃ T=t TH=θ V=v W=w Y=j Z=z ZH=ʒ",
    )
)
"""The IPA for each ARPAbet phone. A key that ends in 0 is the unstressed form of a vowel."""
_VOWELS = "aeiouyæøœɐɑɒɔəɘɚɛɜɞɤɨɪɯɵɶʉʊʌʏᵻ"
"""The IPA's vowel symbols."""
_SYLLABLE = re.compile(rf"[^{_VOWELS}]*[{_VOWELS}]+[ː\u0303]*(?:[^{_VOWELS}]+$)?")
"""Matches one syllable: any consonants, then vowels with their marks of length or nasality. The
last syllable also takes the final consonants."""
_COMMON_CONSONANTS, _COMMON_VOWELS = "ptkbdmnslfv", ("a", "ɛ", "iː", "ɔː", "uː")
"""The sounds from which the syllables of rhymes and of babble are made."""


def accents_of(voice: Voice) -> tuple[str, ...]:
    """The accents in which espeak-ng can read the language of a voice."""
    language = voice.accent.lower().partition("-")[0]
    return next((own for own in _ACCENTS if language in own), (voice.accent,))


def pronounce(
    voice: Voice, phrase: str, lexicon: Lexicon | None, accent: str, way: int = 0
) -> list[str]:
    """The IPA phonemes of each word of a phrase.

    Args:
        voice: The voice that will say the phrase.
        phrase: The text as it was typed.
        lexicon: Pronunciations that override espeak-ng's.
        accent: The accent of espeak-ng in which to read the words that the lexicon lacks.
        way: Which of a word's pronunciations in the lexicon to take, modulo their number.

    Raises:
        InputError: If the phrase holds nothing to say, the lexicon uses a phoneme that the voice
            lacks, or Piper cannot read the language.
    """
    known: Container[str] = lexicon or ()
    words: list[str] = []
    for listed, run in groupby(words_to_say(phrase, known), known.__contains__):
        if lexicon and listed:
            for word in run:
                ways = lexicon.as_written(word)
                words.append(_as_ipa(ways[way % len(ways)]))
                voice.check(words[-1], f"{lexicon.source}, {word!r}")
        else:
            phonemes = voice.pronounce(" ".join(run), accent)
            is_foreign = accent.startswith("en") and accent.lower() != voice.accent.lower()
            words += (phonemes.translate(_PLAIN) if is_foreign else phonemes).split()
    if not words:
        raise InputError(f"{phrase!r}: {voice.name} finds nothing to say in it")
    # espeak-ng gives words such as "on" and "go" only a secondary stress, with which the voices
    # swallow them. So a word without a primary stress has its first secondary stress promoted.
    return [word if STRESS in word else word.replace(WEAK_STRESS, STRESS, 1) for word in words]


def _as_ipa(phones: tuple[str, ...]) -> str:
    """Join ARPAbet or IPA phones into an IPA word. Without a stress, its first vowel gets one."""
    if all(phone.rstrip("012") in _ARPABET for phone in phones):
        marks = {"1": STRESS, "2": WEAK_STRESS}
        phones = tuple(
            marks.get(phone[-1], "") + _ARPABET.get(phone, _ARPABET[phone.rstrip("012")])
            for phone in phones
        )
    word = re.sub("[\u0361.]", "", "".join(phones)).replace("g", "ɡ").replace("'", STRESS)
    # Dictionaries mark the stress before its syllable, and the voices expect it before the vowel.
    word = re.sub(f"([{STRESS}{WEAK_STRESS}])([^{_VOWELS}]+)", r"\2\1", word)
    return word if STRESS in word else re.sub(f"(?=[{_VOWELS}])", STRESS, word, count=1)


def rhyme(phonemes: str, chance: random.Random) -> str:
    """Make a near miss by replacing one random syllable with another that has the same stress."""
    syllables = _SYLLABLE.findall(phonemes) or [phonemes]
    place = chance.randrange(len(syllables))
    old = syllables[place]
    consonant = chance.choice([each for each in _COMMON_CONSONANTS if each not in old])
    vowel = chance.choice([each for each in _COMMON_VOWELS if each[0] not in old] or ["ə"])
    space = " " if " " in old else ""
    stress = STRESS if STRESS in old else ""
    syllables[place] = space + consonant + stress + vowel
    return "".join(syllables)


def babble(chance: random.Random, count: int = 8) -> str:
    """The phonemes of `count` random syllables, which stand for talk in any language."""
    choices = _COMMON_CONSONANTS, (STRESS, ""), (*_COMMON_VOWELS, "ə", "ə"), ("", "", "n", "s")
    return " ".join("".join(map(chance.choice, choices)) for _ in range(count))
