"""Reads how expressions couple the coordinates, whichever way they are written.

An atom is a coordinate, or a row: a fixed combination of many coordinates. Rows are numbered after
the coordinates. A derivative of u along an axis counts as that coordinate, and u as all of them.
"""

import collections
from collections.abc import Iterable, Iterator, Sequence
from typing import NamedTuple

import numpy as np

from . import graph
from .graph import Node

Atoms = frozenset[int] | None  # None stands for too many to list
NARROW = 4  # the most atoms that a local term has; a function of more joins the terms
WIDEST = 13  # the most that are listed
_BEYOND_QUADRATIC = 3
_CHAINS = {"*": "product", "extreme": "maximum"}  # whose operands may be nested in any way
_DIGITS = 9  # to which two rows' directions agree


class _Part(NamedTuple):
    """What one node depends on."""

    atoms: Atoms = frozenset()
    degree: int = 0  # as a polynomial in x and the derivatives
    weights: dict[int, float] | None = None  # by axis, if it is a constant plus such a form of x
    labels: frozenset[str] = frozenset()  # of its coefficients, if its degree is 0
    higher: Atoms = frozenset()  # the atoms of its terms that are more than linear


def _union(parts: Iterable[_Part]) -> Atoms:
    found: set[int] = set()
    for part in parts:
        if part.atoms is None or len(found := found | part.atoms) > WIDEST:
            return None
    return frozenset(found)


class Couplings:
    def __init__(self, roots: Sequence[Node], dim: int) -> None:
        self.dim = dim
        self.rows: list[np.ndarray] = []
        self.products: set[tuple[Atoms, Atoms]] = (
            set()
        )  # all of one are coupled to all of the other
        self.curved: set[int] = set()  # the atoms of terms that are more than quadratic
        self.waves = False  # whether any term is a sine or a cosine
        self.joins: set[str] = set()  # what joins many terms, other than a sum
        self.owners = collections.defaultdict[str, set[int]](set)  # the atoms that a label meets
        self._known_rows: dict[bytes, int] = {}
        self._parts: dict[Node, _Part] = {}
        every = graph.nodes(roots)
        for node in every:
            self._parts[node] = self._leaf(node) if node.op == "leaf" else self._part(node)
        outer = {a for n in every for a in n.args if a.op != n.op or a.op not in _CHAINS}
        for node in outer.union(roots):
            if node.args and node.op != "sum":
                self._record(node)

    def _leaf(self, node: Node) -> _Part:
        kind, data = node.data
        if kind == "x":
            return _Part(frozenset([data]), 1, {data: 1.0})
        if kind != "field":
            return _Part(labels=frozenset([data] if kind == "coefficient" else []))
        terms = [frozenset(axes) for axes, _ in data[1]]
        self.products |= {(axes, axes) for axes in terms if len(axes) > 1}
        if not terms[0]:
            return _Part(None, _BEYOND_QUADRATIC)
        return _Part(_union(map(_Part, terms)), 1)

    def _part(self, node: Node) -> _Part:
        parts = [self._parts[a] for a in node.args]
        labels = frozenset().union(*(part.labels for part in parts))
        if not (varying := [part for part in parts if part.degree]):
            return _Part(labels=labels if len(labels) <= WIDEST else frozenset())
        atoms, degrees, weights = _union(varying), [part.degree for part in parts], None
        if node.op == "sum" and all(part.weights is not None for part in varying):
            weights = self._summed(zip(node.data, parts, strict=True))
            atoms = frozenset(weights if len(weights) <= NARROW else [self._row(weights)])
        for label in labels if atoms is not None and len(atoms) <= NARROW else ():
            self.owners[label] |= atoms or set()
        if node.op == "sum":
            degree = max(degrees)
        elif node.op == "*" or (node.op == "/" and not degrees[1]):
            degree = sum(degrees)
        else:
            degree = 2 * degrees[0] if _is_square(node) else _BEYOND_QUADRATIC
        higher = atoms if degree > 1 else frozenset()
        if node.op == "sum" or (node.op == "*" and len(varying) == 1):
            higher = _union(_Part(part.higher) for part in varying)
        return _Part(atoms, min(degree, _BEYOND_QUADRATIC), weights, higher=higher)

    @staticmethod
    def _summed(terms: Iterable[tuple[float, _Part]]) -> dict[int, float]:
        total = collections.defaultdict[int, float](float)
        for factor, part in terms:
            for axis, weight in (part.weights or {}).items():
                total[axis] += factor * weight
        least = 10.0**-_DIGITS * max(map(abs, total.values()), default=0)
        return {axis: weight for axis, weight in total.items() if abs(weight) > least}

    def _row(self, weights: dict[int, float]) -> int:
        row = np.zeros(self.dim)
        row[list(weights)] = list(weights.values())
        row /= np.linalg.norm(row)
        key = (np.round(row * np.sign(row[min(weights)]), _DIGITS) + 0.0).tobytes()
        if key not in self._known_rows:
            self._known_rows[key] = self.dim + len(self.rows)
            self.rows.append(row)
        return self._known_rows[key]

    def _operands(self, node: Node) -> Iterator[_Part]:
        """Yields those that vary; of a product or an extreme, however it is nested."""
        left = [node.args[0]] * 2 if _is_square(node) else list(node.args)
        seen = collections.Counter[Node]()
        while left:
            if (own := left.pop()).op != node.op or own.op not in _CHAINS:
                yield from [self._parts[own]] if self._parts[own].degree else []
            elif seen[own] < 2:  # a graph may share one node any number of times
                seen[own] += 1
                left += own.args

    def _record(self, node: Node) -> None:
        operands, whole = list(self._operands(node)), self._parts[node]
        multiplies = node.op == "*" or _is_square(node)
        divides = node.op == "/" and not self._parts[node.args[1]].degree
        if len(operands) <= (multiplies or divides):
            return  # a constant multiple
        self.waves |= node.op in ("sin", "cos")
        if whole.degree == 2:
            self.products.add((operands[0].atoms, operands[1].atoms))
            return
        narrow = whole.atoms is not None and len(whole.atoms) <= NARROW
        if multiplies and len(operands) == 2 and whole.atoms is not None:
            self.products.add((operands[0].atoms, operands[1].atoms))
            narrow = narrow or any(len(part.atoms or ()) <= NARROW for part in operands)
        else:
            local = [whole] if narrow else [p for p in operands if len(p.atoms or ()) <= NARROW]
            self.products |= {(part.atoms, part.atoms) for part in local if part.atoms}
        for part in operands:  # a linear term times a linear factor is only quadratic
            others = sum(other.degree for other in operands) - part.degree
            self.curved |= (part.higher if multiplies and others == 1 else part.atoms) or set()
        if not narrow or 2 * len(whole.atoms or ()) > self.dim:
            self.joins.add(_CHAINS.get(node.op, "function") if len(operands) > 1 else "function")


def _is_square(node: Node) -> bool:
    return node.op == "**" and node.args[1].equals(2)
