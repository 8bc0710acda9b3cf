"""What a corpus is made of."""

import random
import unicodedata
from collections import Counter, defaultdict
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from pathlib import Path

from torch import Tensor

from robustasr.data.audio import read_audio
from robustasr.errors import InputError, check_choice

MAX_UTTERANCE_SECONDS = 600


def clean_text(text: str) -> str:
    """One spelling for what looks the same: composed accents, single spaces, none at the ends."""
    return " ".join(unicodedata.normalize("NFC", text).replace("\u200b", "").split())


@dataclass(frozen=True)
class Utterance:
    """A recording, or a stretch of one, and what is said in it."""

    path: Path
    text: str
    speaker: str | None = None
    start: float = 0.0
    end: float | None = None
    raw_rate: int | None = None
    is_label: bool = False
    """Whether the source marks the text as one class, however many words it has."""

    def read(self, sample_rate: int) -> Tensor:
        return read_audio(
            self.path,
            sample_rate,
            raw_rate=self.raw_rate,
            start=self.start,
            end=self.end,
            max_seconds=MAX_UTTERANCE_SECONDS,
        )


def are_word_strings(utterances: Sequence[Utterance]) -> bool:
    """Whether the texts are transcripts, as opposed to a closed set of labels such as "zoom in".

    They are if some have several words, and either there are more texts than different words
    or most texts of several words occur only once.
    """
    texts = Counter(utterance.text for utterance in utterances if not utterance.is_label)
    repeats = [count for text, count in texts.items() if " " in text]
    words = {word for text in texts for word in text.split()}
    return bool(repeats) and (len(texts) > len(words) or 2 * repeats.count(1) > sum(repeats))


@dataclass(frozen=True)
class Corpus:
    """Utterances in parts. One without a split of its own has them all in `train`."""

    name: str
    train: list[Utterance]
    test: list[Utterance] = field(default_factory=list)
    val: list[Utterance] = field(default_factory=list)
    noises: list[Path] = field(default_factory=list)
    """Recordings of background noise that come with it."""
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
        """The part "train", "val", "test" or "all"; without a split, "test" is all of it."""
        check_choice("part", name, ("train", "val", "test", "all"))
        everything = self.train + self.val + self.test
        parts = {"train": self.train, "val": self.val, "test": self.test or self.val or everything}
        if not (chosen := parts.get(name, everything)):
            raise InputError(f"{self.name}: has no {name} part")
        return chosen

    def for_validation(self, seed: int = 0) -> "Corpus":
        """The corpus with validation data as its test part: its own, or a fifth of `train`."""
        return replace(self, test=self.val) if self.val else self.split(seed)

    def split(self, seed: int = 0) -> "Corpus":
        """The corpus with a seeded fifth of each word's training recordings as its test part."""
        connected = are_word_strings(self.train)
        groups = defaultdict(list)
        for utterance in self.train:
            groups["" if connected else utterance.text].append(utterance)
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
