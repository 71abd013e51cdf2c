"""Memory for the large results, J and G, and for the temporaries of every loop."""

import collections
import contextlib
import math
import mmap
import weakref

import numpy as np
import torch
from torch import Tensor

from .._limits import memory_limit

_LEAST_KEPT, _MOST_HELD = 4 << 20, 256 << 20  # bytes
_spare: collections.deque[mmap.mmap] = collections.deque(maxlen=1)


# glibc gives freed memory back to the system, which clears it again for the next temporary. But it
# keeps twice the largest block that was ever freed, if that is under 32 MB. This one is never
# touched, and to other allocators it is nothing.
np.empty(31 << 20, np.uint8)


def check_memory(name: str, like: Tensor, *shape: int) -> None:
    """Refuses a result that cannot fit, before the system would end the process for it."""
    size = torch.Size(shape).numel() * like.element_size()
    if like.is_cpu and size > memory_limit() / 2:
        raise MemoryError(
            f"{name} of shape {list(shape)} would take {size / 1e9:.0f} GB, over half of this "
            "process's memory; use a smaller batch or model, or `residual`, which forms no matrix"
        )


def new_result(like: Tensor, *shape: int) -> Tensor:
    """Returns an empty tensor, and reuses the last large result that was freed.

    The system clears fresh pages, which takes longer than computing J. torch's CUDA allocator keeps
    blocks by itself.
    """
    size = math.prod(shape) * like.element_size()
    if not like.is_cpu or size < _LEAST_KEPT:
        return like.new_empty(shape)
    try:
        block = _spare.pop()
    except IndexError:
        block = None
    if block is None or not size <= len(block) <= 2 * size:
        block = mmap.mmap(-1, size, mmap.MAP_PRIVATE)
    lent = np.ndarray(shape, np.float32 if like.dtype == torch.float32 else np.float64, block)
    weakref.finalize(lent, _keep, block).atexit = False  # when the last view of it has gone
    return torch.from_numpy(lent)


def _keep(block: mmap.mmap) -> None:
    """A very large block is kept only if the system may take its pages back when it runs short."""
    with contextlib.suppress(AttributeError, OSError):
        if len(block) > _MOST_HELD:
            block.madvise(mmap.MADV_FREE)
        _spare.append(block)
