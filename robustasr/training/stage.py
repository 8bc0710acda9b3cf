"""The Baum-Welch training of one bank of word models."""

from collections.abc import Callable, Iterable, Iterator
from functools import partial

from robustasr.hmm import HMM
from robustasr.hmm.reestimation import Batch
from robustasr.training.examples import Examples, Waveforms

_CACHE_BYTES = 2**28
"""How many bytes of prepared batches a stage keeps between passes. Raising it saves computing the
features of more batches again in every pass."""


class Stage:
    """One bank of HMMs with its passes of training.

    Iterating over a stage yields the batches of one pass. They are cached, up to `_CACHE_BYTES`.

    Args:
        hmm: The bank to train.
        iterations: The number of Baum-Welch iterations once the bank has all its mixture
            components.
        examples: The training examples.
        prepare: Turns a batch of waveforms into a batch for `HMM.accumulate`.
    """

    def __init__(
        self, hmm: HMM, iterations: int, examples: Examples, prepare: Callable[[Waveforms], Batch]
    ) -> None:
        self.hmm, self.passes = hmm, hmm.schedule(iterations)
        self.examples, self.prepare = examples, prepare
        self.forget()

    def forget(self) -> None:
        """Empty the cache of batches."""
        self._kept: dict[int, Batch] = {}
        self._room = _CACHE_BYTES

    def remember(self, batches: Iterable[Batch]) -> None:
        """Cache all these batches, whatever their size. They are in the order of the buckets."""
        self._kept = dict(enumerate(batches))

    def batch(self, key: int | None, waveforms: Callable[[], Waveforms]) -> Batch:
        """A prepared batch, from the cache if it is there.

        Args:
            key: The number of the batch, or None for a batch that will not recur and so is not
                cached.
            waveforms: Returns the batch's waveforms. It is called only if the batch is not cached.
        """
        if key in self._kept:
            return self._kept[key]
        batch = self.prepare(waveforms())
        parts = (*batch.encoded, batch.chain.parameters, batch.chain.bias)
        size = sum(part.nbytes for part in parts)
        if key is not None and size <= self._room:
            self._kept[key], self._room = batch, self._room - size
        return batch

    def __iter__(self) -> Iterator[Batch]:
        for key, bucket in enumerate(self.examples.buckets()):
            yield self.batch(key, partial(self.examples.collate, bucket))
