"""SOAP's step in one call, on the CPU. csrc/cpu/soap_call.hpp has the layout."""

from collections.abc import Iterable, Sequence

import torch
from torch import Tensor

from .._numerics.soap import EPSILON, MEMORY, MOMENTUM, SOAP, Matrices, plain_step
from .._runtime import kernel_threads
from . import library

_CLIP = 1.0


def _addresses(tensor: Tensor | None, count: int, size: int) -> Iterable[int]:
    """Returns the addresses of the optimiser's matrices."""
    if tensor is None:
        return [0] * count
    fits = tensor.dtype is torch.float32 and tensor.numel() == count * size
    if not (fits and tensor.is_cpu and tensor.is_contiguous()):
        raise ValueError(f"the optimiser got {tensor.dtype} {list(tensor.shape)}")
    return range(start := tensor.data_ptr(), start + 4 * count * size, 4 * size)


class FusedStep:
    """Does what `plain_step` does, for the same parameters at every call. It checks a tensor only
    if that is not the one that it had in that place before."""

    def __init__(self) -> None:
        self._known: dict[int, list[tuple[Tensor | None, Iterable[int]]]] = {}

    def __call__(self, stacks: Sequence[Matrices], clip: float, rate: float) -> None:
        table = []
        for n, stack in enumerate(stacks):
            *_, rows, columns = stack.gradient.shape
            count, size = stack.gradient.numel() // (rows * columns), rows * columns
            known, sizes = self._known.get(n), (size, size, size, size, rows**2, columns**2)
            self._known[n] = found = [
                known[k]
                if known and known[k][0] is own
                else (own, _addresses(own, count, sizes[k]))
                for k, own in enumerate(stack)
            ]
            table += [(rows, columns, *row) for row in zip(*[at for _, at in found], strict=True)]
        numbers = clip, rate, MOMENTUM, MEMORY, EPSILON
        library.module().run_soap(table, numbers, library.simd_level(), kernel_threads())


def soap_for(parameters: Iterable[Tensor]) -> SOAP:
    """Returns the optimiser of an encoder's weights, whose step is fused on the CPU."""
    weights = list(parameters)
    return SOAP(weights, _CLIP, FusedStep() if weights[0].is_cpu else plain_step)
