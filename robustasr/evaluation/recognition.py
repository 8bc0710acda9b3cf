"""Recognising the clips of a test set in batches, and timing that."""

import time
from collections.abc import Callable
from functools import partial

from torch import Tensor

from robustasr._batching import length_buckets, pad_batch
from robustasr._tensor import on_host
from robustasr._threads import side_by_side
from robustasr.data.clips import Clips
from robustasr.data.resampling import resample
from robustasr.evaluation.degradation import Degradation
from robustasr.recognizer import Recognizer, Result
from robustasr.training.procedure import training_of

_BATCH_SECONDS, _SHARED_BATCH_SECONDS = 150, 60
"""The seconds of audio in a batch: `_BATCH_SECONDS` if batches are recognised one at a time, and
`_SHARED_BATCH_SECONDS` if several threads take one each. Raising them gives fewer batches, which
need more memory."""


def degraded_clip(recognizer: Recognizer, clips: Clips, degrade: Degradation, index: int) -> Tensor:
    """One clip in a test condition, at the recogniser's sample rate."""
    return resample(degrade.of_clip(clips, index), clips.sample_rate, recognizer.sample_rate)


def _can_run_side_by_side(recognizer: Recognizer) -> bool:
    """Whether several threads can each give the recogniser a batch, and gain by it.

    A user's own part may not be safe to share. A pretrained network, like a GPU, is kept busy by
    one batch, and a second would double its memory.
    """
    packages = {type(module).__module__.partition(".")[0] for module in recognizer.modules()}
    is_small = not training_of(recognizer.system).is_pretrained
    return is_small and packages <= {"robustasr", "torch"} and on_host(recognizer.speech_mean)


class TimedRecognition:
    """Recognises clips in one condition, refusing nothing, and counts the processor time.

    With `is_loop`, each clip is transcribed by itself as a string of any words. Otherwise the clips
    are recognised in batches.
    """

    def __init__(self, recognizer: Recognizer, degrade: Degradation, is_loop: bool) -> None:
        self.recognizer, self.degrade, self.is_loop = recognizer, degrade, is_loop
        self.seconds, self.samples = 0.0, 0

    def __call__(self, clips: Clips) -> list[Result]:
        """A result for each clip, in order."""
        rate, results = clips.sample_rate, dict[int, Result]()
        is_shared = not self.is_loop and _can_run_side_by_side(self.recognizer)
        if self.is_loop:
            buckets = [[index] for index in range(len(clips))]
        else:
            lengths = [n + round(2 * self.degrade.condition.pad * rate) for n in clips.lengths]
            size = rate * (_SHARED_BATCH_SECONDS if is_shared else _BATCH_SECONDS)
            buckets = list(length_buckets(lengths, 20, size))
        batches = (
            [degraded_clip(self.recognizer, clips, self.degrade, index) for index in bucket]
            for bucket in buckets
        )
        if is_shared:
            answers = side_by_side(partial(self._timed, time.thread_time), batches)
        else:
            answers = map(partial(self._timed, time.process_time), batches)
        for bucket, (found, seconds, samples) in zip(buckets, answers, strict=True):
            results |= zip(bucket, found, strict=True)
            self.seconds, self.samples = self.seconds + seconds, self.samples + samples
        return [results[index] for index in range(len(clips))]

    @property
    def real_time_factor(self) -> float:
        """The processor time so far, divided by the length of the audio that was recognised."""
        return self.seconds * self.recognizer.sample_rate / max(self.samples, 1)

    def _timed(
        self, clock: Callable[[], float], waveforms: list[Tensor]
    ) -> tuple[list[Result], float, int]:
        """The results of a batch, the seconds that they took by `clock`, and its samples."""
        start = clock()
        if self.is_loop:
            results = [self.recognizer.transcribe(each, threshold=0.0) for each in waveforms]
        else:
            results = self.recognizer.recognize(*pad_batch(waveforms), threshold=0.0)
        return results, clock() - start, sum(map(len, waveforms))
