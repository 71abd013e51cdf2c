"""Derivatives in θ of the space derivatives of u_θ, at fixed points."""

import itertools
import math

import torch
from torch import Tensor

from ... import _forms
from ..._control.fitting import head_blocks
from ..._domains.base import ends
from ..._forms import Form, Values
from ..._numerics.quadrature import Quadrature
from ..._problem.dynamics import Dynamics

_STENCIL_WORK, _MOST_WORK = 3e7, 2e8  # entries of J in one linearisation: always, and at need
_SMALL_STENCIL = 7  # offsets that are always worth it: a Laplacian's in three dimensions
_FEATURE_SIZE = 0.05  # of the box: the length over which the model is taken to vary
_WALL = 1.0  # the weight of the boundary rows' norm
Offset = tuple[tuple[int, int], ...]  # (axis, steps) pairs


def _stencil(form: Form) -> dict[Offset, float]:
    """Returns central differences for a form, in units of the step along each axis."""
    weights: dict[Offset, float] = {}
    for axes, weight in form:
        rules = []
        for axis in sorted(set(axes)):
            n = axes.count(axis)
            gap = 1 + n % 2
            rule = [
                ((n - 2 * j) * gap // 2, (-1) ** j * math.comb(n, j) / gap**n) for j in range(n + 1)
            ]
            rules.append([((axis, steps), w) for steps, w in rule])
        for picks in itertools.product(*rules):
            offset = tuple(move for move, _ in picks if move[1])
            weights[offset] = weights.get(offset, 0) + weight * math.prod(w for _, w in picks)
    return weights


class Linearisation:
    """In the head they are the features, which are exact. In the trunk they come from differences
    of J in x; in many dimensions those are no longer `cheap`, and then not `affordable`.

    The points of any boundary rows follow the `inner` ones, and their misses count as the first
    field's.
    """

    def __init__(self, dynamics: Dynamics, points: Quadrature) -> None:
        self.dynamics, self.inner, self.root, model = dynamics, points, points.roots, dynamics.model
        if dynamics.rows:
            self.wall = dynamics.rows.points(0, points.x.device)
            x = self.wall[0].flatten(0, 1)
            self.root = torch.cat([self.root, x.new_full((len(x),), _WALL / len(x) ** 0.5)])
            points = Quadrature(torch.cat([points.x, x]), self.root.square() * len(self.root))
        self.points, self.blocks = points, head_blocks(model, dynamics.fields)
        self.is_head = (self.blocks % 2).to(self.root)
        lower, upper = ends(model.domain, points.x)
        top = max(_forms.order(form) for _, form in dynamics.needs)
        self._spacing = spacing = (
            (upper - lower) * _FEATURE_SIZE * math.ulp(0.5) ** (1 / (top + 2))
        ).tolist()
        self._stencils = {
            need: _stencil(tuple((a, w / math.prod(spacing[k] for k in a)) for a, w in need[1]))
            for need in dynamics.needs
        }
        offsets = len({offset for stencil in self._stencils.values() for offset in stencil})
        work = offsets * len(points.x) * model.num_parameters
        self.cheap = offsets <= _SMALL_STENCIL or work <= _STENCIL_WORK or bool(dynamics.rows)
        self.affordable = self.cheap or work <= _MOST_WORK

    def features(self, theta: Tensor) -> Values:
        """Returns the features [w,N] by need, for θ [K,m]."""
        found: Values = {}
        for k, own in enumerate(theta if self.dynamics.model.head_size else ()):
            mine = [need for need in self.dynamics.needs if need[0] == k]
            backend = self.dynamics.backend.of_field(k)
            parts = backend.features(own, self.points.x, [form for _, form in mine])
            found.update(zip(mine, (part.contiguous() for part in parts), strict=True))
        return found

    def head_rows(self, features: Values, factors: Values) -> Tensor:
        """Returns the gradient [K·w,N] in the heads of the sum over needs of factor·value."""
        rows: dict[int, Tensor] = {}
        for need, part in features.items():
            _add_product(rows, need[0], part, factors[need])
        return _joined(rows)

    def rows(self, theta: Tensor, factors: Values) -> Tensor:
        """Returns the gradient of the misses in all of θ, [K·m,N]."""
        shares: dict[tuple[int, Offset], Tensor] = {}
        for need, factor in factors.items():
            for offset, weight in self._stencils[need].items():
                shares[need[0], offset] = weight * factor + shares.get((need[0], offset), 0)
        rows: dict[int, Tensor] = {}
        for (k, offset), share in shares.items():
            x = self.points.x.clone()
            for axis, steps in offset:
                x[:, axis] += steps * self._spacing[axis]
            part = self.dynamics.backend.of_field(k).jacobian(theta[k, None], x)[0].T
            _add_product(rows, k, part, share)
        return _joined(rows)


def _add_product(rows: dict[int, Tensor], field: int, part: Tensor, factor: Tensor) -> None:
    rows[field] = rows[field].addcmul_(part, factor) if field in rows else part * factor


def _joined(rows: dict[int, Tensor]) -> Tensor:
    return rows[0] if len(rows) == 1 else torch.cat([rows[k] for k in sorted(rows)])
