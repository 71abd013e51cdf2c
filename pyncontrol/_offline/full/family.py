"""The set of θ along and around the trajectories that a family really takes."""

from collections.abc import Mapping
from typing import NamedTuple

import torch
from torch import Tensor

from ..._control.linear_chart import LinearChart
from ..._online.marching.explicit import solve_velocity
from ..._problem.dynamics import Dynamics
from ..._problem.initial.collocation import Collocation, InitialValues
from ..._runtime import generator, progress_bar
from ..head.reducer import LEAST_STEPS, fit_head, full_chart, states_along
from ..recipe import Recipe
from .thetas import States, moments

_KNOTS = 33  # of a path on the head; between them it is taken as straight
_MARCHED_STEPS, _MARCHED_POINTS, _GROUP = 8, 1024, 16  # for members that are given as θ
# How far a sample lies from its path, relative to the solution: in the functions that the head
# spans, and for every other sample also in the rest of θ.
_IN_HEAD, _IN_TRUNK = 0.1, 1e-3


class FamilySet(NamedTuple):
    chart: LinearChart
    paths: Tensor  # [L,M,K·leading] at equal times; for an unanchored chart, all of the state
    mu: Tensor  # [M,C]
    steps: int  # of RK4, that resolve them

    @property
    def anchor(self) -> Tensor:
        return self.chart.anchor

    @property
    def centres(self) -> Tensor:
        return self.theta(self.paths[0])

    def state(self, own: Tensor) -> Tensor:
        return self.chart.from_heads(own.unflatten(1, (self.chart.fields, -1)))

    def theta(self, own: Tensor) -> Tensor:
        return self.chart.theta(self.state(own)).flatten(1)

    def along(self, horizon: float) -> States:
        """Returns the knots, with s as `paths` has it."""
        times = torch.linspace(0, horizon, len(self.paths)).to(self.mu)
        t, mu = times.repeat_interleave(len(self.mu)), self.mu.repeat(len(times), 1)
        return States(self.paths.flatten(0, 1), t, mu)

    def draw(self, dynamics: Dynamics, count: int, rng: torch.Generator) -> States:
        """Here s is θ."""

        def noise(like: Tensor) -> Tensor:
            return torch.randn(like.shape, generator=rng, dtype=torch.float32).to(like)

        chosen = torch.randint(len(self.mu), (count,), generator=rng)
        shares = torch.rand(count, generator=rng, dtype=torch.float64).to(self.mu)
        places = shares * (len(self.paths) - 1)
        ends = (self.paths[places.long() + n, chosen] for n in (0, 1))
        own = torch.lerp(*ends, (places % 1)[:, None])  # type: ignore[call-overload]
        size = own.norm(dim=1, keepdim=True)
        s = self.state(own + _IN_HEAD * size / own.shape[1] ** 0.5 * noise(own))
        if self.chart.anchored:
            s[1::2] += _IN_TRUNK * size[1::2] * noise(s[1::2])
        return States(self.chart.theta(s).flatten(1), dynamics.horizon * shares, self.mu[chosen])

    def starts(self, dynamics: Dynamics, first: int, count: int, rng: torch.Generator) -> States:
        chosen = (first + torch.arange(count)) % len(self.mu)
        return States(self.theta(self.paths[0, chosen]), self.mu.new_zeros(count), self.mu[chosen])

    def pack(self) -> dict[str, Tensor]:
        """Returns what a base file holds beside the anchor, the centres and μ."""
        sizes = self.mu.new_tensor([self.chart.trunk_scale, self.chart.leading, self.steps])
        return {"basis": self.chart.basis, "paths": self.paths.float(), "sizes": sizes}

    @classmethod
    def unpack(cls, dynamics: Dynamics, base: Mapping[str, Tensor]) -> "FamilySet":
        scale, leading, steps = base["sizes"].tolist()
        parts = base["anchor"], base["basis"], scale, int(leading)
        chart = LinearChart(dynamics.model, dynamics.fields, *parts)
        return cls(chart, base["paths"].double(), base["coefficients"], int(steps))


def _marched(collocation: Collocation, members: InitialValues, progress: bool) -> FamilySet:
    """Takes Euler steps. G has a large null space, so of all the velocities that fit, each member
    takes the one that is nearest to the best common one."""
    dynamics, points = collocation.dynamics, collocation.points.part(0, _MARCHED_POINTS)
    assert members.theta is not None
    chart = LinearChart.identity(dynamics.model, dynamics.fields, 0 * members.theta[0, 0])
    h, paths = dynamics.horizon / _MARCHED_STEPS, [members.theta.flatten(1)]
    with progress_bar("trajectories", _MARCHED_STEPS, progress) as bar:
        for step in range(_MARCHED_STEPS):
            states, common = States(paths[-1], step * h + 0 * members.norm, members.mu), None
            velocities = []
            for first in range(0, len(states.s), _GROUP):
                some = states.take(slice(first, first + _GROUP))
                gram, p, *_ = moments(dynamics, some, points, True, False)
                assert gram is not None
                p = p.view(*gram.shape[:3])
                common = (
                    solve_velocity(dynamics, gram.mean(0), p.mean(0)) if common is None else common
                )
                left = (p - (gram @ common[..., None])[..., 0]).flatten(0, 1)
                fastest = (1 + some.s.view_as(left).norm(dim=1)) / dynamics.horizon
                own = solve_velocity(dynamics, gram.flatten(0, 1), left, fastest)
                velocities.append((common + own.view_as(p).nan_to_num(0)).flatten(1))
            paths.append(paths[-1] + h * torch.cat(velocities))
            bar.update()
    states_of = [chart.coordinates(theta.unflatten(1, (dynamics.fields, -1))) for theta in paths]
    return FamilySet(chart, torch.stack(states_of), members.mu, _MARCHED_STEPS)


def family_set(collocation: Collocation, count: int, progress: bool) -> FamilySet:
    """Follows so many members: by Galerkin's method on one trunk, unless they are given as θ."""
    dynamics = collocation.dynamics
    if not (dynamics.is_plain and dynamics.model.shared):
        raise ValueError(
            "sampler='family' needs one linear basis for all fields, and an F with no expect or "
            "integral; train this problem without samples"
        )
    members = collocation.draw(count, generator(collocation.seed, "centres"))
    if members.theta is not None:
        return _marched(collocation, members, progress)
    space = fit_head(collocation, members, Recipe(chart="full"), progress).space
    rollout, sound = space.rollout, space.rollout.step_error < 1
    times = torch.linspace(0, 1, _KNOTS, dtype=torch.float64).mul(rollout.times[-1]).tolist()
    chart = full_chart(space, states_along(rollout, members.mu))
    steps = max(len(rollout.times) - 1, LEAST_STEPS)
    return FamilySet(chart, rollout.at_each(times)[0][:, sound], members.mu[sound], steps)
