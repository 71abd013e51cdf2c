"""The answer, for one initial value or a batch."""

import functools
import math
import os
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import torch
from torch import Tensor

from .. import _checks
from .._backend import tracked
from .._domains.base import as_points, points_inside
from .._equations.pde import components_of
from .._numerics.gaussians import Gaussians
from .._problem.problem import Problem, check_time, check_times
from .._runtime import differentiable_entry_point, entry_point, generator, no_gradients, warn
from .batch import Batch
from .estimate.error_paths import lack_of_paths
from .output.modules import component, solution_module
from .output.results import write_results
from .refine import LEAST_PATHS, MOST_PATHS, USUAL_PATHS, Goal, Refined, refine_batch
from .time_gradient import lapse_of


class Solution:
    """u(x, t), from `Operator.solve` or `march`."""

    def __init__(self, problem: Problem, batch: Batch) -> None:
        self.problem, self._found = problem, batch
        self.marched = tuple(sorted(int(p.members[0]) for p in batch.parts if p.velocity is None))
        """The indices of the initial values that were solved by marching."""

    @property
    def _batch(self) -> Batch:
        return self._found.checked()

    @functools.cached_property
    @entry_point
    def flagged(self) -> dict[int, str]:
        """Gives the reason for flagging each doubtful initial value, by its index."""
        return dict(sorted(self._batch.flagged.items()))

    def __repr__(self) -> str:
        state = "not yet checked" if self._found.pending else f"{len(self.flagged)} flagged"
        return f"Solution({self._found.count} initial value(s), {state})"

    def _shaped(self, values: Tensor) -> Tensor:
        return values[0] if self._found.single else values

    def _time(self, t: Any) -> float:
        """Returns the time that has passed since g held."""
        time, dynamics = check_time(self.problem.horizon, t), self._found.dynamics
        time = dynamics.horizon - time if dynamics.terminal else min(time, dynamics.horizon)
        return dynamics.obstacle.snapped(time) if dynamics.obstacle else time

    def _lapse(self, t: Any) -> Tensor | None:
        """Returns a zero that carries the gradient in the time since g, if one is wanted."""
        if not (isinstance(t, Tensor) and tracked(t)) or self._found.dynamics.steady:
            return None
        return -lapse_of(t) if self.problem.terminal else lapse_of(t)

    @differentiable_entry_point
    def __call__(self, x: Any, t: Any, *, field: str | None = None) -> Tensor:
        """Returns the values [N] or [B,N] at points x [N,d] of the domain, in x's dtype and on its
        device. t is one time, or one [N] for each point. For a system, `field` names the field; by
        default it is the first. A complex one gives complex values, and "u.real" or "u.imag" a part
        of them.

        They have derivatives of any order in x, and in the coefficients and parameters that
        `Operator.solve` was given; and a first derivative in t, but no second one.
        """
        problem, batch, names = self.problem, self._found, components_of(self.problem.pde)
        whole = problem.pde.fields[0]
        if field is not None:
            whole = _checks.choice("field", field, dict.fromkeys(problem.pde.fields + names))
        if whole not in names:
            return torch.complex(*(self(x, t, field=whole + part) for part in (".real", ".imag")))
        k, points = names.index(whole), as_points(problem.model.domain, "x", x)
        if isinstance(t, list | tuple) or math.prod(getattr(t, "shape", ())) != 1:
            return self._at_own_times(points, _checks.tensor("t", t), k)
        time, lapse = self._time(t), self._lapse(t)
        self._check_points(points, time)
        if lapse is not None or tracked(points) or (batch.retrace and torch.is_grad_enabled()):
            return self._shaped(batch.differentiable_values(points, time, k, lapse))
        with no_gradients():
            return self._shaped(batch.values(points, time, k))

    def _at_own_times(self, x: Tensor, t: Tensor, field: int) -> Tensor:
        if t.shape not in ((len(x),), (len(x), 1)):
            raise ValueError(
                f"t must be one time, or one for each of the {len(x)} points, but has shape "
                f"{list(t.shape)}"
            )
        if not len(x):
            return self._shaped(x.new_zeros(self._found.count, 0))
        times = t.detach().flatten().double()
        self._check_points(x, min(self._time(end) for end in times.aminmax()))
        if tracked(t) and not self._found.dynamics.steady:
            times = times + lapse_of(t)
        return self._shaped(self._found.at_own_times(x, times, field))

    @entry_point
    def to_module(self, *, gradient: bool = False, field: str | None = None) -> torch.nn.Module:
        """Returns the solution as a plain torch module, as `Operator.to_module` does. It takes no
        values: `module(x, t)` gives [N], or [B,N] for a batch."""
        _checks.instance("gradient", gradient, bool, "True or False")
        return solution_module(self._found, component(self.problem, field), gradient)

    def _check_points(self, x: Tensor, t: float) -> None:
        domain = self.problem.model.domain
        points_inside(domain, "x", x)
        if not domain.bounded and (far := self._found.excludes(x.detach(), t)).any():
            warn(
                f"{int(far.sum())} of the points, the first being point "
                f"{int(far.nonzero()[0])}, lie far outside {self.estimate_region}, where the "
                "solution is a guess that the error estimate does not cover. Give the Space a "
                "centre and a scale that hold them"
            )

    def _components(self, t: Any) -> Gaussians:
        model = self.problem.model
        if not model.is_density:
            raise TypeError(
                f"this needs a density, whose model is a pc.GaussianMixture, not {model}"
            )
        return model.gaussians(self._batch.theta(self._time(t), self._lapse(t))[:, 0])

    @differentiable_entry_point
    def mass(self, t: Any) -> Tensor:
        """Returns the mass of a density at time t. Like the next two, it is differentiable as the
        values are."""
        return self._shaped(self._components(t).moments()[0].exp())

    @differentiable_entry_point
    def mean(self, t: Any) -> Tensor:
        """Returns the mean of a density, once it is scaled to the mass 1: [d] or [B,d]."""
        return self._shaped(self._components(t).moments()[1])

    @differentiable_entry_point
    def covariance(self, t: Any) -> Tensor:
        """Returns the covariance of a density, as [d,d] or [B,d,d]."""
        return self._shaped(self._components(t).moments()[2])

    @entry_point
    def sample(self, count: int, t: Any, *, seed: int = 0) -> Tensor:
        """Returns independent draws [count,d] or [B,count,d] from a density. A seed repeats its
        draws."""
        bumps = self._components(t)
        count = _checks.count("count", count, bumps.mean[:, 0].numel())
        rng = generator(_checks.integer("seed", seed, 0), "draws")
        return self._shaped(bumps.draw(count, rng))

    @property
    @entry_point
    def estimate_region(self) -> str:
        """Says over which points the error is estimated."""
        return str(self._found.dynamics.measure)

    @property
    @entry_point
    def estimate_kind(self) -> str:
        """Gives "bound" if the growth rate is known and no member needs its error measured, and
        else "indicator", which is not guaranteed."""
        return "bound" if self._batch.is_bounded else "indicator"

    @entry_point
    def error_estimate(self, t: Any, *, of: str = "value") -> Tensor:
        """Returns the relative L2 error at time t for each initial value, with no reference
        solution; with `of="gradient"`, that of ∇u.

        For one field and an F of at most second order it is measured along Feynman–Kac paths, with
        a margin. See `estimate_kind` and `estimate_region`. It covers all fields together, in units
        that give them like sizes. Above 1 it says only that the answer cannot be trusted.
        """
        if gradient := _checks.choice("of", of, ("value", "gradient")) == "gradient":
            self._require_paths("the gradient's estimate")
        return self._shaped(self._batch.estimate([self._time(t)], gradient))

    def _require_paths(self, what: str) -> None:
        if reason := lack_of_paths(self._found.dynamics):
            raise ValueError(f"{what} follows Feynman–Kac paths, which do not serve {reason}")
        if self._found.has_changed:
            raise ValueError(f"{what} needs the PDE's function, which has changed since the solve")

    @entry_point
    def refine(
        self,
        x: Any,
        t: Any,
        *,
        tol: float | None = None,
        paths: int | None = None,
        gradient: bool = False,
        seed: int = 0,
        progress: bool = True,
    ) -> Refined:
        """Returns corrected values at the points x [N,d] and one time t, with their errors.

        The result has `value` and `error`, shaped as `solution(x, t)`; and if asked, `gradient` and
        `gradient_error`, with one more axis of d. An error is one standard error, with any bias.

        It takes `paths` Feynman–Kac paths from each point, by default 4,096. With `tol`, it takes
        up to `paths` of them until each value's error is under `tol` times the root mean square of
        the values, and warns if that cannot be met.

        Under an obstacle the paths stop by the solution's own rule, so a price is biased downwards.
        """
        self._require_paths("refine")
        domain, batch, time = self.problem.model.domain, self._batch, self._time(t)
        points = as_points(domain, "x", x).detach()
        points_inside(domain, "x", points)
        _checks.instance("gradient", gradient, bool, "True or False")
        tol = None if tol is None else _checks.positive("tol", tol)
        usual = USUAL_PATHS if tol is None else MOST_PATHS
        count = _checks.integer("paths", usual if paths is None else paths, LEAST_PATHS, MOST_PATHS)
        goal = Goal(tol, count, gradient, _checks.integer("seed", seed, 0))
        found = refine_batch(batch, points, time, goal, progress)
        return Refined(*(self._shaped(part) for part in found if part is not None))

    @entry_point
    def euler_term(self, t: Any, step: float | None = None) -> Tensor:
        """Returns the paper's bound on the absolute error that Euler steps of this size would add.

        `step` is by default the rollout's own. It is NaN for a marched initial value, which has no
        control field. `error_estimate` already covers the steps that were taken.
        """
        h = None if step is None else _checks.positive("step", step)
        return self._shaped(self._batch.euler_term(self._time(t), h))

    @entry_point
    def save(
        self, path: str | os.PathLike[str], x: Any, times: Sequence[float] | None = None
    ) -> None:
        """Writes every field's values at the points and times to a .npz or .csv file."""
        write_results(self, Path(path), x, check_times(self.problem.horizon, times))

    @entry_point
    def plot(
        self,
        path: str | os.PathLike[str] | None = None,
        *,
        times: Sequence[float] | None = None,
        index: int = 0,
        field: str | None = None,
        exact: Any = None,
    ) -> Any:
        """Draws initial value `index`: lines in 1-D, and above that slices in (x1, x2) through the
        domain's centre; of a density, its marginal in those. `exact(x, t)` adds that solution and
        the error. Returns the matplotlib figure, after saving it to `path` if there is one."""
        from .output.plots import plot_solution

        _checks.integer("index", index, 0, self._found.count - 1)
        listed = check_times(self.problem.horizon, times)
        density = self.problem.model.is_density
        bumps = {t: self._components(t) for t in listed} if density else None
        return plot_solution(self, path, listed, index, field, exact, bumps)
