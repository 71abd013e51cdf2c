"""The lowest eigenfunctions of -Δ on the box, under one of the boundary conditions."""

import heapq
import math

import torch
from torch import Tensor

from .base import Domain, ends


def lowest_modes(box: Domain, boundary: str, x: Tensor, count: int) -> tuple[Tensor, Tensor]:
    """`count` of them at the points, [count,N], with mean square 1; and count + 1 eigenvalues."""
    lower, upper = ends(box, x)
    n = torch.arange(count + 2).to(x)
    # Along one axis, mode n is cos(frequency·y - phase).
    if boundary == "periodic":
        frequency, phase = 2 * math.pi * ((n + 1) // 2), math.pi / 2 * (n % 2)
    elif boundary == "neumann":
        frequency, phase = math.pi * n, 0 * n
    else:
        frequency, phase = math.pi * (n + 1), math.pi / 2 + 0 * n
    table = (frequency / (upper - lower)[:, None]).square().tolist()

    # Each index is reached once, by raising axes in their order.
    heap = [(sum(row[0] for row in table), (0,) * len(table), 0)]
    found: list[tuple[float, tuple[int, ...]]] = []
    while len(found) <= count:
        value, index, first = heapq.heappop(heap)
        found.append((value, index))
        for k in range(first, len(table)):
            raised = (*index[:k], index[k] + 1, *index[k + 1 :])
            heapq.heappush(heap, (value + table[k][index[k] + 1] - table[k][index[k]], raised, k))
    indices = torch.tensor([index for _, index in found[:count]], device=x.device)
    modes = x.new_ones(count, len(x))
    for y, wanted in zip(((x - lower) / (upper - lower)).T, indices.T, strict=True):
        used = slice(int(wanted.max()) + 1)
        waves = (frequency[used, None] * y - phase[used, None]).cos()
        modes *= (waves * torch.where(frequency[used] > 0, math.sqrt(2), 1)[:, None])[wanted]
    return modes, x.new_tensor([value for value, _ in found])
