"""Keeping small work on one thread."""

from collections.abc import Iterator
from contextlib import contextmanager

import torch


@contextmanager
def one_thread(wanted: bool = True) -> Iterator[None]:
    """Run PyTorch's operators on the calling thread alone.

    Short operators gain nothing from a second thread. They lose much when another process holds
    its core, since each one then waits for that thread's turn.
    """
    before = torch.get_num_threads()
    if not wanted or before == 1:
        yield
        return
    torch.set_num_threads(1)
    try:
        yield
    finally:
        torch.set_num_threads(before)
