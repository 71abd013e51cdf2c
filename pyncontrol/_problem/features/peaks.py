"""Narrow peaks, thin layers and poles of an expression, which sampled points miss.

Branch and bound with interval arithmetic looks for a point where the expression lies far outside
the range that the samples show. Points around that one then measure how much they have missed.
"""

import math
from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor

from ..._domains.base import Domain, ends, sobol
from ..._equations.ranges import Columns
from ..._expressions import graph
from ..._expressions.graph import Node
from ..._expressions.intervals import Bounds, Interval
from ..._expressions.program import Program
from ..._numerics.least_squares import TINY
from ..._numerics.quadrature import Quadrature

_MARGIN = 0.5  # of the sampled range, by which a value must lie outside it
_NOISE = 1e-6  # and of the largest value
_STEEP = 20.0  # an argument's range, or a power, above which a function may be narrow
_BULK = 0.9  # of the points, on all of space
_TIMES = 17  # about as many as a solver's longest steps take
_BOXES, _HALVINGS, _MOST_WORK = 16, 32, 12_000  # kept; along an axis; nodes evaluated in a search
_NEAR, _SPREADS = 256, (1, 4, 32, 1024)  # points around a peak, over these multiples of its width
_GROWING = ("exp", "tanh", "erf", "atan", "sinh", "cosh")
_SHARP = ("sign", "step", "abs", "tan", "angle", "delta")
_SINGULAR = {"/": 1, "log": 0, "**": 0}  # by the argument that must stay away from 0


def _is_steep(node: Node, known: dict[Node, Interval]) -> bool:
    if node.op in _GROWING:
        low, high = known[node.args[0]]
        return not (high - low <= _STEEP).all()
    if node.op == "**" and node.args[1].op == "number" and node.args[1].data > 0:
        return node.args[1].data > _STEEP
    if node.op in _SINGULAR:
        low, high = known[node.args[_SINGULAR[node.op]]]
        return not ((high <= _STEEP * low) | (low >= _STEEP * high)).all() or bool(
            (low * high <= 0).any()
        )
    return node.op in _SHARP


class _Search:
    """In the unit cube of x and t, for B members: y is [B,n,d + 1]."""

    def __init__(self, root: Node, domain: Domain, horizon: float, given: Columns) -> None:
        self.program, self.domain, self.horizon = Program([root]), domain, horizon
        self.given, self.bounds = given, Bounds(self.program.roots[0])
        self.count = max(map(len, given.values()), default=1)
        self.corner = torch.zeros(self.count, 1, domain.dim + 1, dtype=torch.float64, device="cpu")
        self.low = self.high = self.corner[..., 0]  # what counts as seen
        self.reach = math.inf  # on all of space, what grows beyond it is a tail and no peak

    def leaves(self, lower: Tensor, upper: Tensor) -> Any:
        ends = [self.domain.from_unit(y[..., :-1]) for y in (lower, upper)]

        def of_leaf(kind: str, data: Any) -> Interval:
            if kind == "x":
                return ends[0][..., data], ends[1][..., data]
            if kind == "t":
                return self.horizon * lower[..., -1], self.horizon * upper[..., -1]
            return self.given[data], self.given[data]

        return of_leaf

    def at(self, x: Tensor, t: Tensor) -> Tensor:
        return self.program(x, t, coefficient=self.given)[0].expand(self.count, x.shape[-2])

    def distance(self, x: Tensor) -> Tensor:
        lower, upper = ends(self.domain, x)
        return ((2 * x - lower - upper) / (upper - lower)).norm(dim=-1)

    def excess(self, y: Tensor) -> Tensor:
        x = self.domain.from_unit(y[..., :-1])
        values = self.at(x, self.horizon * y[..., -1])
        beyond = torch.maximum(values - self.high, self.low - values).nan_to_num(0).clamp_min(0)
        beyond = beyond * (self.distance(x) <= self.reach)
        return beyond * (self.domain.contains(x) & ((y > 0) & (y < 1)).all(-1))

    def find(self, axes: list[int]) -> tuple[Tensor, Tensor]:
        """Returns the largest excess [B], and its point [B,1,d + 1]."""
        lower = self.corner
        size = torch.ones_like(self.corner[0, 0])
        rows = torch.arange(self.count, device="cpu")
        best, where = torch.zeros_like(self.low[:, 0]), self.corner + 0.5
        inside = Bounds(self.domain.factor()) if self.domain.bounded else None
        for step in range(min(_HALVINGS * len(axes), _MOST_WORK // len(self.bounds.steps))):
            size[k := axes[step % len(axes)]] /= 2
            lower = torch.cat(
                [lower, lower + size * (torch.arange(len(size), device="cpu") == k)], 1
            )
            leaves, centres = self.leaves(lower, lower + size), lower + size / 2
            found, n = self.excess(centres).max(1)
            where = torch.where((found > best)[:, None], centres[rows, n], where[:, 0])[:, None]
            best, (low, high) = best.maximum(found), self.bounds(leaves, size)
            room = torch.maximum(high - self.high, self.low - low).nan_to_num(math.inf, math.inf)
            room = room.expand(lower.shape[:2]) * (inside(leaves, size)[1] > 0 if inside else 1)
            room = room.nan_to_num(0, math.inf)
            if not (room.amax(1) > 2 * best).any():
                break
            lower = lower[rows[:, None], room.topk(min(_BOXES, room.shape[1]))[1]]
        return best, where

    def mass(self, axes: list[int], best: Tensor, where: Tensor) -> Tensor:
        """Returns the mean square [B] of the excess around that point, by importance sampling."""
        steps, widths = 2.0 ** -torch.arange(1, _HALVINGS + 1).to(best), []
        unit = torch.eye(where.shape[-1]).to(best)[axes]
        for direction in unit:
            sides = (self.excess(where + s * steps[:, None] * direction) for s in (-1, 1))
            high = torch.maximum(*sides) >= best[:, None] / 2
            widths.append((high * steps).amax(1).clamp_min(steps[-1]))
        z, found = torch.special.ndtri(sobol(len(axes), _NEAR, 0)), torch.zeros_like(best)
        for spread in _SPREADS:
            sigma = (spread * torch.stack(widths, 1)[:, None]).clamp_max(0.5)
            volumes = (z.square() / 2 + (sigma * (2 * math.pi) ** 0.5).log()).sum(2).exp()
            found = found.fmax((self.excess(where + (sigma * z) @ unit).square() * volumes).mean(1))
        return found


def may_hide(root: Node) -> bool:
    """Returns False where the kinds of operation alone rule out a narrow feature."""
    kinds = (*_GROWING, *_SHARP, *_SINGULAR)
    return any(node.op in kinds for node in graph.nodes([root]))


def missed_share(
    root: Node,
    domain: Domain,
    points: Quadrature,
    horizon: float,
    given: Columns,
    visited: Sequence[float] = (),
) -> Tensor:
    """Returns the norm [B] of what the points miss, over that of what they see. All is on the CPU.
    `given` has the coefficients of B members, and B is 1 if there are none. `visited` are times
    that no solver skips."""
    search = _Search(root, domain, horizon, given)
    root, corner = search.program.roots[0], search.corner
    known = search.bounds.every(search.leaves(corner, corner + 1), corner)
    axes = sorted(graph.leaves([root], "x")) + [domain.dim] * bool(graph.leaves([root], "t"))
    if not axes or not any(_is_steep(node, known) for node in known):
        return torch.zeros_like(corner[:, 0, 0])
    # Not evenly spaced, or a wave in t could vanish at all of them.
    times = horizon * torch.linspace(0, 1, _TIMES if domain.dim in axes else 1).to(corner) ** 1.1
    if domain.dim in axes:
        times = torch.cat([times, times.new_tensor(visited)])
    seen = torch.stack([search.at(points.x, t) for t in times], 1).nan_to_num(0, 0, 0)
    low, high = seen.flatten(1).aminmax(dim=1, keepdim=True)
    margin = _MARGIN * (high - low) + _NOISE * torch.maximum(high, -low)
    search.low, search.high = low - margin, high + margin
    if not domain.bounded:
        search.reach = float(search.distance(points.x).quantile(_BULK))
    best, where = search.find(axes)
    if not best.any():
        return best
    return (
        search.mass(axes, best, where) / points.mean_square(seen).mean(1).clamp_min(TINY)
    ).sqrt()
