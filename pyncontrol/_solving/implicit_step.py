"""One implicit step in function space: the θ for which u_θ - γ·F[u_θ] is closest to a target."""

import functools
import itertools
import math
from collections.abc import Sequence

import torch
from torch import Tensor

from .. import _forms
from .._box import ends
from .._fitting.levenberg import LEAST_DAMPING, Descent, minimise
from .._fitting.whole import LARGE, head_blocks
from .._forms import Form, Need, Values
from .._points import Quadrature
from .._posing.dynamics import Dynamics

_STENCIL_WORK = 3e7  # entries of J that a linearisation of F may compute
_ITERATIONS = 8
Offset = tuple[tuple[int, int], ...]  # (axis, steps) pairs


def _stencil(form: Form) -> dict[Offset, float]:
    """Central differences for a form, in units of the step along each axis."""
    weights: dict[Offset, float] = {}
    for axes, weight in form:
        rules = []
        for axis in sorted(set(axes)):
            n = axes.count(axis)
            gap = 1 + n % 2
            rule = [((n - 2 * j) * gap // 2, (-1) ** j * math.comb(n, j) / gap**n) for j in range(n + 1)]
            rules.append([((axis, steps), w) for steps, w in rule])
        for picks in itertools.product(*rules):
            offset = tuple(move for move, _ in picks if move[1])
            weights[offset] = weights.get(offset, 0) + weight * math.prod(w for _, w in picks)
    return weights


class ImplicitStep:
    """Solves steps for one member by Levenberg–Marquardt, and keeps the damping between them.

    The residual is exact; only its linearisation is approximate. ∇_θF comes from differences of J
    in x. Where those would be too many, as in high dimensions, it is left out: there the model
    holds no modes fine enough to be stiff. A large model moves only its head while that will do.
    """

    def __init__(self, dynamics: Dynamics, points: Quadrature, coefficients: Tensor) -> None:
        self.dynamics, self.points, self.coefficients = dynamics, points, coefficients
        model = self.model = dynamics.model
        self.head_first = model.num_parameters > LARGE and model._head_size > 0
        self._damping = {True: LEAST_DAMPING, False: 1e-8}
        self._features: tuple[Tensor, Values] | None = None
        self._root = (points.weights / len(points.x)).sqrt()

        lower, upper = ends(model.box, points.x)
        top = max(_forms.order(form) for _, form in dynamics.needs)
        self._spacing = (upper - lower) * 0.05 * 1e-16 ** (1 / (top + 2))
        spacing = self._spacing.tolist()
        self._stencils = {
            need: _stencil(tuple((a, w / math.prod(spacing[k] for k in a)) for a, w in need[1]))
            for need in dynamics.needs
        }
        offsets = {offset for stencil in self._stencils.values() for offset in stencil}
        work = len(offsets) * len(points.x) * model.num_parameters
        self._linearise_f = len(offsets) <= 7 or work <= _STENCIL_WORK

    def solve(
        self, guesses: Sequence[Tensor], t: float, gamma: float, target: Tensor, goal: float, head: bool
    ) -> tuple[Tensor, float]:
        """θ [1,K,m] from the best of the guesses, and the norm of its residual."""
        self._now, self._gamma, self._target = target.new_full((1,), t), gamma, target
        self._head, shape = head, guesses[0].shape
        moving = self.model._head if head else slice(None)
        self._base = guesses[0]
        flat = torch.cat([guess[..., moving].flatten(1) for guess in guesses])
        costs = torch.cat([self._cost(row[None]) for row in flat]).nan_to_num(math.inf, math.inf)
        best = int(costs.argmin())
        blocks = head_blocks(self.model, shape[1], target.device).view(shape)[..., moving].flatten()
        start = Descent(flat[best, None], costs[best, None], costs.new_full((1,), self._damping[head]))
        # The head's problem is close to linear, so it stalls as soon as a step fails to halve it.
        found = minimise(
            start, self._cost, self._normal, blocks, _ITERATIONS, goal**2, 1, 0.99 if head else 0.2
        )
        self._damping[head] = min(float(found.damping), 1e-10 if head else 1e-4)
        return self._theta(found.theta), math.sqrt(max(float(found.cost), 0))

    def _theta(self, flat: Tensor) -> Tensor:
        if not self._head:
            return flat.view(self._base.shape)
        theta = self._base.clone()
        theta[..., self.model._head] = flat.view(1, theta.shape[1], -1)
        return theta

    def _head_features(self) -> Values:
        trunks = self._base[0].clone()
        trunks[:, self.model._head] = 0
        if self._features is None or not torch.equal(self._features[0], trunks):
            found: Values = {}
            for k, trunk in enumerate(trunks):
                mine = [need for need in self.dynamics.needs if need[0] == k]
                parts = self.dynamics.backend.features(trunk, self.points.x, [f for _, f in mine])
                found.update(zip(mine, (part.contiguous() for part in parts), strict=True))
            self._features = trunks, found
        return self._features[1]

    def _values(self, flat: Tensor) -> Values:
        if self._head:
            heads = flat.view(1, self.dynamics.fields, -1)
            return {need: heads[:, need[0]] @ f for need, f in self._head_features().items()}
        return self.dynamics.backend.values(self._theta(flat), self.points.x, self.dynamics.needs)

    def _misses(self, values: Values) -> Tensor:
        forcing = self.dynamics.forcing(values, self.points.x, self._now, self.coefficients)
        return (self.dynamics.plain(values) - self._gamma * forcing - self._target)[0]

    def _cost(self, flat: Tensor, members: Tensor | None = None) -> Tensor:
        return self.points.mean_square(self._misses(self._values(flat))).sum()[None]

    def _normal(self, flat: Tensor, members: Tensor) -> tuple[Tensor, Tensor]:
        values, theta = self._values(flat), self._theta(flat)[0]
        x, weights = self.points
        if not self._head and not self._linearise_f:
            grams, slopes, _ = self.dynamics.backend.gram(theta, x, self._misses(values), weights)
            return torch.block_diag(*grams)[None], slopes.flatten()[None]
        with torch.enable_grad():
            inputs = [value.detach().requires_grad_() for value in values.values()]
            misses = self._misses(dict(zip(values, inputs, strict=True)))
            slopes_by_field = [
                torch.autograd.grad(row.sum(), inputs, retain_graph=True, materialize_grads=True)
                for row in misses
            ]
        jacobian = functools.cache(lambda k, offset: self._shifted_jacobian(theta[k], offset))
        matrix, slope = flat.new_zeros(flat.shape[1], flat.shape[1]), torch.zeros_like(flat[0])
        for miss, partials in zip(misses.detach(), slopes_by_field, strict=True):
            rows = flat.new_zeros(len(theta), flat.shape[1] // len(theta), len(x))
            factors: dict[tuple[int, Offset], Tensor] = {}
            for need, partial in zip(values, partials, strict=True):
                factor = partial[0].nan_to_num(0, 0, 0) * self._root
                if self._head:
                    rows[need[0]].addcmul_(self._head_features()[need], factor)
                elif factor.any():
                    self._spread(need, factor, factors)
            for (k, offset), factor in factors.items():
                rows[k].addcmul_(jacobian(k, offset), factor)
            rows = rows.flatten(0, 1)
            matrix.addmm_(rows, rows.T)
            slope += rows @ (miss * self._root)
        return matrix[None], slope[None]

    def _spread(self, need: Need, factor: Tensor, factors: dict[tuple[int, Offset], Tensor]) -> None:
        for offset, weight in self._stencils[need].items():
            factors[need[0], offset] = factors.get((need[0], offset), 0) + weight * factor

    def _shifted_jacobian(self, theta: Tensor, offset: Offset) -> Tensor:
        x = self.points.x.clone()
        for axis, steps in offset:
            x[:, axis] += steps * self._spacing[axis]
        return self.dynamics.backend.jacobian(theta[None], x)[0].T
