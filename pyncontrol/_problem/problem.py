"""An initial value problem, for all initial values at once."""

import copy
import functools
import math
import numbers
from collections.abc import Callable, Mapping, Sequence
from dataclasses import KW_ONLY, dataclass, field, replace
from typing import Any

import torch
from torch import Tensor

from .. import _checks
from .._devices import on_cpu_by_default
from .._domains.base import Domain, Measure
from .._domains.space import Space
from .._equations.pde import PDE, check_pde, components_of, is_complex, parameters_of
from .._forms import VALUE, Need, order
from .._models.base import Model, check_model
from .._models.resnet import ResNet
from .._models.terms import Terms
from .._runtime import generator
from .conditions.assembly import Assembly, Stated, assemble, assemble_layered, rescaled, shifted
from .dynamics import Dynamics
from .family import Family, FamilyProgram, constants_in, ranges_of
from .obstacle import read_dates
from .reach import family_reach, first_reach
from .samples import Samples

# From the points [B,N,d] where paths end, the coefficients and μ, it gives as many points, which
# are the same unless g is known only at others, and there what the model should be, as [B,K,N].
Start = Callable[[Tensor, Tensor, Tensor], tuple[Tensor, Tensor]]
_TIME_SLACK = 1e-6  # a float32 time may round past the horizon
_DEFAULT_INTERVALS = 4
_CHECKED = 8  # values of the parameters, for which the means are checked


@dataclass(frozen=True, eq=False)
class Problem:
    """u_t = F[u] on the model's domain, for t from 0 to `horizon`.

    A domain may stand for the model. For a `Space`, `train` and `march` then build one from the
    terms of F and g. Any other domain gets its default `ResNet`, and so does a `Space` whose
    initials are no `Family`.

    `initials` is the family to train for; marching needs none. It is a `Family`, `Samples` with
    many rows, or a function `initials(count, generator)` that returns a g of `count` members.

    `boundary_data` gives non-zero Dirichlet values, as an expression in x, t, the PDE's parameters
    and the coefficients of a `Family` (for a system, a dict by field).
    It must be smooth in the whole box.

    `conditions` replaces the model's boundary on sides of a box, as in
    {"x1=0": "u = 20", "x1=1": "u_x1 + 3*u = sin(t)", "x2": "periodic"}.

    With `terminal`, g holds at t = `horizon`, and the equation is solved backwards from there.

    `obstacle` is an expression like the boundary data, which the solution does not fall below: at
    all times, or only at the `exercise_times`.

    With `horizon=math.inf` the solution is the limit for large t, and is asked for at t = math.inf.

    `growth_rate` is a c with (F[u] - F[v], u - v) ≤ c‖u - v‖². Stating it makes the error estimate
    a bound where the library cannot derive c itself.
    """

    pde: PDE
    model: Any  # a `Model`, once the problem is made
    horizon: float
    initials: Any = None
    _: KW_ONLY
    boundary_data: Any = None
    growth_rate: float | None = None
    conditions: Any = None
    terminal: bool = False
    obstacle: Any = None
    exercise_times: Any = None
    _dynamics: Dynamics = field(init=False, repr=False)

    @on_cpu_by_default
    def __post_init__(self) -> None:
        check_pde(self.pde)
        object.__setattr__(self, "model", _model_for(self.model, self.initials))
        check_model(self.model)
        if not is_infinite(self.horizon):
            object.__setattr__(self, "horizon", _checks.positive("horizon", self.horizon))
        if self.exercise_times is not None:
            if self.horizon == math.inf:
                raise ValueError("exercise_times need a finite horizon")
            dates = read_dates(self.exercise_times, self.horizon)
            object.__setattr__(self, "exercise_times", dates)
        if self.growth_rate is not None:
            object.__setattr__(self, "growth_rate", _checks.real("growth_rate", self.growth_rate))
        given = self.initials
        if not (given is None or callable(given) or isinstance(given, Samples)):
            raise TypeError(
                "initials must be a pc.Family, pc.Samples or a function of (count, generator), "
                f"but is a {type(given).__name__}"
            )
        _checks.instance("terminal", self.terminal, bool, "True or False")
        if both := set(ranges_of(given).shapes) & set(parameters_of(self.pde).shapes):
            raise ValueError(
                f"{both.pop()!r} names both a coefficient of the family and a parameter"
            )
        if self.model.is_density and len(names := components_of(self.pde)) > 1:
            raise ValueError(
                f"a GaussianMixture is one density, but the PDE has the fields {names}"
            )
        object.__setattr__(self, "conditions", copy.deepcopy(self.conditions))
        object.__setattr__(self, "_dynamics", self._made(assemble(self._stated)))
        if means := self._dynamics.means:
            means.check(self._dynamics.random_mu(_CHECKED, generator(0, "means")))

    @property
    def _stated(self) -> Stated:
        first = self.pde, self.model, self.horizon, ranges_of(self.initials)
        obstacle = self.obstacle, self.exercise_times, constants_in(self.initials)
        return Stated(*first, self.boundary_data, self.conditions, self.terminal, *obstacle)

    def _made(self, assembly: Assembly) -> Dynamics:
        family, fields = ranges_of(self.initials), len(components_of(self.pde))

        steady = self.horizon == math.inf

        def measure(dynamics: Dynamics) -> Measure:
            if assembly.model.domain.bounded or assembly.model.is_density:
                return (
                    assembly.model.measure.with_core()
                    if steady or assembly.rows
                    else assembly.model.measure
                )
            if assembly.model.has_sites or dynamics.means:
                values = [(k, VALUE) for k in range(fields)]
                return first_reach(
                    dynamics, family_program(self, values, dynamics.units) if family else None
                )
            first = tuple(need for need in dynamics.needs if order(need[1]) <= 1)
            return family_reach(
                dynamics, family_program(self, first, dynamics.units) if family else None
            )

        parts = assembly.model, assembly, fields, family, parameters_of(self.pde)
        restore = functools.partial(dynamics_of, self)
        return Dynamics(
            *parts, steady, self.terminal and not steady, self.growth_rate, measure, restore
        )

    @functools.cached_property
    def _layered(self) -> Dynamics | None:
        assembly = assemble_layered(self._stated)
        return assembly and self._made(assembly)

    def __reduce__(self) -> tuple[Any, ...]:
        names = (
            "boundary_data",
            "growth_rate",
            "conditions",
            "terminal",
            "obstacle",
            "exercise_times",
        )
        options = {name: getattr(self, name) for name in names}
        return _rebuild, ((self.pde, self.model, self.horizon, self.initials), options)


def _model_for(given: Any, initials: Any) -> Any:
    """Returns the model that a domain stands for. One of terms needs coefficients, or one g."""
    domain = given.domain if isinstance(given, Terms) else given
    if not isinstance(domain, Domain):
        return given
    of_terms = isinstance(domain, Space) and isinstance(initials, Family | None)
    return Terms(domain) if of_terms else ResNet(domain)  # type: ignore[arg-type]


def _rebuild(arguments: tuple[Any, ...], options: dict[str, Any]) -> Problem:
    return Problem(*arguments, **options)


def check_problem(problem: Any) -> None:
    _checks.instance("problem", problem, Problem, "a pc.Problem, such as pc.problems.heat()")


def dynamics_of(
    problem: Problem,
    model: Model | None = None,
    measure: Measure | None = None,
    units: Sequence[float] = (1,),
    offsets: Sequence[float] = (),
    horizon: float | None = None,
) -> Dynamics:
    """Returns the problem's dynamics as stated, or with another model that this module gave, or a
    part of one, a stored measure, the fields' units and offsets, and a steady state's horizon."""
    own = problem._dynamics
    if model and model.variant != own.model.variant:
        own = best_dynamics(problem)
    assembly = shifted(own.assembly, problem.pde, tuple(offsets))
    assembly = rescaled(assembly, problem.pde, tuple(units))
    if own.steady and horizon not in (None, assembly.horizon):
        assembly = assembly._replace(horizon=horizon)
    if model in (None, own.model) and measure is None and assembly is own.assembly:
        return own
    return replace(
        own,
        model=model or own.model,
        assembly=assembly,
        find_measure=lambda _: measure or own.measure,
    )


def best_dynamics(problem: Problem) -> Dynamics:
    """Returns the dynamics with a kink in the model wherever two materials meet, so that θ is not
    the stated model's."""
    return problem._layered or problem._dynamics


def is_infinite(value: Any) -> bool:
    if isinstance(value, Tensor) and value.numel() == 1:
        value = value.item()
    return isinstance(value, numbers.Real) and value == math.inf


def check_time(horizon: float, t: Any) -> float:
    if horizon == math.inf:
        if not is_infinite(t):
            raise ValueError(f"t is {t}, but a steady state is asked for at t = math.inf")
        return horizon
    time = _checks.real("t", t)
    if not 0 <= time <= horizon * (1 + _TIME_SLACK):
        raise ValueError(f"t is {time:g}, but solutions run from 0 to the horizon {horizon:g}")
    return min(time, horizon)


def check_times(horizon: float, times: Any = None) -> list[float]:
    """Returns the checked times: by default five, from 0 to the horizon."""
    if times is None and horizon == math.inf:
        return [horizon]
    if times is None:
        return [horizon * n / _DEFAULT_INTERVALS for n in range(_DEFAULT_INTERVALS + 1)]
    listed = _checks.tensor("times", times).flatten().tolist()
    if not listed:
        raise ValueError("times is empty")
    return [check_time(horizon, t) for t in listed]


def family_program(
    problem: Problem, needs: Sequence[Need], units: Sequence[float]
) -> FamilyProgram:
    """Returns the program of g, for a problem whose initials are a `Family`."""
    sources = in_field_order(problem.pde, problem.initials(1, torch.Generator()))
    if is_complex(problem.pde):
        sources = [g.part(n) for g in sources for n in (0, 1)]
    dim, start = problem.model.domain.dim, problem._dynamics.start
    return FamilyProgram(problem.initials, sources, dim, needs, start, units)


def family_start(problem: Problem, dynamics: Dynamics) -> Start:
    """Returns the `Start` of a problem whose initials are a `Family`."""
    needs = [(k, VALUE) for k in range(dynamics.fields)]
    family = family_program(problem, needs, dynamics.units)

    def start(x: Tensor, coefficients: Tensor, mu: Tensor) -> tuple[Tensor, Tensor]:
        return x, dynamics.less_data(dynamics.field_values(family(x, coefficients)), x, mu)

    return start


def in_field_order(pde: PDE, g: Any) -> list[Any]:
    """Returns one initial value for each field, from a dict of them or from the only one."""
    given = g if isinstance(g, Mapping) else {pde.fields[0]: g}
    for name in given:
        _checks.choice("a field of g", name, pde.fields)
    if missing := [name for name in pde.fields if name not in given]:
        example = ", ".join(f"{n!r}: {'g' if n in given else 0}" for n in pde.fields)
        raise ValueError(f"there is no initial value for {missing[0]}; give {{{example}}}")
    return [given[name] for name in pde.fields]
