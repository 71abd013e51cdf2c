"""One implicit step in function space: the θ for which u_θ - γ·F[u_θ] is closest to a target."""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from .. import _forms
from .._control import budget
from .._forms import Values
from .._numerics.least_squares import NormalEquations, row_products
from .._numerics.levenberg import Iterate, minimise
from .linearisation import Linearisation

_CHORD_ITERATIONS = 3  # for a nonlinear F; a linear one takes one
_GAIN = 0.1  # the trunk's fit ends when two iterations lower the cost by less than this share
_STEP_FLOPS, _LEAST_ITERATIONS, _MOST_ITERATIONS = 1e10, 3, 12  # for a move of the trunk
_USUAL_ITERATIONS, _ENOUGH = 2, 0.3  # more are taken while the misfit is past that share of tol


class Fit(NamedTuple):
    """All on the device, so that nothing waits for it."""

    cost: Tensor
    square: Tensor  # of the residual's norm
    theta: Tensor

    def or_better(self, other: "Fit") -> "Fit":
        better = other.cost < self.cost
        return Fit(*(torch.where(better, a, b) for a, b in zip(other, self, strict=True)))


class ImplicitStep:
    """For one member: θ is [1,K,m]. The residual is exact; only its linearisation is not.

    The cost includes `ridge` times the heads' squares.
    """

    def __init__(
        self,
        linear: Linearisation,
        mu: Tensor,
        t: float,
        gamma: float,
        target: Tensor,
        ridge: float,
    ) -> None:
        self.linear, self.dynamics, self.points = linear, linear.dynamics, linear.points
        self.mu, self.gamma, self.target, self._ridge = mu, gamma, target, ridge
        self.now, self._root = target.new_full((1,), t), linear.root
        self.blocks = linear.blocks

    def _misses(self, values: Values) -> Tensor:
        """[K,N], weighted so that their squares sum to the cost."""
        forcing = self.dynamics.forcing(values, self.points.x, self.now, self.mu)
        gap = torch.sub(self.dynamics.plain(values) - self.target, forcing, alpha=self.gamma)
        return gap[0] * self._root

    def _partials(self, values: Values) -> list[Values]:
        """Of each field's misses in the values, point by point."""
        at, scale = (self.points.x, self.now, self.mu), -self.gamma * self._root
        rows = self.dynamics.factors(self.dynamics.with_data(values, *at), *at)
        found = [{need: factor[0] * scale for need, factor in row.items()} for row in rows]
        for k, row in enumerate(found):
            row[k, _forms.VALUE] += self._root
        return found

    def _fit(self, theta: Tensor, misses: Tensor) -> Fit:
        square, heads = misses.square().sum(), theta[..., self.dynamics.model.head].square().sum()
        cost = torch.add(square, heads, alpha=self._ridge)
        return Fit(cost.nan_to_num(math.inf, math.inf), square, theta)

    def with_head(self, theta: Tensor, features: Values | None = None) -> Fit:
        """The best head for θ's trunk, by the chord method. `features` are that trunk's."""
        head = self.dynamics.model.head
        if head.start == head.stop:
            return self._fit(theta, self._misses(self.dynamics.values(theta, self.points.x)))
        own = features or self.linear.features(theta[0])

        def values(at: Tensor) -> Values:
            return {need: at[:, need[0], head] @ part for need, part in own.items()}

        misses = self._misses(first := values(theta))
        parts = [self.linear.head_rows(own, factors) for factors in self._partials(first)]
        rows = parts[0] if len(parts) == 1 else torch.cat(parts, 1)
        system, best = NormalEquations(row_products(rows), self._ridge), self._fit(theta, misses)
        for _ in range(1 + (_CHORD_ITERATIONS - 1) * (not self.dynamics.is_linear)):
            theta = theta.clone()
            slope = torch.addmv(
                theta[0, :, head].flatten(), rows, misses.flatten(), beta=self._ridge
            )
            theta[0, :, head] -= system.solve(slope[:, None]).view(theta.shape[1], -1)
            misses = self._misses(values(theta))
            best = best.or_better(self._fit(theta, misses))
        return best

    def with_all(
        self, fit: Fit, cost: float, goal: float, tolerance: float, damping: float
    ) -> tuple[Fit, float]:
        """Levenberg–Marquardt from that fit, whose `cost` is known, towards the misfit `goal`. Also
        returns the damping, for the next step."""
        self._best, size = fit, (self.target.numel(), len(self.blocks))
        start = Iterate(
            fit.theta.flatten(1), *torch.tensor([[cost], [damping]], dtype=torch.float64)
        )
        iterations = budget.iterations(_STEP_FLOPS, *size, _LEAST_ITERATIONS, _MOST_ITERATIONS)
        self._exact = self.linear.cheap
        found = minimise(self, start, _USUAL_ITERATIONS, goal * goal, patience=2, gain=_GAIN)
        more, least = iterations - _USUAL_ITERATIONS, max(goal, _ENOUGH * tolerance) ** 2
        if self.linear.affordable and not self._exact:  # without ∇_θF, the iteration may stall
            self._exact, found = True, found._replace(damping=found.damping.minimum(start.damping))
        found = minimise(self, found, more, least, patience=2, gain=_GAIN)
        return self._best, float(found.damping)

    def evaluate(self, unknowns: Tensor, members: Tensor) -> tuple[Tensor, Tensor]:
        fit = self.with_head(unknowns.view(1, self.dynamics.fields, -1))
        self._best = self._best.or_better(fit)
        return fit.theta.flatten(1), fit.cost[None]

    def linearise(self, unknowns: Tensor, members: Tensor) -> tuple[Tensor, Tensor]:
        matrix, slope = self._normal(unknowns.view(1, self.dynamics.fields, -1))
        ridge = self._ridge * self.linear.is_head
        matrix.diagonal().add_(ridge)
        return matrix[None], slope + ridge * unknowns

    def _normal(self, theta: Tensor) -> tuple[Tensor, Tensor]:
        values, (x, weights) = self.dynamics.values(theta, self.points.x), self.points
        misses = self._misses(values)
        if not self._exact:
            # Without ∇_θF: in many dimensions a model seldom holds modes fine enough to be stiff.
            grams, slopes, _ = self.dynamics.backend.fields_gram(
                theta, x, misses / self._root, weights
            )
            return torch.block_diag(*grams), slopes.flatten()
        parts = [self.linear.rows(theta[0], factors) for factors in self._partials(values)]
        rows = parts[0] if len(parts) == 1 else torch.cat(parts, 1)
        return row_products(rows), rows @ misses.flatten()
