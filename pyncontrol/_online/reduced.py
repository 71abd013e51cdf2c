"""The reduced model: all that training makes and a solve needs."""

import dataclasses
import functools
import math
from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from .._control.base import Chart, Field, Fitted
from .._control.ellipsoid import Ellipsoid
from .._control.encoder_chart import EncoderChart
from .._control.fitting import NOTHING
from .._control.frame_chart import FrameChart, FrameField
from .._control.galerkin_field import GalerkinField
from .._control.gated_field import GatedField
from .._control.linear_chart import LinearChart
from .._devices import on_host, rows_on_host
from .._domains.base import Measure
from .._domains.kinds import stored_measure
from .._equations.ranges import stack
from .._models.mixture import GaussianMixture
from .._numerics.integrators import RESOLVED
from .._problem.collocation import Collocation
from .._problem.description import describe, fingerprint, has_equations
from .._problem.problem import Problem, best_dynamics, dynamics_of
from .._problem.request import Request
from .._storage.container import Packed, prefixed, under
from .batch import DOUBTFUL, POOR_FIT, Batch, Part
from .coverage import ELSEWHERE
from .gradients import Retrace
from .screening import screen
from .trajectory import ChartTrajectory

_POOR, _OUTSIDE = "the fit is poor", "the trajectory leaves the trained region"
_BROKE, _STIFF = "the rollout turned NaN", "the rollout is too stiff for its steps"
_MARCH = "Pass tol= to solve these again by marching, or train on a family that covers them."
REMEDIES = {
    _POOR: f"Its error is over {POOR_FIT:.0%} from the start. {_MARCH}",
    _OUTSIDE: _MARCH,
    DOUBTFUL: f"See error_estimate; more effort or a wider model may lower it. {_MARCH}",
    ELSEWHERE: "Pass tol= to solve these again by marching, or train an encoder on a pc.Family.",
    _BROKE: f"Check that g is finite. {_MARCH}",
    _STIFF: "Pass more steps=, or tol= to solve these again by marching.",
}
_KINDS: dict[str, tuple[Any, Any]] = {
    "head": (LinearChart, GalerkinField),
    "full": (LinearChart, GalerkinField),
    "encoder": (EncoderChart, GatedField),
    "frame": (FrameChart, FrameField),
}
_REFINEMENTS = (1, 4, 16)  # times the steps, for members that RK4 has not yet resolved
_RETRIED, _FLAGGED = 2 * RESOLVED, {"rk4": 10 * RESOLVED, "euler": 1.0}  # step errors
SCREENED = 0.75  # the doubt in training above which every solve looks for doubtful members
HOPELESS = 1e9  # stands for an infinite doubt, which JSON cannot hold
_GROUP = 1024  # members rolled out together
_THETA_POINTS = 256  # at which a θ that needs no fit is checked


class _Known(NamedTuple):
    norm: Tensor
    mu: Tensor
    single: bool


@dataclasses.dataclass(eq=False)
class ReducedModel:
    collocation: Collocation
    chart: Chart
    field: Field
    region: Ellipsoid  # where the field was trained
    steps: int
    integrator: str
    history: list[dict[str, float]] = dataclasses.field(default_factory=list)
    doubt: float = 0.0  # the largest `Batch.doubt` among some members, when training ended
    fingerprint: list[float] | None = None  # of F, kept from a file that cannot hold F itself
    held_out: bool = True  # whether a linear fit is checked by leaving out each point in turn
    strays: bool = False  # whether members depend on points that training did not cover

    def __post_init__(self) -> None:
        self.problem, self.dynamics = self.collocation.problem, self.collocation.dynamics

    @functools.cached_property
    def few_points(self) -> Collocation:
        return self.collocation.resized(_THETA_POINTS, checked=False)

    @functools.cached_property
    def _for_fits(self) -> Collocation:
        linear = isinstance(self.chart, LinearChart) and self.chart.anchored
        if not (linear and self.held_out):
            return self.collocation
        return self.collocation.resized(len(self.collocation.points.x), checked=False)

    def measure_on(self, measure: Measure) -> None:
        """Replaces the measure of fits and estimates, before the first solve."""
        self.collocation = self.collocation.on(measure)
        self.dynamics = self.collocation.dynamics

    def frozen(self) -> "ReducedModel":
        """Itself, for solving only."""
        self.chart.freeze()
        self.field.freeze()
        return self

    def _fit(self, request: Request) -> tuple[Fitted, _Known]:
        collocation = self.few_points if self.chart.takes(request) else self._for_fits
        rows = []
        for piece in request.pieces:
            initial = collocation.evaluate(piece, self.chart.guess)
            rows.append((*self.chart.fit(initial, self._for_fits), initial.norm, initial.mu))
        *fitted, norm, mu = (
            parts[0] if len(parts) == 1 or parts[0] is None else torch.cat(parts)
            for parts in zip(*rows, strict=True)
        )
        return Fitted(*fitted), _Known(norm, mu, initial.single)

    def solve(self, request: Request, steps: int | None, integrator: str) -> Batch:
        """Unless `steps` is given, members that the usual steps do not resolve go again."""
        (fitted, initial), dynamics = self._fit(request), self.dynamics
        batch, velocity = Batch(dynamics, [], initial.mu, initial.single, {}), self.field.velocity()
        error = fitted.error if fitted.by_band is None else fitted.by_band
        trusted = self.field.knows_its_steps and not steps and integrator == self.integrator
        factors = _REFINEMENTS if integrator == "rk4" and not (steps or trusted) else (1,)
        left = np.arange(size := error.shape[0])
        step_error, distance = np.zeros((2, size))
        for factor in factors:
            again, count = [], factor * (steps or self.steps)
            for rows in (left[n : n + _GROUP] for n in range(0, len(left), _GROUP)):
                members = torch.from_numpy(rows).to(error.device)
                s, mu, own = (
                    a if len(rows) == size else a[members] for a in (fitted.s, initial.mu, error)
                )
                rollout = self.field.roll_out(s, mu, dynamics.horizon, count, integrator)
                farthest = self.region.farthest(rollout.states, mu)
                errors, distance[rows] = rows_on_host(rollout.step_error, farthest)
                step_error[rows] = errors
                part = Part(members, ChartTrajectory(dynamics, self.chart, rollout), own, velocity)
                if factor != factors[-1] and not errors.max() < _RETRIED:
                    retry = ~(errors < _RETRIED) & on_host(s.isfinite().all(1))
                    again.append(rows[retry])
                    part = part.only(torch.from_numpy(~retry).to(error.device))
                batch.parts += [part] if part.members.shape[0] else []
            if not again:
                break
            left = np.concatenate(again)
        sound, (missed, norm) = np.isfinite(step_error), rows_on_host(fitted.error, initial.norm)
        stiff = step_error > (math.inf if trusted else _FLAGGED[integrator])
        poor, outside = missed > POOR_FIT * norm + NOTHING, distance > 1
        if self.chart.kind == "encoder":  # which holds no g exactly, and checks the later times
            batch.at_rest = norm == 0
            poor &= ~batch.at_rest
        batch.flag({_POOR: poor, _OUTSIDE: outside & sound, _STIFF: stiff & sound, _BROKE: ~sound})
        by_coefficients = request.by_coefficients or self.chart.kind == "encoder"
        batch.flag_ranges(request, by_coefficients)
        return self._with_gradients(batch, request, fitted, integrator)

    def checked(
        self, request: Request, steps: int | None = None, integrator: str | None = None
    ) -> Batch:
        """The same, with all its flags."""
        batch = self.solve(request, steps, integrator or self.integrator)
        self._flag_doubtful(batch, request)
        return batch

    def solve_unchecked(self, request: Request) -> Batch:
        """An encoder's rollout from coefficients. It evaluates neither g nor F, so it flags only
        values outside their ranges, and has no estimate."""
        chart, dynamics, count = self.chart, self.dynamics, request.batch or 1
        assert isinstance(chart, EncoderChart)
        c, mu = (
            stack(labels, request.stated, count).to(self.collocation.device)
            for labels in (dynamics.family.labels, dynamics.mu_labels)
        )
        fitted = Fitted(chart.encode(c, mu), mu.new_full((count,), math.nan), c)
        rollout = self.field.roll_out(fitted.s, mu, dynamics.horizon, self.steps, self.integrator)
        members = torch.arange(count, device=mu.device)
        trajectory = ChartTrajectory(dynamics, chart, rollout)
        part = Part(members, trajectory, fitted.error, self.field.velocity())
        batch = Batch(dynamics, [part], mu, request.batch is None, {})
        batch.flag_ranges(request, True)
        return self._with_gradients(batch, request, fitted, self.integrator)

    def _with_gradients(
        self, batch: Batch, request: Request, fitted: Fitted, integrator: str
    ) -> Batch:
        """The batch, with a way to its gradients if the request wants any."""
        if request.differentiable:
            horizon = self.dynamics.horizon
            batch.retrace = Retrace(
                self.dynamics,
                request,
                batch.mu,
                lambda mu: self.chart.retrace(request, self._for_fits, mu, fitted),
                lambda s, mu, count: self.field.roll_out(s, mu, horizon, count, integrator),
            )
        return batch

    @property
    def is_uniform(self) -> bool:
        """Whether the error is linear in g, so that some members can vouch for the rest. Else a few
        may be far worse than any that training saw."""
        linear = self.dynamics.is_linear and not self.dynamics.parameters
        return linear and self.chart.kind != "encoder"

    def _flag_doubtful(self, batch: Batch, request: Request) -> None:
        if self.strays:
            batch.add_fault(ELSEWHERE, torch.ones(len(batch.mu), dtype=torch.bool))
        if has_equations(self.problem):
            screen(batch, request, self.collocation.points, self.doubt >= HOPELESS)
            if self.doubt > SCREENED or not self.is_uniform:
                batch.flag_doubtful()
        elif self.doubt > 1:
            batch.flag({DOUBTFUL: torch.ones(len(batch.mu))})

    def pack(self) -> Packed:
        (chart, of_chart), (field, of_field) = self.chart.pack(), self.field.pack()
        tensors = prefixed("chart.", chart) | prefixed("field.", field)
        tensors |= prefixed("measure.", self.dynamics.measure.pack())
        content = {
            "problem": describe(self.problem),
            "fingerprint": self.fingerprint or fingerprint(self.problem, family=False),
            "chart": self.chart.kind,
            "steps": self.steps,
            "integrator": self.integrator,
            "doubt": self.doubt,
            "held_out": self.held_out,
            "strays": self.strays,
            "width": self.dynamics.model.head_size,
            "layered": bool(self.dynamics.assembly.planes),
            "units": self.dynamics.units,
            "offsets": self.dynamics.offsets,
            "seed": self.collocation.seed,
            "history": self.history,
        }
        return tensors | prefixed("region.", self.region._asdict()), content | of_chart | of_field

    @classmethod
    def unpack(
        cls,
        tensors: Mapping[str, Tensor],
        content: Mapping[str, Any],
        problem: Problem,
        device: torch.device,
    ) -> "ReducedModel":
        here = {name: value.to(device, copy=True) for name, value in tensors.items()}
        model = (best_dynamics if content.get("layered") else dynamics_of)(problem).model
        model = model.narrowed(content["width"]) if content.get("chart") == "encoder" else model
        measure = stored_measure(under("measure.", tensors))
        dynamics = dynamics_of(
            problem, model, measure, content.get("units", (1,)), content.get("offsets", ())
        )
        collocation = Collocation(problem, content["seed"], device, dynamics=dynamics)
        kind = "frame" if isinstance(model, GaussianMixture) else content.get("chart", "head")
        chart, field = _KINDS[kind]
        return cls(
            collocation,
            chart.unpack(under("chart.", here), content, dynamics),
            field.unpack(under("field.", here), content, dynamics),
            Ellipsoid(**under("region.", here)),
            content["steps"],
            content["integrator"],
            list(content["history"]),
            content.get("doubt", 0.0),
            content["fingerprint"],
            content.get("held_out", False),
            content.get("strays", False),
        )
