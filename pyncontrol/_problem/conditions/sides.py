"""Reads `Problem(conditions=...)`: conditions on the sides of a box, or on a whole boundary."""

import math
import re
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

from ... import _checks, _forms
from ..._domains.base import Domain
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
    highest has the weight 1. If it is not `linear` like that, only `gap` = 0 states it."""

    weights: dict[int, float]
    data: Node
    text: str
    gap: Node = graph.ZERO  # it may have the leaves ("normal", axis)
    linear: bool = True

    @property
    def order(self) -> int:
        return max(self.weights)


Sides = dict[Place, list[Condition]]  # each list is in rising order


class Conditions(NamedTuple):
    periodic: set[int]
    by_field: list[Sides]  # for each real component


def _is_whole(key: Any) -> bool:
    return isinstance(key, str) and key.strip().lower() == "boundary"


def _places(key: Any, box: Box, constants: Mapping[str, Any]) -> list[Place]:
    if _is_whole(key):
        return [(k, upper) for k in range(box.dim) for upper in (False, True)]
    names = [box.side_name(k, upper) for k in range(min(box.dim, 3)) for upper in (False, True)]
    hint = f"The sides are {', '.join(names)}{', …' * (box.dim > 3)}; an axis alone names both"
    hint += ", and 'boundary' all"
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


def _across(index: int, place: Place | None, dim: int) -> Node:
    """Returns a field's derivative along the outward normal."""
    slopes = [graph.leaf("field", (index, _forms.derivative(k))) for k in range(dim)]
    if place:
        return slopes[place[0]] if place[1] else graph.negate(slopes[place[0]])
    return graph.add(*(graph.multiply(graph.leaf("normal", k), s) for k, s in enumerate(slopes)))


def _read(
    text: str, place: Place | None, pde: PDE, dim: int, names: Mapping[str, Any]
) -> list[tuple[int, Condition]]:
    """Reads a condition, with the index of its field; for a complex one, a condition on each
    part."""
    signs, axis = list(EQUALS.finditer(text)), place[0] if place else -1
    along = f"u_x{axis + 1 if dim > 1 else ''}" if place else "u_n"
    names = {f"{name}_n": _across(k, place, dim) for k, name in enumerate(pde.fields)} | dict(names)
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
    if not needs:
        raise ValueError("a condition must speak of a field")
    k, linear = max(needs, key=lambda need: _forms.order(need[1]))[0], True
    for need in needs:
        factor = graph.partial(gap, "field", need)
        linear &= factor.op == "number" and need[0] == k
        for axes, weight in need[1]:
            linear &= not set(axes) - {axis}
            weights[len(axes)] = weights.get(len(axes), 0) + weight * (factor.data if linear else 1)
    if not (weights := {n: w for n, w in weights.items() if w or not linear}):
        raise ValueError("the field drops out of it")
    top, data = weights[max(weights)] or 1, graph.ZERO
    if linear:
        (rest,) = graph.substitute(
            [gap], lambda n: graph.ZERO if graph.is_leaf(n, "field") else None
        )
        data = graph.combine([(-1 / top, rest)])
    weights = {n: w / top for n, w in weights.items()}
    pairs = zip(*(complex_parts.parts([n]) if paired else [n] for n in (data, gap)), strict=True)
    return [
        ((1 + paired) * k + n, Condition(weights, own, text, part, linear))
        for n, (own, part) in enumerate(pairs)
    ]


def _conditions_in(
    key: str, text: str, place: Place | None, pde: PDE, dim: int, names: Mapping[str, Any]
) -> list[tuple[int, Condition]]:
    try:
        found = _read(text, place, pde, dim, names)
        if found[0][0] in twins_of(pde):
            raise ValueError("state it for the field itself; its time derivative follows")
    except ValueError as error:
        raise ValueError(f"the condition {text!r} at {key}: {error}") from None
    return found


def _check_side(name: str, listed: list[Condition]) -> None:
    """Sorts a side's conditions, and refuses two of one order."""
    listed.sort(key=lambda condition: condition.order)
    if len({c.order for c in listed}) < len(listed):
        said = " and ".join(repr(c.text) for c in listed)
        raise ValueError(f"at {name}, {said} contradict or repeat each other")


def imposable(listed: Sequence[Condition]) -> list[Condition]:
    """Returns those of a side's conditions that a model can meet exactly: a value, a flux or a
    Robin condition; or the derivatives of orders 0 and 1, 0 and 2, or 1 and 3."""
    orders, pure = [c.order for c in listed], all(len(c.weights) == 1 for c in listed)
    known = orders in ([0], [1], [0, 1]) or (pure and orders in ([0, 2], [1, 3]))
    return [
        c for c in listed if c.linear and (not c.order or (known and all(o.linear for o in listed)))
    ]


def read_whole(
    given: Any, pde: PDE, domain: Domain, names: Mapping[str, Any]
) -> list[list[Condition]]:
    """Returns each component's conditions on a domain that has no sides."""
    _checks.instance("conditions", given, Mapping, "a dict, such as {'boundary': 'u_n = 0'}")
    if not domain.bounded or not all(map(_is_whole, given)):
        advice = "the only key is 'boundary'" if domain.bounded else "there is no boundary"
        raise ValueError(f"conditions name the sides of a pc.Box; on {domain}, {advice}")
    found: list[list[Condition]] = [[] for _ in components_of(pde)]
    for key, value in given.items():
        for text in _texts(key, value):
            for k, condition in _conditions_in(key, text, None, pde, domain.dim, names):
                found[k].append(condition)
    for listed in found:
        _check_side("the boundary", listed)
    return found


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
                periodic |= {axis for axis, _ in places}
                continue
            for place in places:
                for k, condition in _conditions_in(key, text, place, pde, box.dim, names):
                    by_field[k].setdefault(place, []).append(condition)
    named = {axis for sides in by_field for axis, _ in sides}
    if both := periodic & named:
        raise ValueError(
            f"x{both.pop() + 1} is periodic, which contradicts a condition on its side"
        )
    periodic |= set(range(box.dim)) - named if boundary == "periodic" else set()
    for k, (sides, values) in enumerate(zip(by_field, data, strict=True)):
        for place, listed in sides.items():
            _check_side(box.side_name(*place), listed)

        for axis in set(range(box.dim)) - periodic if boundary in ("dirichlet", "neumann") else ():
            usual = Condition({0: 1.0}, values, "the model's Dirichlet boundary")
            if boundary == "neumann":
                slope = graph.leaf("field", (k, _forms.derivative(axis)))
                usual = Condition({1: 1.0}, graph.ZERO, "the model's Neumann boundary", slope)
            for upper in (False, True):
                sides.setdefault((axis, upper), [usual])
    for twin, own in twins.items():
        by_field[twin] = by_field[own]
    return Conditions(periodic, by_field)
