"""An initial value problem, for all initial values at once."""

from dataclasses import KW_ONLY, dataclass, field
from typing import Any

from .. import _checks
from .._equations.pde import PDE, bind, check_pde
from .._models.base import Model, check_model
from .boundary_data import BoundaryData
from .dynamics import Dynamics
from .samples import Samples

_TIME_SLACK = 1e-6  # a float32 time may round past the horizon
_DEFAULT_INTERVALS = 4


@dataclass(frozen=True, eq=False)
class Problem:
    """u_t = F[u] on the model's box, for t from 0 to `horizon`.

    `initials` is the family to train for; marching needs none. It is a `Family`, `Samples` with
    many rows, or a function `initials(count, generator)` that returns a g of `count` members.

    `boundary_data` gives non-zero Dirichlet values, as an expression in x, t and the coefficients
    of a `Family` (for a system, a dict by field). It must be smooth in the whole box.

    `growth_rate` is a c with (F[u] - F[v], u - v) ≤ c‖u - v‖². Stating it makes the error estimate
    a bound where the library cannot derive c itself.
    """

    pde: PDE
    model: Model
    horizon: float
    initials: Any = None
    _: KW_ONLY
    boundary_data: Any = None
    growth_rate: float | None = None
    _dynamics: Dynamics = field(init=False, repr=False)

    def __post_init__(self) -> None:
        check_pde(self.pde)
        check_model(self.model)
        object.__setattr__(self, "horizon", _checks.positive("horizon", self.horizon))
        if self.growth_rate is not None:
            object.__setattr__(self, "growth_rate", _checks.real("growth_rate", self.growth_rate))
        given = self.initials
        if not (given is None or callable(given) or isinstance(given, Samples)):
            raise TypeError(
                "initials must be a pc.Family, pc.Samples or a function of (count, generator), "
                f"but is a {type(given).__name__}"
            )
        equations, boundary = bind(self.pde, self.model), None
        if self.boundary_data is not None:
            if self.model.boundary != "dirichlet":
                raise ValueError(f"boundary_data needs boundary='dirichlet', not {self.model}")
            dim = self.model.domain.dim
            boundary = BoundaryData(self.boundary_data, self.pde, dim, given)
        model, fields = self.model, len(self.pde.fields)
        parts = model, model.measure, fields, equations, boundary, self.horizon, self.growth_rate
        object.__setattr__(self, "_dynamics", Dynamics(*parts))

    def __reduce__(self) -> tuple[Any, ...]:
        options = {"boundary_data": self.boundary_data, "growth_rate": self.growth_rate}
        return _rebuild, ((self.pde, self.model, self.horizon, self.initials), options)


def _rebuild(arguments: tuple[Any, ...], options: dict[str, Any]) -> Problem:
    return Problem(*arguments, **options)


def check_problem(problem: Any) -> None:
    _checks.instance("problem", problem, Problem, "a pc.Problem, such as pc.problems.heat()")


def dynamics_of(problem: Problem) -> Dynamics:
    return problem._dynamics


def check_time(horizon: float, t: Any) -> float:
    time = _checks.real("t", t)
    if not 0 <= time <= horizon * (1 + _TIME_SLACK):
        raise ValueError(f"t is {time:g}, but solutions run from 0 to the horizon {horizon:g}")
    return min(time, horizon)


def check_times(horizon: float, times: Any = None) -> list[float]:
    """By default five, from 0 to the horizon."""
    if times is None:
        return [horizon * n / _DEFAULT_INTERVALS for n in range(_DEFAULT_INTERVALS + 1)]
    listed = _checks.tensor("times", times).flatten().tolist()
    if not listed:
        raise ValueError("times is empty")
    return [check_time(horizon, t) for t in listed]
