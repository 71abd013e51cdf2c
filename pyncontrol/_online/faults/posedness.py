"""Whether a problem is well posed, along its computed solution.

Freeze F's factors at a point, and try u = exp(λt + ξn), where n is the distance along a normal and
λ is large. Each root ξ with a positive real part is a solution that grows towards the boundary, and
takes one condition there to rule it out. A root near the imaginary axis is a wave that grows at the
rate λ, however large: the equation then runs backwards.
"""

import functools
import itertools
import math
from collections.abc import Iterator

import numpy as np
import torch
from numpy.polynomial import polynomial
from torch import Tensor

from ... import _forms
from ..._devices import on_host
from ..._domains.base import Side
from ..._problem.dynamics import Dynamics
from ..._runtime import generator, warn
from ..trajectory import Trajectory

_POINTS, _TIMES = 16, (0.0, 0.3, 0.65, 1.0)  # on each side; shares of the horizon
# Of a factor's largest value: what counts as 0 on a side; and inside, where a diffusion that
# vanishes with u may take the sign of its error.
_VANISHING, _NOISE = 1e-4, 0.02
_WAVES = 1e4  # across the domain, at the frequency that λ stands for
_IMAGINARY = 0.01  # the real part of such a root, over its size
_BACKWARD_SHARE = 0.25  # of the points; fewer may be the solution's own error
# On all of space: points that are tried, and the shares with a negative diffusion that get a
# warning and an error. A solution can still be right with a few of them in the tails.
_PROBES, _SOME_NEGATIVE, _MANY_NEGATIVE = 1024, 0.04, 0.1
_MOST_FIELDS = 8  # the determinant takes 2^K minors
BACKWARD = "the equation is ill-posed, as diffusion backwards in time is"


def _factors(
    dynamics: Dynamics, trajectory: Trajectory, mu: Tensor, x: Tensor, normals: Tensor
) -> np.ndarray:
    """Returns the factors [B,times,N,K,K,order + 1] of each field's derivatives along the normals,
    in each equation."""
    top, fields = max(_forms.order(form) for _, form in dynamics.needs), dynamics.fields
    found = x.new_zeros(len(mu), len(_TIMES), len(x), fields, fields, top + 1)
    read = trajectory.on(x, dynamics.needs)[0]
    for n, share in enumerate(_TIMES):
        t = x.new_full((len(mu),), share * dynamics.horizon)
        values = dynamics.with_data(read(share * dynamics.horizon), x, t, mu)
        for row, factors in enumerate(dynamics.factors(values, x, t, mu)):
            for (k, form), factor in factors.items():
                along = sum(w * normals[:, list(axes)].prod(1) for axes, w in form)
                found[:, n, :, row, k, _forms.order(form)] += factor * along
    return on_host(found)


def _roots(factors: np.ndarray, length: float) -> np.ndarray:
    """Returns the roots of det(λ - Σ factors[n]·ξⁿ), for factors [K,K,order + 1]."""
    matrix = -factors * (_WAVES / length) ** np.arange(factors.shape[-1])
    matrix /= np.abs(matrix).sum() or 1
    matrix[..., 0] += np.eye(len(matrix))

    @functools.cache
    def minor(columns: tuple[int, ...]) -> np.ndarray:
        total = np.zeros(1) if columns else np.ones(1)
        for n, k in enumerate(columns):
            term = polynomial.polymul(
                matrix[-len(columns), k], minor(columns[:n] + columns[n + 1 :])
            )
            total = polynomial.polyadd(total, (-1) ** n * term)
        return total

    return np.roots(minor(tuple(range(len(matrix))))[::-1])


def _counts(factors: np.ndarray, length: float) -> np.ndarray:
    """Returns, as [..., 2], the conditions that are needed, and whether it is ill-posed. Points
    whose factors have the same signs count as one."""
    flat = factors.reshape(-1, *factors.shape[-3:])
    signs = np.sign(flat[..., 1:]).reshape(len(flat), -1)
    _, first, group = np.unique(signs, True, True, axis=0)
    cosines = [(r := _roots(flat[n], length)).real / np.abs(r) for n in first]
    found = [((c > _IMAGINARY).sum(), (np.abs(c) <= _IMAGINARY).any()) for c in cosines]
    return np.array(found)[group.ravel()].reshape(*factors.shape[:-3], 2)


def _given(dynamics: Dynamics, side: Side) -> tuple[float, int]:
    """Returns the conditions that a side has, and the most that it could need."""
    axis, own = side.place and side.place[0], dynamics.assembly.conditions
    orders = _forms.orders_along(dynamics.needs, axis)
    most = sum(math.ceil(order / 2) for order in orders.values())
    if own and side.place:
        listed = sum(len(own.by_field[k].get(side.place, ())) for k in orders)
        return math.inf if axis in own.periodic else listed, most
    if dynamics.assembly.rows:
        return len(dynamics.assembly.rows), most
    if dynamics.model.is_trusted:
        return math.inf, most
    # Under "neumann", every odd derivative vanishes.
    return {"dirichlet": len(orders), "none": 0}.get(dynamics.model.boundary, math.inf), most


@functools.lru_cache(maxsize=8)
def _doubtful_sides(dynamics: Dynamics) -> tuple[Tensor, list[tuple[Side, float]]]:
    """Returns points inside; and the sides that may lack a condition, each with the number that it
    has."""
    inside = dynamics.model.domain.measure(None).points(_POINTS, 0).x
    sides = ((side, *_given(dynamics, side)) for side in dynamics.model.domain.sides(inside))
    return inside, [(side, given) for side, given, most in sides if given < most]


def check_diffusion(dynamics: Dynamics) -> None:
    """Refuses a problem on all of space whose diffusion is negative in a part of it, as it is where
    a variance or a rate has the wrong sign."""
    roots, domain = dynamics.equations.roots, dynamics.model.domain
    if domain.bounded or not roots or dynamics.fields > 1 or not dynamics.measure.moves:
        return
    if max(_forms.order(form) for _, form in dynamics.needs) != 2:
        return
    x, mu = dynamics.measure.points(_PROBES, 0).x[None], dynamics.random_mu(1, generator(0, "sign"))
    values = dict.fromkeys(dynamics.needs, torch.ones_like(x[..., 0]))
    t, diagonals = mu.new_full((1,), dynamics.horizon / 2), torch.zeros_like(x[0])
    for (_, form), factor in dynamics.factors(values, x, t, mu)[0].items():
        for axes, weight in form:
            if len(axes) == 2 and axes[0] == axes[1]:
                diagonals[:, axes[0]] += weight * factor[0]
    shares = (diagonals < -_VANISHING * diagonals.abs().amax(0)).double().mean(0)
    shares *= (diagonals > 0).any(0)  # else it runs backwards everywhere, which `faults` finds
    if shares.max() > _SOME_NEGATIVE:
        k = int(shares.argmax())
        point = ", ".join(f"{value:.3g}" for value in x[0, diagonals[:, k].argmin()].tolist())
        message = (
            f"the diffusion along x{k + 1} is negative at {shares.max():.0%} of the points that "
            f"matter on {domain}, such as x = [{point}], so the equation is ill-posed there. If a "
            "coordinate must stay positive, as a variance must, state the problem on a pc.Box "
            "that keeps it so, or in its logarithm"
        )
        if shares.max() > _MANY_NEGATIVE:
            raise ValueError(message)
        warn(message)


def is_open(dynamics: Dynamics, thorough: bool) -> bool:
    """Returns whether `faults` has anything to look for. Unless `thorough`, that is only missing
    conditions, which most problems cannot have."""
    return bool(thorough or _doubtful_sides(dynamics)[1]) and dynamics.fields <= _MOST_FIELDS


def faults(dynamics: Dynamics, trajectory: Trajectory, mu: Tensor) -> Iterator[tuple[str, Tensor]]:
    """Yields each reason, with the members [B] for which it holds."""
    domain, (inside, sides) = dynamics.model.domain, _doubtful_sides(dynamics)
    axes = torch.eye(domain.dim).to(inside)[torch.arange(_POINTS, device="cpu") % domain.dim]
    x, normals = zip((inside, axes), *(side[1:3] for side, _ in sides), strict=True)
    factors = _factors(dynamics, trajectory, mu, torch.cat(x).to(mu), torch.cat(normals).to(mu))
    sizes, within = np.abs(factors).max((1, 2), keepdims=True), factors[:, :, :_POINTS]
    factors[np.abs(factors) < _VANISHING * sizes] = 0
    within[np.abs(within) < _NOISE * sizes] = 0
    length = min(b - a for a, b in zip(domain.lower, domain.upper, strict=True))
    first, *counts = np.split(_counts(factors, length), len(x), 2)
    yield (
        BACKWARD,
        torch.from_numpy(
            first[..., 1].mean((1, 2)) > _BACKWARD_SHARE / min(domain.dim, _POINTS) ** 0.5
        ),
    )
    needed = np.array([count[..., 0].max((1, 2)) for count in counts]).reshape(len(sides), len(mu))
    lacking = needed > np.array([given for _, given in sides])[:, None]
    for pattern in (p for p in np.unique(lacking.T, axis=0) if p.any()):
        members = (pattern == lacking.T).all(1)
        named = [
            f"{side.name} needs {row[members].max()} and has {given}"
            for (side, given), row in itertools.compress(zip(sides, needed, strict=True), pattern)
        ]
        listed = ", ".join(named[:4]) + ", …" * (len(named) > 4)
        yield f"a boundary condition is missing: {listed}", torch.from_numpy(members)
