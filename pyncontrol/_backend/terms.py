"""The arrays that tell the kernels of a model of terms its layout. csrc/model/terms.hpp reads
them."""

import itertools
from collections.abc import Sequence

import numpy as np
from scipy import sparse

from .._forms import Form
from .._models.terms import Terms

_PAIR = 64  # two of a site's inputs are one number, in this base


def layout_array(model: Terms) -> np.ndarray:
    layout = model.layout
    parts = layout.centre, 1 / np.array(layout.unit), layout.levels, layout.rows, layout.inputs
    return np.concatenate([np.ravel(part) for part in parts])


def site_rows(model: Terms, sums: Sequence[Form]) -> list[tuple[float, ...]]:
    """Returns what each sum of second derivatives in x takes of each site's own."""
    layout, dim = model.layout, model.box.dim
    rows = sparse.csr_array(np.reshape(layout.rows, (-1, dim)))
    axes = sparse.csc_array(sparse.vstack([sparse.identity(dim), rows]) / np.array(layout.unit))
    pairs: dict[tuple[int, int], list[tuple[int, int]]] = {}  # of axes: the sites that read both
    for site, inputs in enumerate(layout.inputs):
        for (a, i), (b, j) in itertools.combinations_with_replacement(enumerate(inputs), 2):
            for pair in [(i, j)] if a == b else [(i, j), (j, i)]:
                pairs.setdefault(pair, []).append((site, _PAIR * a + b))
    found: dict[tuple[int, int, int], float] = {}
    for n, form in enumerate(sums):
        left, right = (axes[:, [term[side] for term, _ in form]] for side in (0, 1))
        matrix = sparse.coo_array((left * np.array([weight for _, weight in form])) @ right.T)
        for i, j, weight in zip(matrix.row, matrix.col, matrix.data.tolist(), strict=True):
            for site, both in pairs.get((i, j), ()):
                found[site, n, both] = found.get((site, n, both), 0.0) + weight
    listed = [(n, site, pair, weight) for (site, n, pair), weight in sorted(found.items())]
    return [*listed, (-1, -1, 0, 0)]
