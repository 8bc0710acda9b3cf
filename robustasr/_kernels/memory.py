"""Memory for large results, whose page faults can take longer than the kernel that fills them."""

import ctypes
import mmap

import torch
from torch import Tensor

_HUGE = 2**21
"""The size of a huge page, in bytes."""
_ADVISE = ctypes.CDLL(None).madvise if hasattr(mmap, "MADV_HUGEPAGE") else None


def on_huge_pages(empty: Tensor) -> Tensor:
    """Give a new, dense CPU tensor storage that Linux may put on huge pages, if it is large."""
    if empty.nbytes < _HUGE or _ADVISE is None:
        return empty
    size = empty.nbytes + -empty.nbytes % _HUGE
    storage = torch.UntypedStorage(size + _HUGE, device="cpu")
    start = -storage.data_ptr() % _HUGE
    address = ctypes.c_void_p(storage.data_ptr() + start)
    _ADVISE(address, ctypes.c_size_t(size), mmap.MADV_HUGEPAGE)
    return empty.set_(storage[start : start + empty.nbytes], 0, empty.shape, empty.stride())
