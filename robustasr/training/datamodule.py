"""Any supported corpus as a Lightning data module."""

from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any, NamedTuple, Self

import torch
from lightning.pytorch import LightningDataModule
from torch import Tensor
from torch.utils.data import DataLoader, Dataset, DistributedSampler, TensorDataset

from robustasr.data.clips import Clips, OnError
from robustasr.data.corpus import CorpusLike, Source, load_corpus
from robustasr.errors import InputError
from robustasr.recognizer import load_system
from robustasr.recognizer.system import SystemLike
from robustasr.training.augmentation import Augmentation
from robustasr.training.examples import Examples, Waveforms
from robustasr.training.multi_condition import with_noises
from robustasr.training.procedure import training_of
from robustasr.training.request import Request

_CACHE_BYTES = 2**26
"""How many bytes of audio a loader keeps in memory if every epoch has the same batches. Raising it
saves reading and collating more of the batches again."""


class TrainingBatch(NamedTuple):
    """One batch from the loader of a `CorpusDataModule`."""

    speech: Waveforms
    """The speech without added noise, with its lengths, labels and speakers."""
    noisy: Tensor
    """`(batch, samples)` with the augmentation's noise; `speech.samples` if there is none."""
    weight: float
    """Zero for a batch that only keeps this process in step with the others, otherwise one."""


class CorpusDataModule(LightningDataModule):
    """Length-bucketed batches of a corpus's training part, read from disk as they are needed.

    Make one with `from_corpus`. Or give only a `corpus`, as under `LightningCLI`: the corpus is
    then read when fitting begins, with the batch size and the augmentation that suit the module.

    Every utterance counts once in an epoch, however many processes there are, and the random draws
    depend only on the seed and the epoch.

    Args:
        examples: The prepared training examples, as `from_corpus` makes them.
        batch_size: The number of utterances in a batch; the batches are drawn anew in each epoch.
            With None, the batches are large and the same in every epoch, which suits Baum-Welch.
        augmentation: Changes the speech and adds noise to it, anew in each epoch.
        num_workers: The number of processes that read and augment the batches. With 0, the training
            process does so itself.
        corpus: In place of `examples`, a path or a name that `load_corpus` takes.
        seed: The seed of the random draws if `corpus` is given. `examples` carry their own seed.

    Raises:
        InputError: If both or neither of `examples` and `corpus` are given.
    """

    examples: Examples

    def __init__(
        self,
        examples: Any = None,
        batch_size: int | None = None,
        augmentation: Augmentation | None = None,
        num_workers: int = 0,
        *,
        corpus: str | None = None,
        seed: int = 0,
    ) -> None:
        super().__init__()
        if (examples is None) == (corpus is None):
            raise InputError("give a data module a corpus, or make it with from_corpus")
        self.examples, self.batch_size = examples, batch_size
        self.augmentation, self.num_workers = augmentation, num_workers
        self._corpus, self._seed = corpus, seed

    def setup(self, stage: str) -> None:
        if self._corpus is None or self.trainer is None:
            return
        module: Any = self.trainer.lightning_module
        self.examples = self.from_corpus(self._corpus, module.system, seed=self._seed).examples
        self.batch_size, self._corpus = self.batch_size or module.batch_size, None
        if module.augments and self.augmentation is None:
            self.augmentation = self.examples.augmentation()

    @classmethod
    def from_corpus(
        cls,
        corpus: CorpusLike,
        system: SystemLike,
        *,
        batch_size: int | None = None,
        augmentation: Augmentation | None = None,
        num_workers: int = 0,
        seed: int = 0,
        cache_mb: float = 0,
        on_error: OnError = None,
        noises: Sequence[str | Path] = (),
        background: Sequence[Source] = (),
        snrs: Sequence[float | None] | None = None,
    ) -> Self:
        """Read a corpus's training part, and make the data module for training a system on it.

        Args:
            corpus: A folder with a folder of recordings for each word, or anything else that
                `load_corpus` takes.
            system: The system to be trained: a name, a YAML file, a mapping or a `System`.
            batch_size: The number of utterances in a batch; the batches are drawn anew in each
                epoch. With None, they are large and fixed, which suits Baum-Welch.
            augmentation: Changes the speech and adds noise to it, anew in each epoch.
            num_workers: The number of processes that read and augment the batches.
            seed: The seed of every random choice.
            cache_mb: How many megabytes of audio stay in memory. The rest is read again when it is
                needed.
            on_error: If given, a file that cannot be used is left out, and its error is passed to
                this function.
            noises: "white", "pink", "car" or audio files, for multi-condition training.
            background: Files or folders of anything but the words, for `commands` to refuse.
            snrs: The SNRs in decibels at which the `noises` are added, with None for clean speech,
                as in `robustasr.train`.

        Raises:
            InputError: If the system is invalid; if the corpus or a noise cannot be read; if a
                recording cannot be used and there is no `on_error`; if `snrs` are given without
                noises; or if `background` is given for a system other than `commands`.
        """
        system = with_noises(load_system(system), noises, snrs)
        training, request = training_of(system), Request(seed, background=background)
        training.check(request)
        corpus = load_corpus(corpus, sample_rate=system.frontend.sample_rate)
        clips = Clips(
            corpus.part("train"), system.frontend.sample_rate, on_error, cache_mb, training=True
        )
        examples = training.examples(clips, request, corpus.noises)
        return cls(examples, batch_size, augmentation, num_workers)

    @property
    def fixed(self) -> bool:
        """Whether every epoch has the same batches."""
        return self.batch_size is None and self.augmentation is None

    def batches(self, epoch: int) -> list[list[int]]:
        """The indices of the clips in each batch of an epoch."""
        examples = self.examples
        if self.batch_size is None:
            return examples.buckets()
        generator = torch.Generator().manual_seed(examples.seed * 1_000_003 + epoch)
        indices = torch.tensor(examples.indices)
        # Sorting by randomly stretched lengths keeps the padding small, yet varies the batches.
        jitter = 1 + 0.3 * torch.rand(len(indices), generator=generator)
        order = (torch.tensor(examples.clips.lengths)[indices] * jitter).argsort()
        batches = indices[order].split(self.batch_size)
        return [batches[n].tolist() for n in torch.randperm(len(batches), generator=generator)]

    def train_dataloader(self) -> DataLoader[TrainingBatch]:
        rank, processes, epoch = 0, 1, 0
        if self.trainer is not None:
            rank, processes = self.trainer.global_rank, self.trainer.world_size
            epoch = self.trainer.current_epoch
        batches = _Batches(self)
        share = _Share(len(self.batches(0)), rank, processes, epoch)
        return DataLoader(
            batches,
            None,
            sampler=share,
            num_workers=self.num_workers,
            collate_fn=_as_is,
            persistent_workers=self.num_workers > 0,
        )


def _as_is(batch: Any) -> TrainingBatch:
    return batch


class _Share(DistributedSampler[tuple[int, int]]):
    """Yields the `(epoch, batch number)` pairs that this process is to load.

    All processes get equally many. A number past the last batch stands for a filler of weight zero.
    This is a `DistributedSampler` because Lightning leaves one in place and tells it the epoch.
    """

    def __init__(self, count: int, rank: int, processes: int, epoch: int) -> None:
        super().__init__(TensorDataset(torch.arange(count)), processes, rank, shuffle=False)
        self.set_epoch(epoch)

    def __iter__(self) -> Iterator[tuple[int, int]]:
        return ((self.epoch, n) for n in range(self.rank, self.total_size, self.num_replicas))


class _Batches(Dataset[TrainingBatch]):
    """The dataset whose items are whole batches, indexed by `(epoch, batch number)`."""

    def __init__(self, data: CorpusDataModule) -> None:
        # The copy has no reference to the trainer, which could not be sent to loader workers.
        self.data = CorpusDataModule(data.examples, data.batch_size, data.augmentation)
        self.epoch, self.batches = 0, data.batches(0)
        self.kept: dict[int, TrainingBatch] = {}
        self.room = _CACHE_BYTES if data.fixed else 0
        """How many more bytes of batches may be cached in `kept`."""

    def __getitem__(self, key: tuple[int, int]) -> TrainingBatch:
        epoch, number = key
        if number in self.kept:
            return self.kept[number]
        batch = self._make(epoch, number)
        if batch.noisy.nbytes <= self.room:
            self.kept[number], self.room = batch, self.room - batch.noisy.nbytes
        return batch

    def _make(self, epoch: int, number: int) -> TrainingBatch:
        """Read and augment one batch. A number past the last batch gives a filler of one clip."""
        if epoch != self.epoch:
            self.epoch, self.batches = epoch, self.data.batches(epoch)
        real = number < len(self.batches)
        indices = self.batches[number] if real else self.batches[0][:1]
        examples, augment = self.data.examples, self.data.augmentation
        if augment is None:
            speech = examples.collate(indices)
            return TrainingBatch(speech, speech.samples, float(real))
        generator = torch.Generator().manual_seed(hash((examples.seed, epoch, number)) % 2**63)
        clips = [examples.clips[index] for index in indices]
        samples, noisy, lengths = augment(clips, generator)
        speech = examples.collate(indices, clips)._replace(samples=samples, lengths=lengths)
        return TrainingBatch(speech, noisy, float(real))
