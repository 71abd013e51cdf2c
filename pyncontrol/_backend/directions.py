"""Derivatives as weighted sums of Taylor coefficients along directions, for the Taylor kernel."""

import collections
import itertools
import math
from collections.abc import Sequence

import numpy as np

from .. import _forms
from .._forms import Form

Direction = tuple[float, ...]
_NEGLIGIBLE = 1e-14  # of the largest weight: what rounding leaves of one that cancels


def _mixed_terms(form: Form) -> int:
    return sum(len(set(axes)) > 1 for axes, _ in form)


def beyond_jet(form: Form, dim: int) -> bool:
    """Returns whether a form is beyond the jet kernel: of higher order, or with so many mixed terms
    that its d eigenvectors take fewer sweeps."""
    return _forms.order(form) > 2 or (len(form) > dim and _mixed_terms(form) > dim)


def _by_differences(form: Form, dim: int) -> dict[Direction, float]:
    """The nth coefficient is a homogeneous polynomial in the direction, whose central differences
    pick out single derivatives exactly. Parallel directions share a sweep."""
    found: dict[Direction, float] = collections.defaultdict(float)
    for axes, weight in form:
        counts = collections.Counter(axes)
        for picks in itertools.product(*(range(n + 1) for n in counts.values())):
            direction, factor = [0.0] * dim, weight
            for (axis, n), j in zip(counts.items(), picks, strict=True):
                direction[axis], factor = n / 2 - j, factor * (-1) ** j * math.comb(n, j)
            size = max(direction, key=abs) if axes else 1.0
            if size:
                found[tuple(e / size + 0.0 for e in direction)] += factor * size ** len(axes)
    return found


def _by_eigenvectors(form: Form, dim: int) -> dict[Direction, float]:
    matrix = np.zeros((dim, dim))
    for (i, j), weight in form:
        matrix[i, j] += weight
    weights, vectors = np.linalg.eigh(matrix + matrix.T)
    return dict(zip(map(tuple, vectors.T.tolist()), weights.tolist(), strict=True))


def taylor_rows(forms: Sequence[Form], sides: Sequence[float]) -> list[list[float]]:
    """Returns the table of csrc/model/taylor.hpp. Directions are measured in the domain's `sides`,
    so that axes of unlike lengths lose no digits to each other."""
    rows, dim = [], len(sides)
    for n, form in enumerate(forms):
        order = _forms.order(form)
        unit = tuple((axes, w / math.prod(sides[k] for k in axes)) for axes, w in form)
        split = _by_eigenvectors if order == 2 and _mixed_terms(form) else _by_differences
        found = split(unit, dim)
        least = _NEGLIGIBLE * max(map(abs, found.values()))
        for direction, weight in found.items():
            if abs(weight) >= least:
                rows.append([n, order, weight, *np.multiply(direction, sides).tolist()])
    return rows
