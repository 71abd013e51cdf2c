"""Turns a checked tree into a graph, once the dimension is known."""

import ast
import math
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import numpy as np

from .. import _checks
from .._forms import VALUE
from . import graph
from .graph import Node
from .syntax import ALIASES, AXIS, DERIVATIVE, Syntax, check_name, factors, terms

_MOST_WORK = 400_000  # nodes made or visited, which keeps any build within seconds
_RULES = {ast.Mult: graph.multiply, ast.Div: graph.divide, ast.Pow: graph.power}


def check_constants(constants: Mapping[str, Any] | None) -> dict[str, Any]:
    """Numbers, vectors and matrices by name, as plain floats and lists."""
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


def build(syntax: Syntax, dim: int, fields: Sequence[str], constants: Mapping[str, Any]) -> Node:
    """`constants` holds numbers, or the nodes of coefficients, alone or in lists."""
    result = _Builder(syntax, dim, fields, constants).visit(syntax.tree)
    if result.ndim:
        syntax.fail(syntax.tree, "this is a vector or a matrix; use sum, prod, dot or div on it")
    return result.item()


def _array(values: Any) -> np.ndarray:
    """Nodes as a scalar, vector or matrix. One entry alone is a scalar, as vectors are in 1-D."""
    array = np.array(values, dtype=object)
    return array.reshape(()) if array.size == 1 else array


def _product(parts: Sequence[Node]) -> Node:
    half = len(parts) // 2
    return graph.multiply(_product(parts[:half]), _product(parts[half:])) if half else parts[0]


class _Builder:
    def __init__(
        self, syntax: Syntax, dim: int, fields: Sequence[str], constants: Mapping[str, Any]
    ) -> None:
        self.syntax, self.dim, self.fields, self.constants = syntax, dim, fields, constants
        self.work = 0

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
        if isinstance(node, ast.Constant):
            return graph.number(float(node.value))  # type: ignore[arg-type]
        if isinstance(node, ast.Name):
            return self._name(node.id)
        if isinstance(node, ast.List):
            rows = [self.visit(item) for item in node.elts]
            if len({row.shape for row in rows}) > 1 or rows[0].ndim > 1:
                raise ArithmeticError("a list holds numbers, or rows of one length")
            return [row.tolist() for row in rows]
        if isinstance(node, ast.UnaryOp):
            operand = self.visit(node.operand)
            return self._each(graph.negate, operand) if isinstance(node.op, ast.USub) else operand
        if isinstance(node, ast.Call):
            name = node.func.id  # type: ignore[attr-defined]
            return self._call(ALIASES.get(name, name), *map(self.visit, node.args))
        signs, parts = zip(*terms(node), strict=True)
        if len(parts) > 1:
            return self._each(
                lambda *row: graph.combine(zip(signs, row, strict=True)), *map(self.visit, parts)
            )
        assert isinstance(node, ast.BinOp)
        (_, first), *rest = factors(node)
        result = self.visit(first)
        for operator, part in rest:
            if isinstance(operator, ast.MatMult):
                return self._dot(result, self.visit(part))
            result = _array(self._each(_RULES[type(operator)], result, self.visit(part)))
        return result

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
        if name in ("pi", "t"):
            return graph.number(math.pi) if name == "pi" else graph.leaf("t")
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

    def _call(self, name: str, a: np.ndarray, *rest: np.ndarray) -> Any:
        axes, entries = range(self.dim), a.ravel().tolist()
        if name in graph.FUNCTIONS:
            return self._each(lambda e: graph.apply(name, e), a)
        if name == "sech":
            return self._each(lambda e: graph.divide(graph.ONE, graph.apply("cosh", e)), a)
        if name in ("min", "max"):
            return self._each(lambda p, q: _extreme(0.5 if name == "max" else -0.5, p, q), a, *rest)
        if name == "dot":
            return self._dot(a, *rest)
        if name in ("sum", "prod"):
            return graph.add(*entries) if name == "sum" else _product(entries)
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


def _extreme(half: float, a: Node, b: Node) -> Node:
    gap = graph.apply("abs", graph.add(a, graph.negate(b)))
    return graph.combine([(0.5, a), (0.5, b), (half, gap)])
