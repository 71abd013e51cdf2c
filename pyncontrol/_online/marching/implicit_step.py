"""One implicit step in function space: the θ for which u_θ - γ·F[u_θ] is closest to a target."""

import math
from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import pad

from ... import _forms
from ..._forms import Values
from ..._numerics.least_squares import Projection
from .linearisation import Linearisation

_CHORD_ITERATIONS = 3  # for a nonlinear F; a linear one takes one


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

    The cost includes `ridge` times the heads' squares. Any `means` of F are held fixed.
    """

    def __init__(
        self,
        linear: Linearisation,
        mu: Tensor,
        t: float,
        gamma: float,
        target: Tensor,
        ridge: float,
        means: Tensor | None = None,
    ) -> None:
        self.linear, self.dynamics, self.points = linear, linear.dynamics, linear.points
        self.mu, self.gamma, self.target, self.ridge = mu, gamma, target, ridge
        self.now, self._root = target.new_full((1,), t), linear.root
        self._means, self._at, own = means, (linear.inner.x, self.now, mu), self.dynamics.obstacle
        self._obstacle = own if own and own.dates is None else None

    def _parted(self, values: Values) -> tuple[Values, Values]:
        """Returns the values at the inner points, and those on the boundary."""
        if not self.dynamics.rows:
            return values, {}
        count = self.target.shape[2]
        inner = {need: own[:, :count] for need, own in values.items()}
        return inner, {need: own[:, count:] for need, own in values.items()}

    def _gaps(self, values: Values) -> tuple[Tensor, Tensor]:
        """Returns the misses [K,N] of the step's equation, and those under any obstacle."""
        forcing = self.dynamics.right_side(values, *self._at, self._means)
        u = self.dynamics.field_values(values)
        gap = torch.sub(u - self.target, forcing, alpha=self.gamma)[0]
        own = self._obstacle
        return gap, own.complement(gap, u[0], *self._at, 1.0) if own else gap

    def misses(self, values: Values) -> Tensor:
        """Returns the misses [K,N], weighted so that their squares sum to the cost."""
        inner, outer = self._parted(values)
        gaps = self._gaps(inner)[1]
        if rows := self.dynamics.rows:
            more = rows.misses(outer, self.linear.wall, self.now, self.mu)
            gaps = torch.cat([gaps, pad(more, (0, 0, 0, len(gaps) - 1))], 1)
        return gaps * self._root

    def partials(self, values: Values) -> list[Values]:
        """Returns the derivatives of each field's misses in the values, point by point."""
        (inner, outer), at, value = self._parted(values), self._at, (0, _forms.VALUE)
        rows = self.dynamics.factors(self.dynamics.with_data(inner, *at), *at, self._means)
        found = [{need: factor[0] * -self.gamma for need, factor in row.items()} for row in rows]
        for k, row in enumerate(found):
            row[k, _forms.VALUE] += 1
        if self._obstacle:
            free = torch.eq(*self._gaps(inner))[0]
            found = [{n: own.where(free, float(n == value)) for n, own in found[0].items()}]
        if self.dynamics.rows:
            more = self.dynamics.rows.factors(outer, self.linear.wall, self.now, self.mu)
            zero = 0 * outer[value]
            found = [
                {
                    n: torch.cat([own, (zero if k else more.get(n, zero))[0]])
                    for n, own in row.items()
                }
                for k, row in enumerate(found)
            ]
        return [{need: own * self._root for need, own in row.items()} for row in found]

    def combined(self, features: Values, heads: Tensor) -> Values:
        """Returns the values for all the fields' heads."""
        fields = heads.view(self.dynamics.fields, 1, -1).unbind()
        return {need: fields[need[0]] @ part for need, part in features.items()}

    def head_rows(self, features: Values, partials: list[Values]) -> Tensor:
        """Returns the gradient [K·w,K·N] of the misses in the heads."""
        parts = [self.linear.head_rows(features, factors) for factors in partials]
        return parts[0] if len(parts) == 1 else torch.cat(parts, 1)

    def _fit(self, thetas: Tensor, misses: Tensor) -> Fit:
        """Returns the best of some θ [n,K,m], whose misses are [n,...]."""
        squares = misses.flatten(1).square().sum(1)
        heads = thetas[..., self.dynamics.model.head].square().sum((1, 2))
        costs = torch.add(squares, heads, alpha=self.ridge).nan_to_num(math.inf, math.inf)
        best = costs.argmin(0, True)
        return Fit(costs[best][0], squares[best][0], thetas[best])

    def with_head(self, theta: Tensor, features: Values | None = None) -> Fit:
        """Returns the best head for θ's trunk, by the chord method. `features` are that trunk's."""
        head = self.dynamics.model.head
        if head.start == head.stop:
            return self._fit(theta, self.misses(self.dynamics.values(theta, self.points.x))[None])
        own = features or self.linear.features(theta[0])

        heads = [theta[0, :, head].reshape(1, -1)]
        misses = [self.misses(first := self.combined(own, heads[0])).view(1, -1)]
        projection = Projection(self.head_rows(own, self.partials(first)), self.ridge)
        for n in range(1 if self.dynamics.is_linear else _CHORD_ITERATIONS):
            if n and (self._obstacle or self.dynamics.rows):  # which may be far from linear
                partials = self.partials(self.combined(own, heads[-1]))
                projection = Projection(self.head_rows(own, partials), self.ridge)
            heads.append(projection.corrected(heads[-1], misses[-1]))
            misses.append(self.misses(self.combined(own, heads[-1])).view(1, -1))
        thetas = theta.repeat(len(heads), 1, 1)
        thetas[..., head] = torch.stack(heads).view(*thetas.shape[:2], -1)
        return self._fit(thetas, torch.stack(misses))
