"""Memory for the large results, J and G."""

import collections
import math
import os
import weakref

import numpy as np
import torch
from torch import Tensor

_KEPT_BYTES = range(4 << 20, 256 << 20)
_spare: collections.deque[np.ndarray] = collections.deque(maxlen=1)


def check_memory(name: str, like: Tensor, *shape: int) -> None:
    """Refuses a result that cannot fit, before the system would end the process for it."""
    size = torch.Size(shape).numel() * like.element_size()
    if like.is_cpu and size > os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES") // 2:
        raise MemoryError(
            f"{name} of shape {list(shape)} would take {size / 1e9:.0f} GB, over half of this "
            "machine's memory; use a smaller batch or model, or `residual`, which forms no matrix"
        )


def new_result(like: Tensor, *shape: int) -> Tensor:
    """Like `new_empty`, but it reuses the last large result that was freed.

    The system clears fresh pages, which takes longer than computing J. torch's CUDA allocator keeps
    blocks by itself.
    """
    size = math.prod(shape) * like.element_size()
    if not like.is_cpu or size not in _KEPT_BYTES:
        return like.new_empty(shape)
    try:
        block = _spare.pop()
    except IndexError:
        block = np.empty(0, np.uint8)
    if not size <= len(block) - 64 <= 2 * size:
        block = np.empty(size + 64, np.uint8)
    start = -block.ctypes.data % 64
    lent = block[start : start + size].view(
        np.float32 if like.dtype == torch.float32 else np.float64
    )
    lent = lent.reshape(shape)
    weakref.finalize(lent, _spare.append, block).atexit = False  # when the last view of it has gone
    return torch.from_numpy(lent)
