"""Marching in θ itself, along the velocity that solves Gv = p."""

import torch
from torch import Tensor

from .._fitting.levenberg import block_scale
from .._fitting.whole import head_blocks
from .._points import Quadrature
from .._posing.dynamics import Dynamics
from .backward import LEAST_STEP, MOST_ATTEMPTS
from .chart import Chart
from .integrators import Rollout, Velocity, advance


def solve_velocity(
    dynamics: Dynamics, gram: Tensor, p: Tensor, fastest: Tensor | None = None
) -> Tensor:
    """v [B,m] with Gv ≈ p. G is rank-deficient, so it gets a small ridge, raised where rounding
    has left it indefinite, or |v| exceeds `fastest` [B]. A G that is not finite gives NaN."""
    epsilon = torch.finfo(gram.dtype).eps
    gram, p = gram.double(), p.double()
    scale = block_scale(gram, head_blocks(dynamics.model, 1, p.device))
    result, ridge = torch.full_like(p, torch.nan), max(1e-7, 100 * epsilon)
    left = (scale.isfinite() & p.isfinite()).all(1).nonzero()[:, 0]
    while len(left) and ridge < 1e9:
        factor, failed = torch.linalg.cholesky_ex(gram[left] + (ridge * scale[left]).diag_embed())
        result[left] = torch.cholesky_solve(p[left, :, None], factor)[..., 0]
        again = failed != 0
        if fastest is not None:
            again |= result[left].norm(dim=1) > fastest[left]
        left, ridge = left[again], 10 * ridge
    result[left] = torch.nan
    return result


def least_squares_velocity(dynamics: Dynamics, chart: Chart, points: Quadrature) -> Velocity:
    """On the identity chart."""

    def velocity(s: Tensor, t: Tensor, coefficients: Tensor) -> Tensor:
        theta = chart.theta(s)
        forcing = dynamics.target(theta, points.x, t, coefficients)
        gram, p, _ = dynamics.backend.gram(theta.flatten(0, 1), points.x, forcing, points.weights)
        return chart.coordinates(chart.anchor + solve_velocity(dynamics, gram, p).view_as(theta))

    return velocity


def march_adaptively(
    dynamics: Dynamics,
    chart: Chart,
    s: Tensor,
    coefficients: Tensor,
    points: Quadrature,
    horizon: float,
    tolerance: float,
) -> Rollout:
    """RK4 for one member, with each step's error measured in u. For models with kinks, whose F is
    not continuous in θ, so that no implicit step can be linearised."""
    velocity = least_squares_velocity(dynamics, chart, points)

    def norm(values: Tensor) -> float:
        return float(points.mean_square(values).sum().sqrt())

    times, states, slopes = [0.0], [s], [velocity(s, s.new_zeros(1), coefficients)]
    h = horizon / 50
    for _ in range(MOST_ATTEMPTS // 4):
        if times[-1] == horizon or h < LEAST_STEP * horizon or not slopes[-1].isfinite().all():
            break
        t = min(times[-1] + h, horizon)
        h, now = t - times[-1], s.new_full((1,), times[-1])
        new, slope, gap = advance(velocity, states[-1], slopes[-1], now, h, coefficients, "rk4")
        u, other = (dynamics.backend.value(chart.theta(at), points.x) for at in (new, new + gap))
        size = norm(dynamics.lifted(u, points.x, now + h, coefficients))
        ratio = (norm(u - other) + 1e-300) / (tolerance * size * max(h / horizon, 0.1) + 1e-290)
        if ratio <= 1:
            times.append(t)
            states.append(new)
            slopes.append(slope)
        h = min(h * (min(2, 0.9 * ratio**-0.25) if ratio < 100 else 0.25), horizon / 8)
    return Rollout(times, torch.stack(states), torch.stack(slopes), s.new_zeros(1))
