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
"""The most threads that `side_by_side` uses. More would mostly wait for Python's global lock."""
Job = TypeVar("Job")
Answer = TypeVar("Answer")
_usual = threading.local()
"""Holds, as `count`, the number of threads that the calling thread had before `one_thread`."""


@cache
def _native(name: str) -> Callable[[int], int]:
    """Look a C function up in the libraries that PyTorch has loaded; if absent, give a no-op."""
    paths = [Path(torch._C.__file__)]
    if sys.platform == "win32":  # Windows does not search a library's dependencies for a symbol.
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
    that thread's core, since each operator then waits for the thread's turn.

    `torch.set_num_threads` would also change the number for every thread that starts later. OpenMP
    and MKL are therefore told directly, as their settings belong to the calling thread.
    """
    # In a new thread, this call also makes PyTorch set the thread's number now, and not later.
    before = torch.get_num_threads()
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

    Small jobs gain more from running side by side than from sharing each operator among threads,
    and their rounding does not depend on the number of cores. Only a few jobs are taken from `jobs`
    ahead of time.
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
