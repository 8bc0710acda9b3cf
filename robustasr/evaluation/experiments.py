"""Testing recognisers under conditions, and comparing systems."""

import warnings
from collections.abc import Sequence

import torch

from robustasr._batching import length_buckets, pad_batch
from robustasr._progress import Track, untracked
from robustasr.data import Corpus
from robustasr.data.audio import resample
from robustasr.data.clips import Clips, OnError
from robustasr.errors import InputError
from robustasr.evaluation.conditions import Condition, Degradation
from robustasr.evaluation.scores import Score
from robustasr.recognizer import Recognizer, load_system
from robustasr.recognizer.system import SystemLike
from robustasr.training.fitting import fit

_BATCH_SECONDS = 150


@torch.no_grad()
def score(recognizer: Recognizer, clips: Clips, degrade: Degradation, connected: bool) -> Score:
    """Recognise every clip. Nothing is refused, so isolated words are a forced choice."""

    def heard(index: int) -> torch.Tensor:
        return resample(degrade(clips[index], index), clips.sample_rate, recognizer.sample_rate)

    texts = [""] * len(clips)
    if connected:
        texts = [recognizer.transcribe(heard(n), threshold=0.0).text for n in range(len(clips))]
    else:
        margins = round(2 * degrade.condition.pad * clips.sample_rate)
        lengths = [length + margins for length in clips.lengths]
        for bucket in length_buckets(lengths, 20, _BATCH_SECONDS * clips.sample_rate):
            labels = recognizer(*pad_batch([heard(index) for index in bucket])).argmax(1)
            for index, label in zip(bucket, labels.tolist(), strict=True):
                texts[index] = recognizer.words[label]
    references = [utterance.text for utterance in clips.utterances]
    return Score(recognizer.system.name, degrade.condition, references, texts, connected)


def needs_word_loop(recognizer: Recognizer, clips: Clips) -> bool:
    """Whether the model was trained on word strings, or the test has strings of its words."""
    known = set(recognizer.words)
    texts = {item.text for item in clips.utterances if not item.is_label} - known
    return recognizer.description.connected or any(set(text.split()) & known for text in texts)


def evaluate(
    recognizer: Recognizer,
    corpus: Corpus,
    conditions: Sequence[Condition],
    *,
    part: str = "test",
    seed: int = 0,
    continuous: bool = False,
    on_error: OnError = None,
    track: Track = untracked,
) -> list[Score]:
    """A `Score` for each condition on a part of a corpus."""
    degradations = [
        Degradation(condition, recognizer.sample_rate, seed) for condition in conditions
    ]
    clips = Clips(track(corpus.part(part), "Reading"), recognizer.sample_rate, on_error)
    return _score_all(recognizer, clips, degradations, continuous, track)


def _score_all(
    recognizer: Recognizer,
    clips: Clips,
    degradations: Sequence[Degradation],
    continuous: bool,
    track: Track,
) -> list[Score]:
    connected = continuous or needs_word_loop(recognizer, clips)
    said = {
        word
        for item in clips.utterances
        for word in (item.text.split() if connected else [item.text])
    }
    if unknown := sorted(said - {*recognizer.words, *" ".join(recognizer.words).split()}):
        names = ", ".join(unknown[:5]) + ", ..." * (len(unknown) > 5)
        warnings.warn(f"words that the model does not know count as errors: {names}", stacklevel=3)
    work = track(degradations, f"Testing {recognizer.system.name}")
    return [score(recognizer, clips, degrade, connected) for degrade in work]


def compare(
    systems: Sequence[SystemLike],
    corpus: Corpus,
    conditions: Sequence[Condition],
    *,
    seed: int = 0,
    device: str | torch.device = "cpu",
    on_error: OnError = None,
    track: Track = untracked,
) -> list[Score]:
    """Train each system on the training part, and test all on the same noisy samples."""
    loaded = [load_system(system) for system in systems]
    names = [system.name for system in loaded]
    if twice := [name for name in names if names.count(name) > 1]:
        raise InputError(f"two systems are both called {twice[0]}")
    if not (corpus.test or corpus.val):
        raise InputError(f"{corpus.name}: has no test part; make one with `Corpus.split`")
    rates = sorted({system.frontend.sample_rate for system in loaded})
    degradations = [Degradation(condition, rates[-1], seed) for condition in conditions]
    training = {
        rate: Clips(track(corpus.part("train"), "Reading"), rate, on_error, training=True)
        for rate in rates
    }
    test = Clips(track(corpus.part("test"), "Reading"), rates[-1], on_error)
    scores = []
    for system in loaded:
        clips = training[system.frontend.sample_rate]
        recognizer = fit(clips, system, seed, device, corpus.noises, on_error, track)
        scores += _score_all(recognizer, test, degradations, False, track)
    return scores
