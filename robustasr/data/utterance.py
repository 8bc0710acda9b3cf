"""What a corpus is made of."""

import random
import warnings
from collections import Counter, defaultdict
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass, field, replace
from pathlib import Path

import torch
from torch import Tensor

from robustasr._runtime.language.spelling import one_spelling, split_words
from robustasr.data.audio import Reading
from robustasr.errors import InputError, check_choice, listed

MAX_UTTERANCE_SECONDS = 600
"""The longest utterance of a corpus, in seconds."""


@dataclass(frozen=True)
class Utterance:
    """A recording, or a stretch of one, and what is said in it.

    Args:
        path: The audio file.
        text: The transcript, or the label of the recording's class.
        speaker: The name of the speaker, if it is known.
        start: Where the utterance starts in the file, in seconds.
        end: Where the utterance ends, in seconds. The default is the end of the file.
        raw_rate: The sample rate in hertz, if the file has no header.
        is_label: Whether the corpus marks the text as one class, however many words it has.
        channel: The channel to read, counted from zero. By default all the channels are averaged.
        slots: In place of a text: pairs of a grammar's tag and the words that are said for that
            tag.
    """

    path: Path
    text: str
    speaker: str | None = None
    start: float = 0.0
    end: float | None = None
    raw_rate: int | None = None
    is_label: bool = False
    channel: int | None = None
    slots: tuple[tuple[str, str], ...] | None = None

    def read(self, sample_rate: int) -> Tensor:
        """Read the audio as `(samples,)`, converted to `sample_rate` in hertz.

        Raises:
            InputError: If `read_audio` would refuse the file, or the utterance lasts over ten
                minutes.
        """
        return torch.cat(list(self.reading(warns=False).blocks(sample_rate)))

    def reading(self, warns: bool) -> Reading:
        """Prepare a pass over the utterance's audio, which also detects clipping."""
        stretch = self.start, self.end, MAX_UTTERANCE_SECONDS
        return Reading(Path(self.path), self.raw_rate, *stretch, self.channel, warns)

    def stored_rate(self) -> int:
        """The sample rate that its audio has before it is converted."""
        with self.reading(warns=False).opened() as sound:
            return sound.rate


@dataclass(frozen=True)
class Spoken(Utterance):
    """A take by a synthetic voice. It has no file, and `path` is only a name for it."""

    phonemes: str = ""


def useful_rate(utterances: Sequence[Utterance], sample_rate: int) -> int:
    """The lower of `sample_rate` and the recordings' highest rate, judged on about fifty files."""
    rates = []
    for item in utterances[:: len(utterances) // 50 + 1]:
        with suppress(InputError):  # A bad file is named when it is read.
            rates.append(item.stored_rate())
    return min(max(rates, default=sample_rate), sample_rate)


def respelled(utterances: Sequence[Utterance], warns: bool = False) -> list[Utterance]:
    """The utterances with one spelling for each word, and no punctuation in their transcripts.

    A label stays as it is, unless another differs from it only in case or punctuation.
    """
    texts = Counter((item.text, item.is_label) for item in utterances)
    parts = {pair: [pair[0]] if pair[1] else split_words(pair[0]) for pair in texts}
    counts = Counter[str]()
    for pair, count in texts.items():
        for part in parts[pair]:
            counts[part] += count
    chosen = one_spelling(counts)
    new = {pair: " ".join(chosen[part] for part in parts[pair]) for pair in texts}
    if warns and (
        joined := [f"{a!r} as {b!r}" for (a, label), b in new.items() if label and a != b]
    ):
        message = "labels that differ only in case or punctuation are one word: "
        warnings.warn(message + listed(joined), stacklevel=2)
    return [replace(item, text=new[item.text, item.is_label]) for item in utterances]


def are_word_strings(utterances: Sequence[Utterance]) -> bool:
    """Whether the texts are transcripts, as opposed to a closed set of labels such as "zoom in".

    They are transcripts if some have several words, and either there are more different texts than
    different words or most texts of several words occur only once.
    """
    texts = Counter(utterance.text for utterance in utterances if not utterance.is_label)
    repeats = [count for text, count in texts.items() if " " in text]
    words = {word for text in texts for word in text.split()}
    return bool(repeats) and (len(texts) > len(words) or 2 * repeats.count(1) > sum(repeats))


@dataclass(frozen=True)
class Corpus:
    """Lists of utterances to train on, to validate on and to test on.

    Args:
        name: What tables and messages call the corpus.
        train: The utterances to train on. A corpus without a split of its own has them all here.
        test: The utterances to test on.
        val: The utterances to validate on.
        noises: Recordings of background noise that come with the corpus.
        synthetic: Whether the corpus is the package's synthetic digits, which its `title` then
            says.
    """

    name: str
    train: list[Utterance]
    test: list[Utterance] = field(default_factory=list)
    val: list[Utterance] = field(default_factory=list)
    noises: list[Path] = field(default_factory=list)
    synthetic: bool = False

    @property
    def title(self) -> str:
        """The name, with a warning if the speech is not real."""
        return (
            "Synthetic speech (espeak-ng digits), for demonstration"
            if self.synthetic
            else self.name
        )

    def part(self, name: str) -> list[Utterance]:
        """Get the utterances of the part "train", "val", "test" or "all".

        If the corpus has no test part, "test" gives the validation part, or everything if there is
        none either.

        Raises:
            InputError: If the name is none of those four, or the part is empty.
        """
        check_choice("part", name, ("train", "val", "test", "all"))
        everything = self.train + self.val + self.test
        parts = {"train": self.train, "val": self.val, "test": self.test or self.val or everything}
        if not (chosen := parts.get(name, everything)):
            raise InputError(f"{self.name}: has no {name} part")
        return chosen

    def for_validation(self, seed: int = 0) -> "Corpus":
        """Make a copy whose test part is the validation data, or else a fifth of `train`.

        Raises:
            InputError: If there is no validation data, and `split` finds too few recordings.
        """
        return replace(self, test=self.val) if self.val else self.split(seed)

    def split(self, seed: int = 0) -> "Corpus":
        """Make a copy in which a random fifth of each word's training recordings is the test part.

        If the texts are word strings, the fifth is taken from all the recordings together. Speakers
        are not kept apart. The same `seed` gives the same split.

        Raises:
            InputError: If no word has two or more recordings.
        """
        plain = respelled(self.train)
        connected, groups = are_word_strings(plain), defaultdict(list)
        for utterance, spelled in zip(self.train, plain, strict=True):
            groups["" if connected else spelled.text].append(utterance)
        train: list[Utterance] = []
        test: list[Utterance] = []
        for _, group in sorted(groups.items()):
            random.Random(seed + len(train)).shuffle(group)
            held = max(len(group) // 5, min(1, len(group) - 1))
            test += group[:held]
            train += group[held:]
        if not test:
            raise InputError(f"{self.name}: a split needs two or more recordings of a word")
        return replace(self, train=train, test=test)
