"""The error of a trajectory, as a mean over paths.

With the residual r = ∂û/∂t - F[û], the error e = u - û obeys e_t = F'[û]e - r up to terms in e²,
and starts as g - û. If F' has the diffusion A, the drift b and the reaction c, Feynman and Kac give

    e(x, t) = E[D_t·(g - û)(X_t, 0) - ∫₀ᵗ D_s·r(X_s, t - s) ds],

where dX = b ds + √(2A) dW from x, and D_s = exp ∫₀ˢ c. Its variance is of the size of r².

Under an obstacle a path stops where û says that the level is better than going on, and there the
error is the level less û. That rule is not the best one, so the corrected value has a bias towards
the obstacle. means.py explains the jumps.
"""

import dataclasses
import functools
import math
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from ... import _forms
from ..._backend import Stepped
from ..._domains.base import ends
from ..._equations.residual import Inputs
from ..._forms import Need, Values
from ..._problem.dynamics import Dynamics
from ..._problem.features.timeline import timeline_of
from ..._problem.means import FEW_DRAWS, Jump
from ..._problem.paths import parts_needed
from ..._runtime import generator
from ..trajectory import Trajectory, scalars_at
from .initial import InitialReader
from .walls import confined, has_known_walls

_CELLS, _MOST_CELLS = 16, 192  # in time, each with one node of a path
_PROBES, _PROBED = 64, (1.0, 0.5, 0.1)  # points and shares of the time, to choose the cells
_MOST_GROWTH, _LONGEST = 0.5, 0.2  # in a step: the reaction's exponent; the noise, over the domain
_PERIOD_CELLS = 3  # at least, from one exercise date to the next
_ROWS = 1 << 30  # among which a path's draws are picked
_NEAR = 64  # of its own widths from 0: float32 resolves a domain up to there
_BLOCK = 1 << 22  # coordinates of the paths that are followed together
VALUE = 0, _forms.VALUE


def lack_of_paths(dynamics: Dynamics) -> str | None:
    """Returns what the formula does not serve, if anything. A diffusion backwards in time is a
    fault of its own."""
    lacking = {
        "a system, a complex field or a second derivative in t": dynamics.fields > 1,
        "derivatives above the second": any(_forms.order(form) > 2 for _, form in dynamics.needs),
        "a GaussianMixture": dynamics.model.is_density,
        "an interface between two materials": dynamics.assembly.planes,
        "a mean of derivatives, or of another mean": dynamics.means
        and not dynamics.means.has_paths,
        "these boundary conditions": dynamics.rows or not has_known_walls(dynamics.model),
    }
    return next((name for name, holds in lacking.items() if holds), None)


@functools.lru_cache(maxsize=8)
def has_paths(dynamics: Dynamics) -> bool:
    return not lack_of_paths(dynamics)


class Sample(NamedTuple):
    errors: Tensor  # [R,B,G,N]: of R independent replicas, in float64
    unread: Tensor  # [B]: about what a g that cannot be read adds to them
    variance: Tensor  # [B]: that of one path, as far as it is odd in the variates


class Draws(NamedTuple):
    """How a sample is taken. Two that differ only in `parts` follow the same Brownian paths."""

    seed: int
    replicas: int  # each with its own times
    pairs: int = 1  # of antithetic paths from each point, in each replica
    parts: int = 1  # steps from one node to the next
    finest: int = 1  # the most parts of any such sample


@dataclasses.dataclass(eq=False)
class ErrorPaths:
    """For B members of a trajectory, in the dynamics' units."""

    dynamics: Dynamics
    trajectory: Trajectory
    mu: Tensor
    members: Tensor  # [B]: their places in the request
    g: InitialReader | None  # None if it cannot be read
    fit_error: Tensor  # [B]

    def only(self, chosen: Tensor) -> "ErrorPaths":
        if len(chosen) == len(self.mu):
            return self
        own = self.trajectory.members(chosen), self.mu[chosen], self.members[chosen]
        return ErrorPaths(self.dynamics, *own, self.g, self.fit_error[chosen])

    @property
    def precision(self) -> torch.dtype:
        sides = zip(self.dynamics.model.domain.lower, self.dynamics.model.domain.upper, strict=True)
        near = all(max(-a, b) <= _NEAR * (b - a) for a, b in sides)
        return self.trajectory.precision if near else torch.float64

    def values(self, x: Tensor, t: float, needs: list[Need]) -> Values:
        """Returns the needs [B,N] of the solution, with its boundary data, at x [N,d]."""
        found = next(self.trajectory.sampled([([t], x)], needs, False))[0]
        return self.dynamics.with_data(found, x, self.mu.new_full((len(self.mu),), t), self.mu)

    def raised(self, x: Tensor, t: float) -> Tensor | float:
        """Returns what an obstacle adds to the answers [B,G,N] at the points [G,N,d]."""
        if not (self.dynamics.obstacle and self.dynamics.obstacle.holds(t)):
            return 0.0
        y, now = x.flatten(0, 1), self.mu.new_full((len(self.mu),), t)
        own = next(self.trajectory.sampled([([t], y)], [VALUE], False))[0][VALUE]
        return (self.dynamics.obstacle.clipped(own, y, now, self.mu) - own).view(-1, *x.shape[:2])

    def _inputs(self, x: Tensor, times: list[float]) -> Inputs:
        return Inputs(x, scalars_at(times, self.mu, x))

    def _step(self, inputs: Inputs, times: list[float], length: Tensor, noise: Tensor) -> Stepped:
        return self.trajectory.step(self.dynamics.evolution, times, inputs, length, noise)

    def _step_and_jump(
        self, x: Tensor, times: list[float], length: Tensor, noise: Tensor, rows: Tensor
    ) -> tuple[Stepped, Jump | None]:
        """`rows` [2,R·B,N] pick the draws of the means and of the jumps."""
        inputs, means, read = (
            self._inputs(x, times),
            self.dynamics.means,
            self.trajectory.reader(times),
        )
        if not means:
            return self._step(inputs, times, length, noise), None
        assert inputs.scalars is not None
        t, mu = inputs.scalars[:, 0], inputs.scalars[:, 1:]
        inputs = inputs._replace(given=means(read, x, t, mu, None, rows[0], FEW_DRAWS))
        found = self._step(inputs, times, length, noise)
        jump = means.jump(read, inputs, length, rows[1], (rows[0] / _ROWS).to(x))
        return found._replace(reaction=found.reaction + jump.rate), jump

    def _stopped(
        self, x: Tensor, times: list[float], residual: Tensor, edges: np.ndarray
    ) -> tuple[Tensor, Tensor]:
        """Returns which paths stop at an obstacle, and the errors [R·B,N] that arise there. On a
        date those include what the next period's start misses, unless the paths began on it."""
        obstacle, scalars = self.dynamics.obstacle, scalars_at(times, self.mu, x)
        assert obstacle
        at, own = (
            (x, scalars[:, 0], scalars[:, 1:]),
            self.trajectory.reader(times)(x, [VALUE])[VALUE],
        )
        if obstacle.dates is None:
            weight = max(obstacle.weight, len(edges) / edges[0])
            gap = obstacle.complement(residual, own, *at, weight)
            stops = (gap - residual).abs() > 0
            return stops, (-gap / weight).where(stops, 0)
        better, after = (
            obstacle.clipped(own, *at),
            min(math.nextafter(times[0], math.inf), edges[0]),
        )
        later = self.trajectory.reader([after] * len(times))(x, [VALUE])[VALUE]
        return (better - own).abs() > 0, better - later

    def edges(self, t: float) -> np.ndarray:
        """Returns the falling edges of the cells in time. They crowd at both ends, where an error's
        fine detail arises and where it still counts, and where the trajectory's own steps do."""
        dynamics, times, count = self.dynamics, self.trajectory.times, len(self.mu)
        x = dynamics.model.measure.points(_PROBES, 0, self.mu.device).x.expand(count, -1, -1)
        length, parts = self.mu.new_full((count,), t / _CELLS), 1.0
        lower, upper = ends(dynamics.model.domain, x)
        for now in (share * t for share in _PROBED):

            def step(y: Tensor, _: Tensor, own: Tensor, noise: Tensor, now: float = now) -> Stepped:
                return self._step(self._inputs(y, [now]), [now], own, noise)

            found = step(x, length, length[:, None].expand(x.shape[:2]), torch.zeros_like(x.mT))
            needed = [found.reaction.std(1) * length / _MOST_GROWTH]
            if found.variances is not None and dynamics.model.domain.bounded:
                needed.append((found.variances / (_LONGEST * (upper - lower)) ** 2).flatten())
            most = float(torch.cat(needed).nan_to_num(0, 0, 0).max())
            parts = max(parts, most, parts_needed(step, x, length, length))
        dates = [date for date in dynamics.assembly.dates or () if 0 < date <= t]
        cells = min(max(math.ceil(parts * _CELLS), _PERIOD_CELLS * len(dates)), _MOST_CELLS)
        shares = (1 - np.cos(np.pi * np.arange(cells + 1) / cells)) / 2
        last = np.interp(t, times, range(len(times)))
        own = np.interp(shares * last, range(len(times)), times)
        rising = (shares * t + own) / 2
        edges = timeline_of(dynamics).refined([*rising[:-1].tolist(), t])
        return np.array(sorted([*{*edges, *dates}, *dates]))[::-1]  # a date is a cell of no length

    def sample(self, x: Tensor, edges: np.ndarray, draws: Draws) -> Sample:
        """Returns the errors at the points x [G,N,d] and the time edges[0]. The G sets of points
        share their variates, so that their differences have little noise."""
        size = max(1, _BLOCK // (2 * draws.replicas * draws.pairs * x.numel()))
        each = torch.arange(len(self.mu), device=self.mu.device).split(size)
        errors, *rest = zip(*(self.only(own)._follow(x, edges, draws) for own in each), strict=True)
        return Sample(torch.cat(errors, 1), *map(torch.cat, rest))

    def _follow(self, points: Tensor, edges: np.ndarray, draws: Draws) -> Sample:
        """The rows run through the members for each replica, and all members share the variates."""
        model, (groups, count, dim) = self.dynamics.model, points.shape
        rng, (replicas, pairs, parts) = torch.Generator().manual_seed(draws.seed), draws[1:4]
        shape = replicas, len(self.mu), groups, 2, pairs, count
        x = points[:, None, None].expand(*shape, dim).reshape(replicas * len(self.mu), -1, dim)
        # One node at random in each cell gives the integral without bias, however r oscillates.
        cells = -np.diff(edges)
        jitter = torch.rand(len(cells), replicas, generator=rng, dtype=torch.float64, device="cpu")
        nodes = edges[1:, None] + cells[:, None] * jitter.numpy()
        times = np.vstack([np.full(replicas, edges[0]), nodes, np.zeros(replicas)])

        def by_row(values: np.ndarray) -> Tensor:
            return torch.from_numpy(values).to(x).repeat_interleave(len(self.mu))[:, None]

        def noise() -> Tensor:
            size = draws.finest // parts, replicas, 1, dim, 1, 1, pairs * count
            own = torch.randn(size, generator=rng, dtype=torch.float32, device="cpu").to(x)
            own = own.sum(0) / len(own) ** 0.5
            both = torch.cat([own, -own], 4).expand(-1, len(self.mu), -1, groups, -1, -1)
            return both.reshape(len(x), dim, -1)

        def rows() -> Tensor:
            size = 2, replicas, 1, 1, 2 * pairs * count * bool(self.dynamics.means)
            own = torch.randint(_ROWS, size, generator=picks, device="cpu").to(x.device)
            return own.expand(-1, -1, len(self.mu), groups, -1).flatten(3).flatten(1, 2)

        obstacle, picks = self.dynamics.obstacle, generator(draws.seed, "means")
        total, weights = torch.zeros_like(x[..., 0]), torch.ones_like(x[..., 0])
        for n in range(len(times) - 1) if edges[0] else ():
            length = (times[n] - times[n + 1]) / parts
            for k in range(parts):
                now = (times[n] - k * length).tolist()
                before, lengths = x, by_row(length).expand_as(total)
                found, jump = self._step_and_jump(x, now, lengths, noise(), rows())
                if n and not k:
                    lead = weights * (found.reaction * by_row(edges[n - 1] - times[n])).exp()
                    if obstacle and obstacle.holds(now[0]):
                        stops, errors = self._stopped(x, now, found.residual, edges)
                        total += (lead * errors).where(weights != 0, 0)
                        weights = weights.where(~stops, 0)
                    total -= (lead * found.residual).where(weights != 0, 0) * cells[n - 1]
                    weights *= (found.reaction * cells[n - 1]).exp().where(weights != 0, 1)
                if model.domain.bounded:
                    x, kept = confined(model, x, found)
                    weights *= kept
                else:
                    x = found.x
                if jump:
                    # On a bounded domain only the jump's own end is known to lie inside.
                    origin = before if model.domain.bounded else x
                    x = torch.where(jump.taken[..., None], origin + jump.x, x)
                    weights = weights * jump.sign.where(jump.taken, 1)
        unread = (
            weights.view(replicas, len(self.mu), -1).square().mean((0, 2)).sqrt() * self.fit_error
        )
        if self.g:
            misfit = self._misfit(x.view(replicas, len(self.mu), -1, dim))
            total += (weights * misfit).where(weights != 0, 0)
        ahead, behind = total.view(shape).double().unbind(3)
        variance = (ahead - behind).square().mean((0, 2, 3, 4)) / 4
        return Sample(
            (ahead + behind).mean(3) / 2, 0 * self.fit_error if self.g else unread, variance
        )

    def _misfit(self, ends: Tensor) -> Tensor:
        """Returns g - û at t = 0 in R·B rows, for the points [R,B,N,d]."""
        dynamics, x, mu = self.dynamics, ends.flatten(0, 1), self.mu.repeat(len(ends), 1)
        assert self.g
        g = self.g(self.members.repeat(len(ends)), x, dynamics.start) / dynamics.units[0]
        own = self.trajectory.at_rows([0.0] * len(ends), x, [VALUE], False)[0][VALUE]
        return dynamics.less_data(g[:, None], x, mu)[:, 0] - own
