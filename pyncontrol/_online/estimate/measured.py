"""The norm of an error, or of its gradient, measured by paths."""

from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from ... import _forms
from ..._backend import step_on_tensors
from ..._domains.base import Domain, Measure, ends
from ..._domains.space import GaussianMeasure
from ..._equations.residual import Inputs
from ..._numerics.least_squares import TINY
from ..._numerics.quadrature import Quadrature
from ..._runtime import derive_seed, generator
from ..trajectory import scalars_at
from .base import LEAST_NORM, LEAST_VARIATION, judged_times
from .error_paths import VALUE, Draws, ErrorPaths


class _Policy(NamedTuple):
    points: int = 256
    replicas: tuple[int, ...] = 8, 8, 16, 32  # in each round, until the noise is small enough
    noise: float = 0.25  # the standard error of the squared norm, over itself, that is so
    standard_errors: float = 2.0  # that the estimate adds, of its noise and of its points
    margin: float = 1.05  # for the steps in time
    difference: float = 2e-3  # of the domain's width: how far a difference reaches each way


_POLICY = _Policy()


class Measured(NamedTuple):
    """Upper limits [B]. They are infinite for a member that broke down."""

    relative: Tensor  # to the norm of the solution, or of its gradient
    of_variation: Tensor  # to the solution's largest distance from its first mean


def differences(domain: Domain, x: Tensor, directions: Tensor) -> tuple[Tensor, Tensor]:
    """Returns the points [2,...,N,d] of central differences at x [N,d] along the directions
    [...,N,d], and their lengths [...,N] in those. At a boundary they are one-sided."""
    lower, upper = ends(domain, x)
    step = _POLICY.difference * (upper - lower)
    size = 1 / (directions / step).abs().amax(-1, True)
    both = torch.stack([x + size * directions, x - size * directions])
    inside = domain.contains(both)
    return both.where(inside[..., None], x), size[..., 0] * inside.sum(0).clamp_min(1)


def _square(errors: Tensor, weights: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """Returns the squared norm [B] of the mean of replicas [R,B,N], and its standard errors from
    their noise and from the points. Products of different replicas have no bias."""
    count, rows = len(errors), errors.transpose(0, 1)
    others = 1 - torch.eye(count, dtype=rows.dtype, device=rows.device)
    products = (rows * weights) @ rows.mT / len(weights) * others
    each = products.sum(2) / (count - 1)
    square = each.mean(1)
    spread = ((products - square[:, None, None]) * others).square().mean((1, 2))
    noise = 4 * each.var(1) / count + 2 * spread / count**2
    by_point = (errors.mean(0).square() - errors.var(0) / count) * weights
    return square, noise.sqrt(), by_point.std(1) / len(weights) ** 0.5


def _points(measure: Measure, seed: int, device: torch.device) -> Quadrature:
    """Returns points for the norm. On all of space an error often lies in the tails, so the points
    are spread wider than those that are asked about, and weighted."""
    z, weights = measure.variates(_POLICY.points, seed, device)
    if isinstance(measure, GaussianMeasure):
        more = z.shape[1] ** -0.5  # variance, which leaves most of the points some weight
        z, weights = z * (1 + more) ** 0.5, (-more / 2 * z.square().sum(1)).softmax(0) * len(z)
    return measure.place(Quadrature(z, weights), 1.0)


class Measurement:
    """The error of some members at one time."""

    def __init__(self, paths: ErrorPaths, t: float) -> None:
        self._paths, self._t, device = paths, t, paths.mu.device
        self._edges = paths.edges(t) if t else np.zeros(1)
        self._points = _points(
            paths.dynamics.model.measure, seed := derive_seed(0, "measured"), device
        )
        signs = torch.randint(2, self._points.x.shape, generator=generator(seed), device="cpu")
        self._signs = (2 * signs - 1).to(self._points.x)  # along which a gradient is probed
        self._variance = torch.zeros_like(paths.fit_error)  # of a path, once the norm is known

    def norm(
        self, gradient: bool, enough: Tensor | None = None, rounds: int | None = None
    ) -> tuple[Tensor, Tensor]:
        """Returns the norm [B] of the linearised error or of its gradient, and an upper limit of
        it. A member takes no more paths once it is known whether that is below `enough` [B]."""
        paths, (x, weights), lengths = self._paths, self._points, None
        if gradient:
            x, lengths = differences(paths.dynamics.model.domain, x, self._signs)
        else:
            x = x[None].to(paths.precision)
        left = torch.arange(len(paths.mu), device=x.device)
        found, errors = (
            weights.new_zeros(2, len(left)),
            weights.new_zeros(0, len(left), len(weights)),
        )
        for n, replicas in enumerate(_POLICY.replicas[:rounds]):
            fresh, unread, variance = paths.only(left).sample(
                x, self._edges, Draws(derive_seed(0, "paths", n), replicas)
            )
            fresh = fresh - paths.only(left).raised(x, self._t)
            self._variance = self._variance if n or gradient else variance
            fresh = (
                fresh[:, :, 0] if lengths is None else (fresh[:, :, 0] - fresh[:, :, 1]) / lengths
            )
            square, noise, of_points = _square(errors := torch.cat([errors, fresh]), weights)
            margin = _POLICY.standard_errors * noise.hypot(of_points)
            if lengths is not None:  # a misfit varies over about a tenth of the domain
                unread = unread * 20 * _POLICY.difference / lengths.mean()
            high = _POLICY.margin * (square.relu() + margin).sqrt() + unread
            found[:, left] = torch.stack([square.relu().sqrt(), high])
            going = noise > _POLICY.noise * square
            if enough is not None:
                going &= (high > enough[left]) & ((square - margin).relu().sqrt() < enough[left])
            if not len(left := left[going]):
                break
            errors = errors[:, going]
        return found[0], found[1]

    def _slopes(self) -> Tensor:
        """Returns about how large [B,1,d] the error's derivatives are along the paths. By Itô's
        isometry a path's variance is the integral of ∇e·2A∇e, so that tells unless A is
        singular."""
        paths, x = self._paths, self._points.x
        values = next(paths.trajectory.sampled([([self._t], x)], paths.dynamics.needs, False))[0]
        length, noise = x.new_full((len(paths.mu), len(x)), self._t), torch.zeros_like(x.T)
        inputs = Inputs(x, scalars_at([self._t], paths.mu, x))
        found = step_on_tensors(
            paths.dynamics.evolution,
            values,
            None,
            inputs,
            length,
            noise.expand(len(length), -1, -1),
        )
        assert found.variances is not None
        if (spreads := found.variances.mean(1, True)).all():
            return (self._variance[:, None, None] / (x.shape[1] * spreads)).sqrt()
        return self.norm(True, rounds=1)[0][:, None, None] / x.shape[1] ** 0.5

    def quadratic(self, error: Tensor) -> Tensor:
        """Returns about what [B] the terms in e² add to an error of that norm [B]. They are F's
        second difference along such an error, over the time."""
        paths, dynamics, x = self._paths, self._paths.dynamics, self._points.x
        if dynamics.is_linear or not self._t:
            return 0 * error
        values, moves = paths.values(x, self._t, [*dynamics.needs]), {VALUE: error[:, None]}
        if dynamics.steers:
            each = (self._slopes() * self._signs).unbind(2)
            moves |= {(0, _forms.derivative(k)): own for k, own in enumerate(each)}
        t = paths.mu.new_full((len(paths.mu),), self._t)
        ahead, here, behind = (
            dynamics.stated_right_side(
                {n: v + sign * moves.get(n, 0) for n, v in values.items()}, x, t, paths.mu
            )[:, 0]
            for sign in (1, 0, -1)
        )
        bend = ((ahead + behind) / 2 - here).nan_to_num(0)
        return self._t * self._points.mean_square(bend).sqrt()

    def quadratic_share(self) -> Tensor:
        """Returns those terms [B] over the error itself."""
        if self._paths.dynamics.is_linear:
            return torch.zeros_like(self._paths.fit_error)
        error = self.norm(False, rounds=1)[1]
        return (self.quadratic(error) / error).nan_to_num(0, 1)

    def _sizes(self, gradient: bool) -> tuple[Tensor, Tensor]:
        """Returns the norms [B] of the solution or of its gradient, and its largest variation."""
        paths, points = self._paths, self._points
        times = [*judged_times(paths.dynamics), self._t]
        u = torch.stack([paths.values(points.x, t, [VALUE])[VALUE] for t in times])
        squares, variations = points.mean_square(u), points.mean_square(u - points.mean(u[0]))
        variation = variations.maximum(LEAST_VARIATION**2 * squares).nan_to_num(0).amax(0).sqrt()
        if not gradient:
            return squares[-1].sqrt(), variation
        needs = [(0, _forms.derivative(k)) for k in range(points.x.shape[1])]
        slopes = torch.stack([*paths.values(points.x, self._t, needs).values()])
        return points.mean_square(slopes).sum(0).sqrt(), variation

    def errors(self, gradient: bool = False, limits: tuple[float, float] | None = None) -> Measured:
        """With `limits` for the two results, it takes only the paths that tell which side of them
        each member is on."""
        size, variation = self._sizes(gradient)
        enough = limits and (size * limits[0] / (1 + limits[0])).fmin(variation * limits[1])
        own, high = self.norm(gradient, enough)
        high = high * (1 + self.quadratic_share()) if gradient else high + self.quadratic(own)
        # The true solution's norm is at least ours less the error, unless that leaves nothing.
        relative = high / ((size - high).maximum(LEAST_NORM * size) + TINY)
        return Measured(
            *(
                part.nan_to_num(torch.inf, torch.inf)
                for part in (relative, high / (variation + TINY))
            )
        )
