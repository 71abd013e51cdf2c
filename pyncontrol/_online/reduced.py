"""The reduced model: all that training makes and a solve needs."""

import dataclasses
import functools
from collections.abc import Mapping
from typing import Any

import torch
from torch import Tensor

from .._control.base import Chart, Field
from .._control.ellipsoid import Ellipsoid
from .._control.fitting import NOTHING
from .._control.galerkin_field import GalerkinField
from .._control.linear_chart import LinearChart
from .._numerics.integrators import RESOLVED, roll_out
from .._problem.collocation import Collocation
from .._problem.description import describe, fingerprint
from .._problem.problem import Problem
from .._problem.request import Request
from .._storage.container import Packed, prefixed, under
from .batch import POOR_FIT, Batch, Part
from .trajectory import ChartTrajectory

_POOR, _OUTSIDE = "the fit is poor", "the trajectory leaves the trained region"
_BROKE, _STIFF = "the rollout turned NaN", "the rollout is too stiff for its steps"
_MARCH = "Pass tol= to solve these again by marching, or train on a family that covers them."
REMEDIES = {
    _POOR: f"Its error is over {POOR_FIT:.0%} from the start. {_MARCH}",
    _OUTSIDE: _MARCH,
    _BROKE: f"Check that g is finite. {_MARCH}",
    _STIFF: "Pass more steps=, or tol= to solve these again by marching.",
}
_REFINEMENTS = (1, 4, 16)  # times the steps, for members that RK4 has not yet resolved
_RETRIED, _FLAGGED = 2 * RESOLVED, {"rk4": 10 * RESOLVED, "euler": 1.0}  # step errors
_GROUP = 1024  # members rolled out together
_THETA_POINTS = 256  # at which a θ that needs no fit is checked


@dataclasses.dataclass(eq=False)
class ReducedModel:
    collocation: Collocation
    chart: Chart
    field: Field
    region: Ellipsoid  # where the field was trained
    steps: int
    integrator: str
    history: list[dict[str, float]] = dataclasses.field(default_factory=list)
    fingerprint: list[float] | None = None  # of F, kept from a file that cannot hold F itself

    def __post_init__(self) -> None:
        self.problem, self.dynamics = self.collocation.problem, self.collocation.dynamics

    @functools.cached_property
    def _few_points(self) -> Collocation:
        return self.collocation.resized(_THETA_POINTS)

    def solve(self, request: Request, steps: int | None, integrator: str) -> Batch:
        """Unless `steps` is given, members that the usual steps do not resolve go again."""
        as_given = request.is_theta and self.chart.holds_any_theta
        initial = (self._few_points if as_given else self.collocation).evaluate(request)
        start, error = self.chart.fit(initial, self.collocation)
        dynamics, velocity = self.dynamics, self.field.velocity()
        batch = Batch(dynamics, [], initial.mu, initial.single, {})
        step_error, outside = torch.zeros_like(error), torch.zeros_like(error, dtype=torch.bool)
        factors = _REFINEMENTS if integrator == "rk4" and not steps else (1,)
        left = torch.arange(len(start), device=start.device)
        for factor in factors:
            again, count = [], factor * (steps or self.steps)
            for members in left.split(_GROUP):
                s, mu = start[members], initial.mu[members]
                rollout = roll_out(velocity, s, mu, dynamics.horizon, count, integrator)
                states = torch.cat([rollout.states, mu.expand(count + 1, -1, -1)], 2)
                outside[members] = self.region.excludes(states).any(0)
                step_error[members] = rollout.step_error
                trajectory = ChartTrajectory(dynamics, self.chart, rollout)
                part = Part(members, trajectory, error[members], velocity)
                retry = ~(rollout.step_error < _RETRIED) & s.isfinite().all(1)
                if factor != factors[-1] and retry.any():
                    again.append(members[retry])
                    part = part.only(~retry)
                batch.parts += [part] if len(part.members) else []
            if not again:
                break
            left = torch.cat(again)
        sound, poor = step_error.isfinite(), error > POOR_FIT * initial.norm + NOTHING
        stiff = step_error > _FLAGGED[integrator]
        batch.flag({_POOR: poor, _OUTSIDE: outside & sound, _STIFF: stiff & sound, _BROKE: ~sound})
        return batch

    def pack(self) -> Packed:
        (chart, of_chart), (field, of_field) = self.chart.pack(), self.field.pack()
        tensors = prefixed("chart.", chart) | prefixed("field.", field)
        content = {
            "problem": describe(self.problem),
            "fingerprint": self.fingerprint or fingerprint(self.problem, family=False),
            "steps": self.steps,
            "integrator": self.integrator,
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
        collocation = Collocation(problem, content["seed"], device)
        dynamics = collocation.dynamics
        return cls(
            collocation,
            LinearChart.unpack(under("chart.", here), content, dynamics.model, dynamics.fields),
            GalerkinField.unpack(under("field.", here), content, dynamics),
            Ellipsoid(**under("region.", here)),
            content["steps"],
            content["integrator"],
            list(content["history"]),
            content["fingerprint"],
        )
