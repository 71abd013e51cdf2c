"""Reads `Problem(conditions=...)`: linear conditions on the sides of a box."""

import math
import re
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

from ... import _checks
from ..._domains.box import Box
from ..._equations.pde import PDE, components_of, constants_of, twins_of
from ..._equations.statements import EQUALS
from ..._expressions import complex_parts, graph
from ..._expressions.build import build, evaluate_number
from ..._expressions.graph import Node
from ..._expressions.syntax import Syntax

Place = tuple[int, bool]  # an axis, and whether it is the upper side
_KEY = re.compile(r"\s*x(\d{0,5})\s*(?:=(.*))?", re.DOTALL)
_SAME_PLACE = 1e-5  # of the box's side


class Condition(NamedTuple):
    """The sum over n of weights[n] times the nth derivative along the side's axis is `data`. The
    highest has the weight 1."""

    weights: dict[int, float]
    data: Node
    text: str

    @property
    def order(self) -> int:
        return max(self.weights)


Sides = dict[Place, list[Condition]]  # each list is in rising order


class Conditions(NamedTuple):
    periodic: set[int]
    by_field: list[Sides]  # for each real component


def _places(key: Any, box: Box, constants: Mapping[str, Any]) -> list[Place]:
    names = [box.side_name(k, upper) for k in range(min(box.dim, 3)) for upper in (False, True)]
    hint = f"The sides are {', '.join(names)}{', …' * (box.dim > 3)}; an axis alone names both"
    match = _KEY.fullmatch(key) if isinstance(key, str) else None
    if not match or not 1 <= int(match[1] or box.dim == 1) <= box.dim:
        raise ValueError(f"conditions has the key {key!r}, which is no side of the box. {hint}")
    k = int(match[1] or 1) - 1
    if match[2] is None:
        return [(k, False), (k, True)]
    try:
        at = evaluate_number(match[2], constants)
        slack = _SAME_PLACE * (box.upper[k] - box.lower[k])
    except ValueError as error:
        raise ValueError(f"conditions has the key {key!r}, which is no side: {error}") from None
    for upper, end in enumerate((box.lower[k], box.upper[k])):
        if math.isclose(at, end, abs_tol=slack):
            return [(k, bool(upper))]
    raise ValueError(f"conditions has the key {key!r}, but the box has no such side. {hint}")


def _texts(key: str, given: Any) -> list[str]:
    listed = given if isinstance(given, list | tuple) else [given]
    for text in listed:
        _checks.instance(f"the condition at {key}", text, str, "text, such as 'u = 0'")
    found = [part.strip() for text in listed for part in re.split("[;\n]", text) if part.strip()]
    if not found:
        raise ValueError(f"the condition at {key} is empty")
    return found


def _read(
    text: str, axis: int, pde: PDE, dim: int, names: Mapping[str, Any]
) -> list[tuple[int, Condition]]:
    """Reads a condition, with the index of its field; for a complex one, a condition on each
    part."""
    signs, along = list(EQUALS.finditer(text)), f"u_x{axis + 1 if dim > 1 else ''}"
    if len(signs) != 1:
        hint = _checks.suggestion(text, ["periodic"]) if "per" in text.lower() else ""
        raise ValueError(
            f"write an equation such as 'u = 0' or '{along} = 0', or 'periodic'. {hint}"
        )
    paired = len(components_of(pde)) > len(pde.fields)
    left, right = (
        build(Syntax(text, pde.fields, names, span), dim, pde.fields, names, real=not paired)
        for span in ((0, signs[0].start()), (signs[0].end(), len(text)))
    )
    gap = graph.subtract(left, right)
    needs, weights = graph.leaves([gap], "field"), dict[int, float]()
    if len({k for k, _ in needs}) != 1:
        raise ValueError("a condition must speak of one field")
    for need in needs:
        factor = graph.partial(gap, "field", need)
        if factor.op != "number":
            raise ValueError(
                "it must be linear in the field, with real constants as factors; only the data "
                "may depend on x, t, parameters and coefficients"
            )
        for axes, weight in need[1]:
            if set(axes) - {axis}:
                raise ValueError(f"only derivatives across the side are allowed, such as {along}")
            weights[len(axes)] = weights.get(len(axes), 0) + weight * factor.data
    if not (weights := {n: w for n, w in weights.items() if w}):
        raise ValueError("the field drops out of it")
    (rest,) = graph.substitute([gap], lambda n: graph.ZERO if graph.is_leaf(n, "field") else None)
    top, k = weights[max(weights)], needs[0][0]
    data, weights = graph.combine([(-1 / top, rest)]), {n: w / top for n, w in weights.items()}
    parts = enumerate(complex_parts.parts([data]), 2 * k) if paired else [(k, data)]
    return [(index, Condition(weights, part, text)) for index, part in parts]


def _check_side(name: str, listed: Sequence[Condition]) -> None:
    """Checks that a model can meet a side's conditions exactly."""
    orders, said = [c.order for c in listed], " and ".join(repr(c.text) for c in listed)
    if len(set(orders)) < len(orders):
        raise ValueError(f"at {name}, {said} contradict or repeat each other")
    pure = all(len(c.weights) == 1 for c in listed)
    if not (orders in ([0], [1], [0, 1]) or (pure and orders in ([0, 2], [1, 3]))):
        raise ValueError(
            f"at {name}, {said} cannot be imposed. A side takes a value, a flux or a Robin "
            "condition; or the derivatives of orders 0 and 1, 0 and 2, or 1 and 3"
        )


def read_conditions(
    given: Any, pde: PDE, box: Box, names: Mapping[str, Any], boundary: str, data: Sequence[Node]
) -> Conditions:
    """Where `given` is silent on a field, it has the model's `boundary`, with the values `data`."""
    _checks.instance("conditions", given, Mapping, "a dict, such as {'x=0': 'u = 1'}")
    by_field: list[Sides] = [{} for _ in data]
    periodic, twins = set(), twins_of(pde)
    for key, value in given.items():
        places = _places(key, box, constants_of(pde))
        for text in _texts(key, value):
            if text.lower() == "periodic":
                if len(places) == 1:
                    raise ValueError(f"{key} is one side, but only a whole axis can be periodic")
                periodic.add(places[0][0])
                continue
            try:
                found = _read(text, places[0][0], pde, box.dim, names)
                if found[0][0] in twins:
                    raise ValueError("state it for the field itself; its time derivative follows")
            except ValueError as error:
                raise ValueError(f"the condition {text!r} at {key}: {error}") from None
            for k, condition in found:
                for place in places:
                    by_field[k].setdefault(place, []).append(condition)
    named = {axis for sides in by_field for axis, _ in sides}
    if both := periodic & named:
        raise ValueError(
            f"x{both.pop() + 1} is periodic, which contradicts a condition on its side"
        )
    periodic |= set(range(box.dim)) - named if boundary == "periodic" else set()
    for sides, values in zip(by_field, data, strict=True):
        for place, listed in sides.items():
            listed.sort(key=lambda condition: condition.order)
            _check_side(box.side_name(*place), listed)
        usual = {
            "dirichlet": Condition({0: 1.0}, values, "the model's Dirichlet boundary"),
            "neumann": Condition({1: 1.0}, graph.ZERO, "the model's Neumann boundary"),
        }.get(boundary)
        for axis in set(range(box.dim)) - periodic if usual else ():
            for upper in (False, True):
                sides.setdefault((axis, upper), [usual] if usual else [])
    for twin, own in twins.items():
        by_field[twin] = by_field[own]
    return Conditions(periodic, by_field)
