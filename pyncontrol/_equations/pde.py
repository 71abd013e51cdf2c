"""The right-hand side F of u_t = F[u]."""

import ast
import functools
import itertools
import json
import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import torch
from torch import Tensor

from .. import _checks, _forms
from .._devices import adapted, on_cpu_by_default
from .._domains.base import ends
from .._expressions import complex_parts, graph
from .._expressions.build import build, check_constants
from .._expressions.means import means_in
from .._expressions.program import Program
from .._expressions.rescaling import over_units
from .._expressions.syntax import Syntax, check_name
from .._forms import Form, Need, Values
from .._models.base import Model
from .jet import Jet
from .ranges import Columns, Ranges, leaves
from .statements import split

_PROBE_SHAPE = (2, 131)  # a batch and a number of points that no vector of a user is likely to have
_PROBE_STRIDE, _PROBE_ROUNDING = 13, 1e-6  # between the points that stay; for an F in float32
_RATE, _VALUE = graph.leaf("rate"), (0, _forms.VALUE)


class Bound(NamedTuple):
    """An obstacle: sign·(u - level) ≥ 0."""

    level: graph.Node
    sign: float
    # The product of the factors of u and of u_t - F, in the min or max that states it. The
    # problem is well posed for the direction of time in which that is positive.
    sense: float = 0.0


@dataclass(frozen=True)
class Equations:
    """A PDE in a known dimension."""

    needs: tuple[Need, ...]  # always with each field's value
    uses_time: bool
    # F for each field, from the values, x, t [B,1], and the parameters with any means.
    evaluate: Callable[[Values, Tensor, Tensor, Columns], list[Tensor]]
    roots: tuple[graph.Node, ...] | None = None  # if it came from text
    distributions: tuple[graph.Node, ...] | None = None  # the same, with the deltas of its jumps
    bounds: tuple[Bound, ...] = ()  # that the text states


def _with_values(fields: int, needs: Sequence[Need]) -> tuple[Need, ...]:
    return tuple(dict.fromkeys([*((k, _forms.VALUE) for k in range(fields)), *needs]))


def from_roots(roots: Sequence[graph.Node]) -> Equations:
    program = Program(roots)
    return Equations(
        _with_values(len(roots), graph.leaves(program.roots, "field")),
        bool(graph.leaves(program.roots, "t")),
        lambda values, x, t, given: program(x, t, field=values, coefficient=given, mean=given),
        program.roots,
        tuple(roots),
    )


class PDE:
    """u_t = F[u], from an expression such as "nu*lap(u) - u*u_x" or from a function of the jet.

    Text may hold several equations, parted by semicolons or new lines, each with `u_t` or `u_tt` on
    its left. If it has the imaginary unit `i`, its fields are complex. `constants` gives numbers,
    vectors and matrices by name. `parameters` gives names that vary, each over (low, high) or (low,
    high, size); one operator then serves their whole range.

    An obstacle is stated as in "max(u_t + u_xx, 1 - exp(x) - u) = 0". `expect(u(x + randn(3)))` is
    a mean over random draws, and `integral(x*u)` is over the domain. An equation with no time
    derivative, such as "lap(u) + 1 = 0", is for `horizon=math.inf`.

    A function gets one jet per name in `fields`, and returns F [B,N] for each; it must treat each
    point on its own.
    """

    def __init__(
        self,
        equation: str | Callable[..., Any],
        *,
        constants: Mapping[str, Any] | None = None,
        parameters: Mapping[str, Any] | None = None,
        fields: Sequence[str] | None = None,
    ) -> None:
        self._equation, self._constants = equation, check_constants(constants)
        self._parameters = Ranges("parameter", {} if parameters is None else parameters)
        if both := set(self._constants) & set(self._parameters.shapes):
            raise ValueError(f"{both.pop()!r} names both a constant and a parameter")
        known = [*self._constants, *self._parameters.shapes]
        self._bound: dict[int, Equations] = {}
        self._sides: dict[str, tuple[Syntax, Syntax | None, str]] = {}  # right, left, its rate
        if isinstance(equation, str):
            if fields is not None:
                raise ValueError("text names its own fields, as in 'u_t = v; v_t = lap(u)'")
            statements = split(equation, known)
            names = list(statements)
            self._sides = {
                name: (
                    Syntax(equation, names, known, s.right),
                    s.left and Syntax(equation, names, [*known, s.rate], s.left),
                    s.rate,
                )
                for name, s in statements.items()
                if s
            }
        elif callable(equation):
            if known:
                raise ValueError(
                    "constants and parameters are for expressions; a function holds its own numbers"
                )
            names = [check_name("field", name) for name in (("u",) if fields is None else fields)]
            if not names or len(set(names)) < len(names):
                raise ValueError(f"fields must be different names, but are {fields!r}")
        else:
            kind = type(equation).__name__
            raise TypeError(f"a PDE is an expression or a function of the jet, not a {kind}")
        if both := set(names) & set(known):
            raise ValueError(f"{both.pop()!r} names both a field and a constant or parameter")
        self.fields: tuple[str, ...] = tuple(names)
        """The unknown functions. An equation for u_tt has the two fields u and u_t."""
        sides = [side for right, left, _ in self._sides.values() for side in (right, left) if side]
        parts = (".real", ".imag") if any(side.is_complex for side in sides) else ("",)
        self._components = tuple(name + part for name in names for part in parts)
        arguments = {"constants": self._constants, "parameters": self._parameters.describe()}
        self._text = (
            json.dumps({"equation": equation, **arguments}) if isinstance(equation, str) else ""
        )

    def __repr__(self) -> str:
        return f"PDE({self._equation!r})"

    def __getstate__(self) -> dict[str, Any]:
        return {**vars(self), "_bound": {}}

    @on_cpu_by_default
    def _from_function(self, model: Model) -> Equations:
        """Calls the function once on stand-in values, to learn what it reads."""
        needs: list[Need] = []
        times: list[Tensor] = []
        values = torch.full(_PROBE_SHAPE, 0.5, dtype=torch.float64)
        x = (sum(ends(model.domain, values)) / 2 + values.new_zeros(values.shape[1], 1)).clone()

        def read(need: Need) -> Tensor:
            needs.append(need)
            return values.clone()

        def time() -> Tensor:
            times.append(values[:, :1].clone())
            return times[-1]

        self._call(read, x, time, values.shape)

        def evaluate(given: Values, x: Tensor, t: Tensor, _: Columns) -> list[Tensor]:
            def read_given(need: Need) -> Tensor:
                if need not in given:
                    raise ValueError("the PDE's function must read the same derivatives each time")
                return given[need].clone()  # the function may work in place

            return self._call(read_given, x, lambda: t, given[0, _forms.VALUE].shape)

        equations = Equations(_with_values(len(self.fields), needs), bool(times), evaluate)
        _check_pointwise(equations, model)
        return equations

    def _call(
        self,
        read: Callable[[Need], Tensor],
        x: Tensor,
        time: Callable[[], Tensor],
        shape: torch.Size,
    ) -> list[Tensor]:
        def attempt(device: torch.device, dtype: torch.dtype) -> Any:
            def jet(k: int) -> Jet:
                def read_form(form: Form) -> Tensor:
                    return read((k, form)).to(device, dtype)

                return Jet(read_form, x.to(device, dtype), lambda: time().to(device, dtype))

            return self._equation(*map(jet, range(len(self.fields))))  # type: ignore[operator]

        result = adapted(attempt, x)
        parts = list(result) if isinstance(result, tuple | list) else [result]
        if len(parts) != len(self.fields):
            raise ValueError(f"the PDE's function gave {len(parts)} results for {self.fields}")
        return [check_result(part, x, shape) for part in parts]


def _check_pointwise(equations: Equations, model: Model) -> None:
    """Refuses an F whose value at some points changes when the other points and members do."""
    rng, (batch, count) = torch.Generator().manual_seed(0), _PROBE_SHAPE
    x = model.domain.measure(None).points(2 * count, 0).x.unflatten(0, (2, count))
    values = torch.rand(2, len(equations.needs), batch, count, generator=rng, dtype=x.dtype) / 2
    values[1] += 0.5
    kept = slice(None, None, _PROBE_STRIDE)
    x[1, kept], values[1, :, 0, kept] = x[0, kept], values[0, :, 0, kept]
    results = []
    for points, given in zip(x, values, strict=True):
        jets, t = dict(zip(equations.needs, given, strict=True)), x.new_zeros(batch, 1)
        parts = equations.evaluate(jets, points, t, {})
        results.append(torch.stack([part.expand(_PROBE_SHAPE)[0, kept] for part in parts]).detach())
    first, second = (result.nan_to_num(0, 0, 0) for result in results)
    if ((first - second).norm(dim=1) > _PROBE_ROUNDING * first.norm(dim=1)).any():
        raise ValueError(
            "the PDE's function must treat each point on its own, but its result at a point "
            "changes with the other points, as under a sum, a mean or a maximum over them. The "
            "points differ from call to call and have weights, so they stand for no integral"
        )


def check_result(part: Any, like: Tensor, shape: tuple[int, ...]) -> Tensor:
    """Checks one result of a PDE's function, which must broadcast plainly to the `shape` [B,N]."""
    value = _checks.tensor("the result of the PDE's function", part).to(like)
    if value.ndim and value.shape[-1] == 1 and value.shape[:-1] in (shape, shape[1:]):
        value = value[..., 0]
    if value.shape not in (shape, shape[1:], (), (shape[0], 1)):
        raise ValueError(
            f"the PDE's function must return the shape [B,N] of jet.value, here {list(shape)}, but "
            f"gave {list(value.shape)}"
        )
    return value


def check_pde(pde: Any) -> None:
    _checks.instance("pde", pde, PDE, "a pc.PDE, such as pc.PDE('lap(u)')")


def statement_of(pde: PDE) -> str | Callable[..., Any]:
    return pde._equation


def text_of(pde: PDE) -> str:
    """Returns the JSON of the arguments that make the PDE, which is empty for a function."""
    return pde._text


def constants_of(pde: PDE) -> dict[str, Any]:
    return pde._constants


def parameters_of(pde: PDE) -> Ranges:
    return pde._parameters


def names_of(pde: PDE) -> dict[str, Any]:
    """Returns the constants and parameters, as `build` takes them."""
    return pde._constants | leaves(pde._parameters.shapes)


def describe_pde(pde: PDE) -> dict[str, Any]:
    text = pde._equation if isinstance(pde._equation, str) else None
    found = {"equation": text, "constants": pde._constants, "fields": list(pde.fields)}
    return found | ({"parameters": pde._parameters.describe()} if pde._parameters else {})


def components_of(pde: PDE) -> tuple[str, ...]:
    """Returns the real functions that are solved for: the fields, or the two parts of each complex
    one."""
    return pde._components


def is_complex(pde: PDE) -> bool:
    return pde._components != pde.fields


def twins_of(pde: PDE) -> dict[int, int]:
    """Returns the twin of each component that is the time derivative of another, as u_t is under
    u_tt: that other."""
    step = len(pde._components) // len(pde.fields)
    own = [k for k, name in enumerate(pde.fields) if pde._sides and name not in pde._sides]
    return {step * (k + 1) + part: step * k + part for k in own for part in range(step)}


def _is_gap(node: graph.Node) -> bool:
    """Returns whether it is a number times u, plus terms with no field."""
    factor = graph.partial(node, "field", _VALUE)
    others = any(graph.leaves([node], kind) for kind in ("rate", "mean"))
    alone = graph.leaves([node], "field") == [_VALUE] and not others
    return alone and factor.op == "number" and bool(factor.data)


def _peeled(left: Syntax, built: Callable[[ast.expr], graph.Node]) -> tuple[ast.expr, list[Bound]]:
    """Takes the obstacles off a left side such as max(u_t + ..., level - u), the innermost
    first."""
    tree, found = left.tree, list[Bound]()
    while isinstance(tree, ast.Call) and ast.unparse(tree.func) in ("min", "max"):
        sides = [(built(own), rest) for own, rest in itertools.permutations(tree.args, 2)]
        if not (gaps := [side for side in sides if _is_gap(side[0])]):
            left.fail(tree, "write an obstacle as max(u_t + ..., level - u) = 0, or so with min")
        (gap, rest), is_min = gaps[-1], ast.unparse(tree.func) == "min"
        factor = graph.partial(gap, "field", _VALUE)
        level = graph.divide(
            graph.with_leaf(gap, "field", _VALUE, graph.ZERO), graph.negate(factor)
        )
        sense = math.copysign(1, factor.data)
        found.insert(0, Bound(level, sense if is_min else -sense, sense))
        tree = rest
    return tree, found


def solved(
    pde: PDE, dim: int, apply: Callable[[str, graph.Node], graph.Node] = graph.apply
) -> Equations:
    """Solves the text for the time derivatives. With none, F is the left side less the right."""
    names, roots, bounds = names_of(pde), list[graph.Node](), list[Bound]()
    for k, name in enumerate(pde.fields):
        if name not in pde._sides:
            roots.append(graph.leaf("field", (k + 1, _forms.VALUE)))
            continue
        right, left, rate = pde._sides[name]

        def built(side: Syntax, part: ast.expr | None = None, rate: str = rate) -> graph.Node:
            known, options = names | {rate: _RATE}, {"real": False, "is_equation": True}
            return build(side, dim, pde.fields, known, part=part, apply=apply, **options)

        root = built(right)
        if left:
            tree, peeled = left.tree, list[Bound]()
            if root.equals(0):
                tree, peeled = _peeled(left, functools.partial(built, left))
            whole = built(left, tree)
            factor = graph.partial(whole, *_RATE.data) if rate else graph.number(-1)
            if factor.equals(0) or graph.leaves([factor], "rate") or _differentiates(tree, rate):
                left.fail(tree, f"the left side must be a factor times {rate}, plus any terms")
            if peeled and factor.op != "number":
                left.fail(tree, f"beside an obstacle, the factor of {rate} must be a number")
            rest = graph.with_leaf(whole, "rate", None, graph.ZERO)
            root = graph.divide(graph.subtract(root, rest), factor)
            bounds += [bound._replace(sense=bound.sense * factor.data) for bound in peeled]
        roots.append(root)
    if is_complex(pde) and means_in(roots):
        raise ValueError("expect, integral and u at other points are not for complex equations")
    found = from_roots(complex_parts.parts(roots) if is_complex(pde) else roots)
    return replace(found, bounds=tuple(bounds))


def lacks_rate(pde: PDE) -> bool:
    """Returns whether the equation has no time derivative."""
    return any(left and not rate for _, left, rate in pde._sides.values())


def _differentiates(tree: ast.expr, name: str) -> bool:
    calls = (node for node in ast.walk(tree) if isinstance(node, ast.Call))
    return any(getattr(part, "id", None) == name for call in calls for part in ast.walk(call))


def bind(pde: PDE, model: Model) -> Equations:
    dim = model.domain.dim
    if dim not in pde._bound:
        text = isinstance(pde._equation, str)
        pde._bound[dim] = solved(pde, dim) if text else pde._from_function(model)
    bound = pde._bound[dim]
    if not model.smooth and any(_forms.order(form) > 1 for _, form in bound.needs):
        raise ValueError(
            "the PDE takes a second derivative, but a ReLU model is piecewise linear: all its "
            "curvature lies in kinks, which no point sees. Use activation='tanh'"
        )
    return bound


def in_units(equations: Equations, units: Sequence[float]) -> Equations:
    """Returns the PDE for each field over its unit."""
    if equations.distributions:
        return from_roots(over_units(equations.distributions, units))

    def evaluate(values: Values, x: Tensor, t: Tensor, given: Columns) -> list[Tensor]:
        wholes = {need: value * units[need[0]] for need, value in values.items()}
        parts = zip(equations.evaluate(wholes, x, t, given), units, strict=True)
        return [part / unit for part, unit in parts]

    return replace(equations, evaluate=evaluate)


def check_plain(pde: PDE, equations: Equations) -> None:
    """Refuses an equation that is more than u_t = F with an F of the jet."""
    if equations.bounds or lacks_rate(pde) or means_in(equations.roots or ()):
        raise ValueError(
            "the kernels take u_t = F with an F of u's derivatives at one point. An obstacle, a "
            "left side with no u_t, expect and integral need pc.train or pc.march"
        )


def backwards(equations: Equations, horizon: float) -> Equations:
    """Returns the PDE in the time that is left until the horizon."""
    if equations.distributions:
        now = graph.subtract(graph.number(horizon), graph.leaf("t"))
        roots = (graph.with_leaf(root, "t", None, now) for root in equations.distributions)
        return from_roots([graph.negate(root) for root in roots])

    def evaluate(values: Values, x: Tensor, t: Tensor, given: Columns) -> list[Tensor]:
        return [-part for part in equations.evaluate(values, x, horizon - t, given)]

    return replace(equations, evaluate=evaluate)
