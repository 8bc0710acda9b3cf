"""Testing a recogniser under conditions."""

import os
import warnings
from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace
from functools import cache, partial

import torch

from robustasr._progress import Track, untracked
from robustasr._runtime.language.labelling import keys
from robustasr._runtime.language.spelling import Spellings, key, split_words
from robustasr._runtime.samples import ClippingWarning
from robustasr.data.clips import Clips, OnError, Subset, report
from robustasr.data.corpus import CorpusLike, Source, list_recordings, load_corpus
from robustasr.data.utterance import Utterance, useful_rate
from robustasr.errors import InputError, listed
from robustasr.evaluation.conditions import Condition
from robustasr.evaluation.degradation import Degradation, KeptAudio
from robustasr.evaluation.detection import Rejection, false_alarms, spotting, without_words
from robustasr.evaluation.recognition import TimedRecognition, degraded_clip
from robustasr.evaluation.scores import Score
from robustasr.recognizer import Recognizer, Result, System
from robustasr.recognizer.decoders import Task
from robustasr.training.procedure import training_of

_KEPT_BYTES, _KEPT_BYTES_FOR_SEVERAL = 2**26, 2**28
"""The bytes of audio that are kept to be mixed again at the next SNR: `_KEPT_BYTES` if one system
is tested, and `_KEPT_BYTES_FOR_SEVERAL` if more are. Raising them uses more memory, and spares a
large test set some work."""


def _speller(recognizer: Recognizer, connected: bool) -> Callable[[str], str]:
    """A function that spells a text as the model does, so case and punctuation cost nothing."""
    words = [w for text in recognizer.words for w in split_words(text)]
    spellings = Spellings(words if connected else recognizer.words)

    @cache
    def spelled(text: str) -> str:
        parts = split_words(spellings.without_hyphens(text)) if connected else [text]
        return " ".join(spellings.plainest(part) or part for part in parts)

    return spelled


def _filled(item: Utterance, slots: dict[str, str]) -> str:
    """Write `slots` as one text, such as "room=kitchen; colour=red", to be compared as a whole.

    Only the tags that the utterance is labelled with are written, or all if it has none.
    """
    tags = dict(item.slots or slots)
    return (
        "; ".join(f"{tag}={' '.join(keys(slots.get(tag, ''))).lower()}" for tag in tags)
        or "no slots"
    )


def _name(item: Utterance) -> str:
    """The file, with the time at which the utterance starts if that is not the file's start."""
    path = os.fsencode(item.path).decode(errors="replace")
    return f"{path} at {item.start:g} s" if item.start else path


def _within(seconds: float, clips: Clips, on_error: OnError) -> Clips:
    """Keep the clips that last at most `seconds`, and report each other one as an error."""
    kept = [n for n, size in enumerate(clips.lengths) if size <= seconds * clips.sample_rate]
    for number in sorted({*range(len(clips))} - {*kept}):
        message = f"is longer than the {seconds:g} s that the model can hear beside the margins"
        report(
            InputError(f"{clips.utterances[number].path}: {message}"), on_error if kept else None
        )
    return Subset(clips, kept)


@torch.no_grad()
def score(
    recognizer: Recognizer,
    clips: Clips,
    degrade: Degradation,
    connected: bool,
    impostors: Clips | None = None,
) -> Score:
    """Recognise every clip in one condition.

    The accuracy counts results of any confidence, so isolated words are a forced choice.

    Args:
        recognizer: The model to test.
        clips: The test recordings.
        degrade: Puts each recording into the condition.
        connected: Whether the texts are word strings, and not single words.
        impostors: Recordings that should be refused. They give the score its `rejection`.
    """
    spelled, is_loop = _speller(recognizer, connected), connected and recognizer.grammar is None
    threshold = recognizer.decoder(Task.STRING if is_loop else Task.WORD).threshold

    recognize = TimedRecognition(recognizer, degrade, is_loop)

    def answer(result: Result, item: Utterance, least: float) -> str:
        if is_loop:
            return spelled(" ".join(w.text for w in result.words if w.confidence >= least))
        if result.confidence < least:
            return ""
        return spelled(result.text) if item.slots is None else _filled(item, result.slots)

    # Clipped recordings were reported when they were read.
    with warnings.catch_warnings(action="ignore", category=ClippingWarning):
        true, foreign = recognize(clips), recognize(impostors) if impostors else []
    pairs = list(zip(true, clips.utterances, strict=True))
    references = [
        spelled(u.text) if u.slots is None else _filled(u, dict(u.slots)) for _, u in pairs
    ]
    texts, accepted = ([answer(*pair, least) for pair in pairs] for least in (0, threshold))
    surplus = [bool(r.slots.keys() - dict(u.slots)) for r, u in pairs if u.slots is not None]
    name, are_strings = recognizer.system.name, connected and not surplus
    found = Score(
        name,
        degrade.condition,
        references,
        texts,
        are_strings,
        accepted=accepted,
        surplus=surplus or None,
        seeds=(degrade.seed,),
        recordings=[_name(item) for item in clips.utterances],
        speakers=[item.speaker for item in clips.utterances],
        real_time_factor=recognize.real_time_factor,
    )
    if impostors is None:
        return found
    # A system may have learnt the impostors' label as a word, which is its way to refuse them.
    refusals = {spelled(item.text) for item in impostors.utterances} - {"", *references}
    rejection = Rejection(
        [r.confidence if right else -1.0 for r, right in zip(true, found.right, strict=True)],
        [0.0 if spelled(result.text) in refusals else result.confidence for result in foreign],
        threshold,
    )
    return replace(found, rejection=rejection)


def needs_word_loop(recognizer: Recognizer, clips: Clips) -> bool:
    """Whether the model was trained on word strings, or the test has strings of its words."""
    known = set(map(key, recognizer.words))
    divided = Spellings(recognizer.words).without_hyphens
    texts = {key(divided(item.text)) for item in clips.utterances if not item.is_label} - known
    config = recognizer.config
    return config.hears_strings or any(set(text.split()) & known for text in texts)


class TestSet:
    """Words, impostors and background, read once for any number of recognisers.

    The noise is added at the lowest sample rate of the systems and the recordings. At a higher
    rate, part of the noise would lie above the band of speech that the systems use, and mask
    nothing.
    """

    __test__ = False  # Its name would make pytest take it for a test.

    def __init__(
        self,
        items: Sequence[Utterance],
        systems: Sequence[System],
        impostors: Sequence[Source],
        background: Sequence[Source],
        on_error: OnError,
        track: Track,
    ) -> None:
        self.on_error, self.track = on_error, track
        self._room = _KEPT_BYTES_FOR_SEVERAL if len(systems) > 1 else _KEPT_BYTES
        self._degradations: list[Degradation] = []
        self.rate = useful_rate(items, min(system.frontend.sample_rate for system in systems))
        foreign = {u.text for u in items if any(s.is_background(u.text) for s in systems)}
        words = [item for item in items if item.text not in foreign]
        self.words = sorted({item.text for item in words} - {""})
        others = without_words(list_recordings(impostors), self.words)
        if impostors and not others:
            raise InputError("every impostor holds one of the words that are tested")
        others += [item for item in items if item.text in foreign]
        self.background = list_recordings(background)
        self.clips = Clips(track(words, "Reading"), self.rate, on_error)
        self.impostors = Clips(track(others, "Reading"), self.rate, on_error) if others else None

    def drop_too_long(self, recognizer: Recognizer, conditions: Sequence[Condition]) -> None:
        """Leave out, for every recogniser, the recordings too long for this pretrained one."""
        if training_of(recognizer.system).is_pretrained:
            margins = max(2 * each.pad + (0.25 if each.channel else 0) for each in conditions)
            most = recognizer.decoder(Task.WORD).max_seconds - margins
            self.clips = _within(most, self.clips, self.on_error)
            self.impostors = self.impostors and _within(most, self.impostors, self.on_error)

    def run(
        self,
        recognizer: Recognizer,
        conditions: Sequence[Condition],
        seed: int,
        continuous: bool = False,
        detects: bool = True,
    ) -> list[Score]:
        """Test a recogniser, and return a score for each condition.

        Args:
            recognizer: The model to test.
            conditions: The conditions to test it in.
            seed: Chooses the stretches of noise.
            continuous: Whether to decode word strings even where each text is one word.
            detects: Whether to test the impostors and the background too.
        """
        if [(x.condition, x.seed) for x in self._degradations] != [(x, seed) for x in conditions]:
            kept = KeptAudio(self._room)
            self._degradations = [Degradation(each, self.rate, seed, kept) for each in conditions]
        degradations = self._degradations
        connected = continuous or needs_word_loop(recognizer, self.clips)
        if connected and recognizer.grammar is None and (self.impostors or self.background):
            raise InputError("impostors and background need single words, or a grammar")
        spelled = _speller(recognizer, connected)
        said, known = (
            {
                word
                for text in map(spelled, texts)
                for word in (text.split() if connected else [text])
            }
            for texts in (self.words, recognizer.words)
        )
        if recognizer.words and (unknown := sorted(said - known)):
            message = f"words that the model does not know count as errors: {listed(unknown)}"
            warnings.warn(message, stacklevel=3)
        work = self.track(degradations, f"Testing {recognizer.system.name}")
        impostors = self.impostors if detects else None
        scores = [score(recognizer, self.clips, each, connected, impostors) for each in work]
        if detects and self.background:
            return list(self._spotted(recognizer, scores, degradations))
        return scores

    def _spotted(
        self, recognizer: Recognizer, scores: list[Score], degradations: Sequence[Degradation]
    ) -> Iterator[Score]:
        """The scores with their `spotting`: misses in each condition, against false alarms."""
        spot, name = partial(recognizer.spot, threshold=0.0), recognizer.system.name
        items = self.track(
            without_words(self.background, recognizer.words), f"Spotting with {name}"
        )
        alarms = false_alarms(spot, recognizer.words, items, recognizer.sample_rate, self.on_error)
        for each, degrade in zip(
            scores, self.track(degradations, f"Spotting with {name}"), strict=True
        ):
            degrade = degrade.against_loudest()
            tests = (
                (degraded_clip(recognizer, self.clips, degrade, index), text)
                for index, text in enumerate(each.references)
            )
            threshold = recognizer.decoder(Task.SPOT).threshold
            yield replace(each, spotting=spotting(spot, tests, alarms, threshold))


def evaluate(
    recognizer: Recognizer,
    corpus: CorpusLike,
    conditions: Sequence[Condition],
    *,
    part: str = "test",
    seed: int = 0,
    continuous: bool = False,
    on_error: OnError = None,
    track: Track = untracked,
    impostors: Sequence[Source] = (),
    background: Sequence[Source] = (),
) -> list[Score]:
    """Test a recogniser on a corpus, in each of some conditions of noise.

    Args:
        recognizer: The model to test.
        corpus: A corpus, or anything that `load_corpus` takes.
        conditions: The noises, SNRs and channels to test in, such as `grid` makes.
        part: The part of the corpus to test on: "test", "val", "train" or "all".
        seed: Chooses the stretches of noise.
        continuous: Whether to decode word strings even where each text is one word.
        on_error: Called with the `InputError` of each recording that cannot be used, which is then
            left out. With None, the error is raised.
        track: Shows progress. It is called with a sequence of work and a description, and returns
            an iterable over that sequence.
        impostors: Short recordings that should be refused. They give each score a `rejection`.
        background: Audio of any length in which nothing should be spotted. It gives each score a
            `spotting`. Like the impostors, it is files, folders or manifests, and rows whose text
            holds a word of the vocabulary are left out.

    Returns:
        A score for each condition.

    Raises:
        InputError: If the corpus, a noise or a channel cannot be read, or the part is unknown or
            empty; if a recording cannot be used and there is no `on_error`; if no impostor or no
            background is left to test; or if either is given for word strings without a grammar.
    """
    items = load_corpus(corpus, sample_rate=recognizer.sample_rate).part(part)
    test = TestSet(items, [recognizer.system], impostors, background, on_error, track)
    test.drop_too_long(recognizer, conditions)
    return test.run(recognizer, conditions, seed, continuous)
