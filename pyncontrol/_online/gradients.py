"""Gradients through a solve.

A solve records nothing, so that its checks, retries and estimates cost no more when a gradient is
wanted. The first evaluation that needs a graph repeats the fit and the rollout with one.
"""

from collections.abc import Callable, Sequence
from typing import Any

import torch
from torch import Tensor

from .._equations.ranges import stack
from .._forms import Need
from .._numerics.integrators import Rollout, steps_of
from .._problem.dynamics import Dynamics
from .._problem.initial.request import Request
from .batch import Part
from .curves import Curve
from .trajectory import ChartTrajectory, Rate, Reading, Trajectory


class Retrace:
    """`start` gives the states at t = 0 from μ, and `roll_out` follows some in so many steps."""

    def __init__(
        self,
        dynamics: Dynamics,
        request: Request,
        mu: Tensor,
        start: Callable[[Tensor], Tensor] | None = None,
        roll_out: Callable[[Tensor, Tensor, int], Rollout] | None = None,
    ) -> None:
        self._dynamics, self._request, self._mu = dynamics, request, mu
        self._start, self._roll_out = start, roll_out
        self._traced: tuple[list[Trajectory], Tensor] | None = None

    def __call__(self, parts: list[Part]) -> tuple[list[Trajectory], Tensor]:
        self._traced = traced = self._traced or self._trace(parts)
        return traced

    def _forget(self, gradient: Tensor) -> None:
        """A backward pass frees the graph, so the next evaluation needs a new one."""
        self._traced = None

    def _trace(self, parts: list[Part]) -> tuple[list[Trajectory], Tensor]:
        labels = self._dynamics.mu_labels
        stated = self._request.stated.columns
        count = len(self._mu)
        inferred = {
            name: self._mu[:, n, None] for n, name in enumerate(labels) if name not in stated
        }
        mu = stack(labels, stated | inferred, count).to(self._mu)
        source = stack(list(stated), stated, count).sum().to(mu)
        if inferred and self._dynamics.boundary and self._dynamics.boundary.uses_parameters:
            mu = mu + _Refusal.apply(source, f"state {', '.join(inferred)} in coefficients=")
        trajectories: list[Trajectory] = []
        start = self._start(mu) if self._start else None
        for members, trajectory, _, velocity, _ in parts:
            if velocity is None or start is None or self._roll_out is None:
                trajectories.append(_Marched(trajectory, source))
                continue
            assert isinstance(trajectory, ChartTrajectory)
            rollout = self._roll_out(start[members], mu[members], steps_of(trajectory.times))
            if rollout.states.requires_grad:
                rollout.states.register_hook(self._forget)
            trajectories.append(ChartTrajectory(self._dynamics, trajectory.chart, rollout))
        return trajectories, mu


class _Refusal(torch.autograd.Function):
    """A zero that depends on a tensor, and raises if a gradient passes through it."""

    @staticmethod
    def forward(source: Tensor, remedy: str) -> Tensor:
        return source.new_zeros(())

    @staticmethod
    def setup_context(ctx: Any, inputs: tuple[Tensor, str], output: Tensor) -> None:
        ctx.remedy = inputs[1]

    @staticmethod
    def backward(ctx: Any, gradient: Tensor) -> Any:
        raise RuntimeError(f"this has no gradient in coefficients or parameters; {ctx.remedy}")


class _Marched(Trajectory):
    """A marched trajectory, tied to the tensors in which it has no gradient."""

    def __init__(self, trajectory: Trajectory, source: Tensor) -> None:
        self.trajectory, self.times = trajectory, trajectory.times
        self.zero = _Refusal.apply(
            source, "marching has none, so solve by an operator, without tol"
        )

    def theta(self, t: float, lapse: Tensor | None = None) -> Tensor:
        return self.trajectory.theta(t, lapse) + self.zero

    def curve(self, field: int) -> tuple[Curve, Tensor]:
        curve, knots = self.trajectory.curve(field)
        return curve, knots + self.zero

    def members(self, chosen: Tensor) -> Trajectory:
        return self

    def on(self, x: Tensor, needs: Sequence[Need], native: bool = True) -> tuple[Reading, Rate]:
        read, rate = self.trajectory.on(x, needs, native)
        return lambda t: {need: value + self.zero for need, value in read(t).items()}, rate
