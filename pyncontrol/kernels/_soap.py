"""SOAP's step in one call, on the CPU. csrc/cpu/soap_call.hpp has the layout."""

from collections.abc import Sequence

import torch

from .._numerics.soap import EPSILON, MEMORY, MOMENTUM, Matrices
from .._runtime import kernel_threads
from . import _native


def fused_step(stacks: Sequence[Matrices], clip: float, rate: float) -> None:
    table = []
    for stack in stacks:
        *_, rows, columns = stack.gradient.shape
        count = stack.gradient.numel() // (rows * columns)
        sizes = [rows * columns] * 4 + [rows * rows, columns * columns]
        for tensor, size in zip(stack, sizes, strict=True):
            if tensor is not None and not (
                tensor.is_cpu
                and tensor.dtype is torch.float32
                and tensor.numel() == count * size
                and tensor.is_contiguous()
            ):
                raise ValueError(f"the optimiser got {tensor.dtype} {list(tensor.shape)}")
        starts = [0 if tensor is None else tensor.data_ptr() for tensor in stack]
        for n in range(count):
            places = (
                start and start + 4 * n * size for start, size in zip(starts, sizes, strict=True)
            )
            table.append((rows, columns, *places))
    numbers = clip, rate, MOMENTUM, MEMORY, EPSILON
    _native.module().run_soap(table, numbers, _native.simd_level(), kernel_threads())
