"""An encoder's trajectories for members of its family, in a few native calls on the CPU.

A solve alone takes microseconds, and each operation of torch takes one or two. So this overrides
the two things that every solve asks of a trajectory: its values, and the sums that its checks read.
"""

import functools
from typing import Any

import numpy as np
import torch
from torch import Tensor

from .._backend import Blend, Encoded, Probe, Rolled, SurveyKernel
from .._control.encoder_chart import EncoderChart
from .._control.gated_field import GatedField
from .._equations.residual import misfit
from .._expressions import graph
from .._forms import VALUE
from .._numerics.grading import Grading
from .._numerics.integrators import Rollout, knot_weights
from .._numerics.quadrature import rms_upper_limit
from .._problem.initial.collocation import Collocation
from .._problem.problem import family_program
from .._runtime import entry_point
from .estimate.base import intervals, judged_times
from .estimate.points import estimate_points
from .trajectory import ChartTrajectory, Survey

_NEAR = 16  # of its own widths from 0: float32 resolves a domain's frame up to there


def _blends(times: list[float], grading: Grading, t: float) -> tuple[Blend, Blend]:
    """Returns the blends of the state at a time, and of its rate."""
    (n, _), rows = knot_weights(times, grading, t)
    # The knots hold the network's output, which is the velocity times these.
    first, last = (times[-1] * grading.slope(k / (len(times) - 1)) for k in (n, n + 1))
    state, rate = ((n, a, c / first, b, d / last) for a, b, c, d in rows)
    return state, rate


class FusedSolver:
    """What those trajectories share. `first` has the points at which g is checked."""

    @staticmethod
    def serves(first: Collocation, chart: object) -> bool:
        plain = type(chart) is EncoderChart and not (
            first.dynamics.boundary or first.dynamics.first_parameter
        )
        return plain and Encoded.serves(first.model, first.device)

    @entry_point
    def __init__(
        self, first: Collocation, chart: EncoderChart, field: GatedField, steps: int
    ) -> None:
        self.dynamics, self.chart, self.field, self._first = first.dynamics, chart, field, first
        dynamics, model = self.dynamics, first.model
        self.times = field.grading.times(steps, field.horizon)
        self.blends = functools.lru_cache(64)(functools.partial(_blends, self.times, field.grading))
        self._labels = dynamics.family.labels + dynamics.mu_labels
        inputs = torch.cat(
            [torch.stack([s.centre, s.factor]) for s in (chart.scaling, field.scaling)], 1
        )
        sides = zip(model.domain.lower, model.domain.upper, strict=True)
        near = all(max(-a, b) <= _NEAR * (b - a) for a, b in sides)
        self.encoded: dict[torch.dtype, Encoded] = {}
        for dtype in (torch.float64, torch.float32)[: 1 + near]:
            networks = chart.encoder.weights(dtype), field.network.weights(dtype)
            anchor, matrix = chart.affine(dtype)
            whole = torch.cat([matrix, anchor[None]]).unflatten(1, (chart.fields, -1))
            self.encoded[dtype] = Encoded(model, networks, steps, inputs.T, whole)

    def __reduce__(self) -> tuple[Any, ...]:
        return FusedSolver, (self._first, self.chart, self.field, len(self.times) - 1)

    @functools.cached_property
    @entry_point
    def survey(self) -> SurveyKernel | None:
        """Gives the kernel that measures the fit, the residual and the solution's size, if it
        can."""
        dynamics, x = self.dynamics, self._first.points.x
        if not (dynamics.measure.moves and dynamics.fields == 1 and torch.float32 in self.encoded):
            return None
        g = family_program(self._first.problem, [(0, VALUE)], dynamics.units).roots
        if not g or dynamics.means or (rows := dynamics.residual.rows()) is None:
            return None
        points = estimate_points(dynamics, x.device, True, torch.float32)
        nodes, (asked, weights) = intervals(dynamics, tuple(self.times))[1], points.asked
        (miss,), u = misfit(1).rows() or (), graph.leaf("field", (0, VALUE))
        first, later = dynamics.measure.bands(x, True), dynamics.measure.bands(asked)
        square = graph.multiply(rows[0], rows[0])
        probes = [Probe(graph.multiply(miss, miss), 0.0, self.blends(0.0)[:1], x, first)]
        probes += [
            Probe(square, t, self.blends(t), y, later)
            for t, y in zip(nodes, points.at(nodes), strict=True)
        ]
        probes += [
            Probe(u, t, self.blends(t)[:1], asked, weights[None]) for t in judged_times(dynamics)
        ]
        self.counts = first.sum(1).numpy(), len(nodes), len(asked)
        start = graph.with_leaf(g[0], "t", None, graph.number(dynamics.start))
        return SurveyKernel.of(self.encoded[torch.float32], start, probes, self._labels)


class FusedTrajectory(ChartTrajectory):
    """For members with those coefficients and μ [B,C]. It works in the precision of the points,
    unless float32 cannot resolve the domain."""

    def __init__(self, solver: FusedSolver, values: np.ndarray) -> None:
        self._solver, self._values, self._rolled = solver, values, dict[torch.dtype, Rolled]()
        self.dynamics, self.chart, self.times = solver.dynamics, solver.chart, solver.times
        self.precision = solver.chart.precision

    def __reduce__(self) -> tuple[Any, ...]:
        return FusedTrajectory, (self._solver, self._values)

    def _knots(self, dtype: torch.dtype) -> Rolled:
        if (found := self._rolled.get(dtype)) is None:
            found = self._rolled[dtype] = self._solver.encoded[dtype].roll_out(self._values)
        return found

    @functools.cached_property
    @entry_point
    def rollout(self) -> Rollout:  # type: ignore[override]
        solver, count = self._solver, len(self.dynamics.family.labels)
        c, mu = torch.from_numpy(self._values).tensor_split([count], 1)
        steps = len(self.times) - 1
        return solver.field.roll_out(solver.chart.encode(c, mu), mu, self.times[-1], steps, "rk4")

    def members(self, chosen: Tensor) -> "FusedTrajectory":
        return FusedTrajectory(self._solver, self._values[chosen.numpy()])

    def values(self, x: Tensor, t: float, field: int) -> Tensor:
        x = x if x.dtype in self._solver.encoded else x.double()
        blend, points = self._solver.blends(t)[0], x.cpu().resolve_neg().contiguous()
        return self._solver.encoded[x.dtype].read(self._knots(x.dtype), blend, field, points)

    @functools.cached_property
    def survey(self) -> Survey | None:  # type: ignore[override]
        if not (kernel := self._solver.survey):
            return None
        (counts, nodes, points), knots = self._solver.counts, self._knots(torch.float32)
        sums, bands = kernel(knots).astype(float).T, len(counts)
        first, last = 2 * bands + 2, len(sums) - 3 * len(judged_times(self.dynamics))
        means, squares = sums[last::3] / points, sums[last + 1 :: 3] / points
        return Survey(
            knots[1][:, :, 0].swapaxes(0, 1),
            np.sqrt(sums[0] / counts[0]),
            rms_upper_limit(sums[1 : 1 + bands].T, sums[1 + bands : first - 1].T, counts),
            sums[first:last].reshape(nodes, -1, len(self._values)).swapaxes(1, 2),
            np.array([means, np.maximum(squares - means * means, 0)]),
        )
