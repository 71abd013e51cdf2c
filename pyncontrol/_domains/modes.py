"""The lowest eigenfunctions of -Δ on a box."""

import heapq
import math
from collections.abc import Sequence

import torch
from torch import Tensor

from .base import Domain, ends

# For an axis: on each side, u's slope into the unit box over u. That is infinite under a Dirichlet
# condition, 0 under a Neumann one, and between them under Robin's. None is for a periodic axis.
Rates = tuple[float, float] | None
RATES: dict[str, Rates] = {"dirichlet": (math.inf,) * 2, "neumann": (0, 0), "periodic": None}


def _wave(rates: Rates, n: int) -> tuple[float, float]:
    """Returns the frequency and phase of mode n along an axis, which is cos(frequency·y -
    phase)."""
    if rates is None:
        return 2 * math.pi * ((n + 1) // 2), math.pi / 2 * (n % 2)

    def miss(k: float) -> float:
        return k - math.pi * n - sum(math.atan2(rate, k) for rate in rates)

    if all(rate in (0, math.inf) for rate in rates):
        k = math.pi * (n + sum(map(bool, rates)) / 2)
    else:
        from scipy import optimize  # which takes long to import

        k = optimize.brentq(miss, math.pi * n, math.pi * (n + 1.01), xtol=1e-14)
    return k, math.atan2(rates[0], k)


def first_eigenvalue(box: Domain, rates: Sequence[Rates]) -> float:
    sides = zip(rates, box.lower, box.upper, strict=True)
    return sum((_wave(own, 0)[0] / (b - a)) ** 2 for own, a, b in sides)


def lowest_modes(
    box: Domain, rates: Sequence[Rates], x: Tensor, count: int
) -> tuple[Tensor, Tensor]:
    """Returns the lowest `count` modes at the points, [count,N], with mean square 1; and count + 1
    eigenvalues."""
    lower, upper = ends(box, x)
    known = {own: [_wave(own, n) for n in range(count + 2)] for own in set(rates)}
    frequencies, phases = x.new_tensor([known[own] for own in rates]).unbind(2)
    squares = (1 + (frequencies / math.pi).sinc() * (frequencies - 2 * phases).cos()) / 2
    table = (frequencies / (upper - lower)[:, None]).square().tolist()

    # Each index is reached once, by raising axes in their order.
    heap = [(sum(row[0] for row in table), (0,) * len(table), 0)]
    found: list[tuple[float, tuple[int, ...]]] = []
    while len(found) <= count:
        value, index, first = heapq.heappop(heap)
        found.append((value, index))
        for k in range(first, len(table)):
            higher = (*index[:k], index[k] + 1, *index[k + 1 :])
            heapq.heappush(heap, (value + table[k][index[k] + 1] - table[k][index[k]], higher, k))
    places = {index: n for n, (_, index) in enumerate(found[:count])}
    used, y = slice(max(map(max, places)) + 1), ((x - lower) / (upper - lower)).T[:, None]
    waves = (frequencies[:, used, None] * y - phases[:, used, None]).cos()
    waves /= squares[:, used, None].sqrt()
    # The first mode has no zero inside. Any other is an earlier one times a ratio for one axis.
    ratios, modes = (waves / waves[:, :1]).nan_to_num(1, 1, 1), x.new_empty(count, len(x))
    rows = modes.unbind()
    rows[0].copy_(waves[:, 0].prod(0))
    for index, row in zip(list(places)[1:], rows[1:], strict=True):
        axis = max(k for k, n in enumerate(index) if n)
        earlier = rows[places[(*index[:axis], 0, *index[axis + 1 :])]]
        torch.mul(earlier, ratios[axis, index[axis]], out=row)
    return modes, x.new_tensor([value for value, _ in found])
