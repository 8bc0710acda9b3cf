"""Training a recogniser of any system on a corpus, in this process."""

from collections.abc import Sequence
from pathlib import Path

import torch

from robustasr._progress import Track, untracked
from robustasr.data import Corpus, load_corpus
from robustasr.data.clips import Clips, OnError
from robustasr.data.corpus import Source
from robustasr.data.utterance import Utterance
from robustasr.errors import check_range
from robustasr.recognizer import Recognizer, System, load_system
from robustasr.recognizer.evidence import kind_of
from robustasr.recognizer.system import SystemLike
from robustasr.training.commands import CommandPreparation
from robustasr.training.examples import Examples, background_for
from robustasr.training.preparation import Preparation


def train(
    corpus: str | Path | Corpus,
    system: SystemLike = "robust",
    *,
    seed: int = 0,
    device: str | torch.device = "cpu",
    noises: Sequence[str | Path] = (),
    on_error: OnError = None,
    track: Track = untracked,
    background: Sequence[Source] = (),
    num_workers: int = 0,
) -> Recognizer:
    """Train a system, given by name, YAML file or mapping, on a corpus's training part.

    Only `commands` and `neural` train on noise: generated noises, those of the corpus, and
    `noises`. `background` names files or folders of anything but the words, for `commands` to
    refuse. With `on_error`, a file that cannot be used is passed to it and left out.
    `num_workers` processes add the noise for `neural`, which keeps a GPU from waiting for it.
    """
    check_range("num_workers", num_workers, 0, 256)
    system = load_system(system)
    corpus = corpus if isinstance(corpus, Corpus) else load_corpus(corpus)
    others = background_for(system, background)
    clips = Clips(
        track(corpus.part("train"), "Reading"), system.frontend.sample_rate, on_error, training=True
    )
    noises = [*corpus.noises, *noises]
    return fit(clips, system, seed, device, noises, on_error, track, others, num_workers)


def fit(
    clips: Clips,
    system: System,
    seed: int = 0,
    device: str | torch.device = "cpu",
    noises: Sequence[str | Path] = (),
    on_error: OnError = None,
    track: Track = untracked,
    background: Sequence[Utterance] = (),
    num_workers: int = 0,
) -> Recognizer:
    """`train` on clips that have been read already."""
    examples = Examples(clips, system, seed, noises, background)
    if kind_of(system).by_gradients:
        from robustasr.training.neural import fit_neural  # Only this system needs Lightning.

        return fit_neural(system, examples, device, on_error, track, num_workers)
    return prepare(system, examples, device, on_error).fit(track)


def prepare(
    system: System, examples: Examples, device: str | torch.device = "cpu", on_error: OnError = None
) -> Preparation:
    """The untrained recogniser of a system, and the courses that will train it."""
    kind = Preparation if system.embedding is None else CommandPreparation
    return kind(system, examples, device, on_error)
