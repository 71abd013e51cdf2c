"""One implicit step in function space: the θ for which u_θ - γ·F[u_θ] is closest to a target."""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from .._control import budget
from .._control.fitting import head_blocks
from .._forms import Values
from .._numerics.least_squares import NormalEquations, row_products
from .._numerics.levenberg import Iterate, minimise
from .linearisation import Linearisation

_CHORD_ITERATIONS = 5
_GAIN = 0.1  # iterations end when they lower the cost by less than this share
_STEP_FLOPS, _LEAST_ITERATIONS, _MOST_ITERATIONS = 1e10, 3, 12  # for a move of the trunk


class Fit(NamedTuple):
    cost: float
    misfit: float  # the norm of the residual
    theta: Tensor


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
        self.mu, self.gamma, self.target = mu, gamma, target
        self.now = target.new_full((1,), t)
        self._root = (self.points.weights / len(self.points.x)).sqrt()
        self._ridge, self._fits = ridge, list[Fit]()
        self.blocks = head_blocks(self.dynamics.model, self.dynamics.fields, target.device)

    def _misses(self, values: Values) -> Tensor:
        """[K,N], weighted so that their squares sum to the cost."""
        forcing = self.dynamics.forcing(values, self.points.x, self.now, self.mu)
        return (self.dynamics.plain(values) - self.gamma * forcing - self.target)[0] * self._root

    def _partials(self, values: Values) -> tuple[Tensor, list[Values]]:
        """The misses, and each field's derivatives in the values, point by point."""
        with torch.enable_grad():
            inputs = {need: value.detach().requires_grad_() for need, value in values.items()}
            misses, partials = self._misses(inputs), []
            for row in misses:
                slopes = torch.autograd.grad(
                    row.sum(), list(inputs.values()), retain_graph=True, materialize_grads=True
                )
                partials.append(
                    {n: s[0].nan_to_num(0, 0, 0) for n, s in zip(inputs, slopes, strict=True)}
                )
        return misses.detach(), partials

    def _fit(self, theta: Tensor, misses: Tensor) -> Fit:
        square = float(misses.square().sum().nan_to_num(math.inf, math.inf))
        penalty = self._ridge * float(theta[..., self.dynamics.model.head].square().sum())
        return Fit(square + penalty if math.isfinite(penalty) else math.inf, square**0.5, theta)

    def with_head(self, theta: Tensor) -> Fit:
        """The best head for θ's trunk, by the chord method."""
        head = self.dynamics.model.head
        if head.start == head.stop:
            return self._fit(theta, self._misses(self.dynamics.values(theta, self.points.x)))
        features = self.linear.features(theta[0])

        def values(at: Tensor) -> Values:
            return {need: at[:, need[0], head] @ part for need, part in features.items()}

        misses, partials = self._partials(values(theta))
        parts = [self.linear.head_rows(theta[0], factors) for factors in partials]
        rows = parts[0] if len(parts) == 1 else torch.cat(parts, 1)
        system, best = NormalEquations(row_products(rows), self._ridge), self._fit(theta, misses)
        for _ in range(_CHORD_ITERATIONS):
            trial, before = best.theta.clone(), best.cost
            slope = rows @ misses.view(-1, 1) + self._ridge * trial[0, :, head].reshape(-1, 1)
            trial[0, :, head] -= system.solve(slope).view(theta.shape[1], -1)
            misses = self._misses(values(trial))
            best = min(best, self._fit(trial, misses), key=lambda fit: fit.cost)
            if not best.cost < (1 - _GAIN) * before:
                break
        return best

    def with_all(self, fit: Fit, goal: float, damping: float) -> tuple[Fit, float]:
        """Levenberg–Marquardt from that fit. Also returns the damping, for the next step."""
        self._fits, size = [fit], (self.target.numel(), len(self.blocks))
        start = Iterate(fit.theta.flatten(1), *self.now.new_tensor([[fit.cost], [damping]]))
        iterations = budget.iterations(_STEP_FLOPS, *size, _LEAST_ITERATIONS, _MOST_ITERATIONS)
        found = minimise(self, start, iterations, goal * goal, patience=2, gain=_GAIN)
        return min(self._fits, key=lambda fit: fit.cost), float(found.damping)

    def evaluate(self, unknowns: Tensor, members: Tensor) -> tuple[Tensor, Tensor]:
        self._fits.append(fit := self.with_head(unknowns.view(1, self.dynamics.fields, -1)))
        return fit.theta.flatten(1), unknowns.new_tensor([fit.cost])

    def linearise(self, unknowns: Tensor, members: Tensor) -> tuple[Tensor, Tensor]:
        matrix, slope = self._normal(unknowns.view(1, self.dynamics.fields, -1))
        ridge = self._ridge * (self.blocks % 2).to(unknowns)
        return (matrix + ridge.diag())[None], slope + ridge * unknowns

    def _normal(self, theta: Tensor) -> tuple[Tensor, Tensor]:
        values, (x, weights) = self.dynamics.values(theta, self.points.x), self.points
        if not self.linear.affordable:
            # ∇_θF is left out: in many dimensions the model holds no modes fine enough to be stiff.
            misses = self._misses(values) / self._root
            grams, slopes, _ = self.dynamics.backend.fields_gram(theta, x, misses, weights)
            return torch.block_diag(*grams), slopes.flatten()
        misses, partials = self._partials(values)
        rows = torch.cat([self.linear.rows(theta[0], factors) for factors in partials], 1)
        return row_products(rows), rows @ misses.flatten()
