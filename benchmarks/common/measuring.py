"""The clock, the memory gauge and the workload of speed.py. Memory is measured on Linux only."""

import ctypes
import re
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import torch

from robustasr import frontend
from robustasr._batching import pad_batch
from robustasr.data import load_corpus

_LOOP = Path(__file__).with_name("peak.c")
Features = tuple[torch.Tensor, torch.Tensor, torch.Tensor]


class Race(NamedTuple):
    work: str
    peer: str
    ours: Callable[[], Any]
    theirs: Callable[[], Any]
    agree: Callable[[Any, Any], Any]
    operations: float
    """The additions and multiplications that the work needs, whoever does it."""


class Workload:
    """A corpus as waveform batches, and as 39-dimensional features with lengths and labels."""

    def __init__(self, source: str, device: torch.device) -> None:
        self.corpus, self.device = load_corpus(source), device
        names = sorted({item.text for item in self.corpus.train})
        front = frontend.build("mfcc", energy="c0", delta_ms=40, delta_delta_ms=40)
        parts = []
        for part in (self.corpus.test, self.corpus.train):
            waveforms = [item.read(8000) for item in part]
            labels = torch.tensor([names.index(item.text) for item in part])
            parts.append(tuple(x.to(device) for x in (*front(*pad_batch(waveforms)), labels)))
        (self.test, self.train), self.words = parts, len(names)
        waveforms.sort(key=len)
        groups = (pad_batch(waveforms[n : n + 128]) for n in range(0, len(waveforms), 128))
        self.batches = [(samples.to(device), lengths.to(device)) for samples, lengths in groups]

    @staticmethod
    def tokens(part: Features, word: int | None = None) -> list[np.ndarray]:
        """Unpadded float64 arrays, as the peers take them."""
        items = zip(*(x.cpu() for x in part), strict=True)
        return [x[:n].double().numpy() for x, n, label in items if word is None or label == word]


def timed(function: Callable[[], Any], device: torch.device) -> float:
    """The seconds of one call."""
    wait = torch.accelerator.synchronize if device.type != "cpu" else lambda _: None
    wait(device)
    start = time.perf_counter()
    function()
    wait(device)
    return time.perf_counter() - start


def best_time(function: Callable[[], Any], device: torch.device, runs: int = 3) -> float:
    return min(timed(function, device) for _ in range(runs))


def gauged(function: Callable[[], Any], device: torch.device) -> tuple[Any, float, float]:
    """The result of one call, its seconds, and the most megabytes that it added to the process."""
    if sys.platform != "linux":
        results = []
        seconds = timed(lambda: results.append(function()), device)
        return results[0], seconds, float("nan")

    def peak() -> float:
        return int(re.search(r"VmHWM:\s+(\d+)", Path("/proc/self/status").read_text())[1]) / 1024

    ctypes.CDLL(None).malloc_trim(0)
    Path("/proc/self/clear_refs").write_text("5")
    before, results = peak(), []
    seconds = timed(lambda: results.append(function()), device)
    return results[0], seconds, peak() - before


def peak_rate(device: torch.device) -> float:
    """Float32 operations a second: on a CPU in a loop that does nothing else, or in a product."""
    if device.type != "cpu":
        square = torch.randn(4096, 4096, device=device)
        return 2 * 4096**3 / best_time(lambda: square @ square, device)
    with tempfile.TemporaryDirectory() as folder:
        options = "-O3", "-march=native", "-ffp-contract=fast", "-shared", "-fPIC"
        subprocess.run(["cc", *options, _LOOP, "-o", f"{folder}/loop"], check=True)
        loop, threads = ctypes.CDLL(f"{folder}/loop").multiply_and_add, torch.get_num_threads()
    with ThreadPoolExecutor(threads) as pool:
        seconds = best_time(lambda: list(pool.map(loop, [10**7] * threads)), device, 10)
    return threads * 10**7 * loop(0) / seconds


def race(entry: Race, device: torch.device, limit: float) -> list[str]:
    """A row of the table. Each side is warmed up first, since a peer may compile on its first call.

    After that, a peer that takes over five seconds is timed once.
    """
    entry.ours(), entry.theirs()
    ours, _, our_memory = gauged(entry.ours, device)
    theirs, first, their_memory = gauged(entry.theirs, device)
    times = [[], [first]]
    for _ in range(3 if first > 1 else 7):
        times[0].append(best_time(entry.ours, device, 2))
        if first < 5:
            times[1].append(timed(entry.theirs, device))
    a, b = map(min, times)
    agreement = "yes" if entry.agree(ours, theirs) else "NO"
    memory = f"{our_memory:.0f} / {their_memory:.0f}"
    speeds = (
        f"{a:.3g} s",
        f"{b:.3g} s",
        f"{b / a:.1f}x",
        f"{100 * entry.operations / a / limit:.0f} %",
    )
    return [entry.work, entry.peer, *speeds, memory, agreement]
