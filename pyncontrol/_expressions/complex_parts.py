"""A complex expression as its real and imaginary parts. Complex field k becomes 2k and 2k + 1."""

from collections.abc import Sequence

from . import graph
from .graph import ONE, ZERO, Node, add, apply, multiply, negate, subtract
from .syntax import IMAGINARY

Pair = tuple[Node, Node]
_MOST_POWER = 64


def _times(a: Pair, b: Pair) -> Pair:
    real = subtract(multiply(a[0], b[0]), multiply(a[1], b[1]))
    return real, add(multiply(a[0], b[1]), multiply(a[1], b[0]))


def _square(a: Pair) -> Node:
    return add(multiply(a[0], a[0]), multiply(a[1], a[1]))


def _over(a: Pair, b: Pair) -> Pair:
    top, bottom = (a, b[0]) if b[1].equals(0) else (_times(a, (b[0], negate(b[1]))), _square(b))
    return graph.divide(top[0], bottom), graph.divide(top[1], bottom)


def _power(a: Pair, b: Pair) -> Pair:
    n = b[0].data if b[0].op == "number" and b[1].equals(0) else None
    if n is None or not n.is_integer() or abs(n) > _MOST_POWER:
        raise ValueError(f"a complex value takes only whole powers, up to {_MOST_POWER}")
    result = ONE, ZERO
    for _ in range(int(abs(n))):
        result = _times(result, a)
    return result if n > 0 else _over((ONE, ZERO), result)


def _function(op: str, a: Node, b: Node) -> Pair:
    """Returns the parts of a function of a + ib."""
    if op in ("sin", "cos"):  # from the hyperbolic one of i(a + ib)
        real, imaginary = _function(op + "h", negate(b), a)
        return (imaginary, negate(real)) if op == "sin" else (real, imaginary)
    if op in ("tan", "tanh"):
        return _over(*(_function(name + op[3:], a, b) for name in ("sin", "cos")))
    if op in ("exp", "sinh", "cosh"):
        other = {"sinh": "cosh", "cosh": "sinh"}.get(op, op)
        return multiply(apply(op, a), apply("cos", b)), multiply(apply(other, a), apply("sin", b))
    if op == "abs":
        return apply("sqrt", _square((a, b))), ZERO
    what = {"sign": "sign, or the derivative of abs,", "step": "a comparison"}.get(op, op)
    raise ValueError(f"{what} takes no complex value; write it with real, imag and conj")


def _pair(node: Node, known: dict[Node, Pair]) -> Pair:
    args = [known[a] for a in node.args]
    if node.op == "leaf" and node.data[0] == "field":
        k, form = node.data[1]
        return graph.leaf("field", (2 * k, form)), graph.leaf("field", (2 * k + 1, form))
    if node.op == "leaf" and node.data[0] == IMAGINARY:
        return ZERO, ONE
    if node.op in graph.LINEAR:
        a, b = args[0]
        return {"real": (a, ZERO), "imag": (b, ZERO), "conj": (a, negate(b))}[node.op]
    reals, imaginaries = [a for a, _ in args], [b for _, b in args]
    if all(b.equals(0) for b in imaginaries):
        if node.op == "**" and node.args[0].op == "abs":  # the root has no derivative at 0
            half = graph.combine([(0.5, reals[1])])
            return graph.power(_square(known[node.args[0].args[0]]), half), ZERO
        return graph.rebuilt(node, reals), ZERO
    if node.op == "sum":
        return graph.rebuilt(node, reals), graph.rebuilt(node, imaginaries)
    if node.op == "where":
        return graph.where(*reals), graph.where(reals[0], *imaginaries[1:])
    rule = {"*": _times, "/": _over, "**": _power}.get(node.op)
    return rule(*args) if rule else _function(node.op, *args[0])


def parts(roots: Sequence[Node]) -> list[Node]:
    """Returns each root's real part, and then its imaginary part."""
    known: dict[Node, Pair] = {}
    for node in graph.nodes(roots):
        known[node] = _pair(node, known)
    return [part for root in roots for part in known[root]]
