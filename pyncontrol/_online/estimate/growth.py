"""The rate c at which two solutions can part: (F[u] - F[v], u - v) ≤ c‖u - v‖².

For F = A:∇²u + b·∇u + f(u), with A and b free of u, integration by parts gives
c = sup(∂f/∂u - ∇·b/2 + ∇·∇·A/2) - λ·λ₁, where λ bounds A from below and λ₁ is the first
eigenvalue of the box around the domain. It is the paper's L_f + B/2 - λ/C_p, with signs kept where
they help.
"""

import functools
import math
from collections.abc import Sequence

import numpy as np
import torch
from torch import Tensor

from ... import _forms
from ..._devices import sent
from ..._domains.base import ends
from ..._domains.modes import first_eigenvalue
from ..._expressions import graph
from ..._expressions.program import Program
from ..._problem.dynamics import Dynamics
from ..._problem.features.timeline import timeline_of
from ..._runtime import generator

_POINTS, _TIMES, _LEVELS = 256, 9, 33  # where the suprema are taken: in x, t and u
_BETWEEN = 3  # parts of the gap between two of those times, at whose ends c is found
_CORNERS = 32  # more points, since extremes often lie there
_BEYOND = 0.1  # the levels of u reach this share of its range past the computed solution's
_ROUNDING = 1e-12
_PARAMETERS = 16  # random values, at which F must be well posed


class Growth:
    """Derives c for a dynamics. It is not `certain` if F has another form, or the boundary lets
    energy in."""

    def __init__(self, dynamics: Dynamics) -> None:
        self.dynamics, self.certain = dynamics, dynamics.growth_rate is not None
        self._second: list[tuple[tuple[int, ...], float, graph.Node]] = []  # A, if it is free of u
        self.diffuses = self._derived = False
        self._grid = [0.0]  # the times at which c is found
        roots = dynamics.equations.roots
        self.certain &= dynamics.is_plain and not dynamics.steady
        if (
            dynamics.growth_rate is not None
            or dynamics.means
            or dynamics.rows
            or roots is None
            or len(roots) > 1
            or not dynamics.model.rates
        ):
            return
        try:
            self._derived = self._derive(roots[0])
        except ArithmeticError:
            return
        # Where two materials meet, the derivation leaves out the terms on the plane.
        self.certain = self._derived and not (
            dynamics.assembly.planes or dynamics.obstacle or dynamics.steady
        )

    def _derive(self, root: graph.Node) -> bool:
        model = self.dynamics.model
        jumps = any(node.op in ("sign", "step") for node in graph.nodes([root]))
        if jumps and not self.dynamics.assembly.planes:
            return False
        terms = [(1.0, graph.partial(root, "field", (0, _forms.VALUE)))]
        diffusion: list[tuple[tuple[int, ...], float, graph.Node]] = []
        certain = True
        for need in self.dynamics.needs[1:]:
            factor, form = graph.partial(root, "field", need), need[1]
            order, nonlinear = _forms.order(form), bool(graph.leaves([factor], "field"))
            varies = bool(graph.leaves([factor], "x"))
            if order > 1 and nonlinear:
                return False
            # An odd derivative with a constant factor conserves the norm, if there is no boundary.
            if order > 2 and (varies or order % 2 == 0 or model.boundary != "periodic"):
                return False
            plain = order == 2 and not varies and all(a == b for (a, b), _ in form)
            certain &= not nonlinear and (plain or model.boundary in ("dirichlet", "periodic"))
            if order <= 2:
                terms.append((0.5 if order == 2 else -0.5, graph.form_of(factor, form)))
            if order == 2:
                diffusion += [(axes, weight, factor) for axes, weight in form]
        self._pointwise = Program([graph.combine(terms)])

        x = self.dynamics.measure.points(_POINTS, 0).x
        lower, upper = ends(model.domain, x)
        corners = torch.where(x[:_CORNERS] < (lower + upper) / 2, lower, upper)
        self._x = torch.cat([x, corners[model.domain.contains(corners)]])
        evenly = [self.dynamics.horizon * n / (_TIMES - 1) for n in range(_TIMES)]
        edges = timeline_of(self.dynamics).refined(evenly)
        self._times = x.new_tensor(edges)
        if graph.leaves(self._pointwise.roots, "t"):
            places = np.arange(_BETWEEN * (len(edges) - 1) + 1) / _BETWEEN
            self._grid = np.interp(places, range(len(edges)), edges).tolist()
        first = first_eigenvalue(model.domain, model.rates or ())
        self._second, self._first_eigenvalue = diffusion, first
        mu = self.dynamics.random_mu(_PARAMETERS, generator(0, "growth"))
        extremes = mu.new_tensor(self.dynamics.mu_ranges).reshape(-1, 2).T
        least = self._least_diffusion(torch.cat([mu, extremes]))
        self.diffuses = bool(least.max() > 0)
        self._fixed = least.clamp_min(0) if len(least) == 1 else None
        return certain and bool(least.min() >= -_ROUNDING)

    def _least_diffusion(self, mu: Tensor) -> Tensor:
        """Returns λ [B] on the CPU, or [1] if it is the same for all μ."""
        factors, dim = [factor for _, _, factor in self._second], self._x.shape[1]
        x = self._x if graph.leaves(factors, "x") else self._x[:1]
        given, least = self.dynamics.parameters_in(mu.cpu()), x.new_full((1,), math.inf)
        count = len(mu) if graph.leaves(factors, "coefficient") else 1
        for t in self._times if graph.leaves(factors, "t") else self._times[:1]:
            matrix = x.new_zeros(count, len(x), dim, dim)
            values = Program(factors)(x, t, coefficient=given)
            for ((i, j), weight, _), value in zip(self._second, values, strict=True):
                matrix[..., i, j] += weight * value / 2
                matrix[..., j, i] += weight * value / 2
            if not matrix.isfinite().all():
                return least.new_full((count,), -math.inf)
            least = least.minimum(torch.linalg.eigvalsh(matrix).amin((1, 2)))
        return least

    def diffusion(self, mu: Tensor) -> Tensor:
        """Returns the diffusion λ [B] or [1], which is 0 unless the second derivatives are
        linear."""
        if not self.diffuses:
            return mu.new_zeros(1)
        return (self._least_diffusion(mu).clamp_min(0) if self._fixed is None else self._fixed).to(
            mu
        )

    @functools.cached_property
    def reads_levels(self) -> bool:
        """Gives whether `rate` depends on the solution's values."""
        return self._derived and bool(graph.leaves(self._pointwise.roots, "field"))

    def rates(self, low: Tensor, high: Tensor, mu: Tensor, times: Sequence[float]) -> Tensor:
        """Returns c [S,B] at those times, for solutions with values between low and high [B]; 0 if
        it is not known."""
        if self.dynamics.growth_rate is not None or not self._derived:
            return low.new_full((len(times), len(low)), self.dynamics.growth_rate or 0.0)
        known = [self._largest(low, high, mu, t) for t in self._grid]
        if len(known) == 1:
            found = known[0].expand(len(times), -1)
        else:
            places = np.interp(times, self._grid, range(len(known))).tolist()
            found = torch.stack([known[int(p)].lerp(known[math.ceil(p)], p % 1) for p in places])
        return found - self.diffusion(mu) * self._first_eigenvalue

    def _largest(self, low: Tensor, high: Tensor, mu: Tensor, t: float) -> Tensor:
        """Returns the largest of c's pointwise part [B], over x and the levels of u."""
        shares = torch.linspace(-_BEYOND, 1 + _BEYOND, _LEVELS if self.reads_levels else 1)
        given, best = self.dynamics.parameters_in(mu), torch.full_like(low, -math.inf)
        x, now = self._x.to(low), low.new_full((), t)
        for share in shares.tolist():
            level = (low + share * (high - low))[:, None]
            value = self._pointwise(x, now, field={(0, _forms.VALUE): level}, coefficient=given)[0]
            value = value.nan_to_num(-math.inf, math.inf)  # NaN: a level outside f's domain
            best = torch.maximum(best, value.amax(-1) if value.ndim else value)
        return best

    def rate(self, low: Tensor, high: Tensor, mu: Tensor) -> Tensor:
        """Returns the growth rate's mean [B] over time."""
        found = self.rates(low, high, mu, self._grid)
        if len(found) == 1:
            return found[0]
        return torch.trapezoid(found, sent(self._grid, found), dim=0) / self.dynamics.horizon


growth_of = functools.lru_cache(maxsize=8)(Growth)
