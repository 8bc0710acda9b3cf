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
    """Train a recogniser on the training part of a corpus.

    Args:
        corpus: A folder with a folder of recordings for each word, or anything else that
            `load_corpus` takes.
        system: A name such as "robust" or "commands", a YAML file, or a mapping.
        seed: Of every random choice.
        device: Where to train.
        noises: Recordings to add to the generated noises and those of the corpus. Only
            `commands` and `neural` train on noise.
        on_error: If given, a file that cannot be used is left out, and its error passed to this.
        track: Wraps each long loop, given its items and a description, to show progress.
        background: Files or folders of anything but the words, for `commands` to refuse.
        num_workers: Processes that add the noise for `neural`, so that a GPU need not wait.

    Returns:
        The recogniser. `Recognizer` has an example.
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
