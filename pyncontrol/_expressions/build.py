"""Turns a checked tree into a graph, once the dimension is known."""

import ast
import functools
import itertools
import math
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import numpy as np

from .. import _checks
from .._forms import VALUE
from . import arrays, graph, means
from .graph import Node
from .syntax import (
    ALIASES,
    AXIS,
    DERIVATIVE,
    IMAGINARY,
    OF_MEANS,
    Syntax,
    check_name,
    factors,
    indices,
    is_function,
    terms,
)

_MOST_WORK = 400_000  # nodes made or visited, which keeps any build within seconds
_RULES = {ast.Mult: graph.multiply, ast.Div: graph.divide, ast.Pow: graph.power}


def check_constants(constants: Mapping[str, Any] | None) -> dict[str, Any]:
    """Returns numbers, vectors and matrices by name, as plain floats and lists."""
    _checks.instance("constants", constants or {}, Mapping, "a dict of numbers")
    checked = {}
    for name, value in (constants or {}).items():
        array = _checks.tensor(f"the constant {name}", value).double()
        if array.requires_grad:
            raise ValueError(
                f"the constant {name} requires a gradient, which a constant never gets. State it "
                f"as PDE(..., parameters={{{name!r}: (low, high)}}) and give its value to solve, "
                "or detach it"
            )
        _checks.finite(f"the constant {name}", array)
        if array.ndim > 2 or not array.numel():
            raise ValueError(f"the constant {name} must be a number, a vector or a matrix")
        checked[check_name("constant", name)] = array.tolist()
    return checked


def build(
    syntax: Syntax,
    dim: int,
    fields: Sequence[str],
    constants: Mapping[str, Any],
    *,
    real: bool = True,
    part: ast.expr | None = None,
    apply: Callable[[str, Node], Node] = graph.apply,
    whole_extremes: bool = False,
    is_equation: bool = False,
) -> Node:
    """Builds the graph of the whole tree, or of a `part` of it. `constants` holds numbers, or the
    nodes of coefficients, alone or in lists. `apply` makes each function of one argument. With
    `whole_extremes` a maximum or a minimum is one node "extreme", which no program can run.
    Only an equation may have means."""
    tree = part or syntax.tree
    if real and syntax.is_complex:
        syntax.fail(tree, "this has the imaginary unit i, but must be real")
    builder = _Builder(syntax, dim, fields, constants, apply, whole_extremes, is_equation)
    result = builder.visit(tree)
    if result.ndim:
        syntax.fail(tree, "this is a vector or a matrix; use sum, prod, dot or div on it")
    try:
        return means.closed(result.item()) if builder.has_means else result.item()
    except ArithmeticError as error:
        syntax.fail(tree, str(error))


def evaluate_number(text: str, constants: Mapping[str, Any]) -> float:
    """Returns the value of an expression of pi and the constants."""
    root = build(Syntax(text, (), constants), 1, (), constants)
    if root.op != "number":
        raise ValueError("it depends on x or t")
    return root.data


def _array(values: Any) -> np.ndarray:
    """Returns nodes as a scalar, vector or matrix. One entry alone is a scalar, as vectors are in
    1-D."""
    array = np.array(values, dtype=object)
    return array.reshape(()) if array.size == 1 else array


def _compare(operator: ast.cmpop, a: Node, b: Node) -> Node:
    above = isinstance(operator, ast.Gt | ast.LtE)
    step = graph.apply("step", graph.subtract(a, b) if above else graph.subtract(b, a))
    return step if isinstance(operator, ast.Gt | ast.Lt) else graph.subtract(graph.ONE, step)


def _either(*conditions: Node) -> Node:
    neither = graph.product([graph.subtract(graph.ONE, c) for c in conditions])
    return graph.subtract(graph.ONE, neither)


def _is_condition(node: ast.expr) -> bool:
    joined = isinstance(node, ast.BinOp) and isinstance(node.op, ast.BitAnd | ast.BitOr)
    return joined or isinstance(node, ast.Compare | ast.BoolOp)


class _Builder:
    def __init__(
        self,
        syntax: Syntax,
        dim: int,
        fields: Sequence[str],
        constants: Mapping[str, Any],
        apply: Callable[[str, Node], Node],
        whole_extremes: bool,
        is_equation: bool,
    ) -> None:
        self.syntax, self.dim, self.fields, self.constants = syntax, dim, fields, constants
        self.apply, self.work, self.is_equation = apply, 0, is_equation
        self.has_means, self._serials = False, itertools.count()
        self.extreme = _whole_extreme if whole_extremes else _extreme

    def visit(self, node: ast.expr) -> np.ndarray:
        try:
            return _array(self._visit(node))
        except ArithmeticError as error:
            self.syntax.fail(node, str(error))

    def _spend(self, work: int) -> None:
        self.work += work
        if self.work > _MOST_WORK:
            raise ArithmeticError("the expression grows too large; state F as a Python function")

    def _each(self, rule: Callable[..., Node], *args: np.ndarray) -> Any:
        shapes = {a.shape for a in args if a.ndim}
        if len(shapes) > 1:
            raise ArithmeticError(f"sizes {sorted(shapes)} do not match; a matrix product is dot")
        self._spend(len(args) * max(a.size for a in args))
        shape = shapes.pop() if shapes else ()
        rows = zip(*(np.broadcast_to(a, shape).flat for a in args), strict=True)
        return np.array([rule(*row) for row in rows], dtype=object).reshape(shape)

    def _visit(self, node: ast.expr) -> Any:
        if _is_condition(node):
            return self._condition(node)
        if isinstance(node, ast.Constant):
            if isinstance(node.value, complex):
                return graph.multiply(graph.number(node.value.imag), graph.leaf(IMAGINARY))
            return graph.number(float(node.value))  # type: ignore[arg-type]
        if isinstance(node, ast.Name):
            return self._name(node.id)
        if isinstance(node, ast.List):
            rows = [self.visit(item) for item in node.elts]
            if len({row.shape for row in rows}) > 1 or rows[0].ndim > 1:
                raise ArithmeticError("a list holds numbers, or rows of one length")
            return [row.tolist() for row in rows]
        if isinstance(node, ast.Subscript):
            places = [
                [None if n is None else self.visit(n) for n in axis] for axis in indices(node)
            ]
            return arrays.index(self.visit(node.value), places)
        if isinstance(node, ast.UnaryOp):
            operand = self.visit(node.operand)
            return self._each(graph.negate, operand) if isinstance(node.op, ast.USub) else operand
        if isinstance(node, ast.Call):
            name = node.func.id  # type: ignore[attr-defined]
            if name == "where":
                holds = _array(self._condition(node.args[0]))
                return self._each(graph.where, holds, *map(self.visit, node.args[1:]))
            if name in OF_MEANS or not is_function(name):
                return self._of_means(name, *map(self.visit, node.args))
            return self._call(ALIASES.get(name, name), *map(self.visit, node.args))
        signs, parts = zip(*terms(node), strict=True)
        if len(parts) > 1:
            return self._each(
                lambda *row: graph.combine(zip(signs, row, strict=True)), *map(self.visit, parts)
            )
        assert isinstance(node, ast.BinOp)
        (_, first), *rest = factors(node)
        result = self.visit(first)
        for operator, other in rest:
            if isinstance(operator, ast.MatMult):
                return self._dot(result, self.visit(other))
            result = _array(self._each(_RULES[type(operator)], result, self.visit(other)))
        return result

    def _condition(self, node: ast.expr) -> Any:
        """Returns 1 where the condition holds, and 0 elsewhere."""
        join: Callable[..., Node] = lambda *row: graph.product(row)  # noqa: E731
        if isinstance(node, ast.Compare):
            sides = itertools.pairwise(map(self.visit, [node.left, *node.comparators]))
            pairs = zip(node.ops, sides, strict=True)
            parts = [self._each(functools.partial(_compare, op), *pair) for op, pair in pairs]
        elif _is_condition(node) and isinstance(node, ast.BoolOp | ast.BinOp):
            joined = node.values if isinstance(node, ast.BoolOp) else [node.left, node.right]
            parts = [self._condition(part) for part in joined]
            join = _either if isinstance(node.op, ast.Or | ast.BitOr) else join
        else:
            self.syntax.fail(node, "this must be a comparison, such as (x > 0)")
        return self._each(join, *map(_array, parts))

    def _axis(self, digits: str | None) -> int:
        if not digits and self.dim > 1:
            raise ArithmeticError(f"in {self.dim} dimensions, number the axes, as in u_x1x1")
        if int(digits or 1) > self.dim:
            raise ArithmeticError(f"there is no axis x{digits} in {self.dim} dimension(s)")
        return int(digits or 1) - 1

    def _name(self, name: str) -> Any:
        if name in self.constants:
            entries = np.array(self.constants[name], dtype=object)
            return self._each(lambda e: e if isinstance(e, Node) else graph.number(e), entries)
        if name in self.fields:
            return graph.leaf("field", (self.fields.index(name), VALUE))
        if name in ("pi", "t", IMAGINARY):
            return graph.number(math.pi) if name == "pi" else graph.leaf(name)
        if name == "x":
            return [graph.leaf("x", k) for k in range(self.dim)]
        if match := AXIS.fullmatch(name):
            return graph.leaf("x", self._axis(match[1]))
        match = DERIVATIVE.fullmatch(name)
        assert match  # Syntax has refused every other name
        node = self._name(match["field"])
        for digits in AXIS.findall(match["axes"]):
            node = self._along(node, self._axis(digits))
        return node

    def _along(self, node: Node, axis: int) -> Node:
        if self.has_means and means.is_elsewhere(node):
            raise ArithmeticError("an expect, or u at another point, cannot be differentiated")
        every = graph.nodes([node])
        fields = [n.data[1][1] for n in every if n.op == "leaf" and n.data[0] == "field"]
        self._spend(sum(len(n.args) + 1 for n in every) + sum(map(len, fields)))
        return graph.along(node, axis)

    def _dot(self, a: np.ndarray, b: np.ndarray) -> Any:
        if not a.ndim or not b.ndim:
            return self._each(graph.multiply, a, b)
        if a.ndim == 2:
            return [self._dot(row, b) for row in a]
        if b.ndim == 2:
            return [self._dot(a, column) for column in b.T]
        return graph.add(*self._each(graph.multiply, a, b))

    def _of_means(self, name: str, a: np.ndarray, *rest: np.ndarray) -> Any:
        if not self.is_equation:
            raise ArithmeticError(f"{name}(...) is allowed only in a PDE")
        self.has_means = True
        if name in ("expect", "integral"):
            self._spend(sum(len(graph.nodes([entry])) for entry in a.flat))
            return self._each(means.expectation if name == "expect" else means.integral, a)
        if name in OF_MEANS:
            if not 0 < (count := arrays.whole("the number of draws", a)) <= means.MOST_DRAWS:
                raise ArithmeticError(f"{name} takes a number from 1 to {means.MOST_DRAWS}")
            serials = itertools.islice(self._serials, count)
            return [graph.leaf("draw", means.Draw(name == "randn", n)) for n in serials]
        point = [entry for part in (a, *rest) for entry in part.flat]
        if len(point) != self.dim:
            raise ArithmeticError(
                f"{name}(...) is {name} at a point of {self.dim} coordinate(s), not {len(point)}; "
                "write * for a product"
            )
        return means.reading(self.fields.index(name), point)

    def _call(self, name: str, a: np.ndarray, *rest: np.ndarray) -> Any:
        axes, entries = range(self.dim), a.ravel().tolist()
        if name in graph.FUNCTIONS or name in graph.LINEAR:
            return self._each(lambda e: self.apply(name, e), a)
        if name == "sech":
            return self._each(lambda e: graph.divide(graph.ONE, graph.apply("cosh", e)), a)
        if name in ("min", "max"):
            half = 0.5 if name == "max" else -0.5
            return (
                self._each(lambda *row: self.extreme(half, row), a, *rest)
                if rest
                else self.extreme(half, entries)
            )
        if name == "clip":
            return self._each(_clip, a, *rest)
        if name == "interp":
            knots, values = arrays.table(*rest)
            self._spend(len(knots) * a.size)
            return self._each(lambda s: _interpolated(s, knots, values), a)
        if name in arrays.REARRANGING:
            self._spend(a.size * (a.size if name == "diag" and a.ndim == 1 else 1))
            return arrays.REARRANGING[name](a, *rest)
        if name == "dot":
            return self._dot(a, *rest)
        if name in ("sum", "prod"):
            return graph.add(*entries) if name == "sum" else graph.product(entries)
        if name == "norm":
            return graph.apply("sqrt", graph.add(*(graph.multiply(e, e) for e in entries)))
        if name == "lap":
            return self._each(
                lambda e: graph.add(*(self._along(self._along(e, k), k) for k in axes)), a
            )
        if name == "div":
            if a.ndim > 1 or a.size != self.dim:
                raise ArithmeticError(f"div takes a vector of {self.dim} entries")
            return graph.add(*(self._along(entries[k], k) for k in axes))
        if a.ndim:
            raise ArithmeticError(f"{name} takes a scalar")
        gradient = [self._along(entries[0], k) for k in axes]
        return gradient if name == "grad" else [[self._along(g, k) for k in axes] for g in gradient]


def _extreme(half: float, parts: Sequence[Node]) -> Node:
    if not (middle := len(parts) // 2):
        return parts[0]
    a, b = _extreme(half, parts[:middle]), _extreme(half, parts[middle:])
    gap = graph.apply("abs", graph.add(a, graph.negate(b)))
    return graph.combine([(0.5, a), (0.5, b), (half, gap)])


def _whole_extreme(half: float, parts: Sequence[Node]) -> Node:
    constant = all(part.op == "number" for part in parts)
    return _extreme(half, parts) if constant else Node("extreme", tuple(parts))


def _clip(a: Node, low: Node, high: Node) -> Node:
    return _extreme(-0.5, [_extreme(0.5, [a, low]), high])


def _interpolated(s: Node, knots: Sequence[float], values: Sequence[Node]) -> Node:
    """Returns the broken line through a table's points, which is constant beyond its ends."""
    parts = [values[0]]
    for (a, b), (low, high) in zip(*map(itertools.pairwise, (knots, values)), strict=True):
        share = graph.combine([(1 / (b - a), s), (-a / (b - a), graph.ONE)])
        parts.append(graph.multiply(graph.subtract(high, low), _clip(share, graph.ZERO, graph.ONE)))
    return graph.add(*parts)
