"""Solving with no training."""

import functools
import itertools
import math
import time
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from ... import _checks
from ..._backend import sharing_cores
from ..._control import budget
from ..._control.density_fit import fit_density
from ..._control.fitting import fit_whole, projection_residual
from ..._devices import on_host
from ..._domains.base import Measure
from ..._models.base import Model, refuse_sites
from ..._numerics.integrators import INTEGRATORS, MOST_STEPS, roll_out
from ..._numerics.quadrature import Quadrature
from ..._numerics.step_control import integrate
from ..._problem.dynamics import Dynamics, refuse_constraints
from ..._problem.features.timeline import member_timeline
from ..._problem.initial.collocation import (
    FEW_POINTS,
    Collocation,
    FieldValues,
    InitialValues,
    enough_points,
)
from ..._problem.initial.request import Request, read_request
from ..._problem.problem import Problem, best_dynamics, check_problem, dynamics_of
from ..._problem.units import expected_offsets, expected_units, seed_growth
from ..._runtime import differentiable_entry_point, no_gradients, progress_bar
from ..batch import DOUBTFUL, POOR_FIT, Batch, Part
from ..estimate.base import Effort
from ..estimate.density import DensityEstimate
from ..estimate.growth import growth_of
from ..estimate.initial import InitialReader
from ..faults.coverage import ELSEWHERE, STRAYED, uncovered
from ..faults.posedness import check_diffusion
from ..faults.screening import screen
from ..gradients import Retrace
from ..solution import Solution
from ..trajectory import ChartTrajectory, Trajectory
from .bdf import BDFStepper, error_scale, magnification
from .density import DensityMotion
from .explicit import Motion, PlainMotion, RK4Stepper
from .outgrowth import outgrown
from .whole import fit_trajectory

_POINTS_PER_PARAMETER = 5  # so that a step cannot hide its error between them
_RUN = 1024  # Sobol points are balanced in such runs
_FIT_SHARE = 0.2  # of the tolerance, for the fit at t = 0
# On that fit's moves of the trunk. Without it, smaller heads are bought with saturated neurons,
# whose later errors hide between the points.
_PROXIMAL_WEIGHT = 1e-3
_POOR, _BROKE = "the model fits it poorly", "marching broke down"
_LOST, _MOST_MISSED = "the model cannot follow the solution", 0.3
_LATE = "the time ran out"
_COVERED = 0.5  # the divergence of a solution's reach that needs no repeat
_RETRIES = 5
_LONGER, _LONGER_TRIES = 8.0, 3
_DISTRUST = 8.0  # a march fits its points so well that the residual's norm may show this much less
_ROUGH = 0.02  # the tolerance of a march that only looks for the fields' sizes
SHORT = "the estimate exceeds tol even after marching"
REMEDIES = {
    _LATE: "The solution is NaN from where it stopped; allow more seconds, or a larger tol.",
    SHORT: "The model is the limit; use a wider one, or a larger tol.",
    _POOR: f"Its error is over {POOR_FIT:.0%} from the start; use a wider model.",
    _LOST: "Check error_estimate, and use a wider model.",
    _BROKE: "The solution turned NaN, blew up or grew too stiff, and is NaN from there on; check "
    "g and the PDE, or shorten the horizon.",
}


class Method(NamedTuple):
    name: str = "robust"
    tolerance: float = 1e-3
    steps: int = 200
    growth: float = 0.0
    deadline: float = math.inf  # a `time.monotonic`


def marching_points(model: Model) -> int:
    moving = 0 if model.has_sites or budget.gauss_newton_too_costly(model) else model.num_parameters
    return max(enough_points(model), _RUN * math.ceil(_POINTS_PER_PARAMETER * moving / _RUN))


def _by_periods(
    dynamics: Dynamics,
    theta: Tensor,
    mu: Tensor,
    points: Quadrature,
    method: Method,
    reached: Callable[[float], object],
) -> Trajectory:
    """Takes implicit steps. On each exercise date, the model is fitted anew."""
    pieces, whole = member_timeline(dynamics, mu), None
    for start, end in itertools.pairwise(dynamics.periods):
        if whole:
            if whole.times[-1] < start:
                break
            theta = _exercised(dynamics, whole.thetas[-1], start, mu, points, method.tolerance)
        stepper = BDFStepper(dynamics, theta, mu, points, method.tolerance, method.growth, start)
        integrate(stepper, end, reached, pieces, method.deadline, start)
        if whole and stepper.trajectory.orders:
            whole.extend(stepper.trajectory)
        whole = whole or stepper.trajectory
    assert whole
    return whole


def _exercised(
    dynamics: Dynamics, theta: Tensor, t: float, mu: Tensor, points: Quadrature, tolerance: float
) -> Tensor:
    """Returns θ [1,1,m] for the better of u_θ and the obstacle."""
    assert dynamics.obstacle
    held = dynamics.backend.value(theta[:, 0], points.x)
    values = dynamics.obstacle.clipped(held, points.x, mu.new_full((1,), t), mu)
    goal = (_FIT_SHARE * tolerance) ** 2 * points.mean_square(values)
    data = [FieldValues(points, values, None, None)]
    return fit_whole(dynamics.model, data, goal, 0, None, _PROXIMAL_WEIGHT)[0]


def march_one(
    dynamics: Dynamics,
    theta: Tensor,
    mu: Tensor,
    points: Quadrature,
    method: Method,
    reached: Callable[[float], object] = lambda t: None,
) -> Trajectory:
    """Marches one member from θ [1,K,m]. The trajectory ends early if the solution blows up or
    stalls."""
    density = dynamics.model.is_density
    motion: Motion = (
        DensityMotion(dynamics, mu.device) if density else PlainMotion(dynamics, points)
    )
    if method.name in INTEGRATORS:
        s = motion.coordinates(theta)
        rollout = roll_out(motion.velocity, s, mu, dynamics.horizon, method.steps, method.name)
        return ChartTrajectory(dynamics, motion.chart, rollout)
    if dynamics.model.smooth and not density:
        return _by_periods(dynamics, theta, mu, points, method, reached)
    refuse_constraints(dynamics, "a ReLU model")
    stepper = RK4Stepper(dynamics, theta, mu, motion, method.tolerance)
    integrate(stepper, dynamics.horizon, reached, member_timeline(dynamics, mu), method.deadline)
    trajectory = stepper.trajectory
    if density:
        estimate = DensityEstimate(dynamics, Effort.COARSE, trajectory, np.zeros(1), mu)
        trajectory.missed = float(estimate.errors(trajectory.times[-1:]).relative[0, 0])
    return trajectory


def _first_theta(
    collocation: Collocation, initial: InitialValues, tolerances: Tensor
) -> tuple[Tensor, Tensor]:
    """Returns θ [B,K,m] at t = 0, and its error [B]."""
    dynamics, error = collocation.dynamics, torch.zeros_like(initial.norm)
    if initial.theta is not None:
        return initial.theta, error
    shares = _FIT_SHARE * tolerances
    if g := initial.densities:
        goals = (shares * initial.norm) ** 2
        each = (slice(n, n + 1) for n in range(len(error)))
        fits = (
            fit_density(dynamics, g.members(n), initial.mu[n], goals[n], collocation.seed)
            for n in each
        )
        theta, error = map(torch.cat, zip(*fits, strict=True))
        return theta[:, None], error
    spreads = torch.stack(
        [data.points.mean_and_variance(data.values)[1] for data in initial.fields]
    )
    squares = torch.stack([data.points.mean_square(data.values) for data in initial.fields])
    goals = (shares * error_scale(initial.norm, spreads.sum(0).sqrt(), squares.sum(0).sqrt())) ** 2
    shape = (len(error), dynamics.fields, dynamics.model.num_parameters)
    theta, usable = error.new_full(shape, torch.nan), initial.norm.isfinite()
    theta[usable], error[usable] = fit_whole(
        dynamics.model,
        initial.members(usable).fields,
        goals[usable],
        collocation.seed,
        lambda at: projection_residual(dynamics, collocation.points, at, initial.mu[usable]),
        _PROXIMAL_WEIGHT,
    )
    return theta, error


class _Marched(NamedTuple):
    """One member."""

    trajectory: Trajectory
    place: Collocation
    initial: InitialValues
    error: Tensor  # [1], of the fit
    poor: bool  # whether that error is too large
    broke: bool


def _march_each(
    collocation: Collocation,
    initial: InitialValues,
    method: Method,
    reached: Callable[[float], object],
) -> Iterator[_Marched]:
    """Marches each member on its own, so that none holds another back."""
    dynamics, points = collocation.dynamics, collocation.points
    horizon = dynamics.horizon
    low, high = initial.fields[0].values.aminmax(dim=1)
    growths = growth_of(dynamics).rate(low, high, initial.mu).nan_to_num(0, 0, 0).tolist()
    each = torch.arange(len(growths), device=low.device).split(1)
    growths = [
        c or seed_growth(dynamics, initial.members(n)) for c, n in zip(growths, each, strict=True)
    ]
    factors = low.new_tensor([magnification(c, horizon) for c in growths])
    theta, error = _first_theta(collocation, initial, method.tolerance / factors)
    poor = (error > POOR_FIT * initial.norm).tolist()
    for n, growth in enumerate(growths):
        one, own = slice(n, n + 1), method._replace(growth=growth)
        trajectory = march_one(dynamics, theta[one], initial.mu[one], points, own, reached)
        last = trajectory.on(points.x[:FEW_POINTS], dynamics.needs)[0](horizon)
        broke = not all(value.isfinite().all() for value in last.values())
        yield _Marched(
            trajectory, collocation, initial.members(each[n]), error[one], poor[n], broke
        )


def _whole(
    place: Collocation,
    request: Request,
    member: Tensor,
    method: Method,
    reached: Callable[[float], object],
    progress: bool,
) -> _Marched:
    """Solves one member on a model of terms."""
    initial = place.evaluate(request).members(member)
    if any(offsets := expected_offsets(place.dynamics, initial)):
        initial = (place := place.about(offsets)).evaluate(request).members(member)
    trajectory, place = fit_trajectory(
        place, request, int(member), initial, method.tolerance, method.deadline, reached, progress
    )
    initial = place.evaluate(request).members(member)
    pairs = zip(trajectory.theta(0.0).unbind(1), initial.fields, strict=True)
    misses = (
        data.points.mean_square(place.dynamics.backend.value(theta, data.points.x) - data.values)
        for theta, data in pairs
    )
    error = torch.stack([*misses]).sum(0).sqrt()
    poor, broke = error > POOR_FIT * initial.norm, ~trajectory.rollout.states.isfinite().all()
    return _Marched(trajectory, place, initial, error, bool(poor), bool(broke))


def _uncovered(found: _Marched, mu: Tensor) -> tuple[float, Measure] | None:
    """Where the flow enters the points, an error may grow until the march breaks down. Its earlier
    half still tells where the points should have been."""
    if not found.error.isfinite():
        return None
    until = found.trajectory.times[-1] / 2 if found.broke else math.inf
    return uncovered(found.place.dynamics, found.trajectory, mu, until)


def _settled(
    found: _Marched, mu: Tensor, again: Callable[[Collocation], _Marched], deadline: float
) -> tuple[_Marched, bool]:
    """Returns the last of a member's marches, and whether its points are still the wrong ones.

    A march shows whether it was set up well. It is repeated with larger units if a field outgrew
    its own, else on the points that its solution depends on if those lie elsewhere, and else
    with an offset if it needs one. After a few repeats, the last one stands.
    """
    for left in range(_RETRIES, -1, -1):
        place, dynamics, gap = found.place, found.place.dynamics, _uncovered(found, mu)
        if (units := outgrown(place, found.trajectory, mu)) != dynamics.units:
            place = place.in_units(units)
        elif gap and not gap[0] < _COVERED:
            place = place.on(gap[1])
        elif not any(dynamics.offsets):
            place = place.about(expected_offsets(dynamics, found.initial))
        if place is found.place or not left or time.monotonic() > deadline:
            break
        found = again(place)
    return found, bool(gap and not gap[0] < STRAYED)


def pilot_units(collocation: Collocation, members: InitialValues) -> tuple[float, ...]:
    """Returns the collocation's units, raised as rough marches of those members call for."""
    if not collocation.dynamics.assembly.units:
        return collocation.dynamics.units
    marched = _march_each(collocation, members, Method(tolerance=_ROUGH), lambda t: None)
    pairs = zip(marched, members.mu.split(1), strict=True)
    each = [outgrown(collocation, found.trajectory, mu) for found, mu in pairs]
    return tuple(map(max, zip(*each, strict=True)))


def march_into(
    batch: Batch,
    members: Tensor,
    collocation: Collocation,
    request: Request,
    initial: InitialValues,
    method: Method,
    progress: bool,
) -> None:
    """Adds those members of the request to the batch. `initial` holds them alone, and both it
    and the collocation are in the user's units."""
    each = torch.arange(len(members), device=members.device).split(1)
    places = [collocation.in_units(expected_units(collocation, initial.members(n))) for n in each]
    unscaled = torch.tensor([place is collocation for place in places]).to(members.device)
    horizon, results, strayed = collocation.dynamics.horizon, list[_Marched](), []
    late = list[bool]()
    with progress_bar("marching", len(members), progress) as bar:

        def reached(t: float) -> None:
            bar.update(len(results) + int(100 * t / horizon) / 100 - bar.n)

        def alone(member: Tensor, own: Collocation) -> _Marched:
            return next(_march_each(own, own.evaluate(request).members(member), method, reached))

        together = _march_each(collocation, initial.members(unscaled), method, reached)
        for member, mu, place in zip(members.split(1), initial.mu.split(1), places, strict=True):
            if place.model.has_sites:  # whose points follow its solution
                now, left = time.monotonic(), len(members) - len(results)
                own = method._replace(deadline=now + (method.deadline - now) / left)
                found, far = _whole(place, request, member, own, reached, progress), False
            else:
                found = next(together) if place is collocation else alone(member, place)
                found, far = _settled(found, mu, functools.partial(alone, member), method.deadline)
            batch.parts.append(
                Part(member, found.trajectory, on_host(found.error), None, found.place.dynamics)
            )
            reached(horizon)
            results.append(found)
            strayed.append(far)
            late.append(found.broke and time.monotonic() > method.deadline)
    rows = [(r.poor, r.trajectory.missed > _MOST_MISSED, r.broke) for r in results]
    poor, lost, broke = np.array(rows).T
    batch.distrust = _DISTRUST
    batch.flag_poor(_POOR, poor, members)
    batch.flag({_LOST: lost, _BROKE: broke & ~np.array(late), _LATE: np.array(late)}, members)
    batch.add_fault(ELSEWHERE, torch.tensor(strayed), members)


def _march_all(place: Collocation, request: Request, method: Method, progress: bool) -> Batch:
    """A steady state that has not been reached gets a longer horizon, a few times."""
    for left in range(_LONGER_TRIES, -1, -1):
        initial = place.evaluate(request)
        batch = Batch(dynamics := place.dynamics, [], initial.mu, initial.single, {})
        batch.g = InitialReader(request, place.points.x)
        every = torch.arange(len(initial.norm), device=place.device)
        march_into(batch, every, place, request, initial, method, progress)
        if not (dynamics.steady and left) or time.monotonic() > method.deadline:
            break
        if not (batch.still_to_come > method.tolerance).any():
            break
        place = place.with_dynamics(dynamics.changed(horizon=_LONGER * dynamics.horizon))
    return batch


@differentiable_entry_point
def march(
    problem: Problem,
    g: Any = None,
    *,
    theta: Any = None,
    coefficients: Any = None,
    parameters: Any = None,
    method: str = "robust",
    tol: float | None = None,
    steps: int | None = None,
    seconds: float | None = None,
    seed: int = 0,
    device: Any = "cpu",
    progress: bool = True,
) -> Solution:
    """Solves one or many initial values with no training, by a least-squares fit at each step.

    g, `theta`, `coefficients` and `parameters` are as for `Operator.solve`, but get no gradient.
    The "robust" method chooses its own steps, aiming at the relative error `tol` (1e-3) as far as
    the model allows. "rk4" and "euler" take `steps` (200) equal steps along the plain solution of
    Gv = p. With a `Space` in place of the model, all times are fitted at once, and `tol` sets how
    long that takes. After `seconds`, such a fit has ended, and steps in time stop with a flag.
    """
    check_problem(problem)
    robust = _checks.choice("method", method, ("robust", *INTEGRATORS)) == "robust"
    if any(given is not None for given in ([steps] if robust else [tol, seconds])):
        raise ValueError(
            "method='robust' takes tol= and seconds=, and 'rk4' and 'euler' take steps="
        )
    if not robust:
        refuse_sites(problem.model, f"method={method!r}")
        refuse_constraints(dynamics_of(problem), f"method={method!r}")
    chosen = Method(method)
    if tol is not None:
        chosen = chosen._replace(tolerance=_checks.positive("tol", tol))
    if steps is not None:
        chosen = chosen._replace(steps=_checks.integer("steps", steps, 1, MOST_STEPS))
    if seconds is not None:
        chosen = chosen._replace(deadline=time.monotonic() + _checks.positive("seconds", seconds))
    seed = _checks.integer("seed", seed, 0)
    request = read_request(problem, g, theta, coefficients, parameters)
    here = _checks.device(device)
    with no_gradients(), sharing_cores():
        check_diffusion(dynamics := best_dynamics(problem))
        collocation = Collocation(problem, seed, here, marching_points(dynamics.model), dynamics)
        batch = _march_all(collocation, request, chosen, progress)
        batch.flag_ranges(request, False)
        screen(batch, request, collocation.points, True)
        batch.flag_doubtful()
        if dynamics.equations.roots is None:
            batch.keep_estimates()
    if request.differentiable:
        batch.retrace = Retrace(batch.dynamics, request, batch.mu)
    remedy = (
        "Use a wider model or a smaller tol"
        if robust
        else "Take more steps, or use method='robust'"
    )
    batch.warn(REMEDIES | {DOUBTFUL: f"{remedy}; see error_estimate."})
    return Solution(problem, batch)
