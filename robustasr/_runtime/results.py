"""The hypotheses that decoders produce, and the results and events that users receive."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any, NamedTuple

from .words import Word


class Span(NamedTuple):
    """A word that a decoder found, before the word is given a confidence."""

    text: str
    start: float
    """In seconds from the start of the recording, as is `end`."""
    end: float
    measures: dict[str, float]
    """Named measures of how well the word fits, from which a `Calibrator` makes the confidence."""


class Hypothesis(NamedTuple):
    """Words that are accepted or refused together."""

    words: Sequence[Span]
    alternatives: Sequence["Alternative"] = ()
    """The n-best list for `Result.alternatives`, best first."""
    finished: bool = True
    """False for the beginning of a sentence, whose rest may be still to come."""
    rivals: Sequence["Alternative"] = ()
    """The best whole sentences that the search found, even if no alternatives were asked for. They
    become the `candidates` of a refusal."""


@dataclass(frozen=True)
class Sentence(Word):
    """A whole sentence of a grammar, as a stream returns it.

    Args:
        text: The words of the sentence. Empty for refused speech that has a `free_text`.
        start: When the sentence begins, in seconds from the start of the stream.
        end: When the sentence ends, in seconds from the start of the stream.
        confidence: The confidence of the sentence's weakest word, from 0 to 1.
        tags: The grammar's tags on the parts that were said.
        slots: For each tag, the words that were said for the part that the tag follows.
        free_text: What `whisper` transcribes without its grammar, if the speech was refused and
            free text was asked for.
        intent: The name of the grammar's public rule that was said.
        values: For each tag's name: the value that the tag gives, or else the number that was said,
            or else the words.
    """

    tags: list[str] = field(default_factory=list, hash=False)
    slots: dict[str, str] = field(default_factory=dict, hash=False)
    free_text: str | None = None
    intent: str | None = None
    values: dict[str, Any] = field(default_factory=dict, hash=False)


@dataclass(frozen=True)
class Candidate:
    """A sentence that the speaker of refused speech may have meant. Ask before you act on it.

    Args:
        sentence: The words of the sentence.
        probability: The sentence's share of the probability among the candidates, from 0 to 1. This
            is no measure of whether any of the candidates was said.
        intent: The name of the grammar's public rule that the sentence belongs to.
        values: The values of the sentence's tags, as in `Result.values`.
    """

    sentence: str
    probability: float
    intent: str | None = None
    values: dict[str, Any] = field(default_factory=dict, hash=False)


@dataclass(frozen=True)
class Event(Sentence):
    """Something that happened in a stream: a wake word, an acceptance, a refusal or a time-out.

    Args:
        text: The accepted word or sentence. Empty for every other kind of event.
        start: When the speech begins, in seconds from the start of the stream. For "timed_out",
            when the stream went back to sleep.
        end: When the speech ends, in seconds. For "timed_out", equal to `start`.
        confidence: The confidence of the accepted text or of the wake word, from 0 to 1. Zero for
            "refused" and "timed_out".
        tags: For "accepted", the grammar's tags on the parts that were said.
        slots: For "accepted", the words that were said for each tag.
        free_text: For "refused", what `whisper` transcribes without its grammar, if free text was
            asked for.
        intent: For "accepted", the name of the grammar's public rule that was said.
        values: For "accepted", the values of the tags, as in `Result.values`.
        event: The kind of event: "woke", "accepted", "refused" or "timed_out".
        wake_word: For "woke", the wake word that was said.
        reason: For "refused", why the speech was refused, as in `Result.reason`.
        candidates: For "refused", the sentences that the speaker may have meant, best first.
    """

    event: str = "accepted"
    wake_word: str | None = None
    reason: str | None = None
    candidates: list[Candidate] = field(default_factory=list, hash=False)


@dataclass(frozen=True)
class Alternative:
    """One entry of an n-best list: a word or a string of words, with its probability.

    Args:
        text: The word or the string of words.
        probability: For a single word, its probability given that some word of the vocabulary was
            said. For a string, its share of the probability among the strings that are listed.
    """

    text: str
    probability: float


@dataclass(frozen=True)
class Result:
    """What was recognised in one recording.

    Args:
        text: The recognised words, separated by spaces. Empty if the recording was refused.
        confidence: How sure the recogniser is, from 0 to 1. The confidence is calibrated for a
            grammar's sentences, and for single words of the systems `commands` and `robust`.
        words: Each word of the text, with its times in seconds and its own confidence.
        alternatives: The best words or strings of words, best first. For strings, the list is
            filled only if `n_best` asks for several.
        tags: The grammar's tags on the parts that were said.
        phones: The phones with their times, if phone models have aligned a transcript.
        slots: For each tag, the words that were said for the part that the tag follows.
        free_text: What `whisper` transcribes without its grammar, if the recording was refused and
            free text was asked for.
        intent: The name of the grammar's public rule that was said.
        values: For each tag's name: the value that the tag gives, or else the number that was said,
            or else the words.
        reason: Why a grammar's sentence was refused: "no speech", "unfinished", "extra words",
            "other words", "ambiguous" or "unsure". Only `whisper` tells the last four apart.
    """

    text: str
    confidence: float
    words: list[Word] = field(default_factory=list)
    alternatives: list[Alternative] = field(default_factory=list)
    tags: list[str] = field(default_factory=list)
    phones: list[Word] = field(default_factory=list)
    slots: dict[str, str] = field(default_factory=dict)
    free_text: str | None = None
    intent: str | None = None
    values: dict[str, Any] = field(default_factory=dict)
    reason: str | None = None
