"""Keeping small work on one thread, and sharing many small jobs among the cores."""

import ctypes
import sys
import threading
from collections import deque
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import Future, ThreadPoolExecutor
from contextlib import contextmanager, nullcontext, suppress
from functools import cache
from pathlib import Path
from typing import TypeVar

import torch

_MOST_WORKERS = 4
"""More threads than this would mostly wait for Python's lock."""
Job = TypeVar("Job")
Answer = TypeVar("Answer")
_usual = threading.local()
"""The `count` that a thread had before `one_thread`."""


@cache
def _native(name: str) -> Callable[[int], int]:
    """A function of the libraries that PyTorch has loaded, or one that does nothing."""
    paths = [Path(torch._C.__file__)]
    if sys.platform == "win32":  # There, a library's dependencies are not searched.
        folder = Path(torch.__file__).with_name("lib")
        paths = [*folder.glob("libiomp5md.dll"), *folder.glob("torch_cpu.dll")]
    for path in paths:
        with suppress(OSError, AttributeError):
            return getattr(ctypes.CDLL(str(path)), name)
    return lambda _: 0


@contextmanager
def one_thread(wanted: bool = True) -> Iterator[None]:
    """Run PyTorch's operators on the calling thread alone.

    Short operators gain nothing from a second thread. They lose much when another process holds
    its core, since each one then waits for that thread's turn.

    `torch.set_num_threads` also sets the number that any new thread takes, and keeps. OpenMP and
    MKL are therefore told directly, as their settings belong to the calling thread.
    """
    before = torch.get_num_threads()  # This also makes a new thread take its number now.
    if not wanted or before == 1:
        yield
        return
    _usual.count = before
    try:
        with _threads(1):
            yield
    finally:
        _usual.count = None


@contextmanager
def usual_threads() -> Iterator[None]:
    """Undo `one_thread`, for a network whose operators are long."""
    with _threads(count) if (count := getattr(_usual, "count", None)) else nullcontext():
        yield


def side_by_side(work: Callable[[Job], Answer], jobs: Iterable[Job]) -> Iterator[Answer]:
    """Like `map`, on as many threads as PyTorch usually has. Each job runs in `one_thread`.

    Small jobs gain more from that than from sharing each operator, and their rounding does not
    depend on the number of cores. Only a few jobs are taken from `jobs` ahead of time.
    """

    def alone(job: Job) -> Answer:
        with one_thread():
            return work(job)

    workers = min(getattr(_usual, "count", None) or torch.get_num_threads(), _MOST_WORKERS)
    if workers == 1:
        yield from map(alone, jobs)
        return
    with ThreadPoolExecutor(workers) as pool:
        begun = deque[Future[Answer]]()
        for job in jobs:
            begun.append(pool.submit(alone, job))
            if len(begun) > 2 * workers:
                yield begun.popleft().result()
        yield from (each.result() for each in begun)


@contextmanager
def _threads(count: int) -> Iterator[None]:
    set_openmp, swap_mkl = _native("omp_set_num_threads"), _native("MKL_Set_Num_Threads_Local")
    before = torch.get_num_threads()
    set_openmp(count)
    mkl_before = swap_mkl(count)
    try:
        yield
    finally:
        set_openmp(before)
        swap_mkl(mkl_before)
