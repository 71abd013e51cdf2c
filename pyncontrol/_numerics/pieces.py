"""Pieces of an interval on which functions are smooth, and steps that skip none of them."""

import bisect
import itertools
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

_DEGREE = 4
_LEAST_SAMPLES = 4  # of a piece; such a one may hold a jump
_MISSED = 3e-4  # the area that a piece's polynomial may miss, as a share of the function's own
_ROUNDING = 1e-10  # relative to the function's values
_SLACK = 1.05  # by which the last part of a refined step may be too long


def _missed(samples: np.ndarray, degree: int) -> np.ndarray:
    """Returns the area [F] between samples [n,F,P] and their polynomial."""
    nodes = np.linspace(-1, 1, len(samples))
    basis = np.linalg.qr(np.polynomial.legendre.legvander(nodes, degree))[0]
    fitted = np.einsum("nk,kfp->nfp", basis, np.einsum("nk,nfp->kfp", basis, samples))
    return np.linalg.norm(samples - fitted, axis=2).sum(0)


class Pieces(NamedTuple):
    edges: tuple[float, ...]
    shortest: float  # the length of a piece that need not be smooth

    @classmethod
    def of(cls, samples: np.ndarray, length: float) -> "Pieces":
        """Finds the pieces by bisection, from samples [n,F,P] of F functions with P components, at
        the midpoints of n equal cells. n is a power of two."""
        sizes = np.linalg.norm(samples, axis=2).sum(0)
        allowed, cell = _MISSED * _missed(samples, 0) + _ROUNDING * sizes, length / len(samples)

        def ends(first: int, last: int) -> list[int]:
            if last - first <= _LEAST_SAMPLES or (
                (_missed(samples[first:last], _DEGREE) <= allowed).all()
            ):
                return [last]
            return ends(first, middle := (first + last) // 2) + ends(middle, last)

        return cls((0.0, *(cell * n for n in ends(0, len(samples)))), cell * _LEAST_SAMPLES)

    def longest(self, now: float, step: float) -> float:
        """Returns the step, cut so that it enters no piece that is shorter than itself."""
        first = max(0, bisect.bisect_right(self.edges, now) - 1)
        for n in range(first, len(self.edges) - 1):
            start, end = self.edges[n : n + 2]
            if start >= now + step:
                break
            step = min(step, max(start - now, end - start))
        return step

    def refined(self, times: Sequence[float]) -> list[float]:
        """Returns the times, and more wherever a step between them is too long."""
        found = [times[0]]
        for end in times[1:]:
            while (now := found[-1]) + _SLACK * (step := self.longest(now, end - now)) < end:
                found.append(now + step)
            found.append(end)
        return found

    def equal_steps(self) -> int:
        """Returns how many it takes to follow the functions; 0 if none will do, as across a
        jump."""
        if not len(lengths := np.diff(self.edges)):
            return 1
        return round(lengths.sum() / lengths.min()) if len(self.centres()) == len(lengths) else 0

    def centres(self) -> list[float]:
        """Returns the centres of the smooth pieces."""
        pairs = itertools.pairwise(self.edges)
        return [(a + b) / 2 for a, b in pairs if b - a > _SLACK * self.shortest]


SMOOTH = Pieces((), 0.0)  # any step will do
