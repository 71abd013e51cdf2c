"""The reduced model: all that training makes and a solve needs."""

import dataclasses
import functools
import math
from collections.abc import Mapping
from typing import Any

import numpy as np
import torch
from torch import Tensor

from .._backend import backward_only, simd_level
from .._control.base import Chart, ControlField, Fitted
from .._control.ellipsoid import Ellipsoid
from .._control.encoder_chart import EncoderChart
from .._control.fitting import NOTHING
from .._control.frame_chart import FrameChart, FrameField
from .._control.galerkin_field import GalerkinField
from .._control.gated_field import GatedField
from .._control.linear_chart import LinearChart
from .._control.site_chart import SiteChart, SiteField
from .._devices import on_host
from .._domains.base import Measure
from .._domains.kinds import stored_measure
from .._equations.ranges import Stated
from .._numerics.integrators import RESOLVED
from .._problem.description import describe, fingerprint, has_equations
from .._problem.initial.collocation import Collocation
from .._problem.initial.request import Request
from .._problem.problem import Problem, best_dynamics, dynamics_of
from .._storage.container import Packed, prefixed, under
from .batch import DOUBTFUL, POOR_FIT, Batch, Part
from .estimate.initial import InitialReader
from .faults.coverage import ELSEWHERE
from .faults.screening import screen
from .fused_trajectory import FusedSolver, FusedTrajectory
from .gradients import Retrace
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
    "sites": (SiteChart, SiteField),
}
_REFINEMENTS = (1, 4, 16)  # times the steps, for members that RK4 has not yet resolved
_RETRIED, _FLAGGED = 2 * RESOLVED, {"rk4": 10 * RESOLVED, "euler": 1.0}  # step errors
SCREENED = 0.75  # the doubt in training above which every solve looks for doubtful members
HOPELESS = 1e9  # stands for an infinite doubt, which JSON cannot hold
_GROUP = 1024  # members rolled out together
_THETA_POINTS = 256  # at which a θ that needs no fit is checked


@dataclasses.dataclass(eq=False)
class ReducedModel:
    collocation: Collocation
    chart: Chart
    field: ControlField
    region: Ellipsoid  # where the field was trained
    steps: int
    integrator: str
    history: list[dict[str, float]] = dataclasses.field(default_factory=list)
    estimate_over_limit: float = 0.0  # the largest among some members, when training ended
    fingerprint: list[float] | None = None  # of F, kept from a file that cannot hold F itself
    held_out: bool = True  # whether a linear fit is checked by leaving out each point in turn
    strays: bool = False  # whether members depend on points that training did not cover
    distrust: float = 1.0  # as a `Batch` has it, among some members when training ended

    def __post_init__(self) -> None:
        self.problem, self.dynamics = self.collocation.problem, self.collocation.dynamics
        self._is_frozen = False
        self._solvers: dict[str, FusedSolver | None] = {}  # by SIMD level

    @functools.cached_property
    def few_points(self) -> Collocation:
        return self.collocation.resized(_THETA_POINTS, checked=False)

    @functools.cached_property
    def for_fits(self) -> Collocation:
        if not (self.chart.anchored and self.held_out):
            return self.collocation
        return self.collocation.resized(len(self.collocation.points.x), checked=False)

    def measure_on(self, measure: Measure) -> None:
        """Replaces the measure of fits and estimates, before the first solve."""
        self.collocation = self.collocation.on(measure)
        self.dynamics = self.collocation.dynamics

    def frozen(self) -> "ReducedModel":
        """Returns this reduced model, for solving only."""
        self.chart.freeze()
        self.field.freeze()
        self._is_frozen = True
        return self

    def solve(
        self,
        request: Request,
        steps: int | None = None,
        integrator: str | None = None,
        screens: bool = True,
    ) -> Batch:
        """Returns the rollouts, with their checks still pending. Unless it `screens`, those leave
        out the faults and the error estimate.

        An encoder needs only the coefficients of its family's members, so their g is not even
        evaluated until then.
        """
        dynamics, integrator, fitted = self.dynamics, integrator or self.integrator, None
        trusted, stated = self._is_trusted(steps, integrator), request.stated
        if self.chart.encodes(request):
            count = stated.matrix.shape[0]
            single = request.batch is None and request.by_coefficients
            mu = stated.select(dynamics.mu_labels, count).to(self.collocation.device)
            parts = self._fused(stated) if trusted else None
            start = None if parts else self.chart.retrace(request, self.for_fits, mu, None)
        else:
            fitted, mu, single = self._fit(request)
            parts, start = None, fitted.s
        batch = Batch(
            dynamics, parts or self._roll_out(start, mu, steps, integrator), mu, single, {}
        )
        batch.g = InitialReader(request, self.collocation.points.x)
        batch.distrust = self.distrust if request.is_member else max(self.distrust, 1)
        batch.flag_ranges(request, request.by_coefficients or self.chart.has_encoder)
        limit = math.inf if trusted else _FLAGGED[integrator]
        batch.pending = [functools.partial(self._flag_rollouts, request, fitted, limit)]
        batch.pending += [functools.partial(self._flag_doubtful, request)] * screens
        if request.differentiable:
            batch.retrace = Retrace(
                dynamics,
                request,
                mu,
                lambda mu: self.chart.retrace(request, self.for_fits, mu, fitted),
                lambda s, mu, n: self.field.roll_out(s, mu, dynamics.horizon, n, integrator),
            )
        return batch

    def _fused(self, stated: Stated) -> list[Part] | None:
        """Returns the rollouts of an encoder's members, if native calls can serve them."""
        if not (self._is_frozen and backward_only(stated.matrix)):
            return None
        if (level := simd_level()) not in self._solvers:
            served = FusedSolver.serves(self.few_points, self.chart)
            parts = self.few_points, self.chart, self.field, self.steps
            self._solvers[level] = FusedSolver(*parts) if served else None  # type: ignore[arg-type]
        if not (solver := self._solvers[level]):
            return None
        values, velocity = stated.on_host, self.field.velocity()
        runs = ((n, values[n : n + _GROUP]) for n in range(0, len(values), _GROUP))
        return [
            Part(torch.arange(n, n + len(own)), FusedTrajectory(solver, own), None, velocity)
            for n, own in runs
        ]

    def _fit(self, request: Request) -> tuple[Fitted, Tensor, bool]:
        """Returns the fit, μ, and whether there is no batch axis."""
        collocation, rows = self.few_points if self.chart.takes(request) else self.for_fits, []
        for piece in request.pieces:
            initial = collocation.evaluate(piece, self.chart.guess)
            rows.append((*self.chart.fit(initial, self.for_fits), initial.mu))
        *fitted, mu = (
            parts[0] if len(parts) == 1 or parts[0] is None else torch.cat(parts)
            for parts in zip(*rows, strict=True)
        )
        return Fitted(*fitted), mu, initial.single

    def _is_trusted(self, steps: int | None, integrator: str) -> bool:
        """Returns whether training has covered the error of those steps."""
        return self.field.knows_its_steps and not steps and integrator == self.integrator

    def _roll_out(self, start: Any, mu: Tensor, steps: int | None, integrator: str) -> list[Part]:
        """Unless `steps` is given, members that the usual steps do not resolve go again."""
        refines = integrator == "rk4" and not (steps or self._is_trusted(steps, integrator))
        factors, dynamics, parts = _REFINEMENTS if refines else (1,), self.dynamics, []
        left = torch.arange(len(mu), device=mu.device)
        for factor in factors:
            again, count = [], factor * (steps or self.steps)
            for members in left.split(_GROUP) if len(left) > _GROUP else [left]:
                s, own = (a if len(members) == len(mu) else a[members] for a in (start, mu))
                rollout = self.field.roll_out(s, own, dynamics.horizon, count, integrator)
                trajectory = ChartTrajectory(dynamics, self.chart, rollout)
                part = Part(members, trajectory, None, self.field.velocity())
                if factor != factors[-1] and not rollout.step_error.max() < _RETRIED:
                    retry = ~(rollout.step_error < _RETRIED) & s.isfinite().all(1)
                    again.append(members[retry])
                    part = part.only(~retry)
                parts += [part] if len(part.members) else []
            if not (again and len(left := torch.cat(again))):
                break
        return parts

    def _measured(self, request: Request, fitted: Fitted | None, batch: Batch) -> list[np.ndarray]:
        """Returns the norms [B] of g, and the fit's errors [B,1+bands]."""
        surveys = [s for part in batch.parts if (s := part.trajectory.survey)]
        if surveys and np.isfinite(norm := np.concatenate([s.norm for s in surveys])).any():
            return [norm, np.concatenate([s.fit_error for s in surveys])]
        fitted = fitted or self._fit(request)[0]
        return [on_host(fitted.norm), on_host(fitted.error)]

    @np.errstate(all="ignore")
    def _flag_rollouts(
        self, request: Request, fitted: Fitted | None, stiff: float, batch: Batch
    ) -> None:
        """Gives the batch the errors of its fit, and flags those and its rollouts."""
        norm, errors = self._measured(request, fitted, batch)
        (step_error, distance), mu = np.zeros((2, batch.count)), on_host(batch.mu)
        for n, (members, trajectory, _, velocity, _) in enumerate(batch.parts):
            assert isinstance(trajectory, ChartTrajectory)
            rows, survey = on_host(members), trajectory.survey
            own = errors[rows, 1:] if errors.shape[1] > 1 else errors[rows, 0]
            batch.parts[n] = Part(members, trajectory, own, velocity)
            states = survey.states if survey else on_host(trajectory.rollout.states)
            distance[rows] = self.region.farthest(states, mu[rows])
            if stiff < math.inf:
                step_error[rows] = on_host(trajectory.rollout.step_error)
        sound, poor = np.isfinite(step_error + distance), errors[:, 0] > POOR_FIT * norm + NOTHING
        if self.chart.has_encoder:  # which holds no g exactly, and checks the later times
            batch.at_rest = norm == 0
            poor &= ~batch.at_rest
        outside, unresolved = (distance > 1) & sound, (step_error > stiff) & sound
        if has_equations(self.problem):
            batch.flag_poor(_POOR, poor)
        else:
            batch.flag({_POOR: poor})
        batch.flag({_OUTSIDE: outside, _STIFF: unresolved, _BROKE: ~sound})

    @property
    def is_uniform(self) -> bool:
        """Gives whether the error is linear in g, so that some members can vouch for the rest. Else
        a few may be far worse than any that training saw."""
        linear = self.dynamics.is_linear and not self.dynamics.parameters
        return linear and not self.chart.has_encoder

    def _flag_doubtful(self, request: Request, batch: Batch) -> None:
        if self.strays:
            batch.add_fault(ELSEWHERE, torch.ones(len(batch.mu), dtype=torch.bool))
        if has_equations(self.problem):
            screen(batch, request, self.collocation.points, self.estimate_over_limit >= HOPELESS)
            if self.estimate_over_limit > SCREENED or not self.is_uniform:
                batch.flag_doubtful()
        elif self.estimate_over_limit > 1:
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
            "doubt": self.estimate_over_limit,
            "held_out": self.held_out,
            "strays": self.strays,
            "distrust": self.distrust,
            "layered": bool(self.dynamics.assembly.planes),
            "units": self.dynamics.units,
            "offsets": self.dynamics.offsets,
            "seed": self.collocation.seed,
            "history": self.history,
        }
        own = self.dynamics.model.pack() | of_chart | of_field
        return tensors | prefixed("region.", self.region._asdict()), content | own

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
        model = model.unpack(dict(content)) if content.get("chart") == "encoder" else model
        measure = stored_measure(under("measure.", tensors))
        dynamics = dynamics_of(
            problem, model, measure, content.get("units", (1,)), content.get("offsets", ())
        )
        collocation = Collocation(problem, content["seed"], device, dynamics=dynamics)
        kind = "frame" if model.is_density else content.get("chart", "head")
        kind = "sites" if model.has_sites else kind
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
            content.get("distrust", 1.0),
        )
