"""Scalar expressions as graphs, with exact derivatives.

There is no simplification beyond zeros, ones and constants, so the time that any text can cost is
bounded by a count of nodes. A computer algebra system gives no such bound.
"""

import math
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from .._forms import Form, order

MOST_ORDER = 6
_LONG_SUM = 256  # a sum of more terms stays nested, so that sums of sums cannot double in size


@dataclass(frozen=True, eq=False, repr=False)
class Node:
    """`op` is "number", "leaf", "sum" (with weights as data), "*", "/", "**" or a function.

    A leaf's data is ("x", axis), ("t", None), ("coefficient", label) or ("field", (index, form));
    means.py adds three more.
    "delta" is the derivative of sign(a) in a, or with data n > 0 the nth derivative of that. It is
    0 at every point, and marks a jump that no point can see.
    """

    op: str
    args: tuple["Node", ...] = ()
    data: Any = None

    def equals(self, value: float) -> bool:
        return self.op == "number" and self.data == value


def number(value: float) -> Node:
    if not math.isfinite(value):
        raise ArithmeticError("this is not a finite real number")
    return Node("number", data=float(value))


def leaf(kind: str, data: Any = None) -> Node:
    return Node("leaf", data=(kind, data))


ZERO, ONE = number(0), number(1)


def is_leaf(node: Node, kind: str) -> bool:
    return node.op == "leaf" and node.data[0] == kind


def _field(index: int, terms: Iterable[tuple[tuple[int, ...], float]]) -> Node:
    weights: dict[tuple[int, ...], float] = {}
    for axes, weight in terms:
        weights[axes] = weights.get(axes, 0.0) + weight
    form: Form = tuple(sorted((axes, w) for axes, w in weights.items() if number(w).data))
    if form and order(form) > MOST_ORDER:
        raise ArithmeticError(f"derivatives go up to order {MOST_ORDER}")
    return leaf("field", (index, form)) if form else ZERO


def combine(terms: Iterable[tuple[float, Node]]) -> Node:
    """Returns a weighted sum. A field's derivatives of one order, from 2 up, merge into one
    form."""
    constant, kept = 0.0, []
    merged: dict[tuple[int, int], list[tuple[tuple[int, ...], float]]] = {}
    for outer, term in terms:
        parts = zip(term.data, term.args, strict=True) if term.op == "sum" else [(1.0, term)]
        if len(term.args) > _LONG_SUM:
            parts = [(1.0, term)]
        for inner, node in parts:
            weight = number(outer * inner).data
            if node.op == "number":
                constant += weight * node.data
            elif node.op == "leaf" and node.data[0] == "field" and order(node.data[1][1]) > 1:
                index, form = node.data[1]
                merged.setdefault((index, order(form)), []).extend((a, weight * w) for a, w in form)
            elif weight:
                kept.append((weight, node))
    kept += [(1.0, _field(index, form)) for (index, _), form in merged.items()]
    kept = [(w, node) for w, node in [*kept, (1.0, number(constant))] if not node.equals(0)]
    if len(kept) == 1 and kept[0][0] == 1:
        return kept[0][1]
    return Node("sum", tuple(n for _, n in kept), tuple(w for w, _ in kept)) if kept else ZERO


def add(*nodes: Node) -> Node:
    return combine((1.0, node) for node in nodes)


def negate(a: Node) -> Node:
    return combine([(-1.0, a)])


def multiply(a: Node, b: Node) -> Node:
    if b.op == "number":
        a, b = b, a
    return combine([(a.data, b)]) if a.op == "number" else Node("*", (a, b))


def divide(a: Node, b: Node) -> Node:
    if b.equals(0):
        raise ArithmeticError("this divides by zero")
    if b.op == "number":
        return number(a.data / b.data) if a.op == "number" else combine([(1 / b.data, a)])
    return ZERO if a.equals(0) else Node("/", (a, b))


def power(a: Node, b: Node) -> Node:
    if b.equals(0) or b.equals(1):
        return a if b.data else ONE
    return apply("**", a, b)


def apply(op: str, *args: Node) -> Node:
    if all(a.op == "number" for a in args):
        return number(
            float(
                RULES[op](*(torch.tensor(a.data, dtype=torch.float64, device="cpu") for a in args))
            )
        )
    return Node(op, args)


def where(condition: Node, a: Node, b: Node) -> Node:
    """The branch that is not taken may be NaN."""
    if condition.equals(1) or condition.equals(0):
        return a if condition.data else b
    return ZERO if a.equals(0) and b.equals(0) else Node("where", (condition, a, b))


def angle(a: Node, b: Node) -> Node:
    """Returns atan(a/b) for a, b ≥ 0. Along each edge of that quadrant it is constant, corner
    included."""
    if a.equals(0) or b.equals(0):
        return ZERO if a.equals(0) else number(math.pi / 2)
    return apply("angle", a, b)


def subtract(a: Node, b: Node) -> Node:
    return combine([(1.0, a), (-1.0, b)])


def product(parts: Sequence[Node]) -> Node:
    half = len(parts) // 2
    return multiply(product(parts[:half]), product(parts[half:])) if half else (*parts, ONE)[0]


def _delta(a: Node, order: int = 0) -> Node:
    return Node("delta", (a,), order)


def _one_plus(sign: float, a: Node) -> Node:
    return combine([(1.0, ONE), (sign, multiply(a, a))])


def _at_kink(a: Node, slope: Node) -> Node:
    """Returns the slope of a root of a, but 0 in place of its infinite value at a = 0. A field can
    make a vanish on a whole region, as a flat one does with the norm of its gradient."""
    return where(apply("step", a), slope, ZERO) if leaves([a], "field") else slope


def _inverse_root(a: Node) -> Node:
    return _at_kink(a, power(a, number(-0.5)))


# Each function of one argument, with its derivative from the argument a and the result r.
FUNCTIONS: dict[str, Callable[[Node, Node], Node]] = {
    "sin": lambda a, r: apply("cos", a),
    "cos": lambda a, r: negate(apply("sin", a)),
    "tan": lambda a, r: _one_plus(1, r),
    "exp": lambda a, r: r,
    "log": lambda a, r: divide(ONE, a),
    "sqrt": lambda a, r: _at_kink(a, divide(number(0.5), r)),
    "sinh": lambda a, r: apply("cosh", a),
    "cosh": lambda a, r: apply("sinh", a),
    "tanh": lambda a, r: _one_plus(-1, r),
    "asin": lambda a, r: _inverse_root(_one_plus(-1, a)),
    "acos": lambda a, r: negate(_inverse_root(_one_plus(-1, a))),
    "atan": lambda a, r: divide(ONE, _one_plus(1, a)),
    "erf": lambda a, r: combine([(2 / math.pi**0.5, apply("exp", negate(multiply(a, a))))]),
    "abs": lambda a, r: apply("sign", a),
    "sign": lambda a, r: _delta(a),
}
_INNER: dict[str, Callable[[Node, Node], Node]] = {  # that no text names
    "step": lambda a, r: combine([(0.5, _delta(a))]),
    "delta": lambda a, r: _delta(a, r.data + 1),
}
LINEAR = ("real", "imag", "conj")  # of complex values; see complex_parts.py
RULES: dict[str, Callable[..., Tensor]] = {
    **{name: getattr(torch, name) for name in FUNCTIONS},
    "*": torch.mul,
    "/": torch.div,
    "**": torch.pow,
    "step": lambda a: (a > 0).to(a.dtype),
    "angle": torch.atan2,
    "where": lambda c, a, b: torch.where(c == 1, a, torch.where(c == 0, b, b + c * (a - b))),
    "real": torch.positive,
    "conj": torch.positive,
    "imag": torch.zeros_like,
}


def nodes(roots: Sequence[Node]) -> list[Node]:
    """Returns every node under the roots once, each after its arguments."""
    done: dict[Node, None] = {}
    stack = [(root, False) for root in reversed(roots)]
    while stack:
        node, ready = stack.pop()
        if ready:
            done[node] = None
        elif node not in done:
            stack.append((node, True))
            stack.extend((a, False) for a in reversed(node.args))
    return list(done)


def leaves(roots: Sequence[Node], kind: str) -> list[Any]:
    found = (n.data[1] for n in nodes(roots) if is_leaf(n, kind))
    return list(dict.fromkeys(found))


def is_semilinear(roots: Sequence[Node]) -> bool:
    """Returns whether the fields' derivatives appear only linearly, with factors that are free of
    the fields."""
    levels: dict[Node, int] = {}  # 0 if free of the fields, 1 if of their derivatives, and else 2
    for node in nodes(roots):
        own = sorted(levels[a] for a in node.args)
        levels[node] = (
            1 + bool(order(node.data[1][1])) if is_leaf(node, "field") else max([0, *own])
        )
        scales = (node.op == "*" and not own[0]) or (node.op == "/" and not levels[node.args[1]])
        if 2 in own and node.op != "sum" and not scales:
            return False
    return True


def substitute(roots: Sequence[Node], replace: Callable[[Node], Node | None]) -> list[Node]:
    """Returns the graph with each node replaced for which `replace` gives another."""
    made: dict[Node, Node] = {}
    for node in nodes(roots):
        made[node] = replace(node) or rebuilt(node, [made[a] for a in node.args])
    return [made[root] for root in roots]


def rebuilt(node: Node, args: Sequence[Node]) -> Node:
    """Returns the node's operation on other arguments."""
    if all(new is old for new, old in zip(args, node.args, strict=True)):
        return node
    if node.op == "sum":
        return combine(zip(node.data, args, strict=True))
    if node.op == "delta":
        return ZERO if args[0].op == "number" else _delta(args[0], node.data)
    makers: dict[str, Callable[..., Node]] = {"*": multiply, "/": divide, "**": power}
    makers |= {"where": where, "angle": angle}
    return makers[node.op](*args) if node.op in makers else apply(node.op, *args)


def with_leaf(root: Node, kind: str, data: Any, value: Node) -> Node:
    return substitute(
        [root], lambda n: value if (n.op, n.data) == ("leaf", (kind, data)) else None
    )[0]


def _differentiate(root: Node, of_leaf: Callable[[tuple[str, Any]], Node]) -> Node:
    slopes: dict[Node, Node] = {}
    for node in nodes([root]):
        d = [slopes[a] for a in node.args]
        if node.op == "leaf":
            slope = of_leaf(node.data)
        elif all(s.equals(0) for s in d):
            slope = ZERO
        elif node.op == "sum":
            slope = combine(zip(node.data, d, strict=True))
        elif rule := FUNCTIONS.get(node.op) or _INNER.get(node.op):
            slope = multiply(rule(node.args[0], node), d[0])
        elif node.op in LINEAR:
            slope = apply(node.op, d[0])
        elif node.op == "where":
            slope = add(where(node.args[0], *d[1:]), multiply(d[0], subtract(*node.args[1:])))
        else:
            a, b = node.args
            if node.op == "*":
                slope = add(multiply(d[0], b), multiply(a, d[1]))
            elif node.op == "angle":
                turn = subtract(multiply(d[0], b), multiply(a, d[1]))
                slope = divide(turn, add(multiply(a, a), multiply(b, b)))
            elif node.op == "/":
                slope = divide(add(d[0], negate(multiply(node, d[1]))), b)
            else:
                slope = multiply(b, power(a, add(b, number(-1))))
                is_root = b.op == "number" and 0 < b.data < 1
                slope = multiply(_at_kink(a, slope) if is_root else slope, d[0])
                if not d[1].equals(0):
                    slope = add(slope, multiply(multiply(node, apply("log", a)), d[1]))
        slopes[node] = slope
    return slopes[root]


def partial(root: Node, kind: str, data: Any = None) -> Node:
    """Returns the derivative in one leaf, with the others held."""
    return _differentiate(root, lambda found: ONE if found == (kind, data) else ZERO)


def along(root: Node, axis: int, slopes: Mapping[int, Node] | None = None) -> Node:
    """Returns the total derivative along an axis, through the fields too. If those are functions of
    other coordinates, `slopes` has the derivative of each along that axis."""

    def of_leaf(found: tuple[str, Any]) -> Node:
        if found[0] == "field":
            index, form = found[1]

            def once(k: int) -> Node:
                return _field(index, ((tuple(sorted((*axes, k))), w) for axes, w in form))

            if slopes is None:
                return once(axis)
            return add(*(multiply(slope, once(k)) for k, slope in slopes.items()))
        return ONE if found == ("x", axis) else ZERO

    return _differentiate(root, of_leaf)


def form_of(root: Node, form: Form) -> Node:
    terms = []
    for axes, weight in form:
        node = root
        for axis in axes:
            node = along(node, axis)
        terms.append((weight, node))
    return combine(terms)
