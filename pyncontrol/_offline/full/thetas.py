"""The paper's sets of θ: a cube, balls around fitted centres, and marched trajectories."""

from typing import NamedTuple

import torch
from torch import Tensor

from ..._control.fitting import linear_fit
from ..._numerics.quadrature import Quadrature
from ..._online.marching.explicit import solve_velocity
from ..._problem.dynamics import Dynamics
from ..._problem.initial.collocation import Collocation
from ..._runtime import generator
from ..head.anchoring import family_anchor

_ANCHOR_EFFORT = 0.5  # of one stage; the balls are far wider than any fit's error
_ANCHOR_RIDGE = 1e-6  # under a large head, a ball would hold only enormous functions
_STRIDE = 0.1  # a trajectory's longest step, relative to θ


class States(NamedTuple):
    """Inputs of the control field."""

    s: Tensor  # [M,n]
    t: Tensor  # [M]
    mu: Tensor  # [M,C]

    def take(self, chosen: Tensor | slice) -> "States":
        return States(*(part[chosen] for part in self))

    @classmethod
    def join(cls, parts: list["States"]) -> "States":
        return cls(*map(torch.cat, zip(*parts, strict=True)))


class ThetaSet(NamedTuple):
    """Balls of `radius` around the centres; with no centres, the cube [-1,1]^m. Here s is θ."""

    anchor: Tensor  # [m]; 0 for the cube
    centres: Tensor  # [M, K·m]
    mu: Tensor  # [M,C], each centre's
    radius: float

    def draw(self, dynamics: Dynamics, count: int, rng: torch.Generator) -> States:
        """Draws θ uniformly, with times uniform up to the horizon."""
        size = self.centres.shape[1]

        def uniform(*shape: int) -> Tensor:
            return torch.rand(shape, generator=rng, dtype=torch.float64).to(self.anchor)

        times = dynamics.horizon * uniform(count)
        if not len(self.centres):
            mu = dynamics.random_mu(count, rng).to(times)
            return States(2 * uniform(count, size) - 1, times, mu)
        chosen = torch.randint(len(self.centres), (count,), generator=rng)
        direction = torch.randn(count, size, generator=rng, dtype=torch.float32).to(times)
        length = self.radius * uniform(count, 1) ** (1 / size) / direction.norm(dim=1, keepdim=True)
        return States(self.centres[chosen] + length * direction, times, self.mu[chosen])

    def starts(self, dynamics: Dynamics, first: int, count: int, rng: torch.Generator) -> States:
        """Returns where trajectories first, first + 1, … begin: at the centres in turn, or in the
        cube."""
        if not len(self.centres):
            states = self.draw(dynamics, count, rng)
            return states._replace(t=0 * states.t)
        chosen = (first + torch.arange(count)) % len(self.centres)
        return States(self.centres[chosen], self.anchor.new_zeros(count), self.mu[chosen])


def cube(dynamics: Dynamics, device: torch.device) -> ThetaSet:
    anchor = torch.zeros(dynamics.model.num_parameters, dtype=torch.float64, device=device)
    centres = anchor.new_zeros(0, dynamics.fields * len(anchor))
    return ThetaSet(anchor, centres, anchor.new_zeros(0, dynamics.mu_size), 0.0)


def balls(
    collocation: Collocation, count: int, radius: float, seed: int, effort: float, progress: bool
) -> ThetaSet:
    """Centres that share a trunk: fitted each from its own start, they would lie too far apart."""
    model, members = collocation.model, collocation.draw(count, generator(seed, "centres"))
    if members.theta is not None:
        zero = members.theta.new_zeros(model.num_parameters)
        return ThetaSet(zero, members.theta.flatten(1), members.mu, radius)
    anchor, values = family_anchor(
        collocation, members, seed, _ANCHOR_EFFORT * effort, progress, _ANCHOR_RIDGE
    )
    heads = linear_fit(model, anchor.theta, collocation.points).heads(values.flatten(0, 1))
    centres = model.with_heads(anchor.theta, heads).view(count, -1)
    return ThetaSet(anchor.theta, centres, members.mu, radius)


class Moments(NamedTuple):
    """The paper's G̃ and p̃ at B states; and q, the mean of F²."""

    gram: Tensor | None  # [B,K,m,m]
    p: Tensor  # [B, K·m]
    q: Tensor  # [B]
    velocity: Tensor | None  # [B, K·m]


def moments(
    dynamics: Dynamics,
    states: States,
    points: Quadrature,
    gram: bool,
    solve: bool,
    step: float = 0.0,
) -> Moments:
    """Returns the moments in the dtype of the points. Here s is θ. The velocity is damped, if need
    be, until an Euler `step` along it is short."""
    (x, weights), count = points, len(states.s)
    theta = states.s.to(x).unflatten(1, (dynamics.fields, -1))
    forcing = dynamics.target(theta, x, states.t, states.mu)
    theta, matrix, velocity = theta.flatten(0, 1), None, None
    if gram or solve:
        matrix, p, q = dynamics.backend.gram(theta, x, forcing, weights)
        if solve:
            fastest = _STRIDE * (1 + theta.norm(dim=1)) / step if step else None
            velocity = solve_velocity(dynamics, matrix, p, fastest).view(count, -1).to(x)
        matrix = matrix.unflatten(0, (count, -1)) if gram else None
    else:
        q, slope = dynamics.backend.residual(theta, torch.zeros_like(theta), x, forcing, weights)
        p = -slope
    return Moments(matrix, p.reshape(count, -1), q.view(count, -1).sum(1), velocity)


def trajectory(
    dynamics: Dynamics, start: States, points: Quadrature, steps: int
) -> tuple[States, Moments]:
    """Returns the paper's Euler trajectory from one start: its `steps` states, and the moments at
    each."""
    h, visited, found = dynamics.horizon / steps, [start], []
    for _ in range(steps):
        state = visited[-1]
        found.append(moments(dynamics, state, points, False, True, h))
        visited.append(state._replace(s=state.s + h * found[-1][3], t=state.t + h))  # type: ignore[operator]
    p, q, velocity = (torch.cat([entry[n] for entry in found]) for n in (1, 2, 3))  # type: ignore[misc]
    return States.join(visited[:-1]), Moments(None, p, q, velocity)
