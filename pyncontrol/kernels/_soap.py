"""SOAP's step in one call, on the CPU. csrc/cpu/soap_call.hpp has the layout."""

from collections.abc import Iterable, Sequence

import torch
from torch import Tensor

from .._numerics.soap import EPSILON, MEMORY, MOMENTUM, Matrices
from .._runtime import kernel_threads
from . import _native


def _addresses(tensor: Tensor | None, count: int, size: int) -> Iterable[int]:
    """Of its matrices."""
    if tensor is None:
        return [0] * count
    fits = tensor.dtype is torch.float32 and tensor.numel() == count * size
    if not (fits and tensor.is_cpu and tensor.is_contiguous()):
        raise ValueError(f"the optimiser got {tensor.dtype} {list(tensor.shape)}")
    return range(start := tensor.data_ptr(), start + 4 * count * size, 4 * size)


def fused_step(stacks: Sequence[Matrices], clip: float, rate: float) -> None:
    table = []
    for stack in stacks:
        *_, rows, columns = stack.gradient.shape
        counts = [stack.gradient.numel() // (rows * columns)] * len(stack)
        sizes = [rows * columns] * 4 + [rows * rows, columns * columns]
        places = zip(*map(_addresses, stack, counts, sizes), strict=True)
        table += [(rows, columns, *row) for row in places]
    numbers = clip, rate, MOMENTUM, MEMORY, EPSILON
    _native.module().run_soap(table, numbers, _native.simd_level(), kernel_threads())
