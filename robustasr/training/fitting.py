"""Training a recogniser of any system on a corpus, in this process."""

from collections.abc import Callable, Iterable, Iterator, Sequence
from pathlib import Path
from typing import Any

import torch

from robustasr._batching import pad_batch
from robustasr.data import Corpus, load_corpus
from robustasr.data.clips import Clips, OnError
from robustasr.dtw import Templates
from robustasr.hmm import HMM
from robustasr.hmm.reestimation import Batch
from robustasr.recognizer import Recognizer, System, load_system
from robustasr.recognizer.options import HMMOptions, NeuralOptions, TemplateOptions
from robustasr.recognizer.system import SystemLike
from robustasr.training.examples import Examples
from robustasr.training.preparation import Preparation

Track = Callable[[Sequence[Any], str], Iterable[Any]]
"""Wraps a sequence of work, with its description, in a progress display."""


def untracked(items: Sequence[Any], description: str) -> Iterable[Any]:
    """A `Track` that shows nothing."""
    return items


def train(
    corpus: str | Path | Corpus,
    system: SystemLike = "robust",
    *,
    seed: int = 0,
    device: str | torch.device = "cpu",
    noises: Sequence[str | Path] = (),
    on_error: OnError = None,
    track: Track = untracked,
) -> Recognizer:
    """Train a system, given by name, YAML file or mapping, on a corpus's training part.

    Only `neural` trains on noise: generated noises, those of the corpus, and `noises`.
    With `on_error`, a file that cannot be used is passed to it and left out.
    """
    system = load_system(system)
    corpus = corpus if isinstance(corpus, Corpus) else load_corpus(corpus)
    clips = Clips(
        track(corpus.part("train"), "Reading"), system.frontend.sample_rate, on_error, training=True
    )
    return fit(clips, system, seed, device, [*corpus.noises, *noises], on_error, track)


def fit(
    clips: Clips,
    system: System,
    seed: int = 0,
    device: str | torch.device = "cpu",
    noises: Sequence[str | Path] = (),
    on_error: OnError = None,
    track: Track = untracked,
) -> Recognizer:
    """`train` on clips that have been read already."""
    examples = Examples(clips, system, seed)
    if isinstance(system.model, NeuralOptions):
        from robustasr.training.neural import fit_neural  # Only this system needs Lightning.

        return fit_neural(system, examples, device, noises, on_error, track)
    return fit_prepared(Preparation(system, examples, device, on_error), track)


def fit_prepared(preparation: Preparation, track: Track = untracked) -> Recognizer:
    """Baum-Welch, or template clustering."""
    recognizer = preparation.recognizer
    model, options = recognizer.model, recognizer.system.model
    if isinstance(model, HMM) and isinstance(options, HMMOptions):
        passes = track(model.schedule(options.iterations), f"Training {recognizer.system.name}")
        model.reestimate(_Batches(preparation), passes).warn_of_skipped()
    elif isinstance(model, Templates) and isinstance(options, TemplateOptions):
        _fit_templates(model, preparation, options.per_speaker)
    return recognizer.eval()


class _Batches:
    """The prepared batches, as often as they are asked for."""

    def __init__(self, preparation: Preparation) -> None:
        self.preparation, self.buckets = preparation, preparation.examples.buckets()

    def __iter__(self) -> Iterator[Batch]:
        preparation = self.preparation
        for key, bucket in enumerate(self.buckets):
            yield preparation.cache.get(key) or preparation.batch(
                preparation.examples.collate(bucket), key
            )


def _fit_templates(model: Templates, preparation: Preparation, per_speaker: bool) -> None:
    tokens, labels, speakers = [], [], []
    for batch in preparation.examples:
        values, lengths, *_ = preparation.features(batch)
        tokens += [token[:length] for token, length in zip(values, lengths, strict=True)]
        labels.append(batch.labels[:, 0].to(values.device))
        speakers.append(batch.speakers.to(values.device))
    model.fit(*pad_batch(tokens), torch.cat(labels), torch.cat(speakers) if per_speaker else None)
