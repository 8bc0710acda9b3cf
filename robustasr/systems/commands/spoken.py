"""Training clips for typed phrases: synthetic takes, less those that are unlike the others."""

import re
import statistics
import unicodedata
import warnings
from collections import defaultdict
from collections.abc import Iterator, Sequence
from itertools import product
from pathlib import Path
from typing import NamedTuple, Self

import torch
from torch import Tensor, nn

from robustasr._batching import pad_batch
from robustasr._progress import Track
from robustasr._runtime.language.spelling import clean_text
from robustasr.data.clips import Clips, Extended
from robustasr.data.resampling import resample
from robustasr.data.takes import save_take
from robustasr.data.utterance import Spoken, Utterance
from robustasr.errors import InputError, listed
from robustasr.functional import dtw_pairwise
from robustasr.language import Lexicon
from robustasr.language.phrase_lists import phrases_in
from robustasr.recognizer.options import System, plain_label
from robustasr.synthesis.takes import RATE, Kind, Rendering, speak
from robustasr.synthesis.voices import Voice, voices_for
from robustasr.synthesis.wording import warn_of_doubts, words_to_say
from robustasr.systems.commands.background import directions
from robustasr.systems.commands.embedded import FRAME_SECONDS, EmbeddedWords
from robustasr.systems.commands.preparation import without_words

MAX_PHRASES = 200
"""The most typed phrases that one training run accepts."""
MAX_LETTERS = 100
"""The most characters in one typed phrase."""
MAX_VOICES = 24
"""The most synthetic voices that one training run accepts."""
_NEIGHBOURS = 3
"""The number of nearest takes over which `_likeness` averages. Raising it asks a take to agree with
more of the others."""
_BELOW_USUAL = 0.2
"""A take is dropped if its `_likeness` lies more than this below the median of its phrase's takes.
Raising it keeps more takes."""
_UNLIKE = 0.08
"""A take is also dropped if its `_likeness` is below both this and the median. Raising it drops
more takes."""
_DISAGREEING = 0.12
"""A warning names each voice whose takes of a phrase have a median `_likeness` below this. Raising
it warns more often."""
_QUIET = 10**-3.5
"""A frame with less than this share of the loudest frame's power (35 dB below it) is a pause, and
is left out when takes are compared. Raising it leaves out more frames."""


class Script(NamedTuple):
    """The phrases to synthesise, the voices that say them, and where to keep the takes."""

    phrases: list[str]
    voices: Sequence[str | Path]
    """Names of Piper voices, or paths of their ONNX files."""
    lexicon: Lexicon | None
    """Pronunciations that override the voices' own."""
    folder: Path | None
    """Where the takes are saved for the user to listen to, or None not to save them."""

    @classmethod
    def checked(
        cls,
        phrases: Sequence[str],
        system: System,
        voices: Sequence[str | Path],
        language: str | None,
        lexicon: Lexicon | str | Path | None,
        folder: str | Path | None,
    ) -> Self:
        """Check the arguments of `train`, and make a script of them.

        Args:
            phrases: The texts to say, or just one text. Two spellings of one label count once.
            system: The system to train, whose labels for background cannot be phrases.
            voices: Names or files of Piper voices, or just one. If empty, `language` chooses them.
            language: A code such as "de". None means English.
            lexicon: A pronunciation dictionary, or its file.
            folder: Where to save the takes.

        Raises:
            InputError: If a phrase is empty, too long or a label for background; if there are too
                many phrases or voices; if both voices and a language are given; or if the folder,
                the dictionary or the language cannot be used.
        """
        chosen: dict[str, str] = {}
        for phrase in map(
            clean_text, _one_each([phrases] if isinstance(phrases, str) else phrases)
        ):
            if len(phrase) > MAX_LETTERS or not any(map(str.isalnum, phrase)):
                raise InputError(f"{phrase[:40]!r}: a phrase must have 1 to {MAX_LETTERS} letters")
            if system.is_background(phrase):
                raise InputError(
                    f"{phrase!r} is a label for background; to make it a word, change the key "
                    "embedding.background_labels"
                )
            chosen.setdefault(plain_label(phrase), phrase)
        voices = [voices] if isinstance(voices, str | Path) else [*dict.fromkeys(voices)]
        if len(chosen) > MAX_PHRASES or len(voices) > MAX_VOICES:
            raise InputError(f"at most {MAX_PHRASES} phrases are said, by {MAX_VOICES} voices")
        if voices and language:
            raise InputError("each voice has its own language; give voices or a language")
        if folder is not None and Path(folder).exists() and not Path(folder).is_dir():
            raise InputError(f"{folder}: is not a folder to keep the takes in")
        if isinstance(lexicon, str | Path):
            lexicon = Lexicon.read(lexicon)
        voices = voices or voices_for(language or "en")
        return cls([*chosen.values()], voices, lexicon, None if folder is None else Path(folder))


def _one_each(texts: Sequence[str]) -> Iterator[str]:
    """The phrases one by one, where a text of several lines holds a phrase on each line."""
    for text in texts:
        lines = "\n".join(text.strip().splitlines())
        yield from (
            filter(None, phrases_in(lines, "the phrases to say")) if "\n" in lines else [text]
        )


@torch.no_grad()
def with_takes(
    clips: Clips | None, script: Script, system: System, seed: int, track: Track
) -> tuple[Clips, dict[Kind, list[Tensor]]]:
    """Synthesise the script's phrases, and add the good takes to the user's clips.

    Args:
        clips: The user's recordings, if there are any.
        script: What to say, and with which voices.
        system: The system to train, which gives the sample rate and the embedding.
        seed: The seed of all that is random in the takes.
        track: Reports progress.

    Returns:
        The clips followed by the good takes of each phrase; and the `(samples,)` waveforms of the
        other takes, under "rhyme" and "babble". All are at the system's sample rate.
    """
    embedded, rate = without_words(system), system.frontend.sample_rate
    voices = [Voice(name, seed) for name in script.voices]
    _warn_of_other_scripts(script, voices)
    for phrase, voice in product(script.phrases, voices[:1]):  # All voices read a text alike.
        warn_of_doubts(phrase, voice, script.lexicon or ())
    own, others = defaultdict(list), defaultdict[Kind, list[Tensor]](list)
    for take in speak(script.phrases, voices, script.lexicon, seed, track):
        if take.kind == "phrase":
            own[take.phrase].append(take)
        else:
            others[take.kind].append(resample(take.samples, RATE, rate))
    labels = {plain_label(item.text): item.text for item in (clips.utterances if clips else ())}
    kept: list[tuple[Utterance, Tensor]] = []
    for phrase, takes in own.items():
        waveforms = [resample(take.samples, RATE, rate) for take in takes]
        good = _judged(takes, _likeness(embedded, takes, waveforms, rate))
        label = labels.get(plain_label(phrase), phrase)  # The corpus may have "hey_jarvis".
        for take, waveform, is_good in zip(takes, waveforms, good, strict=True):
            if script.folder:
                _keep(take, script.folder if is_good else script.folder / ".dropped")
            item = Spoken(Path(take.voice), label, is_label=True, phonemes=take.phonemes)
            if is_good:
                kept.append((item, waveform))
    return Extended(clips, kept, rate), others


def _warn_of_other_scripts(script: Script, voices: Sequence[Voice]) -> None:
    """Warn if a phrase has letters outside the Latin alphabet, and all the voices are English.

    An English voice reads out the names of such letters. All the voices would do so alike, so
    comparing their takes would not reveal the mistake.
    """
    if not all(voice.accent.lower().startswith("en") for voice in voices):
        return
    for phrase in script.phrases:
        known = script.lexicon or ()
        unlisted = "".join(word for word in words_to_say(phrase, known) if word not in known)
        letters = (unicodedata.name(each, "") for each in unlisted if each.isalpha())
        if not all("LATIN" in name for name in letters):
            message = f"{phrase!r} is not English, but the voices are; give its language"
            warnings.warn(message, stacklevel=2)


def _likeness(
    embedded: EmbeddedWords, takes: Sequence[Rendering], waveforms: Sequence[Tensor], rate: int
) -> list[float]:
    """How much each take of one phrase resembles the takes of other speakers.

    The likeness is one minus the mean DTW distance, on the embedding and without pauses, to the
    `_NEIGHBOURS` nearest takes of other speakers. If one speaker said all the takes, each is
    compared with the rest. A good take scores 0.15 to 0.5, and another phrase under 0.15.

    `waveforms` are the samples of the `takes` at `rate`, the embedding's sample rate in hertz.
    """
    spoken, hop = [], round(FRAME_SECONDS * rate)
    for waveform, frames in zip(waveforms, directions(embedded, waveforms), strict=True):
        padded = nn.functional.pad(waveform, (0, len(frames) * hop - len(waveform)))
        power = padded.view(-1, hop).square().sum(1)
        spoken.append(frames[power >= _QUIET * power.max()])
    tokens, lengths = pad_batch(spoken)
    alike = 1 - dtw_pairwise(tokens, tokens, lengths, lengths, normalize=True)
    who = [(take.voice, take.speaker) for take in takes]
    same = torch.tensor([[a == b for a in who] for b in who])
    same = torch.eye(len(who), dtype=torch.bool) if same.all() else same
    return [
        float(row[~own].sort(descending=True).values[:_NEIGHBOURS].mean())
        for row, own in zip(alike, same, strict=True)
    ]


def _judged(takes: Sequence[Rendering], likeness: Sequence[float]) -> list[bool]:
    """Whether to keep each take of one phrase. At least half are kept.

    Warns if more than a third are dropped, or if a voice with three or more takes is unlike the
    other voices.
    """
    usual, by_voice = statistics.median(likeness), defaultdict(list)
    good = [each >= min(max(usual - _BELOW_USUAL, _UNLIKE), usual) for each in likeness]
    for take, each in zip(takes, likeness, strict=True):
        by_voice[take.voice].append(each)
    odd = [v for v, own in by_voice.items() if own[2:] and statistics.median(own) < _DISAGREEING]
    if odd or 3 * good.count(False) > len(good):
        which = f" ({listed(odd)})" if odd else ""
        warnings.warn(
            f"the voices disagree on {takes[0].phrase!r}{which}, so it "
            "may be missed. Keep the takes and listen to them; correct the pronunciation with a "
            "dictionary, or choose a longer phrase",
            stacklevel=2,
        )
    return good


def _keep(take: Rendering, folder: Path) -> None:
    """Save a take in a subfolder that is named after its phrase, as far as file names allow."""
    name = re.sub(r'[\x00-\x1f<>:"/\\|?*]', "_", take.phrase).strip(". ")
    name = name.encode()[:200].decode(errors="ignore")
    samples = 0.7 * take.samples / take.samples.abs().max().clamp_min(1e-9)
    save_take(folder / name, samples.numpy(), RATE, take.voice)
