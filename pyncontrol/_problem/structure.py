"""The sites of a problem: what each one reads, and which coefficients belong to it."""

import collections
import itertools
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from .._equations.ranges import labels
from .._expressions import graph
from .._expressions.couplings import NARROW, WIDEST, Atoms, Couplings
from .dynamics import Dynamics
from .members import Expression, outline_of

_MOST_ROWS = 256  # each costs as much as all the coordinates
_FEW = 5  # so many sites may all read each other at no great cost
_MOST_COUPLED = 32, 20  # and so many if they must: in a sum, and under the channels of another join
_EXACT = 1e-7  # of a unit row that is a combination of others


class Structure(NamedTuple):
    """Its axes are the coordinates and then the rows. The number of sites stands for none."""

    rows: np.ndarray  # [R,d]
    axes: list[int]  # of each site
    steps: np.ndarray  # [steps,sites+1]: each leads from a site to one of its neighbours
    curved: bool  # whether any term is more than quadratic
    waves: bool  # whether any is a sine or a cosine
    dense: bool  # whether some terms couple too many coordinates to be listed
    all_coupled: bool  # whether every site then has all the others as its neighbours
    joins: frozenset[str]  # what joins many terms, other than a sum
    owned: list[list[str | None]]  # the labels of each site's coefficients and parameters

    def partners(self, most: int) -> np.ndarray:
        """Returns the sites [sites,reach] around each, itself first. It takes whole rings of
        neighbours, at least one, while that keeps the reach to `most`."""
        none = len(self.axes)
        found, ring = np.arange(none)[None], np.arange(none)[None]
        while len(ring):
            wider = found
            for sites in self.steps[:, ring].transpose(1, 0, 2).reshape(-1, none):
                fresh = np.where((sites == wider).any(0), none, sites)
                wider = np.vstack([wider, fresh]) if (fresh < none).any() else wider
            if len(wider) > most and len(found) > 1:
                break
            found, ring = wider, wider[len(found) :]
        return found.T


def _steps(neighbours: Sequence[set[int]]) -> np.ndarray:
    """On a chain, a ring or a grid, a step is the same shift for all sites. Otherwise step k leads
    to a site's k-th neighbour."""
    count = len(neighbours)

    def shift(site: int, other: int) -> int:
        return (other - site + count // 2) % count - count // 2

    each = [{shift(j, k): k for k in own} for j, own in enumerate(neighbours)]
    shifts, degree = sorted(set().union(*each)), max(map(len, neighbours))
    if len(shifts) <= degree:
        rows = [[own.get(s, count) for s in shifts] for own in each]
    else:
        rows = [[own[s] for s in sorted(own)] + [count] * (degree - len(own)) for own in each]
    return np.array([*rows, [count] * len(rows[0])], int).T


class _Sites:
    """The rows that are sites of their own, and the sites that any atom stands for."""

    def __init__(self, couplings: Couplings) -> None:
        self._couplings, dim = couplings, couplings.dim
        kept = sorted(atom for atom in couplings.curved if atom >= dim)
        kept = kept if len(kept) <= _MOST_ROWS else []
        self.rows = np.reshape([couplings.rows[atom - dim] for atom in kept], (-1, dim))
        self._inverse = np.linalg.pinv(self.rows) if kept else self.rows.T
        spans = len(kept) >= dim and np.linalg.matrix_rank(self.rows) == dim
        coordinates = [] if spans and min(couplings.curved) >= dim else list(range(dim))
        self.axes = coordinates + [dim + n for n in range(len(kept))]
        self._own = {atom: n for n, atom in enumerate(coordinates + kept)}

    def _of_atom(self, atom: int) -> set[int] | None:
        if atom in self._own:
            return {self._own[atom]}
        dim = self._couplings.dim
        if atom < dim:
            return None
        row = self._couplings.rows[atom - dim]
        shares = row @ self._inverse
        used = np.flatnonzero(abs(shares) > _EXACT)
        if len(used) <= NARROW and np.linalg.norm(shares @ self.rows - row) < _EXACT:
            return set((len(self.axes) - len(self.rows) + used).tolist())
        return set(np.flatnonzero(row).tolist()) if 0 in self._own else None

    def of(self, atoms: Atoms) -> set[int] | None:
        """Returns None if they are too many to list."""
        each = [None] if atoms is None else [self._of_atom(atom) for atom in atoms]
        found = set[int]().union(*(own or () for own in each))
        whole = len(found) > _FEW and len(found) >= self._couplings.dim
        return None if None in each or len(found) > WIDEST or whole else found


def _neighbours(couplings: Couplings, sites: _Sites) -> tuple[list[set[int]], bool]:
    """Returns each site's, and whether they leave out a coupling."""
    found, dense = [set[int]() for _ in sites.axes], False
    for first, second in couplings.products:
        if first == second and first is not None and len(first) == 1 and min(first) < couplings.dim:
            continue
        a, b = sites.of(first), sites.of(second)
        dense |= a is None or b is None
        for j, k in itertools.product(a or (), b or ()):
            found[j] |= {k} - {j}
            found[k] |= {j} - {k}
    degree = max(map(len, found))
    if degree >= WIDEST or _FEW <= degree == len(found) - 1:
        return [set() for _ in found], True
    return found, dense


def _owned(dynamics: Dynamics, couplings: Couplings, sites: _Sites) -> list[list[str | None]]:
    """An entry belongs to one of the few sites that it meets, at best to that of its own number.
    Where no graph shows any, a vector of d entries has one for each coordinate."""
    groups = collections.defaultdict[str, list[list[str]]](lambda: [[] for _ in sites.axes])
    for name, shape in sorted((dynamics.family.shapes | dynamics.parameters.shapes).items()):
        for n, label in enumerate(labels(name, shape)):
            met = sites.of(frozenset(couplings.owners.get(label, ())))
            if label not in couplings.owners and shape == (couplings.dim,):
                met = sites.of(frozenset([n]))
            if met and len(met) <= min(NARROW, len(sites.axes) - 1):
                groups[name if shape else ""][n if n in met else min(met)].append(label)
    owned: list[list[str | None]] = [[] for _ in sites.axes]
    for each in groups.values():
        for row, own in zip(owned, each, strict=True):
            row += [*own, *[None] * (max(map(len, each)) - len(own))]
    return owned


def structure_of(dynamics: Dynamics, sources: Sequence[object]) -> Structure:
    """Reads F and the fields' initial values. What has no graph may be any function of all the
    terms; of an F with none, the derivatives that it reads are still known."""
    dim, roots = dynamics.model.domain.dim, dynamics.equations.roots
    outlines = [outline_of(g, dim) for g in sources if isinstance(g, Expression)]
    derivatives = [graph.leaf("field", need) for need in dynamics.needs]
    couplings = Couplings([*outlines, *(roots or derivatives)], dim)
    unknown = {"function"} if roots is None or len(outlines) < len(sources) else set()
    sites = _Sites(couplings)
    neighbours, dense = _neighbours(couplings, sites)
    joins, owned = frozenset(couplings.joins | unknown), _owned(dynamics, couplings, sites)
    curved, cheap = bool(joins or couplings.curved), dim <= _MOST_COUPLED[bool(joins)]
    if every := dense and curved and cheap and not len(sites.rows):
        neighbours = [set(range(dim)) - {j} for j in range(dim)]
    kinds = curved, couplings.waves, dense, every
    return Structure(sites.rows, sites.axes, _steps(neighbours), *kinds, joins, owned)
