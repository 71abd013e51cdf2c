"""From what a user states to the model, the equations and the boundary data that the solvers
use."""

import math
from collections.abc import Sequence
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
from .sides import Conditions, read_conditions

_BLUR = 10  # times its width: what taking a thin layer as a jump may add to the relative error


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
    stated: Stated, model: Model, equations: Equations, data: Sequence[Node] | None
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
    roots = [*(data or ()), *(bound.level for bound in bounds)]
    roots += [root for mean in means_in(equations.roots or ()) for root in mean.roots]
    if steady and (equations.uses_time or graph.leaves(roots, "t")):
        raise ValueError("with horizon=math.inf, the PDE and its data cannot depend on t")
    horizon = settling_time(equations, model, parameters) if steady else horizon
    if reversed_:
        now = graph.subtract(graph.number(horizon), graph.leaf("t"))
        equations = backwards(equations, horizon)
        data = data and [graph.with_leaf(root, "t", None, now) for root in data]
        bounds = [own._replace(level=graph.with_leaf(own.level, "t", None, now)) for own in bounds]
        dates = dates and [horizon - date for date in reversed(dates)]
    boundary = BoundaryData(data, pde) if data else None
    return Assembly(model, equations, boundary, horizon=horizon, bounds=bounds, dates=dates)


def _read(stated: Stated) -> tuple[Box, Conditions]:
    pde, model, box = stated.pde, stated.model, stated.model.domain
    if not isinstance(box, Box):
        raise ValueError(f"conditions are for the sides of a pc.Box; on {box}, use boundary_data")
    names, given = names_of(pde) | leaves(stated.family.shapes), stated.boundary_data
    data = read_data({} if given is None else given, pde, box.dim, stated.family)
    listed = {} if stated.conditions is None else stated.conditions
    return box, read_conditions(listed, pde, box, names, model.boundary, data)


def _impose(
    stated: Stated, equations: Equations, box: Box, conditions: Conditions, axes: list[list[Axis]]
) -> Assembly:
    if not isinstance(stated.model, ResNet):
        raise ArithmeticError("they need a pc.ResNet as the model")
    twins, probes, data = twins_of(stated.pde), _probes(stated), list[Node]()
    for k, sides in enumerate(conditions.by_field):
        if k in twins:
            axes[k] = axes[twins[k]]
            data.append(graph.partial(data[twins[k]], "t"))
        else:
            data.append(lifting(box, sides, conditions.periodic, axes[k], probes))
    model = constrained(stated.model, conditions, axes)
    lifted = None if all(root.equals(0) for root in data) else data
    return _finish(stated, model, equations, lifted)._replace(conditions=conditions)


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


def assemble(stated: Stated) -> Assembly:
    """Assembles the problem just as it is stated."""
    pde, model, given = stated.pde, stated.model, stated.boundary_data
    equations = bind(pde, model)
    if given is not None and model.boundary != "dirichlet":
        raise ValueError(f"boundary_data needs boundary='dirichlet', not {model}")
    if stated.conditions is None or stated.conditions == {}:
        data = None if given is None else read_data(given, pde, model.domain.dim, stated.family)
        return _finish(stated, model, equations, data)
    box, conditions = _read(stated)
    _check_count(pde, equations, box, conditions)
    try:
        return _impose(
            stated, equations, box, conditions, [plain_axes(box)] * len(conditions.by_field)
        )
    except ArithmeticError as error:
        raise ValueError(f"the conditions cannot be imposed: {error}") from None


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
