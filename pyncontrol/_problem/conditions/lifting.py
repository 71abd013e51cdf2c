"""A function φ that meets a problem's conditions with their data, by transfinite interpolation.

Axis by axis, what φ still misses on the two sides is spread inwards by Hermite polynomials. That
keeps the earlier axes' conditions if the data agree along the edges. Two values may also disagree
there: the jump is then carried by the angle around the edge, which is harmonic.
"""

import itertools
import math
from collections.abc import Sequence

import numpy as np

from ... import _forms
from ..._domains.box import Box
from ..._expressions import graph
from ..._expressions.graph import Node
from .constraints import Axis
from .probes import Probes
from .sides import Condition, Place, Sides

_ZERO = 1e-7  # of the data's size
_BESIDE = 1e-11  # of the box's side: how near to a kink its two slopes are taken
_MOST_NODES = 20_000


def _on(root: Node, box: Box, place: Place) -> Node:
    end = (box.lower, box.upper)[place[1]][place[0]]
    return graph.with_leaf(root, "x", place[0], graph.number(end))


def _miss(phi: Node, box: Box, place: Place, condition: Condition) -> Node:
    forms = [(-w, _forms.derivative(*[place[0]] * n)) for n, w in condition.weights.items()]
    terms = [(w, graph.form_of(phi, form)) for w, form in forms]
    return _on(graph.combine([(1.0, condition.data), *terms]), box, place)


def _hermite(listed: Sequence[tuple[Place, Condition]], axis: Axis) -> list[Node]:
    """Returns polynomials in y of the least degree, each of which gives 1 in one condition and 0 in
    all others."""
    for size in itertools.count(len(listed)):
        matrix = np.zeros((len(listed), size))
        for (row, ((_, upper), condition)), power in itertools.product(
            enumerate(listed), range(size)
        ):
            for n, weight in condition.weights.items():
                if upper or n == power:
                    matrix[row, power] += weight * axis.slopes[upper] ** n * math.perm(power, n)
        scales = np.abs(matrix).max(1, keepdims=True)
        if scales.all() and np.linalg.matrix_rank(matrix / scales, _ZERO) == len(listed):
            break
    powers = [graph.power(axis.y, graph.number(n)) for n in range(size)]
    columns = (np.linalg.pinv(matrix / scales) / scales.T).T.tolist()
    return [graph.combine(zip(column, powers, strict=True)) for column in columns]


def _distance(box: Box, place: Place) -> Node:
    k, upper = place
    offset = graph.subtract(graph.leaf("x", k), graph.number((box.lower, box.upper)[upper][k]))
    return graph.negate(offset) if upper else offset


def lifting(
    box: Box, sides: Sides, periodic: set[int], axes: Sequence[Axis], probes: Probes
) -> Node:
    """Returns the lifting φ of one field. Raises an ArithmeticError that names what no φ of this
    form can meet."""
    every = [(place, condition) for place, listed in sorted(sides.items()) for condition in listed]
    sizes = [probes.largest(_on(c.data, box, place)) for place, c in every]
    if not math.isfinite(sum(sizes)):
        raise ArithmeticError("the data of a condition is not finite on its side")
    steepest = max(1, *(slope for axis in axes for slope in axis.slopes))

    def is_zero(root: Node, order: int = 0) -> bool:
        return probes.largest(root) <= _ZERO * max(sizes) * steepest**order

    phi = graph.ZERO
    if not any(sizes):
        return phi
    values = [(place, c.data) for place, c in every if c.order == 0]
    for (p, a), (q, b) in itertools.combinations(values, 2):
        if p[0] != q[0] and not is_zero(jump := _on(_on(graph.subtract(a, b), box, p), box, q)):
            turn = graph.angle(_distance(box, q), _distance(box, p))
            phi = graph.combine([(1.0, phi), (2 / math.pi, graph.multiply(jump, turn))])
    for k, group in itertools.groupby(every, lambda pair: pair[0][0]):
        listed = list(group)
        misses = [_miss(phi, box, *pair) for pair in listed]
        for miss, shape, (_, c) in zip(misses, _hermite(listed, axes[k]), listed, strict=True):
            phi = phi if is_zero(miss, c.order) else graph.add(phi, graph.multiply(miss, shape))
        if len(graph.nodes([phi])) > _MOST_NODES:
            raise ArithmeticError("the data is too involved; give the values as boundary_data")

    for place, condition in every:
        if not is_zero(_miss(phi, box, place, condition), condition.order):
            raise ArithmeticError(
                f"{condition.text!r} at {box.side_name(*place)} contradicts another condition "
                "along an edge where their sides meet. Make their data agree there"
            )
    for k, axis in enumerate(axes):
        slope = graph.divide(graph.along(phi, k), graph.along(axis.y, k))
        for root in (phi, slope) if k in periodic else ():
            if not is_zero(graph.subtract(_on(root, box, (k, False)), _on(root, box, (k, True)))):
                raise ArithmeticError(f"x{k + 1} is periodic, but the data of a condition is not")
        for x, _ in axis.kinks:
            beside = (x + s * _BESIDE * (box.upper[k] - box.lower[k]) for s in (-1, 1))
            ends = (graph.with_leaf(slope, "x", k, graph.number(at)) for at in beside)
            if not is_zero(graph.subtract(*ends)):
                raise ArithmeticError("the data's flux jumps where two materials meet")
    return phi
