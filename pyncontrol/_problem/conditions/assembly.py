"""From what a user states to the model, the equations and the boundary data that the solvers
use."""

import math
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

from ... import _forms
from ..._domains.box import Box
from ..._equations.pde import (
    PDE,
    Bound,
    Equations,
    backwards,
    bind,
    components_of,
    in_units,
    lacks_rate,
    names_of,
    parameters_of,
    solved,
    twins_of,
)
from ..._equations.ranges import Ranges, leaves
from ..._expressions import graph
from ..._expressions.graph import Node
from ..._expressions.means import means_in
from ..._expressions.rescaling import divided
from ..._models.base import Model
from ..._models.resnet import ResNet
from ..obstacle import read_obstacle
from ..steady import runs_backwards, settling_time
from .boundary_data import BoundaryData, read_data
from .constraints import Axis, constrained, plain_axes
from .interfaces import Plane, Sharpener, harmonic_axes, planes_in
from .lifting import lifting
from .probes import Probes
from .rows import Row, gain, normalised, rates_of
from .sides import Condition, Conditions, imposable, read_conditions, read_whole

_BLUR = 10  # times its width: what taking a thin layer as a jump may add to the relative error

# Which conditions are met exactly, in turn until their data agree along the edges: all; then the
# values and the walls with no flux; then the values.
_EXACT: tuple[Callable[[Condition], bool], ...] = (
    lambda c: True,
    lambda c: not c.order or (len(c.weights) == 1 and c.data.equals(0)),
    lambda c: not c.order,
)


class Stated(NamedTuple):
    pde: PDE
    model: Model
    horizon: float
    family: Ranges
    boundary_data: Any
    conditions: Any
    terminal: bool
    obstacle: Any
    exercise_times: Sequence[float] | None
    constants: dict[str, Any]  # the family's


class Assembly(NamedTuple):
    model: Model
    equations: Equations
    boundary: BoundaryData | None
    conditions: Conditions | None = None  # unless they are the model's own
    planes: Sequence[Plane] = ()  # where the model has the kinks that F calls for
    blur: float = 0.0  # the relative error of solving these equations for the stated ones
    units: tuple[float, ...] | None = None  # of the fields, unless they are the user's own
    offsets: tuple[float, ...] | None = None  # constants that the boundary data has gained
    horizon: float = 0.0  # for a steady state, the time that it should take to settle
    bounds: Sequence[Bound] = ()  # in the user's units, and like the dates in the time since g
    dates: Sequence[float] | None = None
    rows: Sequence[Row] = ()  # the conditions that the model does not meet by itself
    row_rate: float = 0.0  # at which a misfit in them becomes an error of the solution


def _probes(stated: Stated) -> Probes:
    horizon = stated.horizon if stated.horizon < math.inf else 1.0
    return Probes(stated.model, horizon, stated.family.ends | parameters_of(stated.pde).ends)


def _bounds(stated: Stated, equations: Equations, reversed_: bool) -> list[Bound]:
    """Returns the obstacles, if the equation is solved backwards in time or is not."""
    pde, model, bounds = stated.pde, stated.model, list(equations.bounds)
    if any(bound.sense * (-1 if reversed_ else 1) < 0 for bound in bounds):
        advice = "" if lacks_rate(pde) else f", or set terminal={not stated.terminal}"
        raise ValueError(
            "the obstacle's term has the wrong sign for this direction of time, so the problem is "
            f"ill-posed. Change its sign{advice}"
        )
    if stated.obstacle is not None:
        names = stated.constants | names_of(pde) | leaves(stated.family.shapes)
        bounds.append(read_obstacle(stated.obstacle, model.domain.dim, names))
    if stated.exercise_times is not None and not bounds:
        raise ValueError("exercise_times need an obstacle")
    if bounds and (len(components_of(pde)) > 1 or model.is_density or not model.smooth):
        raise ValueError("an obstacle needs one real field, and a smooth model that is no mixture")
    return bounds


def _finish(
    stated: Stated,
    model: Model,
    equations: Equations,
    data: Sequence[Node] | None,
    rows: Sequence[Row] = (),
) -> Assembly:
    pde, horizon, dates = stated.pde, stated.horizon, stated.exercise_times
    steady, reversed_, parameters = horizon == math.inf, stated.terminal, parameters_of(pde)
    if lacks_rate(pde):
        if not steady:
            raise ValueError(
                "the equation has no time derivative, like u_t, on its left side. Add one, or ask "
                "for its steady state with horizon=math.inf"
            )
        reversed_ = runs_backwards(equations, model, parameters)
    bounds = _bounds(stated, equations, reversed_)
    roots = [*(data or ()), *(bound.level for bound in bounds), *(row.gap for row in rows)]
    roots += [root for mean in means_in(equations.roots or ()) for root in mean.roots]
    if steady and (equations.uses_time or graph.leaves(roots, "t")):
        raise ValueError("with horizon=math.inf, the PDE and its data cannot depend on t")
    horizon = settling_time(equations, model, parameters) if steady else horizon
    if reversed_:
        now = graph.subtract(graph.number(horizon), graph.leaf("t"))
        equations = backwards(equations, horizon)
        data = data and [graph.with_leaf(root, "t", None, now) for root in data]
        bounds = [own._replace(level=graph.with_leaf(own.level, "t", None, now)) for own in bounds]
        rows = [row._replace(gap=graph.with_leaf(row.gap, "t", None, now)) for row in rows]
        dates = dates and [horizon - date for date in reversed(dates)]
    boundary = BoundaryData(data, pde) if data else None
    found = Assembly(model, equations, boundary, horizon=horizon, bounds=bounds, dates=dates)
    if not rows:
        return found
    probes, roots = _probes(stated), list(equations.roots or ())
    rows = [*rows, *rates_of(rows, twins_of(pde), reversed_)]
    rate = math.prod(gain(root, model.domain, probes) ** (1 / len(roots)) for root in roots)
    rate = max(rate * bool(roots), 1 / horizon)
    return found._replace(rows=[normalised(r, model.domain, probes) for r in rows], row_rate=rate)


def _read(stated: Stated) -> tuple[Box, Conditions]:
    pde, model, box = stated.pde, stated.model, stated.model.domain
    assert isinstance(box, Box)
    names, given = names_of(pde) | leaves(stated.family.shapes), stated.boundary_data
    data = read_data({} if given is None else given, pde, box.dim, stated.family)
    listed = {} if stated.conditions is None else stated.conditions
    return box, read_conditions(listed, pde, box, names, model.boundary, data)


def _impose(
    stated: Stated,
    equations: Equations,
    box: Box,
    conditions: Conditions,
    axes: list[list[Axis]],
    keeps: Callable[[Condition], bool] = lambda _: True,
) -> Assembly:
    """The conditions that it `keeps` are met exactly if they can be, and the others become rows."""
    if not isinstance(stated.model, ResNet):
        raise ArithmeticError("they need a pc.ResNet as the model")
    twins, probes, data = twins_of(stated.pde), _probes(stated), list[Node]()
    by_field = [
        {place: [*filter(keeps, imposable(listed))] for place, listed in sides.items()}
        for sides in conditions.by_field
    ]
    rows = [
        Row(place, condition.gap, k)
        for k, sides in enumerate(conditions.by_field)
        for place, listed in sides.items()
        for condition in listed
        if k not in twins and not any(condition is own for own in by_field[k][place])
    ]
    by_field = [{place: listed for place, listed in sides.items() if listed} for sides in by_field]
    for k, sides in enumerate(by_field):
        if k in twins:
            axes[k] = axes[twins[k]]
            data.append(graph.partial(data[twins[k]], "t"))
        else:
            data.append(lifting(box, sides, conditions.periodic, axes[k], probes))
    model = constrained(stated.model, conditions._replace(by_field=by_field), axes)
    lifted = None if all(root.equals(0) for root in data) else data
    return _finish(stated, model, equations, lifted, rows)._replace(conditions=conditions)


def _check_count(pde: PDE, equations: Equations, box: Box, conditions: Conditions) -> None:
    """Two conditions on a side take a third derivative, in the field's own equation or a coupled
    one."""
    for name, sides in zip(components_of(pde), conditions.by_field, strict=True):
        for place, listed in sides.items():
            top = _forms.orders_along(equations.needs, place[0])
            if len(listed) > 1 and 0 < sum(top.values()) <= 2:
                raise ValueError(
                    f"at {box.side_name(*place)}, {listed[0].text!r} and {listed[1].text!r} "
                    f"contradict each other: this equation takes one condition on {name} there"
                )


def _on_whole_boundary(stated: Stated, equations: Equations) -> Assembly:
    """Values alone are met exactly. With any other condition, all become rows."""
    pde, model, given, twins = stated.pde, stated.model, stated.boundary_data, twins_of(stated.pde)
    by_field = read_whole(
        stated.conditions, pde, model.domain, names_of(pde) | leaves(stated.family.shapes)
    )
    if not isinstance(model, ResNet):
        raise ValueError("the conditions cannot be imposed: they need a pc.ResNet as the model")
    data = read_data({} if given is None else given, pde, model.domain.dim, stated.family)
    for k, listed in enumerate(by_field):
        if not listed and k not in twins and model.boundary == "dirichlet":
            gap = graph.subtract(graph.leaf("field", (k, _forms.VALUE)), data[k])
            listed.append(Condition({0: 1.0}, data[k], "the model's Dirichlet boundary", gap))
    shape, own = (
        (model.domain, model.width, model.depth, model.activation),
        [listed for k, listed in enumerate(by_field) if k not in twins],
    )
    if not all(len(listed) == 1 and listed[0].linear and not listed[0].order for listed in own):
        rows = [Row(None, c.gap, k) for k, listed in enumerate(by_field) for c in listed]
        return _finish(stated, ResNet(*shape, "none"), equations, None, rows)
    for k, listed in enumerate(by_field):
        data[k] = graph.partial(data[twins[k]], "t") if k in twins else listed[0].data
    lifted = None if all(root.equals(0) for root in data) else data
    return _finish(stated, ResNet(*shape, "dirichlet"), equations, lifted)


def assemble(stated: Stated) -> Assembly:
    """Assembles the problem just as it is stated."""
    pde, model, given = stated.pde, stated.model, stated.boundary_data
    equations = bind(pde, model)
    if given is not None and model.boundary != "dirichlet":
        raise ValueError(f"boundary_data needs boundary='dirichlet', not {model}")
    if stated.conditions is None or stated.conditions == {}:
        data = None if given is None else read_data(given, pde, model.domain.dim, stated.family)
        return _finish(stated, model, equations, data)
    if not isinstance(model.domain, Box):
        return _on_whole_boundary(stated, equations)
    (box, conditions), errors = _read(stated), []
    _check_count(pde, equations, box, conditions)
    for keeps in _EXACT:
        try:
            axes = [plain_axes(box)] * len(conditions.by_field)
            return _impose(stated, equations, box, conditions, axes, keeps)
        except ArithmeticError as error:
            errors.append(error)
    raise ValueError(f"the conditions cannot be imposed: {errors[0]}")


def shifted(assembly: Assembly, pde: PDE, offsets: tuple[float, ...]) -> Assembly:
    """Returns the assembly whose model stands for each field less its offset."""
    if not any(offsets):
        return assembly
    data = assembly.boundary.roots if assembly.boundary else [graph.ZERO] * len(offsets)
    roots = [graph.add(root, graph.number(c)) for root, c in zip(data, offsets, strict=True)]
    return assembly._replace(boundary=BoundaryData(roots, pde), offsets=offsets)


def rescaled(assembly: Assembly, pde: PDE, units: tuple[float, ...]) -> Assembly:
    """Converts an assembly in the user's units to that of each field over its unit."""
    if set(units) == {1}:
        return assembly
    data = assembly.boundary and BoundaryData(divided(assembly.boundary.roots, units), pde)
    equations = in_units(assembly.equations, units)
    return assembly._replace(equations=equations, boundary=data, units=units)


def assemble_layered(stated: Stated) -> Assembly | None:
    """Assembles with a kink in the model wherever two materials meet; None if none do, or if no
    such model can be made. `singularities` then finds the jump."""
    box, known = stated.model.domain, bind(stated.pde, stated.model).roots
    if not (isinstance(box, Box) and known):
        return None
    if not any(node.op in ("sign", "step", "tanh", "erf") for node in graph.nodes(known)):
        return None
    try:
        equations = solved(stated.pde, box.dim, sharpener := Sharpener(box))
        roots = list(equations.distributions or ())
        if not (planes := planes_in(roots, box)):
            return None
        twins, probes = {own: twin for twin, own in twins_of(stated.pde).items()}, _probes(stated)
        axes = [
            harmonic_axes(roots[twins.get(k, k)], k, planes, box, probes)
            if k not in twins.values()
            else plain_axes(box)
            for k in range(len(roots))
        ]
        if not any(axis.kinks for own in axes for axis in own):
            return None
        found = _impose(stated, equations, *_read(stated), axes)
    except (ArithmeticError, ValueError):
        return None
    return found._replace(planes=planes, blur=_BLUR * sharpener.widest)
