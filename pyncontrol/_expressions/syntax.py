"""Reads an expression's text through a whitelist of Python's ast. Nothing is ever evaluated."""

import ast
import re
import unicodedata
import warnings
from collections.abc import Collection
from typing import NoReturn

from .. import _checks
from .graph import FUNCTIONS, LINEAR

MOST_LENGTH, MOST_NESTING = 200_000, 64
_RUN = 200  # terms of a sum that Python's parser gets at once; it nests one level for each

ALIASES = {"arcsin": "asin", "arccos": "acos", "arctan": "atan", "ln": "log", "laplacian": "lap"}
ARITY = {
    **dict.fromkeys([*FUNCTIONS, *ALIASES, "sech", "lap", "grad", "div", "hess"], 1),
    **dict.fromkeys(["sum", "prod", "norm"], 1),
    **dict.fromkeys(["dot", "min", "max"], 2),
}
_OF_ENTRIES = (("min", 1), ("max", 1))  # these also take one vector
OF_MEANS = ("expect", "integral", "randn", "rand")
# A user's own names may hide these functions, and the imaginary unit.
_LATER = {
    **dict.fromkeys([*LINEAR, "trace", "diag", "transpose", *OF_MEANS], 1),
    "roll": 2,
    **dict.fromkeys(["where", "clip", "interp"], 3),
}
IMAGINARY = "i"
AXIS = re.compile(r"x([1-9][0-9]{0,4})?")
DERIVATIVE = re.compile(rf"(?P<field>.+)_(?P<axes>(?:{AXIS.pattern})+)")

_SIGNS = {"^": "**", "−": "-", "–": "-", "×": "*", "∗": "*", "·": "@", "⋅": "@", "π": "pi"}
_SIGNS |= {"²": "**2", "³": "**3", "≤": "<=", "≥": ">="}
_OPERATORS = {"Δ": "lap", "∆": "lap", "∇²": "lap", "∇·": "div", "∇⋅": "div", "∇": "grad"}
_PREFIX = "|".join(_OPERATORS)
_TOKEN = re.compile(rf"({_PREFIX})\s*((?!{_PREFIX})[^\W\d²³][^\W²³]*)?|.", re.DOTALL)
_OPERAND = re.compile(r"((?:\d+\.?\d*|\.\d+)[eE][+-]\d+|[\w.]+)|[<>]=|\S")
_PARTING = (",", ":", "<", ">", "<=", ">=", "&", "|", "and", "or")
_BINARY = (ast.Add, ast.Sub, ast.Mult, ast.Div, ast.Pow, ast.MatMult, ast.BitAnd, ast.BitOr)
_ORDERS = (ast.Lt, ast.LtE, ast.Gt, ast.GtE)


def is_function(name: str) -> bool:
    return name in ARITY or name in _LATER


def reserved(name: str) -> bool:
    return name in ARITY or name in ("t", "pi") or AXIS.fullmatch(name) is not None


def check_name(role: str, name: object) -> str:
    """Returns a user's name for a field or a constant, spelt as ast will spell it."""
    if not isinstance(name, str) or not name.isidentifier():
        raise ValueError(f"{name!r} cannot name a {role}; use letters, digits and underscores")
    if reserved(name):
        raise ValueError(f"{name!r} cannot name a {role}, as expressions already use it")
    return unicodedata.normalize("NFKC", name)


def terms(node: ast.expr) -> list[tuple[float, ast.expr]]:
    """Returns a chain of + and - as signed terms, so that a long sum does not count as deep
    nesting."""
    found = []
    while isinstance(node, ast.BinOp) and isinstance(node.op, ast.Add | ast.Sub):
        found.append((1.0 if isinstance(node.op, ast.Add) else -1.0, node.right))
        node = node.left
    return [(1.0, node), *reversed(found)]


def factors(node: ast.BinOp) -> list[tuple[ast.operator, ast.expr]]:
    """Returns the factors of a chain of * and /, or else the two sides. The first operator means
    nothing."""
    found, chained = [(node.op, node.right)], ast.Mult | ast.Div
    while isinstance(node.op, chained) and isinstance(node.left, ast.BinOp):
        if not isinstance(node.left.op, chained):
            break
        node = node.left
        found.append((node.op, node.right))
    return [(node.op, node.left), *reversed(found)]


def indices(node: ast.Subscript) -> list[list[ast.expr | None]]:
    """Returns what is written for each axis: one index, or a slice's start, stop and step."""
    items = node.slice.elts if isinstance(node.slice, ast.Tuple) else [node.slice]
    return [[n.lower, n.upper, n.step] if isinstance(n, ast.Slice) else [n] for n in items]


def _regrouped(source: str, positions: list[int]) -> tuple[str, list[int]]:
    """Puts brackets around each run of terms in a long sum: a - b - c becomes (a - b) + (- c)."""
    additions: dict[int, str] = {}
    sums: list[list[int]] = [[0]]  # for each open bracket: where its sum starts, and its signs
    after_operand = False
    for token in _OPERAND.finditer(source + ")"):
        at, mark = token.start(), token[0]
        if mark in "+-" and after_operand:
            sums[-1].append(at)
        elif mark in (")", "]", *_PARTING):
            start, *signs = sums.pop()
            if len(signs) >= _RUN:
                additions |= dict.fromkeys(signs[_RUN - 1 :: _RUN], ")+(")
                additions |= {start: "(", at: ")"}
        if mark in ("(", "[", *_PARTING) or not sums:
            sums.append([token.end()])
        after_operand = (bool(token[1]) and mark not in _PARTING) or mark in ")]"
    if not additions:
        return source, positions
    pieces = [additions.get(n, "") + source[n : n + 1] for n in range(len(source) + 1)]
    places = [at for piece, at in zip(pieces, positions, strict=True) for _ in piece]
    return "".join(pieces), [*places, positions[-1]]


class Syntax:
    """The checked tree of text[start:end]. Errors point into the whole text."""

    def __init__(
        self,
        text: str,
        fields: Collection[str],
        names: Collection[str],
        span: tuple[int, int] | None = None,
    ) -> None:
        check_length(text)
        self.text, self._fields, self._names = text, fields, names
        self.is_complex = False
        self._source, self._positions = _regrouped(*self._rewrite(*(span or (0, len(text)))))
        try:
            with warnings.catch_warnings():
                warnings.simplefilter("ignore")
                self.tree = ast.parse(self._source, mode="eval").body
        except SyntaxError as error:
            reason = error.msg.split(".")[0].split(";")[0]
            hint = "; write * for a product" if reason.startswith("invalid") else ""
            self._fail_at(error.offset - 1 if error.offset else len(self._source), reason + hint)
        except (RecursionError, MemoryError):
            self._fail_at(0, "the expression is nested too deeply")
        self._check(self.tree, 0)

    def fail(self, node: ast.expr, reason: str) -> NoReturn:
        self._fail_at(len(self._source.encode()[: node.col_offset].decode()), reason)

    def _fail_at(self, offset: int, reason: str) -> NoReturn:
        raise located(self.text, self._positions[min(offset, len(self._positions) - 1)], reason)

    def _rewrite(self, start: int, end: int) -> tuple[str, list[int]]:
        """Returns Python's spelling of the text, and each of its characters' place in the
        original."""
        source, positions = "", []
        for match in _TOKEN.finditer(self.text, start, end):
            piece = match[0]
            if match[1]:
                piece = _OPERATORS[match[1]] + (f"({match[2]})" if match[2] else "")
                piece = " " + piece if source else piece
            elif piece.isspace():
                piece = " " if source else ""
            elif piece in "#\\" or not piece.isprintable():
                raise located(self.text, match.start(), f"{piece!r} is not allowed")
            piece = _SIGNS.get(piece, piece)
            source += piece
            positions += [match.start()] * len(piece)
        if not source:
            raise located(self.text, end, "the expression is empty")
        return source, [*positions, end]

    def _check(self, node: ast.expr, depth: int) -> None:
        if depth > MOST_NESTING:
            self.fail(node, f"the expression is nested more than {MOST_NESTING} deep")
        children: list[ast.expr] = []
        if isinstance(node, ast.BinOp) and isinstance(node.op, _BINARY):
            chain = terms(node)
            children = (
                [term for _, term in chain]
                if len(chain) > 1
                else [part for _, part in factors(node)]
            )
        elif isinstance(node, ast.UnaryOp) and isinstance(node.op, ast.UAdd | ast.USub):
            children = [node.operand]
        elif isinstance(node, ast.Compare) and all(isinstance(op, _ORDERS) for op in node.ops):
            children = [node.left, *node.comparators]
        elif isinstance(node, ast.BoolOp):
            children = node.values
        elif isinstance(node, ast.Constant) and isinstance(node.value, complex):
            self.is_complex = True
        elif isinstance(node, ast.List) and node.elts:
            children = node.elts
        elif isinstance(node, ast.Subscript):
            children = [node.value, *(n for item in indices(node) for n in item if n)]
        elif isinstance(node, ast.Call) and isinstance(node.func, ast.Name) and not node.keywords:
            name, children, arity = node.func.id, node.args, ARITY | _LATER
            if name in self._fields and children:  # a field at another point
                arity = {name: len(children)} | arity
            if name not in arity:
                self.fail(node, f"unknown function {name!r}. {_checks.suggestion(name, arity)}")
            if len(children) != arity[name] and (name, len(children)) not in _OF_ENTRIES:
                self.fail(node, f"{name} takes {arity[name]} argument(s), not {len(children)}")
        elif isinstance(node, ast.Name):
            self._check_name(node)
        elif not (isinstance(node, ast.Constant) and type(node.value) in (int, float)):
            self.fail(
                node, "only numbers, names, lists, indices, + - * / ^ < > and functions are allowed"
            )
        for child in children:
            self._check(child, depth + 1)

    def _check_name(self, node: ast.Name) -> None:
        name, derivative = node.id, DERIVATIVE.fullmatch(node.id)
        if name in ARITY:
            self.fail(node, f"{name} is a function; write {name}(...)")
        if reserved(name) or name in self._fields or name in self._names:
            return
        if derivative and derivative["field"] in self._fields:
            return
        if name == IMAGINARY:
            self.is_complex = True
            return
        known = [*self._fields, *self._names, "t", "pi", "x", "x1"]
        known += [f"{f}_{axes}" for f in self._fields for axes in ("x", "xx", "x1", "x1x2")]
        hint = _checks.suggestion(name, known)
        self.fail(node, f"unknown name {name!r}. {hint} A constant needs a value")


def check_length(text: str) -> None:
    _checks.instance("an expression", text, str, "a string")
    if len(text) > MOST_LENGTH:
        raise ValueError(f"the expression is too long: {len(text)} characters, of {MOST_LENGTH}")


def located(text: str, position: int, reason: str) -> ValueError:
    """Returns a one-line error that marks its place in the text."""
    before, after = text[max(0, position - 30) : position], text[position : position + 30]
    return ValueError(f"at column {position + 1} of {before + '▸' + after!r}: {reason}")
